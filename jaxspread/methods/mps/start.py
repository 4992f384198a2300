"""The first chain of a run: from strings, a product, exact weights or another chain."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import constant_in, namespace
from ...checks import is_traced, on_host
from ...observables.scale import Scaled, normalised
from ...paulis.levels import Levels
from ...starts.terms import Operator, Product
from ..exact.tensor import Weights
from .chain import Chain, Kind, Sweep, Tables, einsum, padded, sweep
from .contractions import Functional
from .geometry import Geometry

Split = Callable[[Any, int], Any]
"""From (bond, rest) and a position to (level, bond, rest), with orthonormal rests."""


def _decompose(
    rest: Any,
    exponent: Any,
    positions: Iterable[int],
    split: Split,
    geometry: Geometry,
    bond: int,
    dtype: Any,
) -> Chain:
    """Peel off one site at a time by an SVD, on the host if the numbers are known."""
    xp: Any = jnp if is_traced(rest) else np
    listed = list(positions) or [0]
    corner = np.zeros((geometry.depth, bond, bond), dtype)
    corner[0, 0, 0] = 1
    cores = [corner] * geometry.sites
    for position in range(listed[0], listed[-1] + 1):
        if position in listed:
            block = split(rest, position)
        else:
            block = np.eye(geometry.depth)[0][:, None, None] * rest[None]
        flat = block.reshape(-1, block.shape[2])
        if position == listed[-1]:
            basis = flat
        elif position in listed:
            basis = xp.linalg.svd(flat, full_matrices=False)[0][:, :bond]
            rest = (einsum if xp is jnp else np.einsum)("xk,xr->kr", basis, flat)
        else:
            basis = np.eye(len(flat), len(rest))
        core = basis.reshape(geometry.depth, block.shape[1], -1).transpose(0, 2, 1).astype(dtype)
        cores[position] = xp.pad(
            core, [(0, n - m) for n, m in zip(corner.shape, core.shape, strict=True)]
        )
    window = np.int32(listed[0]), np.int32(listed[-1])
    return Chain(xp.stack(cores), xp.asarray(exponent, dtype), *window, np.True_)


def _levels_of(operator: Operator, geometry: Geometry) -> np.ndarray:
    """The level of each string at each position."""
    strings, sites, labels = operator.factors()
    levels, positions = (
        np.zeros((geometry.sites, len(operator.strings)), np.int32),
        (sites - geometry.first) % geometry.sites,
    )
    longest = max(len(x.group) for x in geometry.kinds.values())
    groups = geometry.by_position(
        {n: np.array(x.extended(longest)) for n, x in geometry.kinds.items()}
    )
    levels[positions, strings] = groups[positions, labels]
    return levels


def _metrics(geometry: Geometry) -> np.ndarray:
    return geometry.by_position(
        {n: geometry.metric(levels) for n, levels in geometry.kinds.items()}, 0
    )


def from_operator(operator: Operator, geometry: Geometry, bond: int, dtype: Any) -> Chain:
    """Strings that agree from some position on share one column from there."""
    levels = _levels_of(operator, geometry)
    positions = np.flatnonzero(levels.any(1)).tolist()
    members, classes = {}, np.zeros(levels.shape[1], int)
    for position in (positions or [0])[::-1]:
        width = classes.max() + 1
        codes, classes = np.unique(levels[position] * width + classes, return_inverse=True)
        members[position] = np.full(geometry.depth * width, -1)
        members[position][codes] = np.arange(len(codes))
    logarithms = np.log2(np.take_along_axis(_metrics(geometry), levels, 1)).sum(0)
    exponent = np.ceil(logarithms.max())
    weights = (
        on_host(jax.lax.stop_gradient(operator.weights))
        if is_traced(operator)
        else np.asarray(operator.weights)
    )
    xp: Any = jnp if is_traced(weights) else np
    rest = (weights * np.exp2(logarithms - exponent))[np.argsort(classes)][None]

    def split(rest: Any, position: int) -> Any:
        block = xp.pad(rest, ((0, 0), (0, 1)))[:, members[position]]
        return block.reshape(len(rest), geometry.depth, -1).transpose(1, 0, 2)

    return _decompose(rest, exponent, positions or [0], split, geometry, bond, dtype)


def _product_maps(product: Product, geometry: Geometry) -> np.ndarray:
    """(position, label, level): from the table of each site to its stored numbers."""
    members = product.members(
        [geometry.levels[geometry.position(s)] for s in range(geometry.sites)], geometry.depth
    )
    return members[geometry.order] * _metrics(geometry)[:, None, :]


def from_product(product: Product, geometry: Geometry, bond: int, dtype: Any) -> Chain:
    """Each site gets the norm one, and the exponent takes up the rest."""
    tables = constant_in(on_host(product.tables))
    xp, vectors = (
        namespace(tables),
        (tables[geometry.order][:, :, None] * _product_maps(product, geometry)).sum(1),
    )
    norms = xp.linalg.norm(vectors, axis=1)
    logarithm, vectors = xp.log2(norms).sum(), vectors / norms[:, None]
    last = np.arange(geometry.sites) == geometry.sites - 1
    vectors = (vectors * xp.where(last, xp.exp2(logarithm % 1), 1)[:, None]).astype(dtype)
    cores = xp.pad(vectors[:, :, None, None], ((0, 0), (0, 0), (0, bond - 1), (0, bond - 1)))
    window = np.int32(0), np.int32(geometry.sites - 1)
    return Chain(cores, xp.asarray(logarithm // 1, dtype), *window, np.True_)


def _product_slopes(product: Product, geometry: Geometry, functional: Functional) -> Array:
    maps = _product_maps(product, geometry).astype(functional.cores.dtype)

    def value(tables: Array) -> Array:
        def across(state: tuple[Array, Array], site: Any) -> tuple[tuple[Array, Array], None]:
            vector, shift = normalised(einsum("a,l,ls,sab->b", state[0], *site))
            return (vector, state[1] + shift), None

        sites = tables[geometry.order].astype(maps.dtype), maps, functional.cores
        vector, exponent = jax.lax.scan(across, (functional.left, functional.exponent), sites)[0]
        return Scaled((vector * functional.right).sum(), exponent).plain()

    return jax.grad(value)(product.tables)


def _along_line(
    weights: Weights, geometry: Geometry
) -> tuple[list[int], int, dict[int, np.ndarray]]:
    """The active positions, the entries of the sites before the cut, and each one's conversion."""
    active = weights.layout.active or (0,)
    wrapped = int(np.prod([weights.levels[site].count for site in active if site < geometry.first]))
    maps = {
        geometry.position(s): geometry.conversion(weights.levels[s], geometry.position(s))
        for s in active
    }
    return sorted(maps), wrapped, maps


