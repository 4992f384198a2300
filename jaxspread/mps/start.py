"""The first chain of a run: from strings, a product, exact weights or another chain."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import constant_in, namespace
from ..checks import is_traced, on_host
from ..paulis.levels import Levels
from ..weights.initial import Operator, Product
from ..weights.scale import normalised, scaled
from ..weights.tensor import Weights
from .chain import Chain, Kind, Sweep, Tables, einsum, padded, sweep
from .line import Line
from .questions import Functional

Split = Callable[[Any, int], Any]
"""From (bond, rest) and a position to (level, bond, rest), with orthonormal rests."""


def _decompose(
    rest: Any,
    exponent: Any,
    positions: Iterable[int],
    split: Split,
    line: Line,
    bond: int,
    dtype: Any,
) -> Chain:
    """Peel off one site at a time by an SVD, on the host if the numbers are known."""
    xp: Any = jnp if is_traced(rest) else np
    listed = list(positions) or [0]
    corner = np.zeros((line.depth, bond, bond), dtype)
    corner[0, 0, 0] = 1
    cores = [corner] * line.sites
    for position in range(listed[0], listed[-1] + 1):
        if position in listed:
            block = split(rest, position)
        else:
            block = np.eye(line.depth)[0][:, None, None] * rest[None]
        flat = block.reshape(-1, block.shape[2])
        if position == listed[-1]:
            basis = flat
        elif position in listed:
            basis = xp.linalg.svd(flat, full_matrices=False)[0][:, :bond]
            rest = (einsum if xp is jnp else np.einsum)("xk,xr->kr", basis, flat)
        else:
            basis = np.eye(len(flat), len(rest))
        core = basis.reshape(line.depth, block.shape[1], -1).transpose(0, 2, 1).astype(dtype)
        cores[position] = xp.pad(
            core, [(0, n - m) for n, m in zip(corner.shape, core.shape, strict=True)]
        )
    window = np.int32(listed[0]), np.int32(listed[-1])
    return Chain(xp.stack(cores), xp.asarray(exponent, dtype), *window, np.True_)


def _levels_of(operator: Operator, line: Line) -> np.ndarray:
    """The level of each string at each position."""
    strings, sites, labels = operator.factors()
    levels, positions = (
        np.zeros((line.sites, len(operator.strings)), np.int32),
        (sites - line.first) % line.sites,
    )
    longest = max(len(x.group) for x in line.kinds.values())
    groups = line.by_position({n: np.array(x.extended(longest)) for n, x in line.kinds.items()})
    levels[positions, strings] = groups[positions, labels]
    return levels


def _metrics(line: Line) -> np.ndarray:
    return line.by_position({n: line.metric(levels) for n, levels in line.kinds.items()}, 0)


def from_operator(operator: Operator, line: Line, bond: int, dtype: Any) -> Chain:
    """Strings that agree from some position on share one column from there."""
    levels = _levels_of(operator, line)
    positions = np.flatnonzero(levels.any(1)).tolist()
    members, classes = {}, np.zeros(levels.shape[1], int)
    for position in (positions or [0])[::-1]:
        width = classes.max() + 1
        codes, classes = np.unique(levels[position] * width + classes, return_inverse=True)
        members[position] = np.full(line.depth * width, -1)
        members[position][codes] = np.arange(len(codes))
    logarithms = np.log2(np.take_along_axis(_metrics(line), levels, 1)).sum(0)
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
        return block.reshape(len(rest), line.depth, -1).transpose(1, 0, 2)

    return _decompose(rest, exponent, positions or [0], split, line, bond, dtype)


def _product_maps(product: Product, line: Line) -> np.ndarray:
    """(position, label, level): from the table of each site to its stored numbers."""
    members = product.members(
        [line.levels[line.position(s)] for s in range(line.sites)], line.depth
    )
    return members[line.order] * _metrics(line)[:, None, :]


def from_product(product: Product, line: Line, bond: int, dtype: Any) -> Chain:
    """Each site gets the norm one, and the exponent takes up the rest."""
    tables = constant_in(on_host(product.tables))
    xp, vectors = (
        namespace(tables),
        (tables[line.order][:, :, None] * _product_maps(product, line)).sum(1),
    )
    norms = xp.linalg.norm(vectors, axis=1)
    logarithm, vectors = xp.log2(norms).sum(), vectors / norms[:, None]
    last = np.arange(line.sites) == line.sites - 1
    vectors = (vectors * xp.where(last, xp.exp2(logarithm % 1), 1)[:, None]).astype(dtype)
    cores = xp.pad(vectors[:, :, None, None], ((0, 0), (0, 0), (0, bond - 1), (0, bond - 1)))
    window = np.int32(0), np.int32(line.sites - 1)
    return Chain(cores, xp.asarray(logarithm // 1, dtype), *window, np.True_)


def _product_slopes(product: Product, line: Line, functional: Functional) -> Array:
    maps = _product_maps(product, line).astype(functional.cores.dtype)

    def value(tables: Array) -> Array:
        def across(state: tuple[Array, Array], site: Any) -> tuple[tuple[Array, Array], None]:
            vector, shift = normalised(einsum("a,l,ls,sab->b", state[0], *site))
            return (vector, state[1] + shift), None

        sites = tables[line.order].astype(maps.dtype), maps, functional.cores
        vector, exponent = jax.lax.scan(across, (functional.left, functional.exponent), sites)[0]
        return scaled((vector * functional.right).sum(), exponent)

    return jax.grad(value)(product.tables)


def _along_line(weights: Weights, line: Line) -> tuple[list[int], int, dict[int, np.ndarray]]:
    """The active positions, the entries of the sites before the cut, and each one's conversion."""
    active = weights.layout.active or (0,)
    wrapped = int(np.prod([weights.levels[site].count for site in active if site < line.first]))
    maps = {line.position(s): line.conversion(weights.levels[s], line.position(s)) for s in active}
    return sorted(maps), wrapped, maps


