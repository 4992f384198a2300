"""One layer of the n-point hierarchy, without its matrix.

A density has shape ``(2, 2^n)``. Before a layer the end of a string is either on the left site
of its gate (row AHEAD: it has just advanced) or on the right one (row BEHIND). The second index
lists the n sites behind the end, identity or not, the nearest being the slowest. The hierarchy
is closed by drawing site n + 1 from the scrambled bulk.

The trivial circuit swaps the two rows. `layer_change` gives the layer minus that swap, from the
rates alone, so nothing is lost to cancellation near the trivial point.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..checks import default_float, integer
from ..memory import require_memory
from .process import IX, XI, XX, mirrored

AHEAD, BEHIND = 0, 1


def check_order(order: Any, copies: int) -> int:
    """``order``, if it is valid and ``copies`` densities of it fit in memory."""
    order = integer("order", order, 0)
    if order % 2:
        raise ValueError(f"order must be even, got {order}; use {order - 1} or {order + 1}")
    needed = copies * default_float().itemsize * 2 ** min(order + 1, 10**4)
    require_memory(needed, f"order {order}", "lower the order: two less needs a quarter")
    return order


def bulk(q: int, sites: int, dtype: Any) -> Array:
    """The scrambled distribution of ``sites`` sites."""
    site = jnp.array([1 / q**2, 1 - 1 / q**2], dtype)
    return functools.reduce(jnp.kron, [site] * sites, jnp.ones(1, dtype))


def _together(rates: Array, others: Array, repeats: int) -> Array:
    """The rates of a gate beside ``repeats`` others: (1 + rates) x (1 + others) x ... - 1."""
    for _ in range(repeats):
        identity = jnp.eye(len(others), dtype=rates.dtype)
        same = jnp.eye(len(rates), dtype=rates.dtype)
        rates = jnp.kron(rates, identity + others) + jnp.kron(same, others)
    return rates


def layer_change(rates: Array, q: int, order: int) -> Callable[[Array], Array]:
    """The function from a density to the density after a layer, minus ``density[::-1]``."""
    # The end's gate holds IX, XI or XX, and n / 2 gates follow it. They act in fused blocks.
    near, behind = min(order // 2, 2), mirrored(rates)  # There the right site is the slower.
    blocks = [_together(rates[1:, 1:], behind, near)]
    blocks += [
        _together(behind, behind, min(left, 3) - 1) for left in range(order // 2 - near, 0, -3)
    ]
    site, size = bulk(q, 1, rates.dtype), 2**order

    def change(density: Array) -> Array:
        partner = (density[BEHIND][:, None] * site[None, :]).reshape(2, size)
        before = jnp.stack([partner[0], density[AHEAD], partner[1]])
        moved, left = None, 1
        for block in blocks:
            now = (before if moved is None else before + moved).reshape(left, len(block), -1)
            step = jnp.einsum("lar,ab->lbr", now, block, precision="highest").reshape(3, size)
            moved, left = step if moved is None else moved + step, left * len(block)
        assert moved is not None
        advanced = jnp.stack([moved[IX - 1], moved[XX - 1]]).reshape(size, 2)
        return jnp.stack([advanced[:, 0] + advanced[:, 1], moved[XI - 1]])

    return change


def runs(rates: Array, density: Array, q: int) -> tuple[Array, Array]:
    """The probabilities that an end advances twice in a row, and that it falls back twice."""
    if density.shape[1] == 1:
        partner = density[BEHIND] * bulk(q, 1, density.dtype)
    else:
        partner = density[BEHIND].reshape(2, -1).sum(1)
    return -rates[XI, XI] * density[AHEAD].sum(), partner[0] * rates[IX, XI] + partner[1] * rates[
        XX, XI
    ]


def excess_by_row(density: Array, q: int) -> Array:
    """Weight with a non-identity k = 1..n sites behind the end, minus the bulk's share of it.

    The last axis of ``density`` is replaced by one for k.
    """
    lead, columns = density.shape[:-1], []
    while density.shape[-1] > 1:
        halves = density.reshape(*lead, 2, -1)
        sums = halves.sum(-1)
        columns.append(sums[..., 1] / q**2 - sums[..., 0] * (1 - 1 / q**2))
        density = halves.sum(-2)
    return jnp.stack(columns, -1) if columns else jnp.zeros((*lead, 0), density.dtype)
