"""Moves a state from one set of levels to another."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import matmul, namespace
from ...kernels import host, native
from ...kernels.backend import Backend
from ...kernels.twins import native_on_cpu
from ...paulis.levels import Levels
from .layout import Layout, entry_count

_PIECE = 2**14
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


def _contract(values: Any, left: int, matrix: np.ndarray, backend: Backend) -> Any:
    view = backend.share(values.reshape(left, len(matrix), -1))
    table = matrix.astype(values.dtype)
    if view.shape[2] == 1:
        return matmul(view[:, :, 0], table)
    if isinstance(view, np.ndarray):
        return table.T @ view
    return backend.share(jnp.einsum("lar,ap->lpr", view, table, precision="highest"))


def _by_products(
    values: Any, old: Sequence[Levels], new: Sequence[Levels], backend: Backend
) -> Any:
    for start, _, matrix in _blocks(old, new):
        values = _contract(values, entry_count(old[:start]), matrix, backend)
    return values


def regroup(
    values: Any,
    old: Layout,
    new: Layout,
    source: Backend,
    target: Backend,
    buffer: np.ndarray | None = None,
) -> Any:
    """The values in the layout ``new``. Merged levels are summed; split ones are shared.

    The result is a new array, unless the native kernel is given ``buffer`` for it on the host.
    """
    if source.mesh is not None:
        values = _by_products(values, old.levels, new.levels, source)
        return target.share(jnp.copy(values).reshape(new.shape))
    merged, tables = _spreading(old, new)
    values = _by_products(values, old.levels, merged.levels, source)
    return target.spread(values.reshape(merged.shape), *tables, buffer=buffer)


def only_merges(old: Sequence[Levels], new: Sequence[Levels]) -> bool:
    """Whether some sites get fewer levels, and all others keep theirs."""
    return old != new and all(a == b or b.count < a.count for a, b in zip(old, new, strict=True))


def merged_in_place(values: np.ndarray, old: Sequence[Levels], new: Sequence[Levels]) -> np.ndarray:
    """`regroup` for `only_merges`, into the start of the same array. It goes piece by piece, and
    each piece is read before anything is written there."""
    flat, levels = values.reshape(-1), list(old)
    for site in (k for k, pair in enumerate(zip(old, new, strict=True)) if pair[0] != pair[1]):
        matrix, left = old[site].to(new[site]).T.astype(flat.dtype), entry_count(levels[:site])
        source, levels[site] = flat.reshape(left, old[site].count, -1), new[site]
        flat = flat[: entry_count(levels)]
        target, width = flat.reshape(left, new[site].count, -1), source.shape[2]
        rows = max(1, _PIECE // width)
        for row, column in itertools.product(range(0, left, rows), range(0, width, _PIECE)):
            piece = np.s_[row : row + rows, :, column : column + _PIECE]
            target[piece] = (
                np.tensordot(matrix, source[piece], (1, 1)).swapaxes(0, 1)
                if width < 16
                else matrix @ source[piece]
            )
    return flat


@functools.lru_cache(16)
def _spreading(old: Layout, new: Layout) -> tuple[Layout, list[np.ndarray]]:
    """Sums come first, while the state is small. What is left only copies and scales entries."""
    merged = [
        b if a != b and ((a.to(b) > 0).sum(0) > 1).any() else a
        for a, b in zip(old.levels, new.levels, strict=True)
    ]
    steps = {site: merged[site].to(new.levels[site]) for site in new.active}

    def offsets(site: int) -> np.ndarray:
        end = new.split if site < new.split else len(merged)
        return steps[site].argmax(0) * entry_count(merged[site + 1 : end])

    shares = new.tables(lambda site: steps[site].max(0), np.multiply, 1.0)
    return Layout(tuple(merged), new.split), [*new.tables(offsets, np.add, 0), *shares]


def binary_distance(values: Any, layout: Layout, backend: Backend) -> Any:
    """``||rho - B rho||_2``, where B evens out the non-identity labels of each site.

    A NumPy stack of states gives one distance for each.
    """
    by_sites = functools.partial(_square_by_sites, layout=layout, backend=backend)
    if isinstance(values, np.ndarray):
        if is_lean(layout.levels, backend):
            return np.sqrt(host.scatter(values, *_classes(layout)))
        return np.sqrt([by_sites(state) for state in values])
    if is_lean(layout.levels, backend):
        twins = (lambda x: [native.scatter(x, *_classes(layout))]), (lambda x: [by_sites(x)])
        (total,) = native_on_cpu(*twins, values)
    else:
        total = by_sites(values)
    return jnp.where(total > 0, jnp.sqrt(jnp.where(total > 0, total, 1)), 0)


def form_distance(values: Any, layout: Layout, backend: Backend, form: Levels) -> Any:
    """``||rho - P rho||_2``, where P evens out the labels within each level of ``form``."""
    if form.is_binary:
        return binary_distance(values, layout, backend)
    if isinstance(values, np.ndarray) and values.ndim > 2:
        return np.array([form_distance(state, layout, backend, form) for state in values])
    even, both = (
        [x if x.count == 1 else change(x) for x in layout.levels]
        for change in (lambda _: form, form.__or__)
    )
    values = _by_products(values, layout.levels, both, backend)
    excess = (
        values.ravel()
        - _by_products(_by_products(values, both, even, backend), even, both, backend).ravel()
    )
    total, xp = _squared_norm(excess, Layout.balanced(both, backend.devices)), namespace(values)
    return xp.where(total > 0, xp.sqrt(xp.where(total > 0, total, 1)), 0)


def is_lean(levels: Sequence[Levels], backend: Backend) -> bool:
    """Whether `binary_distance` can use the native kernel, which needs no working memory."""
    covering = all(site.count == 1 or min(site.group) == 0 for site in set(levels))
    return covering and backend.build is not None and backend.mesh is None


def _classes(layout: Layout) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The arguments of `native.scatter`."""

    def digit(site: int) -> np.ndarray:
        half = layout.halves[site >= layout.split]
        return (np.arange(layout.levels[site].count) > 0) * 2 ** (len(half) - 1 - half.index(site))

    def share(site: int) -> np.ndarray:
        sizes = layout.levels[site].sizes
        return np.append(1.0, sizes[1:] / sizes[1:].sum())

    pairs = zip(layout.tables(share, np.multiply, 1.0), layout.shares(), strict=True)
    return layout.tables(digit, np.add, 0), list(map(np.stack, pairs))


