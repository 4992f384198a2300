"""The engine for GPUs, for several devices, and for runs under jit, grad or vmap."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax import Array

from ..checks import is_traced
from ..circuits.matrices import Matrices
from ..kernels.backend import Backend
from ..methods.exact.compiled import Inputs, Span, advance, begin, repeat
from ..methods.exact.layers import Layers, fused_span, may_fuse
from ..methods.exact.layout import Layout, entry_count
from ..methods.exact.regroup import regroup
from ..methods.exact.tensor import Weights
from ..observables.base import Observables
from ..observables.records import Records, joined, observe
from ..starts.terms import Operator, Product
from .arguments import Job

_LARGE = 2**20  # Below this size a call takes one layer, so that every depth reuses its programs.


@functools.cache
def _compiled(function: Callable[..., Any], donate: bool, autotune: bool) -> Callable[..., Any]:
    """``function`` under jit. It may overwrite all its arguments but the first."""
    options: Any = {} if autotune else {"compiler_options": {"xla_gpu_autotune_level": 0}}
    return eqx.filter_jit(function, donate="all-except-first" if donate else "none", **options)


def _first(
    start: Operator | Product | Weights,
    observables: Observables,
    binary: bool,
    dtype: Any,
    backend: Backend,
) -> tuple[Weights | None, Array | None, Records]:
    """The first state unless that is ``start`` itself, its exponent, and the first records."""
    weights = start if isinstance(start, Weights) else start.to_weights(dtype, backend)
    weights = weights.binary_projection() if binary else weights
    seen = weights.astype(dtype)
    seen = Weights(seen.values, seen.layout, seen.backend, exponent=seen.exponent)
    rows = weights.backend.replicate(observe(observables, seen))
    return None if weights is start else weights, seen.exponent, rows


def _regroup(weights: Weights, new: Layout, target: Backend, dtype: Any) -> Array:
    return regroup(weights.astype(dtype).values, weights.layout, new, weights.backend, target)


def _reshape(layout: Layout, values: Array, backend: Backend) -> Array:
    return backend.share(values.reshape(layout.shape))


def _loops(turns: int) -> list[tuple[int, ...]]:
    """So many turns as loops that follow one another. The first may be two nested ones."""
    if turns < 6:
        return [(turns,)] * (turns > 0)
    root = math.isqrt(turns)
    inner = min(range(root, 2 * root), key=lambda n: (turns % n > 0, n))
    return [(turns // inner, inner), *[(turns % inner,)] * (turns % inner > 0)]


class InXla:
    """Applies layers through compiled programs."""

    def __init__(self, job: Job, autotune: bool) -> None:
        self.job, self.matrices = job, Matrices(job.circuit)
        self.compiled = functools.partial(_compiled, autotune=autotune or job.traced)

    def first(self) -> tuple[Weights, Any, Records]:
        """The start on the job's devices, its exponent in the job's precision, and its records."""
        job, start = self.job, self.job.initial
        assert isinstance(start, Operator | Product | Weights)
        if isinstance(start, Operator) and not is_traced(
            start
        ):  # Its strings then compile nothing.
            start = start.to_weights(job.dtype)
        elif isinstance(start, Weights) and job.moves_start:
            place = job.backend.placement(start.layout.shape[0], job.device)
            whole = start.layout.shape[0] % job.backend.devices > 0
            backend = (
                Backend(job.backend.build, None, job.backend.platform) if whole else job.backend
            )
            exponent = (
                start.exponent if is_traced(start.exponent) else jax.device_get(start.exponent)
            )
            start = Weights(
                jax.device_put(start.values, place), start.layout, backend, start.time, exponent
            )
        options = job.method == "binary", job.dtype, job.backend
        weights, exponent, rows = self.compiled(_first, False)(start, job.observables, *options)
        assert weights is not None or isinstance(start, Weights)
        return weights or start, exponent, rows  # pyright: ignore[reportReturnType]

    def enter(self, weights: Weights, layout: Layout, owned: bool) -> Array:
        """The values in another layout. Unless they are ``owned``, that is a new array."""
        backend = self.job.backend
        if owned and weights.levels == layout.levels and weights.backend == backend:
            return self.compiled(_reshape, not self.job.traced)(layout, weights.values, backend)
        timeless = Weights(weights.values, weights.layout, weights.backend, 0, weights.exponent)
        return self.compiled(_regroup, False)(timeless, layout, backend, self.job.dtype)

    def _calls(
        self, layers: Layers, start: int, stop: int, fused: int
    ) -> Iterator[tuple[Span, Any]]:
        """The spans from one time to another, each with its gates' places in the table."""
        layout, backend, period = layers.layout, self.job.backend, len(layers.wiring.layers)

        def span(length: int) -> Span:
            return Span(layout, backend, layers.wiring.between(start, start + length), bool(fused))

        # Two periods at a time spare a GPU the copy that an odd number of passes needs.
        doubled = (
            not fused and backend.platform != "cpu" and period <= 4 and span(period).gpu_passes % 2
        )
        length = fused or period * (2 if doubled else 1)
        if not self.job.traced and not fused and entry_count(layout.levels) < _LARGE:
            length = 1
        turns = (stop - start) // length
        for loop in _loops(turns) if self.job.traced else [()] * turns:
            starts = layers.starts(start, end := start + length * math.prod(loop))
            yield span(length), starts.reshape(*loop, len(starts) // math.prod(loop))
            start = end
        while start < stop:
            length = stop - start if self.job.traced or fused else 1
            yield span(length), layers.starts(start, start + length)
            start += length

    def advance(self, weights: Weights, stop: int) -> tuple[Weights, Records]:
        """The weights at a later time, in the same layout, and the records on the way."""
        job, layout, count = self.job, weights.layout, stop - weights.time
        layers = self._layers(layout, weights.time, count)
        fusing = may_fuse(job.circuit, layout, job.observables, job.backend.platform)
        fused = fused_span(layers.wiring, layout, job.backend, count) if fusing else 0
        flags = job.circuit.noise is not None, bool(fused and job.observables)
        carry = self.compiled(begin, not job.traced)(
            weights.exponent, weights.values, layout, job.backend, *flags
        )
        apply, records = self.compiled(repeat if job.traced else advance, not job.traced), []
        for span, starts in self._calls(layers, weights.time, stop, fused):
            carry, rows = apply(Inputs(job.observables, layers.table, starts), carry, span)
            records.append(rows)
        return Weights(carry.state, layout, job.backend, stop, carry.exponent), joined(records)

    def _layers(self, layout: Layout, start: int, count: int) -> Layers:
        """Outside jit, the table holds a whole period, so that one size serves every depth."""
        count = count if self.job.traced else max(count, 2 * self.job.circuit.period)
        return Layers(self.matrices, layout, start, self.job.dtype, count)

    def finish(self, weights: Weights) -> Weights:
        """The weights as the user gets them."""
        return weights