def from_weights(weights: Weights, geometry: Geometry, bond: int, dtype: Any) -> Chain:
    """The tensor is first put in the metric, so that each truncation is the best one."""
    positions, wrapped, maps = _along_line(weights, geometry)
    values, exponent = on_host(jax.lax.stop_gradient((weights.values, weights.exponent)))
    rest = values.reshape(wrapped, -1).T
    norms = {p: np.linalg.norm(maps[p], axis=1) for p in positions}
    for position in positions:  # Each turn moves one site to the back.
        rest = rest.reshape(len(norms[position]), -1).T * norms[position][None, :]

    def split(rest: Any, position: int) -> Any:
        rows = maps[position] / norms[position][:, None]
        return (
            (rest.reshape(len(rest), len(rows), 1, -1) * rows[None, :, :, None])
            .sum(1)
            .transpose(1, 0, 2)
        )

    return _decompose(
        rest.reshape(1, -1),
        0 if exponent is None else exponent,
        positions,
        split,
        geometry,
        bond,
        dtype,
    )


def slopes_at_start(
    start: Operator | Product | Weights, geometry: Geometry, functional: Functional
) -> Array:
    """The derivative of a functional by the numbers of a start."""
    cores = functional.cores
    if isinstance(start, Product):
        return _product_slopes(start, geometry, functional)
    if isinstance(start, Operator):

        def read(vectors: Array, site: Any) -> tuple[Array, None]:
            core, metric, levels = site
            chosen = jax.nn.one_hot(levels, len(core), dtype=core.dtype) * metric[None, :]
            return einsum("ka,ks,sab->kb", vectors, chosen, core), None

        levels = _levels_of(start, geometry)
        vectors = jax.lax.broadcast(functional.left, levels.shape[1:])
        vectors, _ = jax.lax.scan(
            read, vectors, (cores, _metrics(geometry).astype(cores.dtype), levels)
        )
        slopes = Scaled((vectors * functional.right[None, :]).sum(1), functional.exponent).plain()
        return slopes.astype(start.weights.dtype)
    positions, wrapped, maps = _along_line(start, geometry)

    def across(here: Array, vectors: Array) -> Array:
        return einsum("xa,ab->xb", vectors, cores[here, 0])

    vectors, done = functional.left[None], 0
    for position in positions:
        vectors, done = jax.lax.fori_loop(done, position, across, vectors), position + 1
        vectors = einsum(
            "xa,os,sab->xob", vectors, maps[position].astype(cores.dtype), cores[position]
        )
        vectors = vectors.reshape(-1, vectors.shape[2])
    slopes = (
        jax.lax.fori_loop(done, geometry.sites, across, vectors) * functional.right[None, :]
    ).sum(1)
    exponent = functional.exponent + (0 if start.exponent is None else start.exponent)
    return (
        Scaled(slopes, exponent)
        .plain()
        .reshape(-1, wrapped)
        .T.reshape(start.values.shape)
        .astype(start.dtype)
    )


