"""The gates and the noise of a circuit in the metric of a chain, and their adjoints."""

from typing import Any

import numpy as np

from ...circuits.matrices import Matrices
from ...precision import default_float
from .chain import Tables, einsum
from .geometry import Geometry
from .routing import Router


def make_tables(router: Router, dtype: Any, *, traced: bool) -> Tables:
    """The matrices for the entries that a router has given out."""
    matrices, geometry, pairs = Matrices(router.circuit, traced=traced), router.geometry, {}
    for shape, placed in router.gates.items():
        metric = np.outer(*(geometry.metric(geometry.kinds[count]) for count in shape))
        change = metric[None, None, None] / metric[None, :, :, None, None]
        pairs[shape] = (matrices.tensors(list(placed), default_float()) * change).astype(dtype)
    singles, entries = [np.eye(geometry.depth)[None]], [0]
    for count, levels in geometry.kinds.items():
        if own := [placed for placed in router.singles if placed.levels == (levels,)]:
            metric, spare = geometry.metric(levels), (0, geometry.depth - count)
            found = matrices.tensors(own, default_float()) * np.outer(1 / metric, metric)[None]
            singles.append(matrices.xp.pad(found, ((0, 0), spare, spare)))
            entries += map(router.singles.__getitem__, own)
    return Tables(matrices.xp.concatenate(singles)[np.argsort(entries)].astype(dtype), pairs)


def adjoint_tables(tables: Tables, geometry: Geometry, counts: tuple[int, ...]) -> Tables:
    """The transposed operations in the dual basis, for sweeps in the opposite direction.

    ``counts`` gives the levels for each of the singles but the first, which is the identity.
    """
    dtype = tables.singles.dtype
    duals = {count: geometry.dual(levels) for count, levels in sorted(geometry.kinds.items())}
    into, back = (
        {n: f(x).astype(dtype) for n, x in duals.items()} for f in (np.array, np.linalg.inv)
    )
    pairs = {
        (b, a): einsum("yv,xu,nstuv,sp,tr->nyxrp", into[b], into[a], table, back[a], back[b])
        for (a, b), table in tables.pairs.items()
    }
    there, again = (
        np.stack(
            [np.eye(geometry.depth), *(np.pad(basis[n], (0, geometry.depth - n)) for n in counts)]
        )
        for basis in (into, back)
    )
    singles = einsum("nxu,nsu,nsp->nxp", there.astype(dtype), tables.singles, again.astype(dtype))
    return Tables(singles, pairs)
