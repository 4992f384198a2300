"""`chain.sweep` in C++ on a CPU. In XLA, most of its time goes to starting tiny products."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import native
from ...kernels.twins import native_on_cpu
from .chain import Chain, Kind, Sweep, Tables, probe, sweep

LARGEST_BOND = 192
"""Beyond it, LAPACK's blocked routines are faster."""


def _in_cpp(
    chain: Chain,
    program: Sweep,
    tables: Tables,
    identity: Array | None,
    kinds: tuple[Kind, ...],
    build: str,
) -> Sequence[Array]:
    """All matrices and probes go into one vector, and each kind is told where its own begin."""
    bond, dtype = chain.cores.shape[-1], chain.cores.dtype
    parts: dict[object, Array | np.ndarray] = {"move": tables.singles, **tables.pairs}
    parts |= {x.after[1]: probe(x.after[1] * bond, bond, dtype) for x in kinds if x.role != "move"}
    starts = dict(zip(parts, np.cumsum([0, *(x.size for x in parts.values())]), strict=False))

    def row(kind: Kind) -> list[int]:
        table = kind[1:] if kind.role == "gate" else "move"
        role = ("move", "gate", "swap").index(kind.role)
        return [role, *kind[1:], starts[table], len(parts[table]), starts.get(kind.after[1], 0)]

    # The first row must be a move.
    rows = np.array([row(Kind("move", 1, 1)), *map(row, kinds)], np.int64)
    numbers = jnp.concatenate([x.ravel() for x in parts.values()])
    scalars = jnp.stack([chain.exponent] if identity is None else [chain.exponent, identity])
    steps = (x.astype(np.int32) for x in (program.kind + 1, program.entry))
    return native.sweep(
        chain.cores, chain.window, *steps, numbers, scalars.astype(dtype), kinds=rows, build=build
    )


def _in_xla(
    chain: Chain, program: Sweep, tables: Tables, identity: Array | None, kinds: tuple[Kind, ...]
) -> Sequence[Array]:
    chain, discarded = sweep(chain, program, tables, kinds, 0, identity)
    return [chain.cores, jnp.stack([chain.exponent, discarded])]


def swept(
    chain: Chain,
    program: Sweep,
    tables: Tables,
    kinds: tuple[Kind, ...],
    identity: Array | None,
    build: str | None,
) -> tuple[Chain, Array]:
    """`sweep` at the chain's own bond, with the native kernel's ``build`` if there is one."""
    if build is None or chain.cores.shape[-1] > LARGEST_BOND:
        return sweep(chain, program, tables, kinds, 0, identity)
    chain = chain._replace(low=program.low, high=program.high)
    leaves, structure = jax.tree.flatten((chain, program, tables, identity))
    cores, (exponent, discarded) = native_on_cpu(
        lambda *x: _in_cpp(*jax.tree.unflatten(structure, x), kinds=kinds, build=build),
        lambda *x: _in_xla(*jax.tree.unflatten(structure, x), kinds=kinds),
        *map(jnp.asarray, leaves),
    )
    return Chain(cores, exponent, chain.low, chain.high, ~chain.reverse), discarded
