"""The compiled part of a run: layers in one shape, with the observables after each."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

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
from ..weights.tensor import Weights
from .schedule import as_axes, layer_sites

Records = dict[str, Array]
"""The value of each observable, with time as the first axis."""

Layer = Callable[[Array, Array], Array]
Carry = tuple[Array, Array]
"""The state, and a number that depends on all that has been observed of it."""

Step = Callable[[Carry], tuple[Carry, Records]]


def observe(observables: Observables, weights: Weights) -> Records:
    """One row of records."""
    row = {name: jnp.asarray(function(weights))[None] for name, function in observables.items()}
    return weights.backend.replicate(row)


def concatenate(records: Sequence[Records]) -> Records:
    """Records of successive times, joined."""
    return {name: jnp.concatenate([part[name] for part in records]) for name in records[0]}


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
        return lambda values, after: backend.layer(values, matrices, layout.counts, axes, after)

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
        return values, concatenate(records)

    return chained


def _repeat(step: Step, count: int, thrifty: bool) -> Step:
    body = jax.checkpoint(step, prevent_cse=False) if thrifty else step

    def repeated(values: Carry) -> tuple[Carry, Records]:
        values, rows = jax.lax.scan(lambda state, _: body(state), values, length=count)
        return values, {k: v.reshape(count * v.shape[1], *v.shape[2:]) for k, v in rows.items()}

    return repeated


def advance(
    job: tuple[Circuit, Observables],
    values: Array,
    layout: Layout,
    backend: Backend,
    phase: int,
    count: int,
    thrifty: bool,
) -> tuple[Array, Records]:
    """Apply ``count`` >= 1 layers, the first being layer ``phase`` of the circuit.

    ``thrifty`` nests two loops of about sqrt(count) turns, whose bodies a reverse-mode derivative
    recomputes. It then keeps one state per turn of each, not one per gate.
    """
    circuit, observables = job

    def observed(layer: Layer) -> Step:
        def step(carry: Carry) -> tuple[Carry, Records]:
            state = layer(*carry)
            rows = observe(observables, Weights(state, layout, backend))
            seen = sum((row.real.sum().astype(state.dtype) for row in rows.values()), carry[1])
            return (state, jax.lax.stop_gradient(seen)), rows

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
            (state, seen), rows = chained(carry)
            return (xla.copy_on_gpu(state), seen), rows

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
    (values, _), records = _chain(parts, False)((values, jnp.zeros((), values.dtype)))
    return values, records
