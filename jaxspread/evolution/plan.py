"""What a run will cost, worked out before anything is allocated."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ..checks import choice, float_type, integer, is_traced
from ..circuits.circuit import Circuit, as_circuit
from ..kernels.backend import Backend
from ..memory import default_device, format_bytes, memory_limit, sharing_processes
from ..paulis.parsing import parse_operator
from ..weights.initial import Operator
from ..weights.layout import Layout, entry_count
from ..weights.observables import BinaryDistance, Observables, name_observables
from ..weights.regroup import is_lean
from ..weights.tensor import Weights
from .schedule import Stage, as_axes, layer_sites, schedule

METHODS = ("auto", "dense", "compact", "binary")


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The method, memory and passes of a run.

    ``entries`` and ``state_bytes`` describe the largest state. ``peak_bytes`` bounds the memory
    on each device, and ``limit_bytes`` is what each offers. ``passes`` counts the sweeps over
    the largest state for each layer of the circuit.
    """

    method: str
    dtype: np.dtype
    backend: Backend
    stages: tuple[Stage, ...]
    entries: int
    peak_bytes: int
    limit_bytes: int
    passes: tuple[int, ...]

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
        return (
            f"method  {self.method}, {self.dtype}, {self.kernel} kernel\n"
            f"state   {format_bytes(self.state_bytes)}\n"
            f"memory  {format_bytes(self.peak_bytes)} at the peak{each}; "
            f"{verdict} {format_bytes(self.limit_bytes)}\n"
            f"passes  {', '.join(map(str, self.passes))} over the state, layer by layer"
        )


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `evolve` and `plan`, converted and checked."""

    circuit: Circuit
    initial: Operator | Weights
    steps: int
    method: str
    observables: Observables
    dtype: np.dtype
    backend: Backend
    device: Any

    @property
    def moves_start(self) -> bool:
        """Whether the first weights lie on other devices than the run."""
        if not isinstance(start := self.initial, Weights):
            return False
        if start.backend.mesh is not None or is_traced(start):
            return start.backend.mesh != self.backend.mesh
        mesh = self.backend.mesh
        return mesh is not None or start.values.devices() != {self.device}


def _devices(devices: Any) -> list[Any] | None:
    if devices is None:
        return None
    if isinstance(devices, int | np.integer):
        if integer("devices", devices, 1) > jax.device_count():
            raise ValueError(f"{devices} devices were asked for, but JAX has {jax.device_count()}")
        return jax.devices()[:devices]
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if (
        not listed
        or not all(hasattr(d, "platform") for d in listed)
        or len(set(listed)) < len(listed)
    ):
        raise ValueError("devices must be a count, or a list of distinct ones from jax.devices()")
    return listed


def read_job(
    circuit: Any,
    operator: Any,
    steps: Any,
    method: str,
    observe: Any,
    dtype: Any,
    kernel: str,
    devices: Any,
) -> Job:
    """Check a user's arguments, cheaply."""
    circuit = as_circuit(circuit)
    sites, q = circuit.sites, circuit.q
    if isinstance(operator, Weights):
        if (operator.sites, operator.q) != (sites, q):
            raise ValueError(
                f"the weights are for {operator.sites} sites with q = {operator.q}, "
                f"but the circuit has {sites} sites with q = {q}"
            )
        if operator.values.shape != operator.layout.shape:
            raise ValueError("these weights are a batch; continue them under jax.vmap")
        initial, dtype = operator, operator.dtype if dtype is None else dtype
        if devices is None and operator.backend.mesh is not None:
            devices = operator.backend.mesh.devices
        elif devices is None and isinstance(operator.values, Array) and not is_traced(operator):
            devices = list(operator.values.devices())
    else:
        strings, weights = parse_operator(operator, sites, q, circuit.shape)
        initial = Operator(weights, strings, sites, q)
    devices = _devices(devices)
    return Job(
        circuit,
        initial,
        integer("steps", steps, 0),
        "compact" if choice("method", method, METHODS) == "auto" else method,
        name_observables(observe, sites, q, circuit.noise is not None),
        float_type(dtype),
        Backend.choose(kernel, devices),
        next(
            (d for d in devices or () if d.process_index == jax.process_index()), default_device()
        ),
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
    per_site = job.circuit.q**2 if job.method == "dense" else 2
    active = max(len(Layout(stage.levels, 0).active) for stage in plan.stages)
    excess = math.ceil(
        (math.log(plan.peak_bytes) - math.log(max(plan.limit_bytes, 1))) / math.log(per_site)
    )
    where = "" if job.method == "dense" else " in the light cone"
    ways = [f"about {active - excess} sites{where} would fit"] if active - excess >= 2 else []
    others = {"method='compact'": {"method": "compact"}} if job.method == "dense" else {}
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
    gradient: bool = False,
    batch: int = 1,
) -> Plan:
    """What `evolve` would do with these arguments. It allocates nothing, and accepts any size.

    ``gradient`` adds the memory of a reverse-mode derivative, and ``batch`` that of a ``vmap``.

    >>> cost = js.plan(js.brickwork(js.Poisson(0.6), 28), "X14", steps=40)
    >>> cost.method, cost.entries == 2**29
    ('compact', True)
    """
    job = read_job(circuit, operator, steps, method, observe, dtype, kernel, devices)
    return make_plan(job, gradient, integer("batch", batch, 1))
