"""What a run returns."""

import dataclasses
import functools
from collections.abc import Iterator, KeysView
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import is_traced
from ..circuits.circuit import Circuit
from ..files import netcdf
from ..files.atomic import PathLike
from ..memory import format_bytes
from ..methods.archive import Start, describe_start, start_numbers
from ..methods.base import Outcome
from ..methods.problem import Problem, recorded_times
from ..observables.base import Observable, Observables, axes_of

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class _Own:
    """Stands for an observable that is a user's function, or that holds arrays."""

    name: str


class Run(eqx.Module):
    """The records of a run, as ``run[name]`` with row 0 at its start, and its final ``weights``."""

    records: dict[str, Array]
    weights: Any
    circuit: Circuit
    initial: Start
    method: str = eqx.field(static=True)
    device: str = eqx.field(static=True)
    observables: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    estimates: dict[str, Array] | None = None

    every: int = eqx.field(static=True, default=1)

    @staticmethod
    def of(job: Problem, outcome: Outcome, device: str = "cpu") -> "Run":
        """The result of the problem ``job``."""
        found = jax.tree.map(
            lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, outcome[1:]
        )
        records, errors = (
            part and {name: part[name] for name in job.observables} for part in found
        )
        facts = job.method, device, summarise(job.observables)
        return Run(
            records or {}, outcome.weights, job.circuit, job.start, *facts, errors, job.every
        )

    @property
    def errors(self) -> dict[str, Array]:
        """An estimate of the truncation error of each entry of each record; 0 if there is none."""
        if self.estimates is None:
            return {name: jnp.zeros_like(record) for name, record in self.records.items()}
        return self.estimates

    @property
    def bond(self) -> int | None:
        """The bond dimension, if the run truncated."""
        return getattr(self.weights, "bond", None)

    @property
    def kernel(self) -> str:
        """Which kernel applied the layers: "native" or "xla"."""
        return self.weights.backend.kernel

    @property
    def dtype(self) -> np.dtype:
        """The precision."""
        return self.weights.dtype

    @property
    def steps(self) -> int:
        """The number of layers applied."""
        return self.weights.time - self.initial.time

    @property
    def times(self) -> np.ndarray:
        """The time of each row. A run that continues another does not start at 0."""
        return np.array(recorded_times(self.initial.time, self.weights.time, self.every))

    def __getitem__(self, name: str) -> Array:
        if name not in self.records:
            raise KeyError(f"{name!r} was not recorded; add it to observe. Recorded: {list(self)}")
        return self.records[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.records)

    def keys(self) -> KeysView[str]:
        """The names of the recorded observables."""
        return self.records.keys()

    def to_xarray(self) -> "xarray.Dataset":
        """The records with labelled axes, and the settings that made them."""
        import xarray

        if is_traced(self) or self.weights.is_batch:
            raise ValueError("to_xarray needs one run, outside jit, grad and vmap; see js.sweep")
        free = functools.partial(netcdf.free_name, taken=self.records)
        variables: dict[str, Any] = {}
        for name, (_, axes) in self.observables:
            values = np.asarray(self[name])
            axes = axes or tuple(f"{name}_axis{k}" for k in range(1, values.ndim))
            variables[name] = (tuple(map(free, ("time", *axes))), values)
            if self.estimates is not None:
                variables[free(f"{name}_error")] = (
                    variables[name][0],
                    np.asarray(self.errors[name]),
                )
        if (numbers := start_numbers(self.initial)) is not None:
            variables[free("initial_weights")] = (free("entry"), numbers)
        settings = {
            "circuit": self.circuit,
            "start": describe_start(self.initial),
            "steps": self.steps,
            "method": self.method,
            "dtype": self.dtype.name,
            "observe": {name: summary[0] for name, summary in self.observables},
        }
        settings |= {} if self.bond is None else {"bond": max(2, self.bond)}
        settings |= {} if self.every == 1 else {"every": self.every}
        facts = {"method": self.method, "kernel": self.kernel, "device": self.device}
        facts |= netcdf.lattice(self.circuit)
        dataset = xarray.Dataset(variables, attrs=netcdf.attributes("run", settings) | facts)
        counted = {
            axis: np.arange(dataset.sizes[axis]) + (axis == free("cut"))
            for axis in map(free, ("site", "size", "cut"))
            if axis in dataset.dims
        }
        return dataset.assign_coords({free("time"): self.times, **counted})

    def save(self, path: PathLike) -> None:
        """Write the records to netCDF, or to CSV if the name ends in .csv."""
        netcdf.save(self.to_xarray(), path)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in self.records.items())
        if self.estimates and not is_traced(self.estimates):
            worst = (f"{name} {np.max(error):.0e}" for name, error in self.estimates.items())
            shapes += f"\n  errors up to: {', '.join(worst)}"
        method = f"{self.method} weights" + f" at bond {self.bond}" * bool(self.bond)
        return (
            f"Run: {self.steps} layers on {self.circuit.sites} sites, q = {self.circuit.q}\n"
            f"  {method}, {self.dtype}, {format_bytes(self.weights.nbytes)}, "
            f"{self.kernel} kernel on {self.device}\n  records: {shapes or 'none'}"
        )


def summarise(observables: Observables) -> tuple[tuple[str, Any], ...]:
    """What a run remembers of each observable: itself (its name, if it holds arrays), its axes."""

    def summary(item: Any) -> tuple[Any, Any]:
        plain = isinstance(item, Observable) and not any(
            eqx.is_array(leaf) or callable(leaf) for leaf in jax.tree.leaves(item)
        )
        return item if plain else _Own(getattr(item, "__qualname__", type(item).__name__)), axes_of(
            item
        )

    return tuple((name, summary(item)) for name, item in observables.items())