def _square_by_sites(values: Array, layout: Layout, backend: Backend) -> Array:
    """B is a product of commuting projections. So the square is a sum of what each site's removes
    in turn: no two large numbers are subtracted, and the state shrinks on the way."""
    xp = namespace(values)
    levels, total = list(layout.levels), xp.zeros((), values.dtype)
    shard = entry_count(levels) // backend.devices
    # The sites that the devices share come last, when little is left to exchange.
    for site in (*layout.halves[1], *layout.halves[0][::-1]):
        here = levels[site]
        if here.is_binary:
            continue
        rows, columns = levels[: layout.split], levels[layout.split :]
        if shard % entry_count(levels[site + 1 :]) and entry_count(columns) % backend.devices == 0:
            # The devices would have to gather levels that they cut. Let them share the columns.
            turned = backend.share(values.reshape(entry_count(rows), -1).T)
            return total + _square_by_sites(
                turned, Layout((*columns, *rows), len(columns)), backend
            )
        view = backend.share(values.reshape(entry_count(levels[:site]), here.count, -1))
        other = (np.arange(here.count) > 0)[None, :, None]
        rest = xp.where(other, view, 0).sum(1, keepdims=True)
        shares = (here.sizes / (here.q**2 - 1)).astype(values.dtype)[None, :, None]
        excess = xp.where(other, view - rest * shares, 0)
        total += _squared_norm(excess, Layout.balanced(levels, backend.devices))
        values, levels[site] = xp.concatenate([view[:, :1], rest], axis=1), here.projected()
        # Labels that had no weight, and so no level, are filled from nothing.
        if missing := here.group.count(-1) / (here.q**2 - 1):
            filled = xp.where(other[:, :2], values, 0)
            total += missing * _squared_norm(filled, Layout.balanced(levels, backend.devices))
    return total


def _squared_norm(values: Array, layout: Layout) -> Array:
    """The sum over single strings of the squared weight."""
    rows, columns = (table.astype(values.dtype) for table in layout.shares())
    return ((values.reshape(layout.shape) ** 2 * columns[None, :]).sum(1) * rows).sum()
