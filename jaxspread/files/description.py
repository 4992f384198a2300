"""Ensembles, circuits and observables as plain JSON data, and back."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..circuits.circuit import Circuit


def describe(value: Any) -> Any:
    """JSON data that holds every parameter of ``value`` exactly. A function leaves its name."""
    if eqx.is_array(value) or isinstance(value, complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"type": "complex", "real": array.real.tolist(), "imag": array.imag.tolist()}
        return array.tolist()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {**fields, "type": type(value).__name__}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return {"type": "function", "name": getattr(value, "__qualname__", type(value).__name__)}


def rebuild(data: Any, classes: Any) -> Any:
    """Undo `describe`, with the classes that are attributes of ``classes``. No code is loaded."""
    if isinstance(data, list):
        return [rebuild(item, classes) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data.get("type")
    if not isinstance(kind, str):
        return {key: rebuild(item, classes) for key, item in data.items()}
    if kind == "complex":
        return np.array(data["real"]) + 1j * np.array(data["imag"])
    fields = {key: rebuild(item, classes) for key, item in data.items() if key != "type"}
    if kind == "Circuit":
        layers = [[(fields["ensembles"][k], i, j) for k, i, j in row] for row in fields["bonds"]]
        return Circuit(fields["sites"], layers, fields["noise"], fields["shape"])
    made = getattr(classes, kind, None)
    if not (isinstance(made, type) and issubclass(made, eqx.Module)):
        raise ValueError(
            f"{data.get('name', kind)} is your own code, which a file does not hold; "
            "its parameters are in the attribute 'settings'"
        )
    accepted = inspect.signature(made.__init__).parameters
    return made(**{key: item for key, item in fields.items() if key in accepted})
