"""The compiled part of a run: layers in one shape, with the observables after each."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..circuits.circuit import Circuit
from ..kernels import xla
from ..kernels.backend import Backend
from ..paulis.levels import Levels
from ..weights.layout import Layout
from ..weights.observables import Observables
from ..weights.scale import power_of_two, shortfall
from ..weights.tensor import Weights
from .records import Records, joined, observe
from .schedule import as_axes, layer_sites

Layer = Callable[[Array, Array, Array | None], Array]
"""The state, what it must wait for, and a factor to multiply it by on the way."""


class Carry(NamedTuple):
    """What passes from layer to layer.

    ``seen`` depends on all that has been observed of the state. Under noise the weights are
    ``state * 2^exponent``, and the next layer moves ``shift`` from the one to the other.
    """

    state: Array
    seen: Array
    exponent: Array | None
    shift: Array | None


Step = Callable[[Carry], tuple[Carry, Records]]


def _balanced(matrix: Array) -> Array:
    """Make the rows of a small float32 matrix sum to one exactly.

    Every gate repeats the same rounding error, so the total weight would drift in step with
    their number. The remainder goes to the smallest entry that it changes by under a millionth.
    """
    if matrix.dtype != np.float32 or len(matrix) > 8:
        return matrix
    high = jnp.round(matrix * 4096) / 4096  # Both partial sums are then almost exact.
    remainder = (1 - high.sum(1)) - (matrix - high).sum(1)
    target = jnp.where(matrix > 1 / 16, matrix, 2).argmin(1)
    remainder = jnp.where(abs(remainder) < 2**-21, remainder, 0)
    change = remainder[:, None] * jax.nn.one_hot(target, len(matrix), dtype=matrix.dtype)
    return matrix + jax.lax.stop_gradient(change)


def _layers(
    circuit: Circuit, layout: Layout, backend: Backend, dtype: Any, phases: Sequence[int]
) -> list[Layer]:
    """Each layer as a function of the state. Noise scales the columns of the gate before it."""
    survival = None if circuit.noise is None else circuit.noise.survival(circuit.q)

    @functools.cache
    def gate(index: int, left: Levels, right: Levels) -> Array:
        return _balanced(circuit.ensembles[index].between(left, right).astype(dtype))

    @functools.cache
    def damping(row: int, levels: Levels) -> Array:
        assert survival is not None
        return (levels.averages() * survival[row][None, :]).sum(1).astype(dtype)

    def matrix(index: int | None, sites: tuple[int, ...]) -> Array:
        levels = [layout.levels[site] for site in sites]
        plain = jnp.eye(levels[0].count, dtype=dtype) if index is None else gate(index, *levels)
        if survival is None:
            return plain
        factors = (damping(s % len(survival), here) for s, here in zip(sites, levels, strict=True))
        return plain * functools.reduce(jnp.kron, factors)[None, :]

    def layer(phase: int) -> Layer:
        indices, sites = layer_sites(circuit, layout, phase)
        matrices, axes = list(map(matrix, indices, sites)), as_axes(layout, sites)

        def apply(values: Array, after: Array, factor: Array | None) -> Array:
            first = matrices[:1] if factor is None else [m * factor for m in matrices[:1]]
            return backend.layer(values, first + matrices[1:], layout.counts, axes, after)

        return apply

    return list(map(layer, phases))


def _chain(steps: Sequence[Step], thrifty: bool) -> Step:
    """One step after another. A long list is recomputed in groups for its derivative."""
    if thrifty and len(steps) > 4:
        size = math.isqrt(len(steps))
        groups = [steps[k : k + size] for k in range(0, len(steps), size)]
        steps = [jax.checkpoint(_chain(group, False)) for group in groups]

    def chained(values: Carry) -> tuple[Carry, Records]:
        records = []
        for step in steps:
            values, rows = step(values)
            records.append(rows)
        return values, joined(records)

    return chained


def _repeat(step: Step, count: int, thrifty: bool) -> Step:
    body = jax.checkpoint(step, prevent_cse=False) if thrifty else step

    def repeated(values: Carry) -> tuple[Carry, Records]:
        values, rows = jax.lax.scan(lambda state, _: body(state), values, length=count)
        return values, {k: v.reshape(count * v.shape[1], *v.shape[2:]) for k, v in rows.items()}

    return repeated


def advance(
    job: tuple[Circuit, Observables, Array | None],
    values: Array,
    layout: Layout,
    backend: Backend,
    phase: int,
    count: int,
    thrifty: bool,
) -> tuple[Array, Array | None, Records]:
    """Apply ``count`` >= 1 layers, the first being layer ``phase`` of the circuit.

    ``job`` ends with the exponent of the state, and the new one is returned beside the state.
    ``thrifty`` nests two loops of about sqrt(count) turns, whose bodies a reverse-mode derivative
    recomputes. It then keeps one state per turn of each, not one per gate.
    """
    circuit, observables, exponent = job

    def shift_for(state: Array) -> Array | None:
        if circuit.noise is None or not layout.active:
            return None
        return shortfall(Weights(state, layout, backend).total())

    def observed(layer: Layer) -> Step:
        def step(carry: Carry) -> tuple[Carry, Records]:
            state, seen, exponent, shift = carry
            state = layer(state, seen, None if shift is None else power_of_two(-shift, state.dtype))
            exponent = exponent if exponent is None or shift is None else exponent + shift
            rows = observe(observables, Weights(state, layout, backend, exponent=exponent))
            rows = backend.replicate(rows)
            seen = sum((row.real.sum().astype(state.dtype) for row in rows.values()), seen)
            return Carry(state, jax.lax.stop_gradient(seen), exponent, shift_for(state)), rows

        return step

    phases = [(phase + k) % circuit.period for k in range(min(count, circuit.period))]
    steps = list(map(observed, _layers(circuit, layout, backend, values.dtype, phases)))
    axes = [as_axes(layout, layer_sites(circuit, layout, k)[1]) for k in phases]
    sweeps = [xla.passes("gpu", layout.counts, sites) for sites in axes]

    def block(layers: int) -> Step:
        """Some layers that, on a GPU, finish in the buffer where they began."""
        chained = _chain([steps[k % len(steps)] for k in range(layers)], thrifty)
        if sum(sweeps[k % len(steps)] for k in range(layers)) % 2 == 0:
            return chained

        def evened(carry: Carry) -> tuple[Carry, Records]:
            carry, rows = chained(carry)
            return carry._replace(state=xla.copy_on_gpu(carry.state)), rows

        return evened

    # Two periods at a time need no such copy.
    doubled = backend.platform != "cpu" and sum(sweeps) % 2 == 1 and circuit.period <= 4
    length = circuit.period * (2 if doubled else 1)
    turns, spare = divmod(count, length)
    parts: list[Step] = []
    if thrifty and turns >= 6:
        root = math.isqrt(turns)
        inner = min(range(root, 2 * root), key=lambda n: (turns % n > 0, n))
        outer, turns = divmod(turns, inner)
        parts.append(_repeat(_repeat(block(length), inner, True), outer, True))
    if turns:
        parts.append(_repeat(block(length), turns, thrifty))
    if spare:
        parts.append(block(spare))
    start = Carry(values, jnp.zeros((), values.dtype), exponent, shift_for(values))
    end, records = _chain(parts, False)(start)
    return end.state, end.exponent, records
