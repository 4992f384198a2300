"""Compiles what plain runs would compile on an H100, with no card, and prints that as JSON.

It works on any release. Each jitted call that meets a large array is compiled for the card and
not run: it gives back stand-ins of the right shapes. All other calls run on the CPU.
"""

import contextlib
import json
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

CONFIG = Path(__file__).with_name("h100.txtpb").read_text()
H100_BYTES = 84_942_979_072
LARGE = 2**24
RUNS = {
    "first": (0.6, "X14", 40),
    "depth": (0.6, "X14", 57),
    "shallow": (0.6, "X14", 13),
    "site": (0.6, "X3", 40),
    "letter and gate": (0.3, "Z27", 40),
}

seconds: dict[Any, float] = {}
calls: list[str] = []


class StandIn(jax.Array):
    """A large array that holds nothing."""

    shape, dtype, size, ndim = (), None, 0, 0

    def __init__(self, like: Any) -> None:
        self.shape, self.dtype = like.shape, like.dtype
        self.size, self.ndim = math.prod(like.shape), len(like.shape)

    def block_until_ready(self) -> "StandIn":
        return self

    def delete(self) -> None:
        pass


StandIn.__abstractmethods__ = frozenset()


def compiling_jit(jit: Callable[..., Any], card: Any) -> Callable[..., Any]:
    """A ``jax.jit`` for the absent card."""
    place = NamedSharding(Mesh(np.array([card]), ("state",)), PartitionSpec())

    def abstract(leaf: Any) -> Any:
        known = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place) if known else leaf

    def made(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        plain, results = jit(function, **options), {}
        static = np.atleast_1d(options.get("static_argnums", ())).tolist()

        def call(*arguments: Any, **keywords: Any) -> Any:
            if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((arguments, keywords))):
                return plain(*arguments, **keywords)
            shapes = [
                x if k in static else jax.tree.map(abstract, x) for k, x in enumerate(arguments)
            ]
            leaves, structure = jax.tree.flatten((shapes, keywords))
            if (key := (structure, *leaves)) not in results:
                start, traced = time.process_time(), plain.trace(*shapes, **keywords)
                arrays = jax.tree.leaves((shapes, traced.out_info))
                large = any(math.prod(getattr(x, "shape", ())) >= LARGE for x in arrays)
                results[key] = traced.out_info if large else None
                if large:
                    traced.lower().compile({"xla_gpu_autotune_level": 0})
                    seconds[plain, key] = time.process_time() - start
            if results[key] is None:
                return plain(*arguments, **keywords)
            calls.append(function.__name__)
            return jax.tree.map(
                lambda x: StandIn(x) if math.prod(x.shape) >= LARGE else np.ones(x.shape, x.dtype),
                results[key],
            )

        return call

    return made


def main() -> None:
    # XLA spends minutes on stack traces that it never shows, if it can find llvm-symbolizer.
    os.environ.update(PATH=str(Path(sys.executable).parent), JAXSPREAD_MEMORY_LIMIT=str(H100_BYTES))
    jax.config.update("jax_enable_x64", True)
    card = topologies.get_topology_desc(platform="cuda", target_config=CONFIG, topology="1x1x1")
    import equinox  # noqa: F401  Its own programs stay as they are.

    jax.jit = compiling_jit(jax.jit, card.devices[0])
    jax.default_device = lambda _: contextlib.nullcontext()
    import jaxspread as js

    found = {}
    for name, (alpha, operator, steps) in RUNS.items():
        known = set(seconds)
        calls.clear()
        js.evolve(js.brickwork(js.Poisson(alpha), 28), operator, steps, devices=card.devices)
        new = [value for key, value in seconds.items() if key not in known]
        found[name] = {
            "programs": len(new),
            "seconds": sum(new),
            "calls a layer": len(calls) / steps,
        }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
