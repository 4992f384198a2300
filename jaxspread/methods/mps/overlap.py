"""The overlap of a dual chain with a swept chain, differentiated by the sweep's matrices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...observables.scale import Scaled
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
from .interval import Interval


def _overlap(kind: Kind, matrix: Array | None, left: Array, state: Array, dual: Array) -> Array:
    """Carry (level, the state's bond, the dual's bond) past one operation."""
    shape = (len(left), state.shape[2], dual.shape[2])
    left, state, dual = left[: kind.here], state[: kind.following], dual[: kind.after[0]]
    if kind.role == "move":
        assert matrix is not None
        closed = dot(columns(left), rows(mixed(matrix.T, list(dual))))
        return padded(dot(rows(state.mT), closed).reshape(-1, *shape[1:]), shape)
    pair = gated(matrix, _pair(left, state)).reshape(-1, kind.after[1] * shape[1])
    return padded(dot(pair.T, rows(dual)).reshape(-1, *shape[1:]), shape)


def _pair(left: Array, state: Array) -> Array:
    """(level, the dual's bond, level, the state's bond) before a gate."""
    return dot(rows(left.mT), columns(state)).reshape(len(left), -1, len(state), state.shape[2])


def _pull_overlap(
    kind: Kind, matrix: Array | None, left: Array, state: Array, dual: Array, right: Array
) -> tuple[Array | None, Array]:
    """The cotangents of the matrix and of ``left``. JAX's own products would not be laid out."""
    shape, right = left.shape, right[: kind.after[1]]
    left, state, dual = left[: kind.here], state[: kind.following], dual[: kind.after[0]]
    if kind.role == "move":
        assert matrix is not None
        opened = dot(dot(columns(state), rows(right)), rows(dual).T)
        opened = opened.reshape(shape[1], kind.here, -1).swapaxes(0, 1)
        return einsum("sac,uac->su", left, opened), padded(mixed(matrix.T, list(opened)), shape)
    after = dot(rows(dual), rows(right).T).reshape(len(dual), -1, len(right), shape[1])
    before = gated(None if matrix is None else matrix.transpose(2, 3, 0, 1), after)
    pulled = dot(before.reshape(kind.here * shape[2], -1), rows(state.mT))
    pulled = padded(pulled.reshape(kind.here, shape[2], -1).mT, shape)
    if matrix is None:
        return None, pulled
    pair, after = (
        x.swapaxes(1, 2).reshape(-1, shape[1] * shape[2]) for x in (_pair(left, state), after)
    )
    slope = einsum("ak,bk->ab", *jax.lax.optimization_barrier((pair, after)))
    return slope.reshape(matrix.shape), pulled


def table_slopes(
    slopes: Tables, chain: Chain, dual: Chain, program: Sweep, interval: Interval
) -> Tables:
    """Add the derivative of <dual| sweep |chain> by each table. Both face along the sweep."""
    chain = chain._replace(low=program.low, high=program.high)
    last, dtype, tables = program.high - program.low, chain.cores.dtype, interval.tables
    bases = {
        n: interval.geometry.dual(levels).astype(dtype)
        for n, levels in interval.geometry.kinds.items()
    }

    def operands(kind: Kind, step: Array) -> tuple[Array, Array]:
        basis, core = bases[kind.after[0]], dual.cores[chain.along(step)]
        return chain.cores[chain.along(step + 1)], mixed(basis, list(core[: len(basis)]))

    def forwards(kind: Kind, step: Array, left: Array) -> Array:
        matrix = tables.matrix(kind, program.entry[chain.along(step)])
        return _overlap(kind, matrix, left, *operands(kind, step))

    def backwards(kind: Kind, step: Array, left: Array, right: Array) -> tuple[Array, Tables]:
        matrix = tables.matrix(kind, program.entry[chain.along(step)])
        slope, right = _pull_overlap(kind, matrix, left, *operands(kind, step), right)
        found = jax.tree.map(lambda x: jnp.zeros_like(x[0]), tables)
        if kind.role == "move":
            assert slope is not None
            single = padded(slope, found.singles.shape)
            return right, found._replace(singles=single) if interval.single_counts else found
        own = {} if slope is None else {(kind.here, kind.following): slope}
        return right, found._replace(pairs=found.pairs | own)

    def by_kind(function: Any, step: Array, *arguments: Array) -> Any:
        branches = [functools.partial(function, kind) for kind in interval.kinds]
        return jax.lax.switch(program.kind[chain.along(step)], branches, step, *arguments)

    def gather(step: Array, state: Any) -> Any:
        left, exponent, lefts, exponents = state
        lefts, exponents = lefts.at[step].set(left), exponents.at[step].set(exponent)
        left, shift = unit(by_kind(forwards, step, left))
        return left, exponent + shift, lefts, exponents

    shape = (*chain.cores.shape[1:3], dual.cores.shape[2])
    left = padded(chain.cores[chain.along(0), :, 0, :, None], shape)
    blank = (
        jnp.zeros((interval.geometry.sites, *shape), dtype),
        jnp.zeros(interval.geometry.sites, dtype),
    )
    left, exponent, lefts, exponents = jax.lax.fori_loop(
        0, last, gather, (left, chain.exponent + dual.exponent, *blank)
    )
    end = chain.along(last)
    # The last position has a move, whose kind tells its levels even if a swap has changed them.
    basis = jnp.stack(
        [padded(jnp.asarray(bases[kind.here]), shape[:1] * 2) for kind in interval.kinds]
    )
    closing = einsum("ca,cu->ua", dual.cores[end, :, :, 0], basis[program.kind[end]])
    slope = Scaled(einsum("sa,ua->su", left[:, 0], closing), exponent).plain()
    slopes = slopes._replace(singles=slopes.singles.at[program.entry[end]].add(slope))
    right = padded(einsum("su,ua->sa", tables.singles[program.entry[end]], closing)[:, None], shape)

    def scatter(k: Array, state: Any) -> Any:
        (right, exponent, slopes), step = state, last - 1 - k
        right, found = by_kind(backwards, step, lefts[step], right)
        entry, total = program.entry[chain.along(step)], exponent + exponents[step]
        slopes = jax.tree.map(
            lambda x, dx: x.at[entry].add(Scaled(dx, total).plain(), mode="drop"), slopes, found
        )
        right, shift = unit(right)
        return right, exponent + shift, slopes

    return jax.lax.fori_loop(0, last, scatter, (right, jnp.zeros((), dtype), slopes))[2]
