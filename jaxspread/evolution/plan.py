"""What a run will cost, worked out before anything is allocated."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import integer
from ..circuits.circuit import AllToAll, Circuit
from ..kernels import native
from ..kernels.backend import Backend
from ..memory import format_bytes, memory_limit, sharing_processes
from ..methods.exact.layers import flattened, fused_span, may_fuse, wiring_of
from ..methods.exact.layout import Layout, entry_count
from ..methods.exact.regroup import is_lean
from ..methods.exact.schedule import Compiling, Stage, schedule
from ..methods.exact.tensor import Weights
from ..methods.mps.routing import Router
from ..methods.pairings.method import check_sizes
from ..observables.base import reading
from ..observables.operators import BinaryDistance
from ..starts.terms import Product
from .arguments import Job, line_of, read_job
from .starts import parts_of


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The method, memory and passes of a run.

    ``entries`` and ``state_bytes`` describe the largest state. ``peak_bytes`` bounds the memory
    on each device, and ``limit_bytes`` is what each offers. ``passes`` counts the sweeps over
    the largest state for each layer of the circuit on its own, and ``fused_passes`` is their mean
    per layer if several layers are applied at once. ``bond`` is None unless the run truncates.
    """

    method: str
    dtype: np.dtype
    backend: Backend
    stages: tuple[Stage, ...]
    entries: int
    peak_bytes: int
    limit_bytes: int
    passes: tuple[int, ...]
    bond: int | None = None
    fused_passes: float | None = None

    @property
    def kernel(self) -> str:
        """Either "native" or "xla"."""
        return self.backend.kernel

    @property
    def state_bytes(self) -> int:
        """The size of the largest state, over all devices."""
        return self.entries * self.dtype.itemsize

    @property
    def fits(self) -> bool:
        """Whether `evolve` will accept the run."""
        return self.peak_bytes <= self.limit_bytes

    @property
    def autotunes(self) -> bool:
        """Whether XLA may time GPU kernels as it compiles, which takes up to 4 more states."""
        needed = self.peak_bytes + 4 * self.state_bytes // self.backend.devices
        return self.backend.platform == "cpu" or needed <= self.limit_bytes

    def __repr__(self) -> str:
        devices = self.backend.devices
        each = f" on each of {devices} devices" if devices > 1 else ""
        verdict = "fits in" if self.fits else "does NOT fit in"
        method = self.method + f" at bond {self.bond}" * bool(self.bond)
        passes = f"{', '.join(map(str, self.passes))} over the state, layer by layer"
        if self.fused_passes is not None:
            passes = f"{self.fused_passes:.2g} over the state per layer, with layers fused"
        return (
            f"method  {method}, {self.dtype}, {self.kernel} kernel\n"
            f"state   {format_bytes(self.state_bytes)}\n"
            f"memory  {format_bytes(self.peak_bytes)} at the peak{each}; "
            f"{verdict} {format_bytes(self.limit_bytes)}\n"
            f"passes  {passes}"
        )


