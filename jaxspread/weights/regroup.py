"""Moves a state from one set of levels to another."""

import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import native
from ..kernels.backend import Backend
from ..kernels.linear import native_on_cpu
from ..paulis.levels import Levels
from .layout import Layout, entry_count

_BLOCK = 64  # Neighbouring sites are regrouped together, up to this many levels.


def _blocks(old: Sequence[Levels], new: Sequence[Levels]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Runs of sites that change, last first, each with its matrix from old levels to new."""
    stop = len(old)
    while stop > 0:
        start, matrix = stop, np.ones((1, 1))
        while start > 0 and old[start - 1] != new[start - 1]:
            larger = np.kron(old[start - 1].to(new[start - 1]), matrix)
            if start < stop and max(larger.shape) > _BLOCK:
                break
            start, matrix = start - 1, larger
        if start < stop:
            yield start, stop, matrix
        stop = min(start, stop - 1)


def _contract(values: Array, left: int, matrix: np.ndarray, backend: Backend) -> Array:
    view = backend.share(values.reshape(left, len(matrix), -1))
    table = jnp.asarray(matrix, values.dtype)
    if view.shape[2] == 1:
        return jnp.matmul(view[:, :, 0], table, precision="highest")
    return backend.share(jnp.einsum("lar,ap->lpr", view, table, precision="highest"))


def _by_products(
    values: Array, old: Sequence[Levels], new: Sequence[Levels], backend: Backend
) -> Array:
    for start, _, matrix in _blocks(old, new):
        values = _contract(values, entry_count(old[:start]), matrix, backend)
    return values


def regroup(values: Array, old: Layout, new: Layout, source: Backend, target: Backend) -> Array:
    """A new array in the layout ``new``. Levels that merge are summed; one that splits is shared."""
    if source.mesh is not None:
        values = _by_products(values, old.levels, new.levels, source)
        return target.share(jnp.copy(values).reshape(new.shape))
    # Sums come first, while the state is small. What is left only copies and scales entries.
    merged = [
        b if a != b and ((a.to(b) > 0).sum(0) > 1).any() else a
        for a, b in zip(old.levels, new.levels, strict=True)
    ]
    values = _by_products(values, old.levels, merged, source)
    steps = {site: merged[site].to(new.levels[site]) for site in new.active}

    def offsets(site: int) -> np.ndarray:
        end = new.split if site < new.split else len(merged)
        return steps[site].argmax(0) * entry_count(merged[site + 1 : end])

    indices = new.tables(offsets, np.add, 0)
    shares = new.tables(lambda site: steps[site].max(0), np.multiply, 1.0)
    return target.spread(values.reshape(Layout(tuple(merged), new.split).shape), *indices, *shares)


def binary_distance(values: Array, layout: Layout, backend: Backend) -> Array:
    """``||rho - B rho||_2``, where B evens out the non-identity labels of each site."""
    by_blocks = functools.partial(_square_by_blocks, layout=layout, backend=backend)
    if is_lean(layout.levels, backend):
        total = native_on_cpu(lambda x: _square_natively(x, layout), by_blocks, values)
    else:
        total = by_blocks(values)
    return jnp.where(total > 0, jnp.sqrt(jnp.where(total > 0, total, 1)), 0)


def is_lean(levels: Sequence[Levels], backend: Backend) -> bool:
    """Whether `binary_distance` can use the native kernel, which needs no working memory."""
    covering = all(site.count == 1 or min(site.group) == 0 for site in set(levels))
    return covering and backend.build is not None and backend.mesh is None


def _square_natively(values: Array, layout: Layout) -> Array:
    def digit(site: int) -> np.ndarray:
        half = layout.halves[site >= layout.split]
        return (np.arange(layout.levels[site].count) > 0) * 2 ** (len(half) - 1 - half.index(site))

    def share(site: int) -> np.ndarray:
        sizes = layout.levels[site].sizes
        return np.append(1.0, sizes[1:] / sizes[1:].sum())

    pairs = zip(layout.tables(share, np.multiply, 1.0), layout.shares(), strict=True)
    return native.scatter(values, layout.tables(digit, np.add, 0), list(map(np.stack, pairs)))


def _square_by_blocks(values: Array, layout: Layout, backend: Backend) -> Array:
    """B is a product of commuting projections. So the square is a sum of what each block of sites
    removes in turn: no two large numbers are subtracted, and the state shrinks on the way.
    """
    levels = list(layout.levels)
    binary = [site.projected() for site in levels]
    total = jnp.zeros((), values.dtype)
    for start, stop, matrix in _blocks(layout.levels, binary):
        left = entry_count(levels[:start])
        coarse = _contract(values, left, matrix, backend).reshape(left, matrix.shape[1], -1)
        block = Layout(tuple(levels[start:stop]), 0)
        fine_sizes = 1 / block.shares()[1]
        coarse_sizes = 1 / Layout(tuple(binary[start:stop]), 0).shares()[1]
        parent = matrix.argmax(1)
        fraction = jnp.asarray(fine_sizes / coarse_sizes[parent], values.dtype)
        even = jnp.take(coarse, parent, axis=1, mode="clip") * fraction[None, :, None]
        excess = values.reshape(even.shape) - even
        total += _squared_norm(excess, Layout.balanced(levels, backend.devices))
        # Labels that had no weight, and so no level, are now filled from nothing.
        missing = 1 - matrix.T @ fine_sizes / coarse_sizes
        levels[start:stop] = binary[start:stop]
        if missing.max() > 1e-12:
            scale = jnp.asarray(np.sqrt(missing.clip(0)), values.dtype)[None, :, None]
            total += _squared_norm(coarse * scale, Layout.balanced(levels, backend.devices))
        values = coarse
    return total


def _squared_norm(values: Array, layout: Layout) -> Array:
    """The sum over single strings of the squared weight."""
    rows, columns = (jnp.asarray(table, values.dtype) for table in layout.shares())
    return ((values.reshape(layout.shape) ** 2 * columns[None, :]).sum(1) * rows).sum()
