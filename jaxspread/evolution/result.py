"""What a run returns."""

import dataclasses
import functools
from collections.abc import Iterator, KeysView
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..checks import is_traced
from ..circuits.circuit import Circuit
from ..files import netcdf
from ..files.atomic import PathLike
from ..files.description import describe
from ..memory import format_bytes
from ..paulis.parsing import operator_text
from ..weights.initial import Operator
from ..weights.observables import Observable, Observables, axes_of
from ..weights.tensor import Weights

if TYPE_CHECKING:
    import xarray


def describe_start(initial: Operator | Weights) -> dict[str, Any]:
    """The start of a run as JSON data; the values of earlier weights are not included."""
    if isinstance(initial, Weights):
        start = {"time": initial.time, "levels": [list(site.group) for site in initial.levels]}
        return start | ({"exponent": int(initial.exponent)} if initial.exponent else {})
    texts = operator_text(initial.strings, initial.q)
    return {"time": 0, "weights": dict(zip(texts, describe(initial.weights), strict=True))}


@dataclasses.dataclass(frozen=True)
class _Own:
    """Stands for an observable that is a user's function, or that holds arrays."""

    name: str


class Run(eqx.Module):
    """The records of a run, as ``run[name]`` with row 0 at its start, and its final ``weights``."""

    records: dict[str, Array]
    weights: Weights
    circuit: Circuit
    initial: Operator | Weights
    method: str = eqx.field(static=True)
    device: str = eqx.field(static=True)
    observables: tuple[tuple[str, Any], ...] = eqx.field(static=True)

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
        return np.arange(self.initial.time, self.weights.time + 1)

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

        if is_traced(self) or self.weights.values.ndim != 2:
            raise ValueError("to_xarray needs one run, outside jit, grad and vmap; see js.sweep")
        free = functools.partial(netcdf.free_name, taken=self.records)
        variables: dict[str, Any] = {}
        for name, (_, axes) in self.observables:
            values = np.asarray(self[name])
            axes = axes or tuple(f"{name}_axis{k}" for k in range(1, values.ndim))
            variables[name] = (tuple(map(free, ("time", *axes))), values)
        if isinstance(self.initial, Weights) and self.initial.values.is_fully_addressable:
            values = np.asarray(self.initial.values).ravel()
            variables[free("initial_weights")] = (free("entry"), values)
        settings = {
            "circuit": self.circuit,
            "start": describe_start(self.initial),
            "steps": self.steps,
            "method": self.method,
            "dtype": self.dtype.name,
            "observe": {name: summary[0] for name, summary in self.observables},
        }
        facts = {"method": self.method, "kernel": self.kernel, "device": self.device}
        facts |= {"q": self.circuit.q, "shape": np.array(self.circuit.shape)}
        dataset = xarray.Dataset(variables, attrs=netcdf.attributes("run", settings) | facts)
        counted = {
            axis: np.arange(dataset.sizes[axis])
            for axis in map(free, ("site", "size"))
            if axis in dataset.dims
        }
        return dataset.assign_coords({free("time"): self.times, **counted})

    def save(self, path: PathLike) -> None:
        """Write the records to netCDF, or to CSV if the name ends in .csv."""
        netcdf.save(self.to_xarray(), path)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in self.records.items())
        return (
            f"Run: {self.steps} layers on {self.circuit.sites} sites, q = {self.circuit.q}\n"
            f"  {self.method} weights, {self.dtype}, {format_bytes(self.weights.nbytes)}, "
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
