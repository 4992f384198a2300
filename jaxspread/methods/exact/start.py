"""The first tensor of a run, and its move into the shape of each stage."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import Values, namespace
from ...checks import on_host
from ...kernels import xla
from ...kernels.backend import Backend
from ...paulis.levels import Levels
from ...starts.terms import Operator, Product
from .layout import Layout, entry_count
from .regroup import regroup
from .tensor import Weights

SMALL = 2**16
"""A start of up to so many entries is worked on in NumPy, even if the run is not."""


def from_operator(operator: Operator, dtype: np.dtype) -> Weights:
    """The operator as a small tensor, which is NumPy's if its weights are."""
    layout, (strings, sites, labels) = Layout.balanced(operator.levels), operator.factors()
    index = np.zeros((2, len(operator.strings)), np.int64)
    for half, members in enumerate(layout.halves):
        for site in members:
            levels, here = layout.levels[site], sites == site
            index[half] *= levels.count
            index[half, strings[here]] += np.array(levels.group)[labels[here]]
    weights = operator.weights.astype(dtype)
    if namespace(weights) is jnp:
        return Weights(jnp.zeros(layout.shape, dtype).at[tuple(index)].set(weights), layout)
    table = np.zeros(layout.shape, dtype)
    table[tuple(index)] = weights
    return Weights(table, layout)


def from_product(product: Product, dtype: np.dtype, backend: Backend) -> Weights:
    """The whole tensor, built where it will be used: on the host if the tables are NumPy's."""
    if entry_count(product.levels) % backend.devices:
        backend = dataclasses.replace(backend, mesh=None)
    layout, xp = Layout.balanced(product.levels, backend.devices), namespace(product.tables)
    members = product.members(product.levels, max(site.count for site in product.levels))
    sums = (product.tables[:, :, None] * members).sum(1)
    halves = layout.tables(lambda site: sums[site, : product.levels[site].count], xp.multiply, 1.0)
    zeros = (np.zeros(size, np.int32) for size in layout.shape)
    return Weights(backend.spread(xp.ones((1, 1), dtype), *zeros, *halves), layout, backend)


def on_devices(weights: Weights, backend: Backend, device: object) -> Weights:
    """Earlier weights, moved to the devices of a run."""
    rows = weights.layout.shape[0]
    values = jax.device_put(weights.matrix, backend.placement(rows, device))
    backend = dataclasses.replace(backend, mesh=None) if rows % backend.devices else backend
    return Weights(values, weights.layout, backend, weights.time, on_host(weights.exponent))


def _regrouped(values: Values, old: Layout, new: Layout, source: Backend, target: Backend) -> Array:
    return regroup(values.reshape(old.shape), old, new, source, target)


def _reshaped(layout: Layout, values: Array, backend: Backend) -> Array:
    return backend.share(values.reshape(layout.shape))


def in_program(weights: Weights, layout: Layout, backend: Backend, *, donate: bool) -> Array:
    """The values in another layout, as JAX's array. With ``donate`` they may be overwritten."""
    if donate and weights.levels == layout.levels and weights.backend == backend:
        reshape = xla.compiled(_reshaped, autotune=backend.autotune, donate=True)
        return reshape(layout, weights.values, backend)
    change = xla.compiled(_regrouped, autotune=backend.autotune)
    return change(weights.values, weights.layout, layout, weights.backend, backend)


def card_shape(layout: Layout) -> tuple[int, int]:
    """The matrix that holds a state on a card. It does not depend on which site has which levels,
    so that another starting site needs no new program."""
    return Layout.balanced(sorted(layout.levels, key=lambda site: site.count)).shape


@functools.partial(jax.jit, static_argnums=0)
def _scattered(shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> Array:
    return jnp.zeros(shape, values.dtype).at[rows, columns].add(values)


def on_card(weights: Weights, layout: Layout) -> Array | None:
    """A small NumPy start in the `card_shape` of a layout, or None if it fills too much of that."""
    pairs = zip(weights.levels, layout.levels, strict=True)
    inner = Layout.balanced(
        [Levels.identity(old.q) if old.count == 1 else new for old, new in pairs]
    )
    if entry_count(inner.levels) > SMALL:
        return None
    values = regroup(weights.values, weights.layout, inner, Backend(), Backend())
    strides = {site: entry_count(layout.levels[site + 1 :]) for site in inner.active}
    offsets = inner.tables(
        lambda site: np.arange(inner.levels[site].count) * strides[site], np.add, 0
    )
    # They are padded to one length, with zeros that are added to the first entry.
    places, values = (
        np.pad(x.ravel(), (0, SMALL - x.size)) for x in (np.add.outer(*offsets), values)
    )
    rows, columns = np.divmod(places, (shape := card_shape(layout))[1])
    return _scattered(shape, rows.astype(np.int32), columns.astype(np.int32), values)
