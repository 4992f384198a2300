"""The memory and the passes of an exact run. docs/methods.md gives the rule in words."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

from ...devices import holders
from ...kernels.backend import Backend
from ...memory import memory_limit, sharing_processes
from ...observables.operators import BinaryDistance
from ...starts.terms import Product
from ..problem import Problem, Stage
from .fusion import Fusion, keeps_every_turn
from .layers import wiring_of
from .layout import Layout, entry_count
from .regroup import is_lean
from .tensor import Weights

_BLOCK_ENTRIES = 2**23  # The matrices of fused blocks in a program, and their factors.


def moves_start(problem: Problem, backend: Backend) -> bool:
    """Whether the first weights lie on other devices than the run."""
    if not isinstance(start := problem.start, Weights):
        return False
    if start.backend.mesh is not None or backend.mesh is not None:
        return start.backend.mesh != backend.mesh
    return holders(start.values) not in (None, [problem.device])


def _working_sixteenths(problem: Problem, backend: Backend, stages: Sequence[Stage]) -> int:
    """The states alive during a layer, in sixteenths, so that huge sizes stay integers."""
    card = backend.platform != "cpu"
    working = 16 if backend.build else 33 if card and not problem.tracing.traced else 49
    lean = card or all(is_lean(stage.levels, backend) for stage in stages)
    counted = (
        x for x in problem.observables.values() if not (lean and isinstance(x, BinaryDistance))
    )
    scratch = max((getattr(observable, "scratch", 0) for observable in counted), default=0)
    return working + 32 * (backend.devices > 1) + math.ceil(16 * scratch)


def _forward_entries(problem: Problem, backend: Backend, stages: Sequence[Stage]) -> int:
    """The most entries alive on one device, without a derivative."""
    start, devices = problem.start, backend.devices
    working, held = _working_sixteenths(problem, backend, stages), entry_count(start.levels)
    if isinstance(start, Weights):
        held = held // start.backend.devices + moves_start(problem, backend) * held // devices
    sizes = [entry_count(stage.levels) // devices for stage in stages]
    before = [0, *sizes]
    if isinstance(
        start, Product
    ):  # It is built for the run, and its first stage frees or reuses it.
        held, before[0] = 0, held // devices * (start.levels != stages[0].levels)
    pairs = zip(sizes, before, strict=False)
    return held + max(max(size + previous, size * working // 16) for size, previous in pairs)


def _kept_states(problem: Problem, stage: Stage, fusion: Fusion, passes: int) -> int:
    """The further states that a reverse-mode derivative keeps of one stage."""
    layers, period = stage.stop - stage.start, problem.circuit.period
    every_turn = keeps_every_turn(Layout(stage.levels, 0), layers)
    turns = layers + 16 if every_turn else 2 * math.isqrt(layers)
    depth = min(layers, max(4, 2 * math.isqrt(period)), period)
    return (
        turns
        + 6
        + max(
            depth * (passes + 1), (fusion.layers > 1) * min(max(32, 2 * fusion.layers), 4 * layers)
        )
    )


def costs(
    problem: Problem, backend: Backend, stages: Sequence[Stage], fusions: Sequence[Fusion]
) -> dict[str, Any]:
    """The fields of a `Plan`. ``fusions`` has one for each stage if there is a gradient."""
    circuit, tracing = problem.circuit, problem.tracing
    layout = Layout(max((stage.levels for stage in stages), key=entry_count), 0)
    size, counts = entry_count(layout.levels), layout.counts
    layers = wiring_of(circuit, layout, 0, circuit.period).between(0, circuit.period)
    gates = [math.prod(counts[k] for k in gate) ** 2 for sites in layers for gate in sites]
    entries = _forward_entries(problem, backend, stages) + 16 * len(counts) * math.isqrt(size)
    entries += 2 * sum(gates) + 8 * max(gates, default=0)
    entries += 2 * len(problem.times) * (circuit.sites + 1) * len(problem.observables)
    if tracing.gradient or backend.mesh is not None or backend.build is None:
        entries += min(_BLOCK_ENTRIES, 8 * size + 64 * max(gates, default=0)) * (
            1 + 2 * tracing.gradient
        )
    hopeless = size > 2**64  # Planning the passes of thousands of sites would only delay a refusal.

    def passes(backend: Backend) -> tuple[int, ...]:
        count = functools.cache(lambda sites: backend.passes(counts, sites, problem.dtype))
        return tuple(len(x) if hopeless and not backend.build else count(x) for x in layers)

    if tracing.gradient:
        most = max(passes(dataclasses.replace(backend, build=None)))
        for stage, fusion in zip(stages, fusions, strict=True):
            states = _kept_states(problem, stage, fusion, most)
            entries += entry_count(stage.levels) // backend.devices * states
    sharers = 1
    if backend.platform == "cpu" and backend.mesh is not None:  # They share one CPU's memory.
        devices = tuple(backend.mesh.devices.flat)
        sharers = len(backend.mesh.local_devices) * sharing_processes(devices)
    # On a card, XLA works in the buffer of the final weights if the program returns them.
    reuses = backend.platform != "cpu" and tracing.traced and not tracing.gradient
    avoidable = reuses * tracing.batch * size // backend.devices
    return {
        "avoidable_bytes": avoidable * problem.dtype.itemsize,
        "stages": tuple(stages),
        "entries": size,
        "peak_bytes": tracing.batch * entries * problem.dtype.itemsize,
        "limit_bytes": memory_limit(problem.device) // sharers,
        "passes": passes(backend),
    }
