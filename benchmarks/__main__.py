"""``python -m benchmarks [NAME ...]`` runs on JAX's default device, a GPU if there is one."""

import os
import sys

import jax

import jaxspread as js

from . import ansatz, chain, compact, dense, front, fusion, sampling, waiting

BENCHMARKS = {
    "calls": waiting.calls,
    "commands": waiting.commands,
    "interruptions": waiting.interruptions,
    "rings": fusion.rings,
    "others": fusion.others,
    "limits": fusion.limits,
    "layers": dense.layers,
    "recording": dense.recording,
    "compact": compact.layer,
    "job": compact.whole_job,
    "reach": compact.reach,
    "gradient": fusion.gradient,
    "drift": compact.drift,
    "quimb": chain.against_quimb,
    "chain": chain.long_chain,
    "jobs": chain.side_by_side,
    "area": chain.area,
    "adjoint": chain.gradient,
    "orders": front.orders,
    "sweep": front.sweep,
    "sampling": sampling.strings,
    "chip": sampling.chip,
    "echo": sampling.echo,
    "rates": front.rates,
    "losses": ansatz.losses,
    "reading": ansatz.reading,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Some runs need a process of their own.
jax.config.update("jax_enable_x64", True)
device = jax.devices()[0].device_kind
print(f"jaxspread {js.__version__}, JAX {jax.__version__}, {device}, {os.cpu_count()} CPU cores")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    BENCHMARKS[name]()
    jax.clear_caches()
