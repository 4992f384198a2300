"""What a run will cost, worked out before anything is allocated."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import integer
from ..circuits.circuit import Circuit
from ..kernels.backend import Backend
from ..memory import format_bytes, memory_limit, sharing_processes
from ..mps.routing import Router
from ..weights.layout import Layout, entry_count
from ..weights.observables import BinaryDistance
from ..weights.regroup import is_lean
from ..weights.tensor import Weights
from .job import DEFAULT_BOND, Job, line_of, read_job
from .schedule import Stage, as_axes, layer_sites, schedule


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The method, memory and passes of a run.

    ``entries`` and ``state_bytes`` describe the largest state. ``peak_bytes`` bounds the memory
    on each device, and ``limit_bytes`` is what each offers. ``passes`` counts the sweeps over
    the largest state for each layer of the circuit. ``bond`` is None unless the run truncates.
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
        return (
            f"method  {method}, {self.dtype}, {self.kernel} kernel\n"
            f"state   {format_bytes(self.state_bytes)}\n"
            f"memory  {format_bytes(self.peak_bytes)} at the peak{each}; "
            f"{verdict} {format_bytes(self.limit_bytes)}\n"
            f"passes  {', '.join(map(str, self.passes))} over the state, layer by layer"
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
    peak = kept = previous = 0
    for stage in stages:
        size, layers = entry_count(stage.levels) // devices, stage.stop - stage.start
        peak = max(peak, size + previous, size * working // 16)
        previous = size
        if gradient:
            depth = min(layers, max(4, 2 * math.isqrt(job.circuit.period)), job.circuit.period)
            kept += size * (2 * math.isqrt(layers) + 6 + depth * (passes + 1))
    return start + peak + kept


def make_plan(job: Job, gradient: bool = False, batch: int = 1) -> Plan:
    """The plan of a checked job."""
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
    )
    layout = Layout(max((stage.levels for stage in stages), key=entry_count), 0)
    layers = [as_axes(layout, layer_sites(circuit, layout, k)[1]) for k in range(circuit.period)]
    derivative = dataclasses.replace(backend, build=None)
    depth = max(derivative.passes(layout.counts, s) for s in layers) if gradient else 0
    gates = [math.prod(layout.counts[k] for k in gate) ** 2 for sites in layers for gate in sites]
    tables = 16 * len(layout.counts) * math.isqrt(entry_count(layout.levels))
    tables += 2 * sum(gates) + 8 * max(gates, default=0)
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
        tuple(backend.passes(layout.counts, sites) for sites in layers),
    )


def refusal(job: Job, plan: Plan, gradient: bool, batch: int) -> MemoryError:
    """Says what the run needs and what would fit."""
    extras = ["their gradient"] * gradient + [f"a batch of {batch}"] * (batch > 1)
    ways, others = [], {}
    if plan.bond is None:
        per_site = job.circuit.q**2 if job.method == "dense" else 2
        active = max(len(Layout(stage.levels, 0).active) for stage in plan.stages)
        excess = (math.log(plan.peak_bytes) - math.log(max(plan.limit_bytes, 1))) / math.log(
            per_site
        )
        where, fitting = (
            "" if job.method == "dense" else " in the light cone",
            active - math.ceil(excess),
        )
        ways += [f"about {fitting} sites{where} would fit"] * (fitting >= 2)
        others |= {"method='compact'": {"method": "compact"}} if job.method == "dense" else {}
        others["method='mps', which truncates,"] = {"method": "mps", "bond": DEFAULT_BOND}
    else:
        smaller = max(2, int(0.9 * plan.bond * math.sqrt(plan.limit_bytes / plan.peak_bytes)))
        others[f"bond={smaller}"] = {"bond": smaller}
    if plan.peak_bytes <= 2 * plan.limit_bytes:
        others |= {"float32": {"dtype": np.dtype(np.float32)}}
    for name, change in others.items():
        alone = dataclasses.replace(
            job, backend=dataclasses.replace(job.backend, mesh=None), **change
        )
        other = make_plan(alone, gradient, batch)
        ways += [f"{name} needs {format_bytes(other.peak_bytes)}"] if other.fits else []
    return MemoryError(
        f"{job.method} weights for {job.circuit.sites} sites "
        f"({format_bytes(plan.state_bytes)}){''.join(f' and {extra}' for extra in extras)} need "
        f"{format_bytes(plan.peak_bytes)} of memory, but the limit is "
        f"{format_bytes(plan.limit_bytes)}; {'; '.join(ways) or 'use fewer sites or steps'}"
    )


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
    >>> cost.method, cost.entries == 2**29
    ('compact', True)
    """
    job = read_job(circuit, operator, steps, method, observe, dtype, kernel, devices, bond)
    return make_plan(job, gradient, integer("batch", batch, 1))
