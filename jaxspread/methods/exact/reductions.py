"""Sums over a state that read it once and never expand it.

Those that observables use also take a NumPy stack of states, and then answer for each.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It loads each of its parts at the first use.
from jax import Array

from ...arrays import Values, matmul, namespace, trailing
from ...checks import is_traced
from ...kernels.backend import Backend
from .layout import Layout

_SPARSE_ROWS = 2048  # From here on, adding rows up is quicker than a product with ones and zeros.


def _sum_by(values: Any, index: np.ndarray, count: int) -> Any:
    """Sum the entries along the last axis that share an index. A negative one drops the entry."""
    xp = namespace(values)
    chosen = xp.asarray(index, np.int32)[None, :] == xp.arange(count, dtype=np.int32)[:, None]
    if xp is np:
        return np.einsum("...k,ck->...c", values, chosen.astype(values.dtype))
    return jnp.where(chosen, values[None, :], 0).sum(1)


def site_sums(values: Any, layout: Layout, backend: Backend) -> Any:
    """The total, and then the sum for each level of each active site."""
    return from_margins(backend.margins(values), layout)


def from_margins(sums: Sequence[Values], layout: Layout) -> Values:
    """`site_sums`, from the sums of the rows and of the columns."""
    xp, totals = namespace(sums), [sums[0].sum(keepdims=True)]
    for half, vector in zip(layout.halves, sums, strict=True):
        stride, picks = len(vector), []
        for site in half:
            count = layout.levels[site].count
            stride //= count
            picks += [(stride, count, level) for level in range(count)]
        if picks:
            strides, counts, wanted = np.array(picks, np.uint32).T[:, :, None]
            position = xp.arange(len(vector), dtype=np.uint32)[None, :]
            totals.append(xp.where(position // strides % counts == wanted, vector[None], 0).sum(1))
    return xp.concatenate(totals)


@functools.lru_cache(32)
def _label_places(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    index = np.zeros((len(layout.levels), layout.levels[0].q ** 2), np.int32)
    shares = np.zeros(index.shape)
    shares[:, 0], offset = 1, 1
    for site in layout.active:
        levels = layout.levels[site]
        index[site], shares[site] = offset + np.maximum(levels.group, 0), levels.shares
        offset += levels.count
    return index, shares


def by_label(sums: Any, layout: Layout) -> Any:
    """Numbers in the order of `site_sums`, shared out over ``(sites, q^2)``."""
    index, shares = _label_places(layout)
    found = namespace(sums).take(sums, index, axis=-1, mode="clip")
    return found * trailing(shares.astype(sums.dtype), found)


def _edges(values: Any, backend: Backend) -> tuple[Any, Any]:
    """The first column and the first row: the strings that are the identity on one half."""
    if isinstance(values, np.ndarray):
        return values[..., 0], values[..., 0, :]
    return backend.replicate(values[:, 0]), rows_of(values, jnp.zeros(1, np.int32), backend)[0]


def single_sites(values: Any, layout: Layout, backend: Backend) -> Any:
    """The weight of each label alone on each site, of shape ``(sites, q^2)``."""
    index = [0]
    for half, size, start in zip(layout.halves, layout.shape, (0, layout.shape[0]), strict=True):
        for site in half:
            size //= layout.levels[site].count
            index += range(start, start + size * layout.levels[site].count, size)
    return by_label(
        namespace(values).concatenate(_edges(values, backend), -1)[..., np.array(index)], layout
    )


def entries(values: Any, rows: np.ndarray, columns: np.ndarray, backend: Backend) -> Any:
    """Some single entries."""
    if backend.mesh is None:
        return values[..., rows, columns]
    return rows_of(values, rows, backend)[np.arange(len(rows)), columns]


def rows_of(values: Array, rows: Array | np.ndarray, backend: Backend) -> Array:
    """A few rows. On many devices a product picks them, since a slice may gather the state."""
    if backend.mesh is None:
        return jnp.take(values, rows, axis=0, mode="clip")
    chosen = jax.nn.one_hot(rows, values.shape[0], dtype=values.dtype)
    return backend.replicate(matmul(chosen, values))


def end_density(
    values: Any,
    layout: Layout,
    backend: Backend,
    right: bool,
    margins: Sequence[Values] | None = None,
) -> Any:
    """The weight of strings whose last (or first) non-identity site is each site."""
    order = layout.active if right else layout.active[::-1]
    rank = {site: k for k, site in enumerate(order)}

    def of_site(site: int) -> np.ndarray:
        return np.where(np.arange(layout.levels[site].count) > 0, rank[site], -1)

    # An end lies in the inner half only if the outer half is all identity: its index is 0.
    sums, edges = margins or backend.margins(values), _edges(values, backend)
    parts = (edges[0], sums[1]) if right else (sums[0], edges[1])
    ends = np.concatenate(layout.tables(of_site, np.maximum, -1))
    density = _sum_by(namespace(values).concatenate(parts, -1), ends, len(order) + 1)
    return density[
        ..., np.array([rank.get(site, len(order)) for site in range(len(layout.levels))])
    ]


def size_distribution(values: Any, layout: Layout) -> Any:
    """The weight of strings with 0, 1, ..., ``sites`` non-identity sites."""
    xp = namespace(values)
    sizes = layout.tables(lambda site: np.arange(layout.levels[site].count) > 0, np.add, 0)
    rows, columns = (
        (xp.asarray(s)[:, None] == xp.arange(s.max() + 1)[None, :]).astype(values.dtype)
        for s in sizes
    )
    if xp is np and values.shape[-2] >= _SPARSE_ROWS:
        adding, states = scipy.sparse.csr_array(rows.T), values.reshape(-1, *layout.shape)
        joint = np.stack([np.einsum("rk,kc->rc", adding @ x, columns) for x in states])
        joint = joint.reshape(*values.shape[:-2], *joint.shape[1:])
    else:
        joint = matmul(rows.T, matmul(values, columns))
    total = np.add.outer(*(np.arange(n) for n in joint.shape[-2:]))
    return _sum_by(joint.reshape(*joint.shape[:-2], -1), total.ravel(), len(layout.levels) + 1)


def _product_tables(layout: Layout, factors: Mapping[int, Any]) -> tuple[Any, Any]:
    """The product of the factors over the sites of each row, and over those of each column."""
    xp: Any = jnp if is_traced(factors) else np
    idle = math.prod(f[0] for site, f in factors.items() if layout.levels[site].count == 1)

    def of_site(site: int) -> Any:
        levels = layout.levels[site]
        if site not in factors:
            return np.ones(levels.count)
        return (levels.averages() * factors[site][None, :]).sum(1)

    rows, columns = layout.tables(of_site, xp.multiply, 1 + 0j)
    return rows * idle, columns


def _bilinear(values: Any, pairs: Sequence[tuple[Any, Any]]) -> Any:
    """``Re sum rows[r] values[r, c] columns[c]``, summed over pairs of tables, in one read."""
    xp = namespace(pairs)
    rows = xp.stack([part for z, _ in pairs for part in (z.real, -z.imag)], 1)
    columns = xp.stack([part for _, z in pairs for part in (z.real, z.imag)], 1)
    return (rows.astype(values.dtype) * matmul(values, columns.astype(values.dtype))).sum((-2, -1))


def product_mean(values: Any, layout: Layout, factors: Mapping[int, Any]) -> Any:
    """The real part of the sum over strings of weight times ``factors[site][label]``."""
    return _bilinear(values, [_product_tables(layout, factors)])


def product_difference(
    values: Any, layout: Layout, first: Mapping[int, Any], second: Mapping[int, Any]
) -> Any:
    """The difference of two `product_mean`s, as ``ac - bd = (a - b) c + b (c - d)``."""
    (a, c), (b, d) = _product_tables(layout, first), _product_tables(layout, second)
    return _bilinear(values, [(a - b, c), (b, c - d)])


def joint_marginal(values: Array, layout: Layout, sites: Sequence[int]) -> Array:
    """The joint weights of the labels on ``sites``, one axis each, in the order given."""
    runs = [
        (kept, math.prod(layout.levels[site].count for site in run))
        for half in layout.halves
        for kept, run in itertools.groupby(half, key=lambda site: site in sites)
    ]
    summed = tuple(axis for axis, (kept, _) in enumerate(runs) if not kept)
    joint = values.reshape([size for _, size in runs]).sum(summed)
    ordered = sorted(sites)
    for site in ordered:  # Each product moves one site to the back, with all its labels.
        averages = jnp.asarray(layout.levels[site].averages(), values.dtype)
        joint = matmul(joint.reshape(len(averages), -1).T, averages)
    joint = joint.reshape((layout.levels[0].q ** 2,) * len(sites))
    return joint.transpose([ordered.index(site) for site in sites])


def largest_entries(
    values: Array, layout: Layout, backend: Backend, count: int
) -> tuple[Array, ...]:
    """The weight per string, row and column of the ``count`` entries where it is largest."""
    row_shares, column_shares = (jnp.asarray(s, values.dtype) for s in layout.shares())
    best = backend.replicate((values * column_shares[None, :]).max(1) * row_shares)
    _, rows = jax.lax.top_k(best, min(count, len(best)))
    block = rows_of(values, rows, backend) * row_shares[rows, None] * column_shares[None, :]
    tops, columns = jax.lax.top_k(block, min(count, block.shape[1]))
    weights, picks = jax.lax.top_k(tops.ravel(), min(count, tops.size))
    return backend.replicate((weights, rows[picks // tops.shape[1]], columns.ravel()[picks]))
