"""One layer of the n-point hierarchy, without its matrix, for any levels.

Before a layer the end of a string is either on the left site of its gate (row AHEAD: it has just
advanced) or on the right one (row BEHIND). With k levels a density has shape ``(2, (k - 1) k^n)``.
Its second index lists the level of the end, and then those of the n sites behind it, the nearest
first. The hierarchy is closed by drawing site n + 1 from the scrambled bulk.

The trivial circuit swaps the two rows. `layer_change` gives the layer minus that swap, from the
rates alone, so nothing is lost to cancellation near the trivial point.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import matmul, namespace, trailing
from ..checks import integer
from ..memory import require_memory
from ..paulis.levels import Levels
from ..precision import default_float
from .process import mirrored

AHEAD, BEHIND = 0, 1

DEFAULT_ORDER = 12
"""For binary levels. Poisson qubits then have v_B and D within 1e-10 of their limits."""

_DEFAULT_ENTRIES = 2**14  # For more levels, the default order keeps a row within this size.
_BLOCK_ROWS = 81  # Gates act together, as one matrix of up to so many rows.


def check_order(order: Any, copies: int, levels: int = 2) -> int:
    """``order``, if it is valid and ``copies`` densities fit in memory. None chooses by cost."""
    if order is None:
        affordable = int(math.log(_DEFAULT_ENTRIES / (levels - 1), levels)) // 2 * 2
        order = min(DEFAULT_ORDER, max(2, affordable))
    order = integer("order", order, 0)
    if order % 2:
        raise ValueError(f"order must be even, got {order}; use {order - 1} or {order + 1}")
    needed = copies * default_float().itemsize * 2 * (levels - 1) * levels ** min(order, 10**4)
    require_memory(
        needed, f"order {order}", f"lower the order: two less needs 1/{levels**2} of that"
    )
    return order


def as_levels(levels: Levels | int) -> Levels:
    """A q stands for its binary levels."""
    return levels if isinstance(levels, Levels) else Levels.binary(levels)


def order_of(density: Any, levels: Levels) -> int:
    """The sites that a density follows behind the end."""
    return round(math.log(density.shape[-1] / (levels.count - 1), levels.count))


def bulk(levels: Levels | int, sites: int, dtype: Any, xp: Any = np) -> Any:
    """The scrambled distribution of ``sites`` sites."""
    levels = as_levels(levels)
    site = levels.sizes / levels.q**2
    halves = (
        functools.reduce(np.kron, [site] * n, np.ones(1)) for n in (sites // 2, sites - sites // 2)
    )
    return xp.outer(*(half.astype(dtype) for half in halves)).ravel()


def scrambled_row(levels: Levels, order: int, dtype: Any, xp: Any) -> Any:
    """A row of a density whose end, and all behind it, are as random as they can be."""
    end = (levels.sizes[1:] / (levels.q**2 - 1)).astype(dtype)
    return xp.outer(end, bulk(levels, order, dtype, xp)).ravel()


def _together(rates: Any, others: Any, repeats: int) -> Any:
    """The rates of a gate beside ``repeats`` others: (1 + rates) x (1 + others) x ... - 1."""
    xp = namespace(rates)
    for _ in range(repeats):
        identity, same = (np.eye(len(x), dtype=rates.dtype) for x in (others, rates))
        rates = xp.kron(rates, identity + others) + xp.kron(same, others)
    return rates


def layer_change(rates: Any, q: Levels | int, order: int) -> Callable[[Any], Any]:
    """The function from densities to those after a layer, minus the swap of their rows."""
    levels = as_levels(q)
    n, size, site = levels.count, levels.count**order, bulk(levels, 1, rates.dtype)
    # The end's gate holds any pair but II. Behind it follow order / 2 gates, right site first.
    each, behind = max(1, int(math.log(_BLOCK_ROWS + 1, n * n))), mirrored(rates)
    near = min(order // 2, each - 1)
    blocks = [_together(rates[1:, 1:], behind, near)]
    blocks += [
        _together(behind, behind, min(left, each) - 1)
        for left in range(order // 2 - near, 0, -each)
    ]

    def change(density: Any) -> Any:
        xp, rows = namespace(density, rates), density.reshape(-1, 2, n - 1, size)
        paired = (rows[:, BEHIND, :, :, None] * site[None, None, None]).reshape(-1, n - 1, n, size)
        alone = xp.pad(rows[:, AHEAD], ((0, 0), (1, 0), (0, 0)))[:, :, None]
        before = xp.concatenate([alone, paired.swapaxes(1, 2)], 2).reshape(-1, n * n, size)[:, 1:]
        moved, left = None, len(rows)
        for block in blocks:
            now = (before if moved is None else before + moved).reshape(left, len(block), -1)
            step = _along_middle(now, block).reshape(before.shape)
            moved, left = step if moved is None else moved + step, left * len(block)
        pairs = xp.pad(moved, ((0, 0), (1, 0), (0, 0))).reshape(-1, n, n, size)
        advanced = pairs[:, :, 1:].swapaxes(1, 2).reshape(-1, n - 1, size, n)
        advanced = functools.reduce(xp.add, (advanced[..., far] for far in range(n)))
        return xp.stack([advanced, pairs[:, 1:, 0]], 1).reshape(density.shape)

    return change


def _along_middle(array: Any, matrix: Any) -> Any:
    if array.shape[2] == 1:
        return matmul(array[:, :, 0], matrix)
    if (xp := namespace(array, matrix)) is np:
        return matrix.T @ array
    return xp.einsum("lar,ab->lbr", array, matrix, precision="highest")


def runs(rates: Any, density: Any, levels: Levels) -> tuple[Any, Any]:
    """The probabilities that an end advances twice in a row, and that it falls back twice."""
    n, ends = levels.count, density.reshape(2, levels.count - 1, -1)
    if ends.shape[2] == 1:
        partner = ends[BEHIND] * bulk(levels, 1, density.dtype)[None, :]
    else:
        partner = ends[BEHIND].reshape(n - 1, n, -1).sum(2)
    moves = rates.reshape(n, n, n, n)
    forward = moves[1:, 0, :, 1:].sum((1, 2)) * ends[AHEAD].sum(1)
    return forward.sum(), (moves[:, 1:, :, 0].sum(2) * partner.T).sum()


def excess_by_row(density: Any, q: Levels | int, table: Any = None) -> Any:
    """The mean of ``table[level]`` k = 1..n sites behind the end, minus its mean in the bulk.

    By default it is that of being occupied. The last axis of ``density`` becomes one for k.
    """
    levels, xp = as_levels(q), namespace(density, table)
    n, order = levels.count, order_of(density, levels)
    table = np.arange(n) > 0 if table is None else table
    table = (table - (table * bulk(levels, 1, float)).sum()).astype(density.dtype)
    near = order // 2
    square = density.reshape(*density.shape[:-1], n - 1, n**near, -1).sum(-3)
    parts = []
    for sums, sites in ((square.sum(-1), near), (square.sum(-2), order - near)):
        digits = np.indices((n,) * sites).reshape(sites, n**sites)
        parts.append((sums[..., None, :] * trailing(table[digits], sums[..., None, :])).sum(-1))
    return xp.concatenate(parts, -1)
