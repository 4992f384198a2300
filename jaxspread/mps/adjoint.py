"""Derivatives of a chain's answers, from the observable run backwards as a second chain.

No decomposition is differentiated. The forward states are computed again, from snapshots.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..weights.initial import Operator, Product
from ..weights.tensor import Weights
from .chain import Chain, Sweep, Tables, einsum, sweep
from .dual import as_dual, as_functional, identity_value, summed
from .leg import Leg
from .overlap import table_slopes
from .questions import Answer, Functional, Question
from .snapshots import copies, grouping, replayed, row, snapshots_of
from .start import canonical, slopes_at_start
from .tables import adjoint_tables


class Past(eqx.Module):
    """How a chain came about: its start, unless that is out of reach, and each run since."""

    origin: Operator | Product | Weights | None
    legs: tuple[Leg, ...]

    @property
    def parameters(self) -> tuple[list[Tables], Array | None]:
        """What the chain can be differentiated by."""
        start = self.origin
        field = {Weights: "values", Product: "tables"}.get(type(start), "weights")  # pyright: ignore
        numbers = getattr(start, field, None)
        return [leg.tables for leg in self.legs], numbers


Asked = Sequence[tuple[Question, Answer, Array]]
"""Questions with their answers and the cotangents of those."""


def _sources(chain: Chain, asked: Asked) -> list[Functional]:
    return [question.source(chain, answer, cotangent) for question, answer, cotangent in asked]


def _pull_leg(
    leg: Leg, later: Sequence[Functional], last: Asked, each: Asked
) -> tuple[Tables, list[Functional]]:
    """The derivative by a leg's tables, and what is left of the observable at its start.

    ``later`` and ``last`` concern the final chain. ``each`` has a row for each time.
    """
    line, route = leg.line, leg.route
    slopes = jax.tree.map(jnp.zeros_like, leg.tables)
    first = _sources(leg.chain, [(question, *row(rest, 0)) for question, *rest in each])
    if route is None:
        return slopes, [*later, *_sources(leg.chain, last), *first]
    count, bond = len(route.sweeps.low), leg.chain.cores.shape[-1]
    (size, groups), dtype = grouping(route), leg.chain.cores.dtype
    backwards = adjoint_tables(leg.tables, line, leg.single_counts)
    times = (
        jnp.zeros(count, route.ends.dtype)
        .at[route.ends[1:] - 1]
        .set(jnp.arange(1, len(route.ends), dtype=route.ends.dtype))
    )
    snapshots, room = snapshots_of(leg, route), copies(leg.chain, size + 1)

    def replay(group: Any, room: Chain) -> tuple[Chain, Any]:
        length = jnp.minimum(size, count - group * size)
        return replayed(leg, route, row(snapshots, group), group * size, length, room), length

    window = route.sweeps.low[-1], route.sweeps.high[-1], leg.chain.reverse != bool(count % 2)
    dual = Chain(jnp.zeros(leg.chain.cores.shape, dtype), jnp.zeros((), dtype), *window)
    if later or last:
        final = row(*replay(groups - 1, room)) if last else dual
        incoming = [as_dual(source, line) for source in (*later, *_sources(final, last))]
        dual = canonical(summed(None, incoming, final, line), line, bond)

    def undo(index: Array, before: Chain, after: Chain, state: Any) -> Any:
        dual, slopes, removed = state
        time, live = times[index], times[index] > 0
        rows = [(q, row(answer, time), live * cotangent[time]) for q, answer, cotangent in each]
        sources = _sources(after, rows)
        program: Sweep = row(route.sweeps, index)
        if leg.identity is not None:
            # Noise spares the identity string, whose value would soon outweigh all that matters.
            value = identity_value(dual, line)
            sources.append(value._replace(right=-(live * value.right)))
            removed += live * value.right[0] * jnp.exp2(value.exponent)
        total = summed(
            dual, [as_dual(f, line) for f in sources], after._replace(reverse=before.reverse), line
        )
        slopes = table_slopes(slopes, before, total, program, leg)
        total = sweep(total, row(route.idle, index), backwards, leg.kinds)
        return (
            sweep(total, row(route.undone, index), backwards, leg.kinds, bond),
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

    state = room, (dual, slopes, jnp.zeros((), dtype))
    dual, slopes, removed = jax.lax.fori_loop(0, groups, undo_group, state)[1]
    if leg.identity is not None:
        first.append(identity_value(dual, line)._replace(right=removed[None], exponent=0 * removed))
    return slopes, [as_functional(dual, line), *first]


@eqx.filter_jit
def _pull(past: Past, last: Asked, each: Asked) -> tuple[list[Tables], Array | None]:
    slopes, later = [], []
    for leg in past.legs[::-1]:
        tables, later = _pull_leg(leg, later, last, each)
        slopes, last, each = [tables, *slopes], [], []
        if leg.maps is not None:
            convert = functools.partial(einsum, "psu,puab->psab", leg.maps)
            later = [functional._replace(cores=convert(functional.cores)) for functional in later]
    if past.origin is None:
        return slopes, None
    line = past.legs[0].line
    return slopes, sum(slopes_at_start(past.origin, line, functional) for functional in later)  # pyright: ignore[reportReturnType]


@eqx.filter_custom_vjp
def _linked(parameters: Any, answers: list[Answer], *_: Any) -> list[Array]:
    return [answer.value for answer in answers]


@_linked.def_fwd
def _(perturbed: Any, parameters: Any, answers: list[Answer], *_: Any) -> tuple[list[Array], None]:
    return [answer.value for answer in answers], None


@_linked.def_bwd
def _(
    residuals: None,
    cotangents: list[Array | None],
    perturbed: Any,
    parameters: Any,
    answers: list[Answer],
    questions: list[Question],
    past: Past,
    each_time: bool,
) -> Any:
    asked = [x for x in zip(questions, answers, cotangents, strict=True) if x[2] is not None]
    if not asked:
        return jax.tree.map(lambda _: None, parameters)
    if not any(jax.tree.leaves(perturbed[1])):
        past = Past(None, past.legs)
    return _pull(past, *(([], asked) if each_time else (asked, [])))  # pyright: ignore[reportArgumentType]


def differentiable(
    answers: list[Answer], questions: list[Question], past: Past, each_time: bool
) -> list[Answer]:
    """The same answers, as functions of the past. They hold one row for ``each_time`` of its last
    leg, or else they are those of the final chain."""
    fixed = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, past)
    values = _linked(past.parameters, answers, questions, fixed, each_time)
    return [Answer(value, answer.exponent) for value, answer in zip(values, answers, strict=True)]
