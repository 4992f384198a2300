"""The exact engine. It starts, regroups, fuses and records; the kernels only run passes."""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...checks import is_traced, on_host
from ...circuits.matrices import Matrices
from ...kernels import host, native, xla
from ...kernels.backend import Backend
from ...memory import memory_limit
from ...observables.base import reading
from ...observables.records import Records, joined
from ...observables.scale import Scaled
from ...observables.store import Store
from ...paulis.levels import Row
from ...starts.terms import Operator, Product
from ..base import Header, Method, Outcome
from ..problem import Plan, Problem, Stage
from . import cost, saving, start
from .fusion import Fusion, fusion_of
from .layers import Layers, Step, wiring_of
from .layout import Layout, entry_count
from .programs import run_programs
from .recorder import Recorder, observed
from .regroup import merged_in_place, only_merges, regroup
from .schedule import Shapes, dense_stages, fewest_stages, shared_stage, with_small_stage
from .sectors import settled, split
from .stepping import run_steps
from .tensor import Weights

# What a new shape costs, in entries of one layer: on the host, and where it must be compiled.
_HOST_COST, _COMPILE_COST, _CARD_COMPILE_COST = 2**18, 2**26, 2**38
_SHARED, _CARD_SHARED = 2**18, 2**29  # Up to this size, runs of all depths use the same shapes.
_SHORT_WORK = 2**28  # Entries times layers that a CPU does in about the time of one compilation.