def from_weights(weights: Weights, line: Line, bond: int, dtype: Any) -> Chain:
    """The tensor is first put in the metric, so that each truncation is the best one."""
    positions, wrapped, maps = _along_line(weights, line)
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
        line,
        bond,
        dtype,
    )


def slopes_at_start(
    start: Operator | Product | Weights, line: Line, functional: Functional
) -> Array:
    """The derivative of a functional by the numbers of a start."""
    cores = functional.cores
    if isinstance(start, Product):
        return _product_slopes(start, line, functional)
    if isinstance(start, Operator):

        def read(vectors: Array, site: Any) -> tuple[Array, None]:
            core, metric, levels = site
            chosen = jax.nn.one_hot(levels, len(core), dtype=core.dtype) * metric[None, :]
            return einsum("ka,ks,sab->kb", vectors, chosen, core), None

        levels = _levels_of(start, line)
        vectors = jax.lax.broadcast(functional.left, levels.shape[1:])
        vectors, _ = jax.lax.scan(
            read, vectors, (cores, _metrics(line).astype(cores.dtype), levels)
        )
        slopes = scaled((vectors * functional.right[None, :]).sum(1), functional.exponent)
        return slopes.astype(start.weights.dtype)
    positions, wrapped, maps = _along_line(start, line)

    def across(here: Array, vectors: Array) -> Array:
        return einsum("xa,ab->xb", vectors, cores[here, 0])

    vectors, done = functional.left[None], 0
    for position in positions:
        vectors, done = jax.lax.fori_loop(done, position, across, vectors), position + 1
        vectors = einsum(
            "xa,os,sab->xob", vectors, maps[position].astype(cores.dtype), cores[position]
        )
        vectors = vectors.reshape(-1, vectors.shape[2])
    slopes = (jax.lax.fori_loop(done, line.sites, across, vectors) * functional.right[None, :]).sum(
        1
    )
    exponent = functional.exponent + (0 if start.exponent is None else start.exponent)
    return (
        scaled(slopes, exponent)
        .reshape(-1, wrapped)
        .T.reshape(start.values.shape)
        .astype(start.dtype)
    )


def conversions(old: Line, new: Line, projected: bool) -> np.ndarray:
    """For each position, the matrix from the stored numbers of one line to those of another."""
    binary, maps = Levels.binary(old.q), np.zeros((old.sites, old.depth, new.depth))
    for position, levels in enumerate(old.levels):
        matrix = (
            levels.to(binary) @ new.conversion(binary, position)
            if projected
            else new.conversion(levels, position)
        )
        maps[position, : levels.count] = matrix / old.metric(levels)[:, None]
    return maps


def resting(line: Line, chain: Chain) -> tuple[Sweep, Tables, tuple[Kind, ...]]:
    """The arguments of a `sweep` that applies nothing."""
    nothing = jnp.zeros(line.sites, np.int32)
    tables = Tables(jnp.eye(line.depth, dtype=chain.cores.dtype)[None], {})
    return (
        Sweep(nothing, nothing, chain.low, chain.high),
        tables,
        (Kind("move", line.depth, line.depth),),
    )


def canonical(chain: Chain, line: Line, bond: int) -> Chain:
    """Any chain in canonical form with another bond, by a sweep there and one back."""
    sites, depth, wide, _ = chain.cores.shape
    if bond > wide:
        chain = chain._replace(cores=padded(chain.cores, (sites, depth, bond, bond)))
    return sweep(sweep(chain, *resting(line, chain)), *resting(line, chain), bond)


@eqx.filter_jit
def refitted(chain: Chain, maps: Any, line: Line, bond: int, dtype: Any) -> Chain:
    """A chain with other levels, bond or precision."""
    cores = einsum("psab,psu->puab", chain.cores.astype(dtype), maps.astype(dtype))
    return canonical(chain._replace(cores=cores, exponent=chain.exponent.astype(dtype)), line, bond)
