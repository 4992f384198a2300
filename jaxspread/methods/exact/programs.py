"""Drives a kernel from compiled programs, under jit, grad or vmap, or on several devices.

A program applies one cycle of steps, and a loop repeats it, so compiling does not grow with depth.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ...arrays import Values
from ...kernels import xla
from ...kernels.backend import Backend
from ...observables.base import Observables
from ...observables.records import Records, joined
from ...observables.scale import Scaled, power_of_two, shortfall
from ..problem import Problem
from .fusion import Fusion, keeps_every_turn
from .history import from_marginals
from .layers import SHORT_PERIOD, Layers, Step
from .layout import Layout
from .recorder import observed
from .tensor import Weights

_CHUNK = 24  # Layers in each call of a small run that is traced outside jit.


class _Carry(NamedTuple):
    """``seen`` depends on all that has been observed of the state. Under noise, the next step
    moves the power of two ``shift`` from the state's values to its exponent."""

    state: Scaled
    seen: Values
    shift: Array | None


@dataclasses.dataclass(frozen=True)
class _Cycle:
    """All that fixes a program. The matrices and the observables are its arguments."""

    steps: tuple[Step, ...]
    layout: Layout
    backend: Backend

    def has_odd_passes(self, dtype: np.dtype) -> bool:
        """Whether a GPU would end in the other of the two buffers between which it alternates."""
        counts = (self.backend.passes(x.counts, x.sites, dtype) for x in self.steps)
        return self.backend.platform != "cpu" and sum(counts) % 2 == 1


class _Inputs(NamedTuple):
    """The observables, the table of matrices, and where in it each gate's begins."""

    observables: Observables
    table: Values
    starts: Values


_Advance = Callable[[_Carry], tuple[_Carry, Records]]


@jax.jit
def _tied(values: Values, table: Values) -> Array:
    """Make a state depend on the table, as it will in every later call. Under ``grad`` the first
    call then takes the same program as the others."""
    return values + 0 * table[:1].sum()


def _shift(values: Array, layout: Layout, backend: Backend) -> Array:
    return shortfall(Weights(values, layout, backend).total())


def _depend_on(token: Array, records: Records) -> Array:
    """Make ``token`` depend on the records, so XLA reads them before it overwrites the state."""
    parts = (part.real.sum().astype(token.dtype) for part in records.values())
    return sum(map(jax.lax.stop_gradient, parts), token)


def _one_step(inputs: _Inputs, step: Step, cycle: _Cycle, carry: _Carry) -> tuple[_Carry, Records]:
    (values, exponent), seen, shift = carry
    gates, layout, backend = step.gates(*inputs[1:]), cycle.layout, cycle.backend
    if shift is not None and gates.sites:
        gates, exponent = gates.times(power_of_two(-shift, values.dtype)), exponent + shift
    values, marginals = backend.apply(values, gates, seen, marginals=step.marginals)
    state, rows = Scaled(values, exponent), {}
    if step.marginals:
        rows = from_marginals(inputs.observables, Scaled(marginals, exponent), step.layers, layout)
    elif step.observed:
        rows = observed(inputs.observables, state, layout, backend)
        seen = _depend_on(seen, rows)
    return _Carry(state, seen, None if shift is None else _shift(values, layout, backend)), rows


def _in_turn(advances: Sequence[_Advance], carry: _Carry) -> tuple[_Carry, Records]:
    parts = []
    for advance in advances:
        carry, rows = advance(carry)
        parts.append(rows)
    return carry, joined(parts, traced=True)


def _repeat(inputs: _Inputs, carry: _Carry, cycle: _Cycle) -> tuple[_Carry, Records]:
    """The cycle, in a loop over each axis of ``inputs.starts`` but the last.

    A reverse-mode derivative recomputes the body of each loop, so it keeps one state for each
    turn. Two nested loops, or groups within a long cycle, make that the square root of the depth.
    """
    if inputs.starts.ndim > 1:

        def body(carry: _Carry, starts: Array) -> tuple[_Carry, Records]:
            return _repeat(inputs._replace(starts=starts), carry, cycle)

        carry, rows = jax.lax.scan(jax.checkpoint(body, prevent_cse=False), carry, inputs.starts)
        return carry, {k: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for k, v in rows.items()}
    ends = np.cumsum([0, *(len(step.sites) for step in cycle.steps)])
    advances: list[_Advance] = [
        functools.partial(_one_step, inputs._replace(starts=inputs.starts[a:b]), step, cycle)
        for step, a, b in zip(cycle.steps, ends, ends[1:], strict=False)
    ]
    if len(advances) > 4:
        size = math.isqrt(len(advances))
        groups = (advances[k : k + size] for k in range(0, len(advances), size))
        advances = [jax.checkpoint(functools.partial(_in_turn, group)) for group in groups]
    carry, rows = _in_turn(advances, carry)
    if cycle.has_odd_passes(carry.state.value.dtype):
        carry = carry._replace(state=carry.state._replace(value=xla.copy(carry.state.value)))
    return carry, rows


