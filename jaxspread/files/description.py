"""Ensembles, circuits and observables as plain JSON data, and back."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..checks import is_built_in
from ..circuits.circuit import AllToAll, Circuit
from ..circuits.imported import ImportedCircuit
from ..ensembles.operations import Operation

_CIRCUITS = {kind.__name__: kind for kind in (Circuit, AllToAll, ImportedCircuit)}
_NAMES = "absent", "coordinates", "parameters", "notes", "angles", "declared"


def describe(value: Any) -> Any:
    """JSON data that holds every parameter of ``value`` exactly. A function leaves its name."""
    if eqx.is_array(value) or isinstance(value, complex):
        array: Any = np.asarray(value)
        if array.dtype.kind == "c":
            return {"type": "complex", "real": array.real.tolist(), "imag": array.imag.tolist()}
        return array.tolist()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        # Older formats have no such keys, and checkpoints hash this data.
        for key in ("positions", "absent", "coordinates") if isinstance(value, Circuit) else ():
            if not fields[key]:
                del fields[key]
        return {**fields, "type": type(value).__name__}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, functools.partial):
        bound = {"arguments": value.args, "keywords": value.keywords}
        return {**describe(value.func), **describe(bound)}
    name = getattr(value, "__qualname__", type(value).__name__)
    if is_built_in(value):
        return {"type": "function", "name": name}
    return {"type": "function", "name": name, "code": _traits(value)}


def _traits(function: Any) -> list[Any]:
    """The names and numbers in a user's function. They tell two lambdas apart, in any Python."""
    code = getattr(function, "__code__", None)
    if code is None:
        return []
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    values = [*code.co_consts, *captured, *(function.__defaults__ or ())]
    return [*sorted(code.co_names), *(v for v in values if isinstance(v, int | float))]


def rebuild(data: Any, known: Mapping[str, Any]) -> Any:
    """Undo `describe`, with the ``known`` classes and functions. No code is loaded."""
    if isinstance(data, list):
        return [rebuild(item, known) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data.get("type")
    if not isinstance(kind, str):
        return {key: rebuild(item, known) for key, item in data.items()}
    if kind == "complex":
        return np.array(data["real"]) + 1j * np.array(data["imag"])
    fields = {key: rebuild(item, known) for key, item in data.items() if key != "type"}
    if kind in _CIRCUITS:
        layers = [[(fields["ensembles"][k], *at) for k, *at in row] for row in fields["bonds"]]
        layout = fields["noise"], fields["shape"], fields.get("positions")
        return _CIRCUITS[kind](
            fields["sites"], layers, *layout, **{k: fields[k] for k in _NAMES if k in fields}
        )
    if kind == "Operation":
        return Operation(**fields)
    if kind == "function" and "code" not in data and data["name"] in known:
        function = known[data["name"]]
        if "keywords" not in data:
            return function
        return functools.partial(function, *fields["arguments"], **fields["keywords"])
    made = known.get(kind)
    if not (isinstance(made, type) and issubclass(made, eqx.Module)):
        raise ValueError(
            f"{data.get('name', kind)} is your own code, which a file does not hold; "
            "its parameters are in the attribute 'settings'"
        )
    accepted = inspect.signature(made.__init__).parameters
    return made(**{key: item for key, item in fields.items() if key in accepted})
