"""Prints the flags with which `make test` compiles its many small programs faster."""

from importlib.metadata import version

flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):  # XLA stops at a flag that it does not know.
    flags.append("--xla_cpu_use_fusion_emitters=false")
print(*flags)
