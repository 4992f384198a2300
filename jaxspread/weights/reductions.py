"""Sums over a state that read it once and never expand it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import is_traced
from ..kernels.backend import Backend
from .layout import Layout


def _matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _sum_by(values: Array, index: np.ndarray, count: int) -> Array:
    """Sum the entries of a vector that share an index. A negative index drops the entry."""
    chosen = jnp.asarray(index, np.int32)[None, :] == jnp.arange(count, dtype=np.int32)[:, None]
    return jnp.where(chosen, values[None, :], 0).sum(1)


def site_marginals(values: Array, layout: Layout, backend: Backend) -> Array:
    """The weight of each label on each site, of shape ``(sites, q^2)``."""
    sums = backend.margins(values)
    totals = [sums[0].sum(keepdims=True)]
    index = np.zeros((len(layout.levels), layout.levels[0].q ** 2), np.int32)
    offset = 1
    for half, vector in zip(layout.halves, sums, strict=True):
        stride, picks = len(vector), []
        for site in half:
            count = layout.levels[site].count
            stride //= count
            picks += [(stride, count, level) for level in range(count)]
            index[site] = offset + np.maximum(layout.levels[site].group, 0)
            offset += count
        if picks:
            strides, counts, wanted = np.array(picks, np.int32).T[:, :, None]
            position = jax.lax.broadcasted_iota(np.int32, (len(picks), len(vector)), 1)
            strides, counts = (jnp.broadcast_to(a, position.shape) for a in (strides, counts))
            chosen = jax.lax.rem(jax.lax.div(position, strides), counts) == wanted
            totals.append(jnp.where(chosen, vector[None, :], 0).sum(1))
    shares = np.array([levels.shares for levels in layout.levels], values.dtype)
    return jnp.take(jnp.concatenate(totals), index, mode="clip") * shares


def rows_of(values: Array, rows: Array | np.ndarray, backend: Backend) -> Array:
    """A few rows. On many devices a product picks them, since a slice may gather the state."""
    if backend.mesh is None:
        return jnp.take(values, rows, axis=0, mode="clip")
    chosen = jax.nn.one_hot(rows, values.shape[0], dtype=values.dtype)
    return backend.replicate(_matmul(chosen, values))


def end_density(values: Array, layout: Layout, backend: Backend, right: bool) -> Array:
    """The weight of strings whose last (or first) non-identity site is each site."""
    order = layout.active if right else layout.active[::-1]
    rank = {site: k for k, site in enumerate(order)}

    def of_site(site: int) -> np.ndarray:
        return np.where(np.arange(layout.levels[site].count) > 0, rank[site], -1)

    # An end lies in the inner half only if the outer half is all identity: its index is 0.
    rows, columns = backend.margins(values)
    if right:
        rows = backend.replicate(values[:, 0])
    else:
        columns = rows_of(values, jnp.zeros(1, np.int32), backend)[0]
    ends = np.concatenate(layout.tables(of_site, np.maximum, -1))
    density = _sum_by(jnp.concatenate([rows, columns]), ends, len(order) + 1)
    return density[np.array([rank.get(site, len(order)) for site in range(len(layout.levels))])]


def size_distribution(values: Array, layout: Layout) -> Array:
    """The weight of strings with 0, 1, ..., ``sites`` non-identity sites."""
    sizes = layout.tables(lambda site: np.arange(layout.levels[site].count) > 0, np.add, 0)
    rows, columns = (jax.nn.one_hot(s, s.max() + 1, dtype=values.dtype) for s in sizes)
    joint = _matmul(rows.T, _matmul(values, columns))
    total = np.add.outer(*(np.arange(n) for n in joint.shape))
    return _sum_by(joint.ravel(), total.ravel(), len(layout.levels) + 1)


def product_mean(values: Array, layout: Layout, factors: Mapping[int, Any]) -> Array:
    """The real part of the sum over strings of weight times ``factors[site][label]``."""
    xp: Any = jnp if is_traced(factors) else np
    idle = math.prod(f[0] for site, f in factors.items() if layout.levels[site].count == 1)

    def of_site(site: int) -> Any:
        levels = layout.levels[site]
        if site not in factors:
            return np.ones(levels.count)
        return (levels.averages() * factors[site][None, :]).sum(1)

    rows, columns = layout.tables(of_site, xp.multiply, 1 + 0j)
    rows, columns = (xp.stack([xp.real(z), xp.imag(z)], 1) for z in ((rows * idle).conj(), columns))
    return (rows.astype(values.dtype) * _matmul(values, jnp.asarray(columns, values.dtype))).sum()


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
        joint = _matmul(joint.reshape(len(averages), -1).T, averages)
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
