"""The chains that a derivative keeps: one for each group of sweeps, and the rest on demand.

Groups hold about the square root of the number of sweeps, which makes the memory least.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .chain import Chain
from .interval import Interval
from .routing import Route


def row(tree: Any, index: Any) -> Any:
    """One row of each array."""
    return jax.tree.map(lambda x: jnp.asarray(x)[index], tree)


def _with_row(chains: Chain, index: Any, chain: Chain) -> Chain:
    return jax.tree.map(
        lambda x, y: jax.lax.dynamic_update_index_in_dim(x, y, index, 0), chains, chain
    )


def grouping(route: Route) -> tuple[int, int]:
    """The sweeps in a full group, and the number of groups."""
    size = math.isqrt(count := len(route.sweeps.low))
    return size, -(-count // size)


def copies(chain: Chain, count: int) -> Chain:
    """A chain in each of so many rows."""
    return jax.tree.map(lambda x: jax.lax.broadcast(jnp.asarray(x), (count,)), chain)


def noted(snapshots: Chain, route: Route, index: Any, chain: Chain) -> Chain:
    """The snapshots with the chain before the sweep ``index``, if a group begins there."""
    group, offset = divmod(index, grouping(route)[0])
    # A loop of one turn or none writes in place, where a branch would copy.
    turns = (offset == 0).astype(group.dtype)
    return jax.lax.fori_loop(0, turns, lambda _, x: _with_row(x, group, chain), snapshots)


def snapshots_of(interval: Interval, route: Route) -> Chain:
    """The chain before each group. A run that knew of the derivative has kept them."""
    if interval.snapshots is not None:
        return interval.snapshots
    size, groups = grouping(route)

    def advance(index: Any, state: tuple[Chain, Chain]) -> tuple[Chain, Chain]:
        chain = interval.swept(state[0], row(route.sweeps, index))[0]
        return chain, noted(state[1], route, index + 1, chain)

    start = jax.tree.map(jnp.asarray, interval.chain), copies(interval.chain, groups)
    return jax.lax.fori_loop(0, size * (groups - 1), advance, start)[1]


def replayed(
    interval: Interval, route: Route, chain: Chain, start: Any, length: Any, buffer: Chain
) -> Chain:
    """``buffer`` with a chain in its first row, and then what each sweep from ``start`` makes."""

    def advance(k: Any, state: tuple[Chain, Chain]) -> tuple[Chain, Chain]:
        chain = interval.swept(state[0], row(route.sweeps, start + k))[0]
        return chain, _with_row(state[1], k + 1, chain)

    return jax.lax.fori_loop(0, length, advance, (chain, _with_row(buffer, 0, chain)))[1]