class Exact(Method):
    """Every weight in one array, whose shape grows stage by stage with the light cone."""

    weights: Weights

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.compiled = problem.tracing.traced or self.backend.mesh is not None
        """Whether programs drive the kernel. If not, Python does."""
        self.on_host = not self.compiled and self.backend.platform == "cpu"
        self._owned = True  # Whether the present values may be overwritten.
        self._buffer: np.ndarray | None = None
        self._reached: np.ndarray | None = None  # The light cone as a stage begins.
        builds = () if self.compiled or self.on_host else native.instruction_sets()
        self._head_start = Backend(builds[-1]) if builds else None
        """Beside a card, the host applies the first layers, while the light cone is small."""

    @abc.abstractmethod
    def _schedule(self, levels: Row) -> list[Stage]:
        """The stages on one device, from the levels of the start."""

    @functools.cached_property
    def stages(self) -> list[Stage]:
        """The shapes that the state goes through."""
        stages, devices = self._schedule(self.problem.start.levels), self.backend.devices
        return stages if devices == 1 else [shared_stage(self.problem.circuit, stages, devices)]

    @property
    def largest(self) -> Stage:
        """The last of the stages that have the most entries."""
        return max(reversed(self.stages), key=lambda stage: entry_count(stage.levels))

    def _shapes(self) -> Shapes:
        problem = self.problem
        own = "weights" in map(reading, problem.observables.values())
        if self.on_host and self.backend.build and not own:
            return Shapes(_HOST_COST, 0)
        shares = not problem.tracing.staged
        if self.backend.platform == "cpu":
            return Shapes(_COMPILE_COST, _SHARED * shares)
        fitting = memory_limit(problem.device) // (8 * problem.dtype.itemsize)
        shared = _SHARED if self.compiled else min(_CARD_SHARED, fitting)
        return Shapes(_CARD_COMPILE_COST, shared * shares)

    def fusion(self, stage: Stage) -> Fusion:
        """How the layers of a stage are fused."""
        layout, count = Layout(stage.levels, 0), max(1, stage.stop - stage.start)
        wiring = wiring_of(self.problem.circuit, layout, stage.start, count)
        return fusion_of(self.problem, self.backend, layout, wiring, compiled=self.compiled)

    def plan(self) -> Plan:
        fusions = list(map(self.fusion, self.stages)) if self.problem.tracing.gradient else []
        plan = self._plan(**cost.costs(self.problem, self.backend, self.stages, fusions))
        # Within the user's program, only that program may have options for the compiler.
        autotune = plan.autotunes or self.problem.tracing.traced
        self.backend = dataclasses.replace(self.backend, autotune=autotune)
        return plan

    def explain(self, plan: Plan) -> Plan:
        (levels, first, stop), problem = self.largest, self.problem
        if not plan.fits or stop == first:
            return plan
        wiring = wiring_of(problem.circuit, layout := Layout(levels, 0), first, stop - first)
        times = problem.times if problem.observables else ()
        span = next(self.fusion(self.largest).spans(first, stop, times, len(wiring.layers)))
        if len(layers := wiring.between(*span)) < 2:
            return plan
        passes = self.backend.passes(
            layout.counts, sum(layers, ()), problem.dtype, prepared=not self.compiled
        )
        return dataclasses.replace(plan, fused_passes=passes / len(layers))

    def suits_host(self) -> bool:
        work = sum(entry_count(x.levels) * max(1, x.stop - x.start) for x in self.stages)
        return self.problem.kernel.startswith("native") or (
            work * self.problem.tracing.batch <= _SHORT_WORK
        )

    def ways_out(self, plan: Plan) -> tuple[list[str], dict[str, dict[str, Any]]]:
        counts = Layout(self.largest.levels, 0).counts
        excess = math.log(plan.peak_bytes) - math.log(max(plan.limit_bytes, 1))
        fitting = len(counts) - math.ceil(excess / math.log(min(counts, default=2)))
        grows = isinstance(self, Compact) and not isinstance(self.problem.start, Product)
        advice = [f"about {fitting} sites{' in the light cone' * grows} would fit"] * (fitting >= 2)
        circuit, changes = self.problem.circuit, {}
        if isinstance(self, Dense):
            changes["method='compact'"] = {"method": "compact"}
        chain = all(b - a in (1, circuit.sites - 1) for a, b in circuit.edges)
        sampled = circuit.is_pauli_symmetric and isinstance(self.problem.start, Operator)
        if chain or not sampled or self.problem.tracing.traced:  # Else it is the last resort.
            changes["method='mps', which truncates,"] = {"method": "mps", "kernel": "auto"}
        return advice, changes

    def stride(self, *, saving: bool) -> int:
        period = self.problem.circuit.period
        layers = period * max(1, _SHORT_WORK // entry_count(self.largest.levels) // period)
        return max(layers, 10 if saving else min(24, self.fusion(self.largest).layers))

    def start(self) -> Weights:
        problem, backend, given = self.problem, self.backend, self.problem.start
        small = entry_count(given.levels) <= start.SMALL
        if isinstance(given, Operator):
            return start.from_operator(given, problem.dtype)
        if isinstance(given, Product):
            if self.on_host or (small and backend.mesh is None and not is_traced(given)):
                return start.from_product(given, problem.dtype, backend)
            build = xla.compiled(start.from_product, autotune=backend.autotune)
            return build(given, problem.dtype, backend)
        moves = cost.moves_start(problem, backend) and not self.on_host
        weights = start.on_devices(given, backend, problem.device) if moves else given
        return weights if weights.dtype == problem.dtype else weights.astype(problem.dtype)

    def begin(self, saved: Store | None) -> None:
        super().begin(saved)
        problem, weights = self.problem, self.weights
        self._owned = saved is not None or not isinstance(problem.start, Weights)
        exponent = weights.exponent if self.compiled else on_host(weights.exponent)
        if exponent is None and problem.circuit.is_noisy:
            exponent = np.zeros((), problem.dtype)
        values, backend = weights.values, weights.backend
        if self.on_host and not isinstance(values, np.ndarray):
            values, backend, self._owned = np.asarray(weights.matrix), self.backend, False
        self.weights = Weights(values, weights.layout, backend, weights.time, exponent)
        self._matrices = Matrices(problem.circuit, traced=problem.tracing.traced)
        # A state that only grows does so in one array, since the system is slow to give new pages.
        sizes = [entry_count(stage.levels) for stage in self.stages if stage.stop > weights.time]
        grows = len(sizes) > 1 and sizes[:-1] == sorted(sizes[:-1])
        if self.on_host and self.backend.build and grows:
            self._buffer = host.allocate([max(sizes)], problem.dtype)

    def _enter(self, levels: Row) -> None:
        """Give the state these levels, in an array that the run may overwrite."""
        weights, backend = self.weights, self.backend
        layout, known = (
            Layout.balanced(levels, backend.devices),
            isinstance(weights.values, np.ndarray),
        )
        small = known and backend.mesh is None and entry_count(levels) <= start.SMALL
        if small and self._head_start and levels != self.stages[-1].levels:
            backend = self._head_start
        self._reached = np.array([weights.levels[site].count > 1 for site in layout.active])
        same = self._owned and weights.levels == levels
        if same and weights.layout == layout and weights.backend == backend:
            return
        values = None
        if self.on_host or small:
            values = np.asarray(weights.values).reshape(weights.layout.shape)
            if self._owned and values.flags.writeable and only_merges(weights.levels, levels):
                values = merged_in_place(values, weights.levels, levels)
            elif not same:
                values = regroup(values, weights.layout, layout, backend, backend, self._buffer)
            values = values.reshape(layout.shape)
        elif known and not self.compiled:
            values = start.on_card(weights, layout)
        if values is None:
            donate = self._owned and not known and not self.problem.tracing.traced
            values = start.in_program(weights, layout, backend, donate=donate)
        self.weights = Weights(values, layout, backend, weights.time, weights.exponent)
        self._owned = True

    def _observe(self) -> Records:
        """One row of records, of the present weights."""
        weights, problem = self.weights, self.problem
        state = Scaled(weights.values, weights.exponent)
        recorder = Recorder(problem, weights.layout, self.backend, alone=True)
        if isinstance(state.value, np.ndarray) and not (recorder.own and problem.tracing.traced):
            recorder.look(state, record=True)
            return recorder.records()
        look = xla.compiled(observed, autotune=self.backend.autotune)
        return look(problem.observables, state, weights.layout, weights.backend)

    def _steps(
        self, layers: Layers, fusion: Fusion, stop: int, times: set[int]
    ) -> Iterator[tuple[int, Step, np.ndarray]]:
        """Each call of the kernel up to ``stop``: its first time, its gates and their matrices."""
        reached = self._reached if fusion.layers > 1 and not self.compiled else None
        for first, last in fusion.spans(self.weights.time, stop, times, len(layers.wiring.layers)):
            observed = last in times and not fusion.marginals
            flags = {"marginals": fusion.marginals, "observed": observed}
            yield first, *layers.step(first, last, reached=reached, **flags)

    def _run_stage(self, stop: int, times: set[int]) -> tuple[list[Records], list[int]]:
        """Apply layers in the present shape. It gives records, and the times of their rows."""
        problem, first = self.problem, self.weights.time
        backend, layout = self.weights.backend, self.weights.layout
        layers = Layers(self._matrices, layout, first, stop - first, problem.dtype)
        fusion = fusion_of(problem, backend, layout, layers.wiring, compiled=self.compiled)
        steps = self._steps(layers, fusion, stop, times)
        state = Scaled(self.weights.values, self.weights.exponent)
        if self.compiled:
            state, parts, taken = run_programs(problem, backend, state, layers, list(steps), fusion)
        else:
            state, rows = run_steps(problem, backend, state, layers, steps, times)
            parts, taken = [rows], sorted(times.intersection(range(first + 1, stop + 1)))
        self.weights = Weights(state.value, layout, backend, stop, state.exponent)
        return parts, taken

    def advance(self, stop: int, times: Sequence[int]) -> Records:
        problem, wanted = self.problem, set(times if self.problem.observables else ())
        taken = [self.weights.time] * (self.weights.time in wanted)
        parts = [self._observe()] if taken else []
        for stage in [x for x in self.stages if x.stop > self.weights.time] or self.stages[-1:]:
            self._enter(stage.levels)
            if (last := min(stop, stage.stop)) > self.weights.time:
                more, at = self._run_stage(last, wanted)
                parts, taken = parts + more, taken + [t if t <= last else -1 for t in at]
            if last == stop:
                break
        rows = [k for k, time in enumerate(taken) if time in wanted]
        picks = None if len(rows) == len(taken) else rows
        return joined(parts, picks, traced=problem.tracing.traced)

    def finish(self, records: Records) -> Outcome:
        weights = self.weights
        values, exponent = (
            jax.device_put(x, may_alias=True) if isinstance(x, np.ndarray | np.generic) else x
            for x in (weights.values, weights.exponent)
        )
        return Outcome(
            Weights(values, weights.layout, self.backend, weights.time, exponent), records
        )

    def save(self, folder: Path) -> tuple[Header, dict[str, np.ndarray]]:
        return saving.save(self.weights, folder)

    def load(self, header: Header, arrays: Mapping[str, np.ndarray], folder: Path) -> Weights:
        return saving.load(header, arrays, folder, self.problem, self.backend, on_host=self.on_host)


class Dense(Exact):
    """A level for every label. It assumes nothing of the gates, and so checks the others."""

    def _schedule(self, levels: Row) -> list[Stage]:
        problem = self.problem
        return dense_stages(problem.circuit, levels, problem.start.time, problem.stop)


class Compact(Exact):
    """The fewest levels that give the same weights."""

    _settles = False  # Whether the last stage drops the further levels of the starting sites.
    _early: tuple[list[int], Records] = ([], {})  # Those sites, and their OTOCs from another run.

    def _schedule(self, levels: Row, *, binary: bool = False) -> list[Stage]:
        problem = self.problem
        span = problem.start.time, problem.stop
        stages = fewest_stages(problem.circuit, levels, *span, self._shapes(), binary=binary)
        if self.on_host and self.backend.build and not binary:
            ending = settled(problem, stages, _COMPILE_COST // 16)
            self._settles = len(ending) > len(stages)
            return ending
        if self._head_start is None or entry_count(stages[0].levels) <= start.SMALL:
            return stages
        return with_small_stage(problem.circuit, levels, stages, start.SMALL, binary=binary)

    def begin(self, saved: Store | None) -> None:
        # A checkpoint may be resumed with fewer steps, so it must hold every level.
        stages = self.stages
        splits = self._settles and not self.problem.checkpointed
        if splits and (found := split(self.problem, stages, lambda x: Compact(x).stages)):
            self.stages, early, sites = found
            if early.observables:
                (side := Compact(early)).begin(None)
                self._early = sites, side.advance(early.stop, early.times)
                del side
        super().begin(saved)

    def finish(self, records: Records) -> Outcome:
        (sites, early), records = self._early, dict(records)
        for name, rows in early.items():
            whole = records[name] = np.array(records[name])
            whole[: len(rows), sites] = rows[:, sites]
        return super().finish(records)


class Binary(Compact):
    """The projected process, in which each site is only the identity or not."""

    def _schedule(self, levels: Row, *, binary: bool = True) -> list[Stage]:
        return super()._schedule(tuple(site.projected() for site in levels), binary=binary)

    def start(self) -> Weights:
        weights = super().start()
        if not self.on_host:
            return weights.binary_projection()
        layout = Layout.balanced([site.projected() for site in weights.levels])
        values = regroup(
            np.asarray(weights.matrix), weights.layout, layout, self.backend, self.backend
        )
        return Weights(values, layout, self.backend, weights.time, weights.exponent)
