"""A few layers as an XLA program, with the observables after each."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...kernels import xla
from ...kernels.backend import Backend
from ...kernels.planner import Sites
from ...kernels.sequence import Gates
from ...observables.base import Observables
from ...observables.records import Records, joined, observe
from ...observables.scale import power_of_two, shortfall
from .history import History, sums_by_layer
from .layers import flattened
from .layout import Layout
from .reductions import site_sums
from .tensor import Weights


class Carry(NamedTuple):
    """What passes from one span of layers to the next.

    ``seen`` depends on all that has been observed of the state. Under noise the weights are
    ``state * 2^exponent``, and the next layer moves ``shift`` from the one to the other. Fused
    layers pass on the state's site ``sums``.
    """

    state: Array
    seen: Array
    exponent: Array | None
    shift: Array | None
    sums: Array | None


@dataclasses.dataclass(frozen=True)
class Span:
    """All that fixes the program for some successive layers. Their matrices are arguments."""

    layout: Layout
    backend: Backend
    layers: tuple[Sites, ...]
    fused: bool

    @property
    def gpu_passes(self) -> int:
        """Each pass writes to the other of two buffers."""
        if self.fused:
            return self.backend.fused_passes(self.layout.counts, flattened(self.layers)) or 0
        return sum(xla.passes("gpu", self.layout.counts, sites) for sites in self.layers)


class Inputs(NamedTuple):
    """The observables, the table of matrices, and where in it each gate's begins."""

    observables: Observables
    table: Any
    starts: Any


Step = Callable[[Carry], tuple[Carry, Records]]


def begin(
    exponent: Any, state: Array, layout: Layout, backend: Backend, noisy: bool, summed: bool
) -> Carry:
    """The carry before the first layer of a stage."""
    shift = _shift(state, layout, backend) if noisy and layout.active else None
    sums = site_sums(state, layout, backend) if summed else None
    return Carry(state, _after(jnp.zeros((), state.dtype), sums), exponent, shift, sums)


def _shift(state: Array, layout: Layout, backend: Backend) -> Array:
    return shortfall(Weights(state, layout, backend).total())


def _after(seen: Array, found: Any) -> Array:
    parts = (part.real.sum().astype(seen.dtype) for part in jax.tree.leaves(found))
    return jax.lax.stop_gradient(sum(parts, seen))


def _one_layer(observables: Observables, gates: Gates, span: Span) -> Step:
    def step(carry: Carry) -> tuple[Carry, Records]:
        (state, seen, exponent, shift, _), matrices = carry, gates.matrices()
        if shift is not None and exponent is not None:
            matrices[0], exponent = (
                matrices[0] * power_of_two(-shift, state.dtype),
                exponent + shift,
            )
        state = span.backend.layer(state, matrices, gates.levels, gates.sites, seen)
        weights = Weights(state, span.layout, span.backend, exponent=exponent)
        rows = span.backend.replicate(observe(observables, weights))
        shift = None if shift is None else _shift(state, span.layout, span.backend)
        return Carry(state, _after(seen, rows), exponent, shift, None), rows

    return step


def _all_layers(observables: Observables, gates: Gates, span: Span) -> Step:
    def step(carry: Carry) -> tuple[Carry, Records]:
        state, marginals = span.backend.fused(carry.state, gates, bool(observables), carry.seen)
        if not observables:
            return carry._replace(state=state), {}
        sums = sums_by_layer(carry.sums, marginals, gates.levels, span.layers)
        exponent = None if carry.exponent is None else carry.exponent[None]
        history = History(
            sums=sums, states=None, layout=span.layout, backend=span.backend, exponent=exponent
        )
        rows = {name: function(history) for name, function in observables.items()}
        return carry._replace(state=state, sums=sums[-1]), rows

    return step


def _chain(steps: Sequence[Step], thrifty: bool) -> Step:
    """One step after another. A long list is recomputed in groups for its derivative."""
    if thrifty and len(steps) > 4:
        size = math.isqrt(len(steps))
        groups = [steps[k : k + size] for k in range(0, len(steps), size)]
        steps = [jax.checkpoint(_chain(group, False)) for group in groups]

    def chained(carry: Carry) -> tuple[Carry, Records]:
        records = []
        for step in steps:
            carry, rows = step(carry)
            records.append(rows)
        return carry, joined(records)

    return chained


def advance(
    inputs: Inputs, carry: Carry, span: Span, thrifty: bool = False
) -> tuple[Carry, Records]:
    """Apply the layers of one span. On a GPU they finish in the buffer where they began."""
    gates = Gates(span.layout.counts, flattened(span.layers), inputs.table, inputs.starts)
    if span.fused and gates.sites:
        steps = [_all_layers(inputs.observables, gates, span)]
    else:
        ends = itertools.pairwise(itertools.accumulate(map(len, span.layers), initial=0))
        steps = [_one_layer(inputs.observables, gates.pick(range(*end)), span) for end in ends]
    carry, rows = _chain(steps, thrifty)(carry)
    return carry._replace(
        state=xla.copy_on_gpu(carry.state)
    ) if span.gpu_passes % 2 else carry, rows


def repeat(inputs: Inputs, carry: Carry, span: Span) -> tuple[Carry, Records]:
    """`advance` in a loop over the first axes of ``inputs.starts``.

    A reverse-mode derivative recomputes the body of each loop, so it keeps one state for each
    turn. Two nested loops make that about the square root of the depth.
    """
    if inputs.starts.ndim == 1:
        return advance(inputs, carry, span, thrifty=True)

    def body(carry: Carry, starts: Array) -> tuple[Carry, Records]:
        return repeat(inputs._replace(starts=starts), carry, span)

    carry, rows = jax.lax.scan(jax.checkpoint(body, prevent_cse=False), carry, inputs.starts)
    return carry, {k: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for k, v in rows.items()}
