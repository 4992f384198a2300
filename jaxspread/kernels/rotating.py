"""Gates of several layers as a few XLA matrix products: the GPU's path, and the derivative's.

Each product applies a block of neighbouring sites. Most also move those sites to the back, so the
blocks travel round the chain and no transposes are needed.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .planner import Sites, Turn, rotations
from .sequence import Gates, ragged

# At 64 rows a product does 8 flops per byte moved in float64 and 16 in float32. An H100 saturates
# at 20.
ROWS = 64

_einsum = functools.partial(jnp.einsum, precision="highest")


def passes(levels: Sequence[int], sites: Sites) -> int | None:
    """Sweeps over the state that `apply` makes, or None if some gate's sites lie too far apart."""
    turns = rotations(tuple(levels), sites, ROWS)
    return None if turns is None else len(turns)


def _embeddings(gates: Gates, turns: Sequence[Turn]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By (slot, turn): the gate or -1. By row too: the gate's own index, and that of the rest."""
    chosen = np.full((max(1, *(len(turn.gates) for turn in turns)), len(turns)), -1, np.int32)
    own = np.zeros((*chosen.shape, ROWS), np.int32)
    rest = own + np.arange(ROWS, dtype=np.int32)
    for k, turn in enumerate(turns):
        shape = [gates.levels[site] for site in turn.sites]
        for slot, g in enumerate(turn.gates):
            axes = [turn.sites.index(site) for site in gates.sites[g]]
            digits = np.indices(shape).reshape(len(shape), -1)
            index = np.ravel(np.ravel_multi_index(tuple(digits[axes]), [shape[x] for x in axes]))
            digits[axes], chosen[slot, k], own[slot, k, : len(index)] = 0, g, index
            rest[slot, k, : len(index)] = np.ravel_multi_index(tuple(digits), shape)
    return chosen, own, rest


def _product(levels: Sequence[int], turn: Turn, state: Array, matrix: Array) -> tuple[Array, Array]:
    """The state after one block, and the sums over all other sites before it."""
    offset, size = (
        (turn.sites[0] - turn.head) % len(levels),
        math.prod(levels[k] for k in turn.sites),
    )
    slower = math.prod(levels[(turn.head + k) % len(levels)] for k in range(offset))
    view, matrix = state.reshape(slower, size, -1), matrix[:size, :size]
    if turn.moved:
        state = jax.lax.dot_general(
            view.reshape(size, -1), matrix, (((0,), (0,)), ((), ())), "highest"
        )
    else:
        batch = jax.lax.broadcast(matrix.T, (slower,))
        state = jax.lax.dot_general(batch, view, (((2,), (1,)), ((0,), (0,))), "highest")
    return state, jnp.pad(view.sum(2).sum(0), (0, ROWS - size))


def apply(state: Array, gates: Gates, marginals: bool, thrifty: bool) -> tuple[Array, Array]:
    """`Backend.fused` in XLA. If ``thrifty``, a derivative recomputes the blocks in groups."""
    turns, shape = rotations(gates.levels, gates.sites, ROWS), state.shape
    assert turns is not None
    chosen, own, rest = _embeddings(gates, turns)
    sizes = gates.sizes.astype(np.int32)

    def multiply(products: Array, slot: Any) -> tuple[Array, Array]:
        used, first, size, own, rest = slot
        entries = gates.table[
            first[:, None, None] + (own * size[:, None])[:, :, None] + own[:, None]
        ]
        factor = jnp.where(used[:, None, None], entries, 1) * (rest[:, :, None] == rest[:, None])
        return _einsum("kab,kbc->kac", products, factor), factor

    start = jax.lax.broadcast(jnp.eye(ROWS, dtype=state.dtype), (len(turns),))
    slots = chosen >= 0, gates.starts[chosen], sizes[chosen], own, rest
    products, factors = jax.lax.scan(multiply, start, slots)

    def several(group: range, state: Array, products: Array) -> tuple[Array, list[Array]]:
        sums = []
        for k in group:
            state, before = _product(gates.levels, turns[k], state, products[k])
            if marginals:  # XLA would otherwise keep each state until it sums them all.
                state, before = jax.lax.optimization_barrier((state, before))
            sums.append(before)
        return state, sums

    length, sums = math.isqrt(len(turns)) if thrifty else len(turns), []
    for first in range(0, len(turns), length):
        group = functools.partial(several, range(len(turns))[first : first + length])
        state, more = (jax.checkpoint(group) if thrifty else group)(state, products)
        sums += more
    if not marginals:
        return state.reshape(shape), jnp.zeros(0, state.dtype)

    def follow(joint: Array, slot: Any) -> tuple[Array, Array]:
        joint = _einsum("ka,kab->kb", joint, slot[0])
        return joint, _einsum("ka,kap->kp", joint, jax.nn.one_hot(slot[1], ROWS, dtype=joint.dtype))

    after = jax.lax.scan(follow, jnp.stack(sums), (factors, own))[1].reshape(-1, ROWS)
    place = np.argsort(chosen.ravel())[-len(sizes) :]
    owner, within = ragged(sizes)
    return state.reshape(shape), after[place[owner], within]
