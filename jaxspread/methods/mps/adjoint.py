"""Derivatives of a chain's results, from the observable run backwards as a second chain.

No decomposition is differentiated. The forward states are computed again, from snapshots.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...observables.scale import Scaled
from ...starts.terms import Operator, Product
from ..exact.tensor import Weights
from .chain import Chain, Sweep, Tables, einsum, sweep
from .contractions import Contraction, Functional
from .dual import as_dual, as_functional, identity_value, summed
from .interval import Interval
from .native import swept
from .overlap import table_slopes
from .snapshots import copies, grouping, replayed, row, snapshots_of
from .start import canonical, slopes_at_start
from .tables import adjoint_tables


class Past(eqx.Module):
    """How a chain came about: its start, unless that is out of reach, and each run since."""

    origin: Operator | Product | Weights | None
    intervals: tuple[Interval, ...]

    @property
    def parameters(self) -> tuple[list[Tables], Array | None]:
        """What the chain can be differentiated by."""
        start = self.origin
        field = {Weights: "values", Product: "tables"}.get(type(start), "weights")  # pyright: ignore
        numbers = getattr(start, field, None)
        return [interval.tables for interval in self.intervals], numbers


Seeded = Sequence[tuple[Contraction, Scaled, Array]]
"""Contractions with their results and the cotangents of those."""


def _sources(chain: Chain, wanted: Seeded) -> list[Functional]:
    return [
        contraction.source(chain, result, cotangent) for contraction, result, cotangent in wanted
    ]


def _pull_interval(
    interval: Interval, later: Sequence[Functional], last: Seeded, each: Seeded
) -> tuple[Tables, list[Functional]]:
    """The derivative by an interval's tables, and what is left of the observable at its start.

    ``later`` and ``last`` concern the final chain. ``each`` has a row for each time.
    """
    geometry, route = interval.geometry, interval.route
    slopes = jax.tree.map(jnp.zeros_like, interval.tables)
    first = _sources(interval.chain, [(contraction, *row(rest, 0)) for contraction, *rest in each])
    if route is None:
        return slopes, [*later, *_sources(interval.chain, last), *first]
    count, bond = len(route.sweeps.low), interval.chain.cores.shape[-1]
    (size, groups), dtype = grouping(route), interval.chain.cores.dtype
    backwards = adjoint_tables(interval.tables, geometry, interval.single_counts)
    times = (
        jnp.zeros(count, route.ends.dtype)
        .at[route.ends[1:] - 1]
        .set(jnp.arange(1, len(route.ends), dtype=route.ends.dtype))
    )
    snapshots, buffer = snapshots_of(interval, route), copies(interval.chain, size + 1)

    def replay(group: Any, buffer: Chain) -> tuple[Chain, Any]:
        length = jnp.minimum(size, count - group * size)
        return replayed(
            interval, route, row(snapshots, group), group * size, length, buffer
        ), length

    window = route.sweeps.low[-1], route.sweeps.high[-1], interval.chain.reverse != bool(count % 2)
    dual = Chain(jnp.zeros(interval.chain.cores.shape, dtype), jnp.zeros((), dtype), *window)
    if later or last:
        final = row(*replay(groups - 1, buffer)) if last else dual
        incoming = [as_dual(source, geometry) for source in (*later, *_sources(final, last))]
        dual = canonical(summed(None, incoming, final, geometry), geometry, bond)

    def undo(index: Array, before: Chain, after: Chain, state: Any) -> Any:
        dual, slopes, removed = state
        time, live = times[index], times[index] > 0
        rows = [(q, row(result, time), live * cotangent[time]) for q, result, cotangent in each]
        sources = _sources(after, rows)
        program: Sweep = row(route.sweeps, index)
        if interval.identity is not None:
            # Noise spares the identity string, whose value would soon outweigh all that matters.
            value = identity_value(dual, geometry)
            sources.append(value._replace(right=-(live * value.right)))
            removed += live * value.right[0] * jnp.exp2(value.exponent)
        total = summed(
            dual,
            [as_dual(f, geometry) for f in sources],
            after._replace(reverse=before.reverse),
            geometry,
        )
        slopes = table_slopes(slopes, before, total, program, interval)
        total = swept(
            total, row(route.idle, index), backwards, interval.kinds, None, interval.build
        )[0]
        return (
            sweep(total, row(route.undone, index), backwards, interval.kinds, bond)[0],
            slopes,
            removed,
        )

    def undo_group(done: Array, state: Any) -> Any:
        group = groups - 1 - done
        chains, length = replay(group, state[0])

        def step(k: Array, state: Any) -> Any:
            k = length - 1 - k
            return undo(group * size + k, row(chains, k), row(chains, k + 1), state)

        return chains, jax.lax.fori_loop(0, length, step, state[1])

    state = buffer, (dual, slopes, jnp.zeros((), dtype))
    dual, slopes, removed = jax.lax.fori_loop(0, groups, undo_group, state)[1]
    if interval.identity is not None:
        first.append(
            identity_value(dual, geometry)._replace(right=removed[None], exponent=0 * removed)
        )
    return slopes, [as_functional(dual, geometry), *first]


@eqx.filter_jit
def _pull(past: Past, last: Seeded, each: Seeded) -> tuple[list[Tables], Array | None]:
    slopes, later = [], []
    for interval in past.intervals[::-1]:
        tables, later = _pull_interval(interval, later, last, each)
        slopes, last, each = [tables, *slopes], [], []
        if interval.maps is not None:
            convert = functools.partial(einsum, "psu,puab->psab", interval.maps)
            later = [functional._replace(cores=convert(functional.cores)) for functional in later]
    if past.origin is None:
        return slopes, None
    geometry = past.intervals[0].geometry
    return slopes, sum(slopes_at_start(past.origin, geometry, functional) for functional in later)  # pyright: ignore[reportReturnType]


@eqx.filter_custom_vjp
def _linked(parameters: Any, results: list[Scaled], *_: Any) -> list[Array]:
    return [result.value for result in results]


@_linked.def_fwd
def _(perturbed: Any, parameters: Any, results: list[Scaled], *_: Any) -> tuple[list[Array], None]:
    return [result.value for result in results], None


@_linked.def_bwd
def _(
    residuals: None,
    cotangents: list[Array | None],
    perturbed: Any,
    parameters: Any,
    results: list[Scaled],
    contractions: list[Contraction],
    past: Past,
    each_time: bool,
) -> Any:
    wanted = [x for x in zip(contractions, results, cotangents, strict=True) if x[2] is not None]
    if not wanted:
        return jax.tree.map(lambda _: None, parameters)
    if not any(jax.tree.leaves(perturbed[1])):
        past = Past(None, past.intervals)
    return _pull(past, *(([], wanted) if each_time else (wanted, [])))  # pyright: ignore[reportArgumentType]


def differentiable(
    results: list[Scaled], contractions: list[Contraction], past: Past, *, each_time: bool
) -> list[Scaled]:
    """The same results, as functions of the past. They hold one row for ``each_time`` of its last
    interval, or else they are those of the final chain."""
    fixed = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, past)
    values = _linked(past.parameters, results, contractions, fixed, each_time)
    return [Scaled(value, result.exponent) for value, result in zip(values, results, strict=True)]
