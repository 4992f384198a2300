"""The engine for plain runs on a CPU. It calls the C++ kernel directly, so no shape compiles."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...checks import on_host
from ...circuits.matrices import Matrices
from ...evolution.arguments import Job
from ...kernels import host
from ...kernels.backend import Backend
from ...observables.base import Observables, reading
from ...observables.records import Records, joined, observe
from ...observables.scale import low_total
from ...starts.terms import Operator, Product
from .history import History, sums_by_layer
from .layers import Layers, may_fuse
from .layout import Layout, entry_count
from .regroup import regroup
from .schedule import Stage
from .tensor import Weights

_FUSED_LAYERS = 96  # Longer plans gain nothing, and a call cannot be interrupted.
_CALL_ENTRIES = 2**26  # Entries times layers in one call that is not fused.
_COPIED_ENTRIES = 2**19  # Small states are kept for several times, to be observed together.
_MATRIX_ENTRIES = 2**18
_COMPILED_TIMES = 16


@eqx.filter_jit
def _each_time(
    observables: Observables, states: Any, exponents: Any, layout: Layout, backend: Backend
) -> Records:
    def rows(state: Any, exponent: Any) -> Records:
        return observe(observables, Weights(state, layout, backend, exponent=exponent))

    if len(states) == 1:
        return rows(states[0], None if exponents is None else exponents[0])
    return {k: v[:, 0] for k, v in jax.lax.map(lambda x: rows(*x), (states, exponents)).items()}


class OnHost:
    """Applies layers to a NumPy array that it owns, and gives that array to JAX at the end."""

    def __init__(self, job: Job, stages: Sequence[Stage]) -> None:
        assert job.backend.build is not None
        self.job, self.build, self.matrices = job, job.backend.build, Matrices(job.circuit, False)
        self.reads = {name: reading(function) for name, function in job.observables.items()}
        self.own = {k: f for k, f in job.observables.items() if self.reads[k] == "weights"}
        # A state that only grows does so in one array, since the system is slow to give new pages.
        sizes = [entry_count(stage.levels) for stage in stages]
        grows = len(sizes) > 1 and sizes == sorted(sizes)
        self.room = host.allocate(sizes[-1:], job.dtype) if grows else None

    def first(self) -> tuple[Weights, Any, Records]:
        """The start on the host, its exponent, and its records."""
        job, start = self.job, self.job.initial
        assert isinstance(start, Operator | Product | Weights)
        if not isinstance(start, Weights):
            start = start.to_weights(job.dtype, job.backend)
        start = start if start.dtype == job.dtype else start.astype(job.dtype)
        values, exponent, layout = np.asarray(start.values), on_host(start.exponent), start.layout
        if job.method == "binary":
            layout = Layout.balanced([site.projected() for site in start.levels])
            values = regroup(values, start.layout, layout, job.backend, job.backend)
        exponents = None if exponent is None else np.asarray(exponent)[None]
        rows = self._observed(layout, None, values[None], exponents, 1)
        return Weights(values, layout, job.backend, start.time, exponent), exponent, rows

    def enter(self, weights: Weights, layout: Layout, owned: bool) -> np.ndarray:
        """The values in another layout. Unless they are ``owned``, that is a new array."""
        if owned and weights.levels == layout.levels:
            return weights.values.reshape(layout.shape)
        backend = self.job.backend
        return regroup(weights.values, weights.layout, layout, backend, backend, self.room)

    def _sums(self, values: np.ndarray, layout: Layout) -> np.ndarray:
        return host.site_sums(layout.strip(values), layout.diagonal.counts, self.build)

    def _observed(
        self, layout: Layout, sums: Any, states: Any, exponents: Any, room: int
    ) -> Records:
        """The records of some times. A user's own observables are compiled for ``room`` at once."""
        job, rows = self.job, {}
        if len(self.own) < len(job.observables):
            if sums is None or layout.diagonal is not layout:
                sums = np.array([self._sums(state, layout) for state in states])
            history = History(
                sums=sums, states=states, layout=layout, backend=job.backend, exponent=exponents
            )
            with np.errstate(over="ignore"):
                built_in = (item for item in job.observables.items() if item[0] not in self.own)
                rows = {k: np.asarray(f(history)).astype(job.dtype) for k, f in built_in}
        if self.own:
            times = np.minimum(np.arange(room), len(states) - 1)
            padded = states if len(states) == room else states[times]
            scale = None if exponents is None else exponents[times].astype(job.dtype)
            found = _each_time(
                self.own, jax.device_put(padded, may_alias=True), scale, layout, job.backend
            )
            rows |= {name: np.array(value)[: len(states)] for name, value in found.items()}
        return rows

    def _fused(
        self, values: np.ndarray, layers: Layers, start: int, stop: int, exponent: Any
    ) -> Records:
        layout, watched, records = layers.layout, bool(self.job.observables), [{}]
        sums = self._sums(values, layout)[None] if watched else None
        cuts = np.linspace(start, stop, 1 - (start - stop) // _FUSED_LAYERS).round().astype(int)
        for k, times in enumerate(itertools.pairwise(cuts.tolist())):
            marginals = host.fused(values, layers.gates(*times), watched, self.build)
            if sums is not None:
                sums = sums_by_layer(
                    sums[-1], marginals, layout.counts, layers.wiring.between(*times)
                )
                exponents = None if exponent is None else np.full(len(sums), exponent)
                records[k:] = [self._observed(layout, sums, None, exponents, 0)]
        return joined(records)

    def _stepwise(
        self, values: np.ndarray, layers: Layers, start: int, stop: int, exponent: Any
    ) -> tuple[Any, Records]:
        job, layout, records = self.job, layers.layout, []
        noisy, crossed = job.circuit.noise is not None, layout.diagonal is not layout
        copied = any(crossed or reads != "marginals" for reads in self.reads.values())
        widest = int((layers.gates(start, start + 1).sizes ** 2).sum()) + 64
        room = (_COPIED_ENTRIES if copied else _CALL_ENTRIES) // entry_count(layout.levels)
        room = min(room, _COMPILED_TIMES if self.own else _MATRIX_ENTRIES // widest)
        # The kernel's own total would count cross terms.
        room = 1 if noisy and crossed else max(1, room)
        total = self._sums(values, layout)[0] if noisy else 1.0
        for first in range(start, stop, room):
            last = min(first + room, stop)
            ends = np.cumsum(list(map(len, layers.wiring.between(first, last)))).tolist()
            copies = (
                np.empty((last - first, *layout.shape), job.dtype) if copied and room > 1 else None
            )
            rescale = (low_total(job.dtype), total, exponent) if noisy else None
            summed = len(self.own) < len(job.observables) and not crossed
            sums, exponents = host.layers(
                values, layers.gates(first, last), ends, self.build, summed, copies, rescale
            )
            if sums is not None and exponents is not None:
                total = (self._sums(values, layout) if crossed else sums[-1])[0]
                exponent = np.asarray(exponents[-1], job.dtype)
            elif exponent is not None:
                exponents = np.full(last - first, exponent)
            states = values[None] if copies is None else copies
            records.append(self._observed(layout, sums, states, exponents, room))
        return exponent, joined(records)

    def advance(self, weights: Weights, stop: int) -> tuple[Weights, Records]:
        """The weights at a later time, in the same array, and the records on the way."""
        job, layout, start, exponent = self.job, weights.layout, weights.time, weights.exponent
        layers = Layers(self.matrices, layout, start, job.dtype, stop - start)
        if stop - start > 1 and may_fuse(job.circuit, layout, job.observables, "cpu"):
            rows = self._fused(weights.values, layers, start, stop, exponent)
        else:
            exponent, rows = self._stepwise(weights.values, layers, start, stop, exponent)
        return Weights(weights.values, layout, job.backend, stop, exponent), rows

    def finish(self, weights: Weights) -> Weights:
        """The weights as the user gets them."""
        values, exponent = jax.device_put((weights.values, weights.exponent), may_alias=True)
        return Weights(values, weights.layout, weights.backend, weights.time, exponent)
