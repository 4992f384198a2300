"""Derivatives of a chain's answers, from the observable run backwards as a second chain.

No decomposition is differentiated. The forward states are computed again, from snapshots that
lie about the square root of the number of sweeps apart.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..weights.initial import Operator, Product
from ..weights.tensor import Weights
from .chain import Chain, Sweep, Tables, einsum, sweep
from .dual import as_dual, as_functional, identity_value, summed, table_slopes
from .leg import Leg
from .questions import Answer, Functional, Question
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


def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], tree)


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
    first = _sources(leg.chain, [(question, *_row(rest, 0)) for question, *rest in each])
    if route is None:
        return slopes, [*later, *_sources(leg.chain, last), *first]
    count, bond = len(route.sweeps.low), leg.chain.cores.shape[-1]
    size, dtype = math.isqrt(count), leg.chain.cores.dtype
    backwards, groups = adjoint_tables(leg.tables, line, leg.single_counts), -(-count // size)
    times = (
        jnp.zeros(count, route.ends.dtype)
        .at[route.ends[1:] - 1]
        .set(jnp.arange(1, len(route.ends), dtype=route.ends.dtype))
    )

    def replay(chain: Chain, start: Array, kept: int) -> tuple[Chain, Chain]:
        """The chain after one group of sweeps, and the first ``kept`` chains on the way."""

        def advance(k: Array, state: tuple[Chain, Chain]) -> tuple[Chain, Chain]:
            chain = leg.swept(state[0], _row(route.sweeps, start + k))
            return chain, jax.tree.map(
                lambda x, y: x.at[k + 1].set(y) if kept else x, state[1], chain
            )

        chains = jax.tree.map(lambda x: jax.lax.broadcast(x, (kept,)), chain)
        return jax.lax.fori_loop(0, jnp.minimum(size, count - start), advance, (chain, chains))

    def snapshot(chain: Chain, start: Array) -> tuple[Chain, Chain]:
        return replay(chain, start, 0)[0], chain

    starts = size * jnp.arange(groups)
    before_last, snapshots = jax.lax.scan(
        snapshot, jax.tree.map(jnp.asarray, leg.chain), starts[:-1]
    )
    snapshots = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), snapshots, before_last)
    window = route.sweeps.low[-1], route.sweeps.high[-1], leg.chain.reverse != bool(count % 2)
    dual = Chain(jnp.zeros(leg.chain.cores.shape, dtype), jnp.zeros((), dtype), *window)
    if later or last:
        final = replay(before_last, starts[-1], 0)[0] if last else dual
        incoming = [as_dual(source, line) for source in (*later, *_sources(final, last))]
        dual = canonical(summed(None, incoming, final, line), line, bond)

    def undo(index: Array, before: Chain, after: Chain, state: Any) -> Any:
        dual, slopes, removed = state
        time, live = times[index], times[index] > 0
        rows = [(q, _row(answer, time), live * cotangent[time]) for q, answer, cotangent in each]
        sources = _sources(after, rows)
        program: Sweep = _row(route.sweeps, index)
        if leg.identity is not None:
            # Noise spares the identity string, whose value would soon outweigh all that matters.
            value = identity_value(dual, line)
            sources.append(value._replace(right=-(live * value.right)))
            removed += live * value.right[0] * jnp.exp2(value.exponent)
        total = summed(
            dual, [as_dual(f, line) for f in sources], after._replace(reverse=before.reverse), line
        )
        slopes = table_slopes(slopes, before, total, program, leg)
        total = sweep(total, _row(route.idle, index), backwards, leg.kinds)
        return (
            sweep(total, _row(route.undone, index), backwards, leg.kinds, bond),
            slopes,
            removed,
        )

    def undo_group(state: Any, group: tuple[Chain, Array]) -> tuple[Any, None]:
        (chain, start), length = group, jnp.minimum(size, count - group[1])
        chains = replay(chain, start, size + 1)[1]

        def step(k: Array, state: Any) -> Any:
            k = length - 1 - k
            return undo(start + k, _row(chains, k), _row(chains, k + 1), state)

        return jax.lax.fori_loop(0, length, step, state), None

    state = dual, slopes, jnp.zeros((), dtype)
    (dual, slopes, removed), _ = jax.lax.scan(undo_group, state, (snapshots, starts), reverse=True)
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