def _cycle_length(steps: Sequence[Step]) -> int:
    """The length of the shortest list that repeats to give all steps but a few last ones."""
    numbers: dict[Step, int] = {}
    kinds = [numbers.setdefault(step, len(numbers)) for step in steps]
    for length in range(1, len(kinds) // 2 + 1):
        end = (len(kinds) - 1) // length * length
        if end > length and kinds[length:end] == kinds[: end - length]:
            return length
    return 1 if len(numbers) == 1 else len(kinds)


def _loops(turns: int) -> list[tuple[int, ...]]:
    """So many turns as loops that follow one another. The first may be two nested ones."""
    if turns < 6:
        return [(turns,)] * (turns > 0)
    root = math.isqrt(turns)
    inner = min(range(root, 2 * root), key=lambda n: (turns % n > 0, n))
    return [(turns // inner, inner), *[(turns % inner,)] * (turns % inner > 0)]


def _calls(
    problem: Problem, whole: _Cycle, starts: list[np.ndarray]
) -> Iterator[tuple[_Cycle, np.ndarray]]:
    """The programs to call in turn, each with the places of its gates, one axis for each loop."""
    steps, length = whole.steps, _cycle_length(whole.steps)
    cycle = dataclasses.replace(whole, steps=steps[:length])
    fused = any(len(step.layers) > 1 for step in cycle.steps)
    if (
        not fused
        and 2 * length <= min(len(steps), SHORT_PERIOD)
        and cycle.has_odd_passes(problem.dtype)
    ):
        cycle, length = dataclasses.replace(whole, steps=cycle.steps * 2), 2 * length
    turns = len(steps) // length
    turns -= steps[(turns - 1) * length : turns * length] != cycle.steps
    done = 0
    for loop in _loops(turns) if problem.tracing.traced and turns > 1 else [()] * turns:
        places = np.concatenate(starts[done : (done := done + length * math.prod(loop))])
        yield cycle, places.reshape(*loop, len(places) // math.prod(loop))
    for k in range(done, len(steps)):
        yield dataclasses.replace(whole, steps=steps[k : k + 1]), starts[k]


def _padded_calls(
    problem: Problem, backend: Backend, layers: Layers, span: range, fusion: Fusion
) -> Iterator[tuple[_Cycle, np.ndarray]]:
    """One program for a small run of any depth: identity gates fill up its last call."""
    period, staged = len(layers.wiring.layers), problem.tracing.staged
    length = 1
    if fusion.marginals:
        length = math.ceil(len(span) / math.ceil(len(span) / fusion.layers)) if staged else _CHUNK
        length = math.ceil(length / period) * period
    cycle = max(length, period)
    turns = math.ceil((len(span) if staged else _CHUNK) / cycle)
    calls, steps, starts = math.ceil(len(span) / (turns * cycle)), [], []
    flags = {"marginals": fusion.marginals, "observed": bool(problem.observables)}
    for time in range(span.start, span.start + calls * turns * cycle, length):
        step, places = layers.step(time, time + length, reached=None, **flags)
        idle = sum(step.layers[max(0, span.stop - time) :], ())
        steps.append(step)
        starts += [places[: len(places) - len(idle)], layers.idle_starts(idle)]
    program, places = (
        _Cycle(tuple(steps[: cycle // length]), layers.layout, backend),
        np.concatenate(starts),
    )
    for call in places.reshape(calls, *[turns] * (turns > 1), len(places) // calls // turns):
        yield program, call


def run_programs(
    problem: Problem,
    backend: Backend,
    state: Scaled,
    layers: Layers,
    work: Sequence[tuple[int, Step, np.ndarray]],
    fusion: Fusion,
) -> tuple[Scaled, list[Records], list[int]]:
    """The state after the steps, each given with its first time; records, and their rows' times.

    There may be more rows than were asked for. Outside JAX's transformations the state is used up.
    """
    firsts, steps, starts = map(list, zip(*work, strict=True))
    layout, traced = layers.layout, problem.tracing.traced
    whole, autotune = _Cycle(tuple(steps), layout, backend), backend.autotune
    span = range(firsts[0], firsts[-1] + len(steps[-1].layers))
    short = len(layers.wiring.layers) <= SHORT_PERIOD
    padded = traced and short and fusion.small and keeps_every_turn(layout, len(steps))
    calls = (
        _padded_calls(problem, backend, layers, span, fusion)
        if padded
        else _calls(problem, whole, starts)
    )
    if padded and not problem.tracing.staged:
        state = state._replace(value=_tied(state.value, layers.table))
    shift, times = None, []
    if problem.circuit.is_noisy:
        shift = xla.compiled(_shift, autotune=autotune)(state.value, layout, backend)
    carry, parts, time = _Carry(state, np.zeros((), problem.dtype), shift), [], firsts[0]
    repeat = xla.compiled(_repeat, autotune=autotune, donate=not traced)
    for cycle, places in calls:
        carry, rows = repeat(_Inputs(problem.observables, layers.table, places), carry, cycle)
        parts.append(rows)
        for step in cycle.steps * math.prod(places.shape[:-1]):
            first, time = time + 1, time + len(step.layers)
            times += range(first, time + 1) if step.marginals else [time] * step.observed
        if not traced:  # Ctrl-C can stop a wait, but not programs that are already queued.
            jax.block_until_ready(carry)
    return carry.state, parts, times