def _peak_entries(job: Job, stages: Sequence[Stage], passes: int, gradient: bool) -> int:
    """The most entries alive on one device. docs/methods.md gives this rule in words."""
    devices = job.backend.devices
    # In sixteenths of a state, so that huge sizes stay integers.
    working = 16 if job.backend.build else 33 if job.device.platform != "cpu" else 48
    working += 32 * (devices > 1)
    lean = job.device.platform != "cpu" or all(is_lean(s.levels, job.backend) for s in stages)
    counted = (o for o in job.observables.values() if not (lean and isinstance(o, BinaryDistance)))
    scratch = [getattr(observable, "scratch", 0) for observable in counted]
    working += math.ceil(16 * max(scratch, default=0))
    start = entry_count(job.initial.levels)
    if isinstance(job.initial, Weights):
        start = start // job.initial.backend.devices + job.moves_start * start // devices
    # A product is built for the run, and is freed or reused by its first stage.
    built = isinstance(job.initial, Product)
    previous = start // devices if built and job.initial.levels != stages[0].levels else 0
    start, peak, kept = 0 if built else start, 0, 0
    for stage in stages:
        size, layers = entry_count(stage.levels) // devices, stage.stop - stage.start
        peak = max(peak, size + previous, size * working // 16)
        previous = size
        if gradient:
            depth = min(layers, max(4, 2 * math.isqrt(job.circuit.period)), job.circuit.period)
            layout = Layout(stage.levels, 0)
            fused = may_fuse(job.circuit, layout, job.observables, job.backend.platform)
            within = max(depth * (passes + 1), fused * min(32, 4 * layers))
            kept += size * (2 * math.isqrt(layers) + 6 + within)
    return start + peak + kept


def make_plan(job: Job, gradient: bool = False, batch: int = 1) -> Plan:
    """The plan of a job for an engine."""
    if isinstance(job.circuit, AllToAll):
        check_sizes(job)
        entries = job.circuit.sites + 1
        peak = batch * 8 * (entries**2 * (6 + 6 * gradient) + 4 * entries * job.steps)
        return Plan(
            job.method, job.dtype, job.backend, (), entries, peak, memory_limit(job.device), (1,)
        )
    return (_exact_plan if job.bond is None else _chain_plan)(job, gradient, batch)


def _chain_plan(job: Job, gradient: bool, batch: int) -> Plan:
    circuit, (line, bonds) = job.circuit, line_of(job, job.initial)
    router = Router(circuit, line, np.ones(circuit.sites, bool), False)
    passes = tuple(len(router.layer(time)) for time in range(circuit.period))
    entries, sweeps = (
        circuit.sites * line.depth * sum(b * b for b in bonds),
        job.steps * max(passes),
    )
    tables = sum(len(table) * math.prod(shape) ** 2 for shape, table in router.gates.items())
    small = 8 * tables + 16 * (line.depth * bonds[0]) ** 2 + 12 * sweeps * circuit.sites
    small += 4 * (job.steps + 1) * (circuit.sites + 1) * (len(job.observables) + line.depth)
    peak = entries * (3 + gradient * (2 * math.isqrt(sweeps) + 16)) + small
    sizes = batch * peak * job.dtype.itemsize, memory_limit(job.device)
    return Plan(job.method, job.dtype, job.backend, (), entries, *sizes, passes, bonds[0])


def _compiling(job: Job) -> Compiling:
    if job.on_host and "weights" not in map(reading, job.observables.values()):
        return "nothing"
    return "each run" if job.traced else "each shape"


def _exact_plan(job: Job, gradient: bool, batch: int) -> Plan:
    circuit, backend, start = job.circuit, job.backend, job.initial.time
    stages = schedule(
        circuit,
        job.initial.levels,
        start,
        job.steps,
        job.method,
        backend.devices,
        job.device.platform,
        _compiling(job),
    )
    layout = Layout(max((stage.levels for stage in stages), key=entry_count), 0)
    wiring = wiring_of(circuit, layout, 0, circuit.period)
    layers = wiring.between(0, circuit.period)
    derivative = dataclasses.replace(backend, build=None)
    depth = max(derivative.passes(layout.counts, s) for s in wiring.layers) if gradient else 0
    gates = [math.prod(layout.counts[k] for k in gate) ** 2 for sites in layers for gate in sites]
    tables = 16 * len(layout.counts) * math.isqrt(entry_count(layout.levels))
    tables += 2 * sum(gates) + 8 * max(gates, default=0)
    if not job.on_host and may_fuse(circuit, layout, job.observables, backend.platform):
        tables += 2**23 * (1 + 2 * gradient)  # The matrices of the blocks, and their factors.
    records = 2 * (job.steps + 1) * (circuit.sites + 1) * len(job.observables)
    entries = _peak_entries(job, stages, depth, gradient) + tables + records
    # Devices that stand for parts of one CPU share its memory.
    mesh = [job.device] if backend.mesh is None else backend.mesh.local_devices
    sharers = len(mesh) if job.device.platform == "cpu" else 1
    if job.device.platform == "cpu" and backend.mesh is not None:
        sharers *= sharing_processes(tuple(backend.mesh.devices.flat))
    return Plan(
        job.method,
        job.dtype,
        backend,
        tuple(stages),
        entry_count(layout.levels),
        batch * entries * job.dtype.itemsize,
        memory_limit(job.device) // sharers,
        tuple(map(functools.cache(functools.partial(backend.passes, layout.counts)), layers)),
    )


def together(plans: Sequence[Plan]) -> Plan:
    """One plan for jobs that run in turn. Each keeps its final weights while the next one runs."""
    held = itertools.accumulate((p.state_bytes // p.backend.devices for p in plans), initial=0)
    peak = max(plan.peak_bytes + before for plan, before in zip(plans, held, strict=False))
    return dataclasses.replace(plans[0], peak_bytes=peak)


def whole_plan(job: Job, gradient: bool, batch: int) -> Plan:
    """The plan of a user's job."""
    return together([make_plan(part, gradient, batch) for part in parts_of(job).jobs])


def _fused_passes(job: Job, stage: Stage) -> float | None:
    """The mean sweeps per layer in a stage, if it applies several layers at once."""
    layout, count = (
        Layout.balanced(stage.levels, job.backend.devices),
        min(stage.stop - stage.start, 96),
    )
    if count < 2 or not may_fuse(job.circuit, layout, job.observables, job.backend.platform):
        return None
    wiring = wiring_of(job.circuit, layout, stage.start, stage.stop - stage.start)
    span = (
        count if job.on_host else fused_span(wiring, layout, job.backend, stage.stop - stage.start)
    )
    sites = flattened(wiring.between(stage.start, stage.start + span))
    if span and job.backend.build and job.backend.mesh is None:
        return float((native.blocks_of(layout.counts, sites)[1] == 2).sum() / span)
    return (job.backend.fused_passes(layout.counts, sites) or 0) / span if span else None


def plan(
    circuit: Circuit,
    operator: Any,
    steps: int,
    *,
    method: str = "auto",
    observe: Any = None,
    dtype: Any = None,
    kernel: str = "auto",
    devices: Any = None,
    bond: int | None = None,
    gradient: bool = False,
    batch: int = 1,
) -> Plan:
    """What `evolve` would do with these arguments. It allocates nothing, and accepts any size.

    ``gradient`` adds the memory of a reverse-mode derivative, and ``batch`` that of a ``vmap``.

    >>> cost = js.plan(js.brickwork(js.Poisson(0.6), 28), "X14", steps=40)
    >>> cost.method, cost.entries == 3 * 2**27
    ('compact', True)
    """
    job = read_job(circuit, operator, steps, method, observe, dtype, kernel, devices, bond)
    job = dataclasses.replace(job, traced=job.traced or gradient or integer("batch", batch, 1) > 1)
    found = whole_plan(job, gradient, integer("batch", batch, 1))
    if not found.stages or not found.fits:
        return found
    largest = max(reversed(found.stages), key=lambda stage: entry_count(stage.levels))
    return dataclasses.replace(found, fused_passes=_fused_passes(job, largest))
