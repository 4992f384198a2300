"""Drives a kernel from Python, for known values on one device. No depth compiles anything."""

import functools
import math
from collections.abc import Collection, Iterable

import numpy as np

from ...kernels.backend import Backend, Prepared
from ...observables.records import Records
from ...observables.scale import Scaled, low_total
from ..problem import Problem
from .history import from_marginals
from .layers import Layers, Step
from .recorder import Recorder


def run_steps(
    problem: Problem,
    backend: Backend,
    state: Scaled,
    layers: Layers,
    steps: Iterable[tuple[int, Step, np.ndarray]],
    times: Collection[int],
) -> tuple[Scaled, Records]:
    """The state after the steps, each given with its first time, and the records at ``times``.

    The state is used up.
    """
    recorder, noisy = Recorder(problem, layers.layout, backend), problem.circuit.is_noisy
    tiny, low = np.finfo(problem.dtype).tiny, low_total(problem.dtype)

    @functools.lru_cache(64)
    def prepared(step: Step, starts: bytes, shift: int) -> Prepared:
        gates = step.gates(layers.table, np.frombuffer(starts, np.int32))
        gates = gates.times(problem.dtype.type(2.0**-shift)) if shift else gates
        return backend.prepare(gates, marginals=step.marginals)

    total = recorder.look(state, record=False) if noisy else 1.0
    for first, step, starts in steps:
        shift = math.frexp(total)[1] if tiny <= total < low and len(starts) else 0
        values, marginals = prepared(step, starts.tobytes(), shift)(state.value)
        state = Scaled(
            values, state.exponent + np.asarray(shift, problem.dtype) if shift else state.exponent
        )
        if step.marginals:
            found = Scaled(marginals, state.exponent)
            rows = from_marginals(problem.observables, found, step.layers, layers.layout)
            kept = [k for k in range(len(step.layers)) if first + k + 1 in times]
            recorder.add({name: value[kept] for name, value in rows.items()})
        elif step.observed or noisy:
            total = recorder.look(state, record=step.observed)
    return state, recorder.records()
