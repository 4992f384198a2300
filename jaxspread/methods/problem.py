"""A run as a method sees it, and what a method says that it will cost."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..circuits.circuit import Circuit
from ..devices import Device
from ..kernels.backend import Backend
from ..memory import format_bytes
from ..observables.base import Observables
from ..paulis.levels import Row
from ..tracing import Tracing


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of `evolve`, converted and checked.

    A method's ``start`` is an `Operator`, a `Product` or earlier weights. Whether those stand for
    an operator or a state matters to it only through ``small_strings_lead``: the observables of
    states, and shadow eigenvalues, rest on the few strings that stay small.
    """

    circuit: Circuit
    start: Any
    steps: int
    every: int
    method: str
    observables: Observables
    dtype: np.dtype
    kernel: str
    devices: list[Device]
    device: Device
    bond: int | None
    tracing: Tracing
    small_strings_lead: bool = False
    checkpointed: bool = False

    @property
    def stop(self) -> int:
        """The time at the end."""
        return self.start.time + self.steps

    @property
    def times(self) -> list[int]:
        """The times that are recorded."""
        return recorded_times(self.start.time, self.stop, self.every)


def recorded_times(start: int, stop: int, every: int) -> list[int]:
    """The start, each ``every``-th layer after it, and the last."""
    return [*range(start, stop, every), stop]


class Stage(NamedTuple):
    """The layers that take a run from time ``start`` to ``stop``, in one shape."""

    levels: Row
    start: int
    stop: int


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The method, memory and passes of a run.

    ``entries`` and ``state_bytes`` describe the largest state. ``peak_bytes`` bounds the memory
    on each device, and ``limit_bytes`` is what each offers. ``passes`` counts the sweeps over
    the largest state for each layer of the circuit on its own, and ``fused_passes`` is their mean
    per layer if several layers are applied at once. ``bond`` is None unless the run truncates.
    ``device`` says where the work is done. ``avoidable_bytes`` is the part of the peak that a
    program of your own does not need if it returns the final weights.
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
    device: str = "cpu"
    avoidable_bytes: int = 0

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
        return self.peak_bytes - self.avoidable_bytes <= self.limit_bytes

    @property
    def autotunes(self) -> bool:
        """Whether XLA may time GPU kernels as it compiles, which takes up to 4 more states."""
        needed = self.peak_bytes + 4 * self.state_bytes // self.backend.devices
        return self.backend.platform == "cpu" or needed <= self.limit_bytes

    def __repr__(self) -> str:
        devices = self.backend.devices
        each = f" on each of {devices} devices" if devices > 1 else ""
        verdict = "fits in" if self.fits else "does NOT fit in"
        if self.fits and self.peak_bytes > self.limit_bytes:
            verdict = "a program that returns the weights needs less, and fits in"
        method = self.method + f" at bond {self.bond}" * bool(self.bond)
        passes = f"{', '.join(map(str, self.passes))} over the state, layer by layer"
        if self.fused_passes is not None:
            passes = f"{self.fused_passes:.2g} over the state per layer, with layers fused"
        return (
            f"method  {method}, {self.dtype}, {self.kernel} kernel on {self.device}\n"
            f"state   {format_bytes(self.state_bytes)}\n"
            f"memory  {format_bytes(self.peak_bytes)} at the peak{each}; "
            f"{verdict} {format_bytes(self.limit_bytes)}\n"
            f"passes  {passes}"
        )
