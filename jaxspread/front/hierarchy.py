"""One layer of the n-point hierarchy, without its matrix.

A density has shape ``(2, 2^n)``. Before a layer the end of a string is either on the left site
of its gate (row AHEAD: it has just advanced) or on the right one (row BEHIND). The second index
lists the n sites behind the end, identity or not, the nearest being the slowest. The hierarchy
is closed by drawing site n + 1 from the scrambled bulk.

The trivial circuit swaps the two rows. `change` gives the layer minus that swap, from the rates
alone, so nothing is lost to cancellation near the trivial point.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..checks import default_float, integer
from ..memory import require_memory
from .process import IX, XI, XX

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


def _gates_behind(rates: Array, order: int) -> list[Array]:
    """Rates of the order / 2 gates behind the end, two at a time."""
    identity = jnp.eye(4, dtype=rates.dtype)
    pair = jnp.kron(rates, identity) + jnp.kron(identity, rates) + jnp.kron(rates, rates)
    return [pair] * (order // 4) + [rates] * (order // 2 % 2)


def change(rates: Array, density: Array, q: int) -> Array:
    """The density after a layer, minus ``density[::-1]``."""
    size = density.shape[1]
    site = bulk(q, 1, density.dtype)
    # The end's gate holds IX, XI or XX; the n sites behind that gate meet n / 2 other gates.
    partner = (density[BEHIND][:, None] * site[None, :]).reshape(2, size)
    before = jnp.stack([partner[0], density[AHEAD], partner[1]], axis=1)
    moved = sum(before[:, a - 1, None] * rates[None, a, 1:] for a in (IX, XI, XX))
    for block in _gates_behind(rates, size.bit_length() - 1):
        # Each product also moves its sites to the back; the end's gate finishes in front.
        before, moved = (x.reshape(len(block), -1).T for x in (before, moved))
        moved = moved + jnp.matmul(before + moved, block, precision="highest")
    moved = jnp.reshape(moved, (3, size))
    advanced = jnp.stack([moved[IX - 1], moved[XX - 1]]).reshape(size, 2)
    return jnp.stack([advanced[:, 0] + advanced[:, 1], moved[XI - 1]])


def runs(rates: Array, density: Array, q: int) -> tuple[Array, Array]:
    """The probabilities that an end advances twice in a row, and that it falls back twice."""
    if density.shape[1] == 1:
        partner = density[BEHIND] * bulk(q, 1, density.dtype)
    else:
        partner = density[BEHIND].reshape(2, -1).sum(1)
    return -rates[XI, XI] * density[AHEAD].sum(), partner[0] * rates[IX, XI] + partner[1] * rates[XX, XI]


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