def conversions(old: Geometry, new: Geometry, projected: bool) -> np.ndarray:
    """For each position, the matrix from the stored numbers of one geometry to those of another."""
    binary, maps = Levels.binary(old.q), np.zeros((old.sites, old.depth, new.depth))
    for position, levels in enumerate(old.levels):
        matrix = (
            levels.to(binary) @ new.conversion(binary, position)
            if projected
            else new.conversion(levels, position)
        )
        maps[position, : levels.count] = matrix / old.metric(levels)[:, None]
    return maps


def resting(geometry: Geometry, chain: Chain) -> tuple[Sweep, Tables, tuple[Kind, ...]]:
    """The arguments of a `sweep` that applies nothing."""
    nothing = jnp.zeros(geometry.sites, np.int32)
    tables = Tables(jnp.eye(geometry.depth, dtype=chain.cores.dtype)[None], {})
    return (
        Sweep(nothing, nothing, chain.low, chain.high),
        tables,
        (Kind("move", geometry.depth, geometry.depth),),
    )


def canonical(chain: Chain, geometry: Geometry, bond: int) -> Chain:
    """Any chain in canonical form with another bond, by a sweep there and one back."""
    sites, depth, wide, _ = chain.cores.shape
    if bond > wide:
        chain = chain._replace(cores=padded(chain.cores, (sites, depth, bond, bond)))
    return sweep(sweep(chain, *resting(geometry, chain))[0], *resting(geometry, chain), bond)[0]


@eqx.filter_jit
def refitted(chain: Chain, maps: Any, geometry: Geometry, bond: int, dtype: Any) -> Chain:
    """A chain with other levels, bond or precision."""
    cores = einsum("psab,psu->puab", chain.cores.astype(dtype), maps.astype(dtype))
    return canonical(
        chain._replace(cores=cores, exponent=chain.exponent.astype(dtype)), geometry, bond
    )
