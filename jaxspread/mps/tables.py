"""The gates and the noise of a circuit in the metric of a chain, and their adjoints."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..circuits.circuit import Circuit
from ..circuits.matrices import Placed, damping, gate_tensors
from .chain import Tables, einsum, padded
from .line import Line

Gates = tuple[tuple[tuple[int, int], tuple[Placed, ...]], ...]
"""The entries of the table for each pair of level counts."""


@eqx.filter_jit
def make_tables(circuit: Circuit, line: Line, gates: Gates, dtype: Any) -> Tables:
    """The singles are the identity, and then the noise of each row for each count of levels."""
    pairs = {}
    for shape, placed in gates:
        metric = np.outer(*(line.metric(line.kinds[count]) for count in shape))
        change = metric[None, None, None] / metric[None, :, :, None, None]
        pairs[shape] = (gate_tensors(circuit, placed) * change).astype(dtype)
    singles = [jnp.eye(line.depth)[None]]
    for _, levels in sorted(line.kinds.items()) if circuit.noise is not None else ():
        factors = jax.vmap(jnp.diag)(damping(circuit, levels))
        singles.append(padded(factors, (len(factors), line.depth, line.depth)))
    return Tables(jnp.concatenate(singles).astype(dtype), pairs)


def adjoint_tables(tables: Tables, line: Line) -> Tables:
    """The transposed operations in the dual basis, for sweeps in the opposite direction."""
    dtype = tables.singles.dtype
    duals = {count: line.dual(levels) for count, levels in sorted(line.kinds.items())}
    into, back = (
        {n: f(x).astype(dtype) for n, x in duals.items()} for f in (np.array, np.linalg.inv)
    )
    pairs = {
        (b, a): einsum("yv,xu,nstuv,sp,tr->nyxrp", into[b], into[a], table, back[a], back[b])
        for (a, b), table in tables.pairs.items()
    }
    rows = (len(tables.singles) - 1) // len(duals)
    singles = [tables.singles[:1]]
    for k, count in enumerate(duals):
        noise = tables.singles[1 + k * rows : 1 + (k + 1) * rows, :count, :count]
        noise = einsum("xu,nsu,sp->nxp", into[count], noise, back[count])
        singles.append(padded(noise, (rows, line.depth, line.depth)))
    return Tables(jnp.concatenate(singles), pairs)
