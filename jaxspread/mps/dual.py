"""An observable as a chain in the basis of `Line.dual`: sums of such, and overlaps with a state."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..weights.scale import normalised, power_of_two, scaled
from .chain import (
    Chain,
    Kind,
    Sweep,
    Tables,
    columns,
    dot,
    einsum,
    gated,
    mixed,
    padded,
    rows,
    unit,
)
from .leg import Leg
from .line import Line
from .questions import Functional


def as_dual(functional: Functional, line: Line) -> Functional:
    """A functional with its levels in the dual basis, and its size in its exponent."""
    inverse = line.duals(inverse=True).astype(functional.cores.dtype)
    cores = (functional.cores[:, :, None] * inverse[:, :, :, None, None]).sum(1)
    right, shift = normalised(functional.right)
    return Functional(cores, functional.left, right, functional.exponent + shift)


def as_functional(dual: Chain, line: Line) -> Functional:
    """A dual chain as a function of the stored numbers, with the identity outside its window."""
    cores = jnp.where(dual.reverse, dual.cores.mT, dual.cores)
    cores = einsum("pcab,pcs->psab", cores, line.duals().astype(cores.dtype))
    place, end = (
        jnp.arange(line.sites)[:, None, None, None],
        jnp.eye(cores.shape[2], dtype=cores.dtype)[0],
    )
    outside = padded(jnp.ones((1, 1, 1, 1), cores.dtype), (1, *cores.shape[1:]))
    return Functional(
        jnp.where((place < dual.low) | (place > dual.high), outside, cores), end, end, dual.exponent
    )


def _on_identities(
    core_at: Any, empty: Array, vector: Array, start: Any, stop: Any, step: int
) -> tuple[Array, Array]:
    """A boundary vector, moved inwards over sites that hold the identity, and its exponent."""

    def across(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        here = start + step * k
        matrix = (core_at(here) * empty[here][:, None, None]).sum(0)
        vector, shift = normalised(((matrix if step > 0 else matrix.T) * state[0][:, None]).sum(0))
        return vector, state[1] + shift

    return jax.lax.fori_loop(
        0, step * (stop - start), across, (vector, jnp.zeros((), vector.dtype))
    )


def identity_value(dual: Chain, line: Line) -> Functional:
    """The functional that agrees with a dual chain on the identity string, and is else 0."""
    dtype = dual.cores.dtype
    empty, end = (
        jnp.asarray(line.duals()[:, :, 0], dtype),
        jnp.eye(dual.cores.shape[2], dtype=dtype)[0],
    )
    vector, shift = _on_identities(dual.ascending, empty, end, dual.low, dual.high + 1, 1)
    cores = padded(jnp.ones((line.sites, 1, 1, 1), dtype), (line.sites, line.depth, 1, 1))
    return Functional(cores, jnp.ones(1, dtype), vector[:1], dual.exponent + shift)


def summed(dual: Chain | None, sources: Sequence[Functional], like: Chain, line: Line) -> Chain:
    """The sum of a dual chain and some more, on the window of ``like`` and in its direction.

    The bonds add up, and the result is not in canonical form.
    """
    dtype = like.cores.dtype
    empty = jnp.asarray(line.duals()[:, :, 0], dtype)
    parts = [(f.cores.__getitem__, f.left, f.right, f.exponent, 0, line.sites - 1) for f in sources]
    if dual is not None:
        end = jnp.eye(dual.cores.shape[2], dtype=dtype)[0]
        parts.insert(0, (dual.ascending, end, end, dual.exponent, dual.low, dual.high))
    lefts, rights, exponents = [], [], []
    for core_at, left, right, exponent, low, high in parts:
        left, first = _on_identities(core_at, empty, left, low, like.low, 1)
        right, second = _on_identities(core_at, empty, right, high, like.high, -1)
        there = left.any() & right.any() & core_at(like.low).any()
        lefts, rights = [*lefts, left], [*rights, right]
        exponents.append(jnp.where(there, exponent + first + second, -jnp.inf))
    top = jnp.nan_to_num(jnp.stack(exponents).max(), neginf=0.0)
    rights = [
        jnp.where(e > -jnp.inf, x * power_of_two(e - top, dtype), 0)
        for x, e in zip(rights, exponents, strict=True)
    ]
    left, right = jnp.concatenate(lefts), jnp.concatenate(rights)
    bond, offsets = len(left), np.cumsum([0, *map(len, lefts)])
    corner = jnp.eye(bond, dtype=dtype)[0]

    def place(here: Array, cores: Array) -> Array:
        core = sum(
            jnp.pad(part[0](here), ((0, 0), *[(a, bond - b)] * 2))
            for part, a, b in zip(parts, offsets, offsets[1:], strict=False)
        )
        opening = corner[None, :, None] * (core * left[None, :, None]).sum(1, keepdims=True)
        core = jnp.where(here == like.low, opening, core)
        closing = corner[None, None, :] * (core * right[None, None, :]).sum(2, keepdims=True)
        core = jnp.where(here == like.high, closing, core)
        return cores.at[here].set(jnp.where(like.reverse, core.mT, core))

    cores = jax.lax.fori_loop(
        like.low, like.high + 1, place, jnp.zeros((line.sites, line.depth, bond, bond), dtype)
    )
    return Chain(cores, top, like.low, like.high, like.reverse)


def _overlap(kind: Kind, matrix: Array | None, left: Array, state: Array, dual: Array) -> Array:
    """Carry (level, the state's bond, the dual's bond) past one operation."""
    shape = (len(left), state.shape[2], dual.shape[2])
    left, state, dual = left[: kind.here], state[: kind.following], dual[: kind.after[0]]
    if kind.role == "move":
        assert matrix is not None
        closed = dot(columns(left), rows(mixed(matrix.T, list(dual))))
        return padded(dot(rows(state.mT), closed).reshape(-1, *shape[1:]), shape)
    pair = dot(rows(left.mT), columns(state)).reshape(kind.here, -1, kind.following, shape[1])
    pair = gated(matrix, pair).reshape(-1, kind.after[1] * shape[1])
    return padded(dot(pair.T, rows(dual)).reshape(-1, *shape[1:]), shape)


def table_slopes(slopes: Tables, chain: Chain, dual: Chain, program: Sweep, leg: Leg) -> Tables:
    """Add the derivative of <dual| sweep |chain> by each table. Both face along the sweep."""
    chain = chain._replace(low=program.low, high=program.high)
    last, dtype, tables = program.high - program.low, chain.cores.dtype, leg.tables
    bases = {n: leg.line.dual(levels).astype(dtype) for n, levels in leg.line.kinds.items()}

    def operands(kind: Kind, step: Array) -> tuple[Array, Array]:
        basis, core = bases[kind.after[0]], dual.cores[chain.along(step)]
        return chain.cores[chain.along(step + 1)], mixed(basis, list(core[: len(basis)]))

    def forwards(kind: Kind, step: Array, left: Array) -> Array:
        matrix = tables.matrix(kind, program.entry[chain.along(step)])
        return _overlap(kind, matrix, left, *operands(kind, step))

    def backwards(kind: Kind, step: Array, left: Array, right: Array) -> tuple[Array, Tables]:
        matrix = tables.matrix(kind, program.entry[chain.along(step)])
        state, other = operands(kind, step)
        slope, right = jax.vjp(lambda m, x: _overlap(kind, m, x, state, other), matrix, left)[1](
            right
        )
        found = jax.tree.map(lambda x: jnp.zeros_like(x[0]), tables)
        if kind.role == "move":
            return right, found._replace(singles=padded(slope, found.singles.shape))
        own = {} if slope is None else {(kind.here, kind.following): slope}
        return right, found._replace(pairs=found.pairs | own)

    def by_kind(function: Any, step: Array, *arguments: Array) -> Any:
        branches = [functools.partial(function, kind) for kind in leg.kinds]
        return jax.lax.switch(program.kind[chain.along(step)], branches, step, *arguments)

    def gather(step: Array, state: Any) -> Any:
        left, exponent, lefts, exponents = state
        lefts, exponents = lefts.at[step].set(left), exponents.at[step].set(exponent)
        left, shift = unit(by_kind(forwards, step, left))
        return left, exponent + shift, lefts, exponents

    shape = (*chain.cores.shape[1:3], dual.cores.shape[2])
    left = padded(chain.cores[chain.along(0), :, 0, :, None], shape)
    blank = jnp.zeros((leg.line.sites, *shape), dtype), jnp.zeros(leg.line.sites, dtype)
    left, exponent, lefts, exponents = jax.lax.fori_loop(
        0, last, gather, (left, chain.exponent + dual.exponent, *blank)
    )
    end = chain.along(last)
    # The last position has a move, whose kind tells its levels even if a swap has changed them.
    basis = jnp.stack([padded(jnp.asarray(bases[kind.here]), shape[:1] * 2) for kind in leg.kinds])
    closing = einsum("ca,cu->ua", dual.cores[end, :, :, 0], basis[program.kind[end]])
    slope = scaled(einsum("sa,ua->su", left[:, 0], closing), exponent)
    slopes = slopes._replace(singles=slopes.singles.at[program.entry[end]].add(slope))
    right = padded(einsum("su,ua->sa", tables.singles[program.entry[end]], closing)[:, None], shape)

    def scatter(k: Array, state: Any) -> Any:
        (right, exponent, slopes), step = state, last - 1 - k
        right, found = by_kind(backwards, step, lefts[step], right)
        entry, total = program.entry[chain.along(step)], exponent + exponents[step]
        slopes = jax.tree.map(
            lambda x, dx: x.at[entry].add(scaled(dx, total), mode="drop"), slopes, found
        )
        right, shift = unit(right)
        return right, exponent + shift, slopes

    return jax.lax.fori_loop(0, last, scatter, (right, jnp.zeros((), dtype), slopes))[2]
