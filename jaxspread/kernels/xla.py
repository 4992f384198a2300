"""Layers as XLA operations: the GPU path, the fallback, and the source of all derivatives.

A state is an array of any shape whose entries, in row-major order, are indexed by sites with
``levels[i]`` values each. Views have at most five axes, since compile time explodes with rank.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import namespace
from .planner import Sites

# Neighbouring gates become one matrix of up to this many rows. At 64 a product does 8 flops per
# byte moved in float64, which is still below the ratio at which a data-centre GPU saturates.
_FUSED_ROWS = {"cpu": 16, "gpu": 64}


class _Block(NamedTuple):
    """Consecutive sites that are handled at once; ``parts`` are (gate or None, size) factors."""

    parts: tuple[tuple[int | None, int], ...]

    @property
    def size(self) -> int:
        return math.prod(size for _, size in self.parts)

    @property
    def idle(self) -> bool:
        return all(gate is None for gate, _ in self.parts)

    def matrix(self, matrices: Sequence[Array]) -> Array:
        product = jnp.ones((1, 1), matrices[0].dtype)
        for gate, size in self.parts:
            factor = jnp.eye(size, dtype=product.dtype) if gate is None else matrices[gate]
            product = jnp.kron(product, factor)
        return product


def _arrange(levels: Sequence[int], sites: Sites, limit: int) -> tuple[list[_Block], list[int]]:
    """Cut the sites into blocks. Gates on sites that are not neighbours are listed apart."""
    distant = [g for g, gate in enumerate(sites) if max(gate) - min(gate) > 1]
    starts = {min(gate): g for g, gate in enumerate(sites) if g not in distant}
    blocks: list[_Block] = []
    site = 0
    while site < len(levels):
        gate = starts.get(site)
        width = 1 if gate is None else len(sites[gate])
        size = math.prod(levels[site : site + width])
        site += width
        last = blocks[-1] if blocks else None
        # A single site is always worth joining: alone it would cost a whole pass.
        room = (
            max(limit, 64)
            if width == 1 or (last and len(last.parts) == 1 and last.size <= 4)
            else limit
        )
        if last and ((last.idle and gate is None) or last.size * size <= room):
            blocks[-1] = _Block((*last.parts, (gate, size)))
        else:
            blocks.append(_Block(((gate, size),)))
    return blocks, distant


def _ascending(matrix: Array, levels: Sequence[int], gate: tuple[int, ...]) -> Array:
    if gate[0] <= gate[-1]:
        return matrix
    first, second = (levels[site] for site in gate)
    return matrix.reshape(first, second, first, second).transpose(1, 0, 3, 2).reshape(matrix.shape)


def _rotate(state: Array, blocks: list[_Block], matrices: Sequence[Array]) -> Array:
    """One matrix product per block. Each moves its sites to the back, so the order is restored."""
    for block in blocks:
        state = state.reshape(block.size, -1)
        if block.idle:
            state = state.T
        else:
            matrix = block.matrix(matrices)
            state = jax.lax.dot_general(state, matrix, (((0,), (0,)), ((), ())), "highest")
    return state


def _five_axes(state: Array, levels: Sequence[int], gate: tuple[int, ...]) -> Array:
    i, j = sorted(gate)
    return state.reshape(
        math.prod(levels[:i]), levels[i], math.prod(levels[i + 1 : j]), levels[j], -1
    )


def _distant_by_product(view: Array, matrix: Array) -> Array:
    tensor = matrix.reshape(view.shape[1], view.shape[3], view.shape[1], view.shape[3])
    return jnp.einsum("lambr,abpq->lpmqr", view, tensor, precision="highest")


def _distant_by_sum(view: Array, matrix: Array) -> Array:
    """One elementwise pass, where a product would need two transposes as well."""
    first, second = view.shape[1], view.shape[3]
    if first * second > 81:
        return _distant_by_product(view, matrix)
    rows = matrix.reshape(first, second, 1, first, 1, second, 1)
    view = jax.lax.optimization_barrier(view)
    terms = [
        view[:, a : a + 1, :, b : b + 1] * rows[a, b] for a in range(first) for b in range(second)
    ]
    return jax.lax.optimization_barrier(sum(terms[1:], terms[0]))


def layer_for(
    platform: str, state: Array, matrices: Sequence[Array], levels: Sequence[int], sites: Sites
) -> Array:
    """Apply a layer in the form that suits ``platform``, "cpu" or "gpu". Both run anywhere."""
    shape = state.shape
    matrices = [_ascending(m, levels, gate) for m, gate in zip(matrices, sites, strict=True)]
    blocks, distant = _arrange(levels, sites, _FUSED_ROWS[platform])
    if not all(block.idle for block in blocks):
        state = _rotate(state, blocks, matrices)
    apply = _distant_by_sum if platform == "gpu" else _distant_by_product
    for gate in distant:
        state = apply(_five_axes(state, levels, sites[gate]), matrices[gate])
    return state.reshape(shape)


def layer(state: Array, matrices: Sequence[Array], levels: Sequence[int], sites: Sites) -> Array:
    """Apply one matrix (row = before, column = after) to each group of sites."""
    return jax.lax.platform_dependent(
        state,
        list(matrices),
        cpu=lambda x, w: layer_for("cpu", x, w, levels, sites),
        default=lambda x, w: layer_for("gpu", x, w, levels, sites),
    )


def passes(platform: str, levels: Sequence[int], sites: Sites) -> int:
    """Sweeps over the state that one layer makes."""
    blocks, distant = _arrange(levels, sites, _FUSED_ROWS[platform])
    products = 0 if all(block.idle for block in blocks) else len(blocks)
    return products + len(distant) * (1 if platform == "gpu" else 3)


def margins(state: Array) -> tuple[Array, Array]:
    """Row sums and column sums of a matrix."""
    return state.sum(axis=1), state.sum(axis=0)


def spread(state: Any, rows: Any, columns: Any, row_shares: Any, shares: Any) -> Any:
    """``out[r, c] = state[rows[r], columns[c]] * row_shares[r] * shares[c]``."""
    take = namespace(state).take
    wide = take(state, columns, axis=1, mode="clip") * shares[None, :].astype(state.dtype)
    return take(wide, rows, axis=0, mode="clip") * row_shares[:, None].astype(state.dtype)


def copy_on_gpu(state: Array) -> Array:
    """One more pass that changes nothing.

    Passes alternate between two buffers. After an odd number of them XLA would take a third
    buffer in order to finish in the first; this makes the number even.
    """

    def copy(x: Array) -> Array:
        x, one = jax.lax.optimization_barrier((x, jnp.ones((), x.dtype)))
        return x * one

    return jax.lax.platform_dependent(state, cpu=lambda x: x, default=copy)
