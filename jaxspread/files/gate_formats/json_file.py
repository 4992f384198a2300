"""JSON: nested lists of numbers, alone or inside an object."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from .contents import MOST_ENTRIES, Contents, pick
from .numbers import has_unit, read_number

_PARTS = (("real", "imag"), ("re", "im"), ("real", "imaginary"), ("Re", "Im"))
_UNITS = ("unit", "units")


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice; remove one")
    return found


def parse_json(text: str) -> Any:
    """The data, or None if the text is not JSON."""
    try:
        data = json.loads(text, object_pairs_hook=_distinct, parse_int=float)
    except json.JSONDecodeError as error:
        if text.lstrip("[ \t\r\n").startswith("{") and '":' in text:
            raise ValueError(f"line {error.lineno}: the JSON is not valid ({error.msg})") from None
        return None
    return data if isinstance(data, list | dict) else None


def _parts(data: Any) -> tuple[Any, Any] | None:
    keys = data if isinstance(data, dict) else ()
    return next(((data[a], data[b]) for a, b in _PARTS if a in keys and b in keys), None)


def _array(data: Any) -> np.ndarray:
    if parts := _parts(data):
        real, imaginary = map(_array, parts)
        if real.shape != imaginary.shape:
            raise ValueError("the real and the imaginary part differ in shape")
        return real + 1j * imaginary
    if isinstance(data, list):
        if len(data) > MOST_ENTRIES:
            raise ValueError(f"a list has more than {MOST_ENTRIES} entries")
        rows = [_array(item) for item in data]
        if len({row.shape for row in rows}) > 1:
            raise ValueError("the rows of an array differ in length")
        return np.array(rows)
    if not isinstance(data, float | str):
        raise ValueError(f"{json.dumps(data):.30} is not a number")
    return np.array(read_number(data.lower()) if isinstance(data, str) else data)


def _holds_numbers(data: Any) -> bool:
    if isinstance(data, list):
        return any(map(_holds_numbers, data))
    try:
        return _parts(data) is not None or (not isinstance(data, dict) and _array(data).ndim == 0)
    except ValueError:
        return False


def _arrays(data: Any, path: str, unit: str) -> Iterator[tuple[str, Any, str]]:
    """Each array with its dotted name, and the unit that an object around it states."""
    if isinstance(data, list | dict) and _holds_numbers(data):
        yield path, data, unit
    elif isinstance(data, list | dict):
        items: dict[Any, Any] = dict(enumerate(data)) if isinstance(data, list) else data
        unit = next((f"in units of {items[key]}" for key in _UNITS if key in items), unit)
        for key, item in items.items():
            yield from _arrays(item, f"{path}.{key}" if path else str(key), unit)


def _paired(array: np.ndarray) -> np.ndarray:
    """A last axis of length 2 holds real and imaginary parts: no gate has such a side."""
    if array.ndim > 1 and array.shape[-1] == 2 and array.dtype.kind == "f" and array.size > 4:
        return array[..., 0] + 1j * array[..., 1]
    return array


def read_json(data: Any, name: str | None) -> Contents:
    """The one array in ``data``, or the one that is named."""
    found: dict[str, Contents | ValueError] = {}
    for key, item, unit in _arrays(data, "", ""):
        try:
            found[key] = Contents(
                _paired(_array(item)), (key, unit), (), has_unit(str(item).lower())
            )
        except ValueError as error:
            found[key] = ValueError(f"in {key!r:.30}, {error}") if key else error
    # An array that cannot be read may be the gate, so it is never passed over.
    shapes = {k: v.values.shape if isinstance(v, Contents) else (4,) for k, v in found.items()}
    chosen = found[pick(shapes, name)]
    if isinstance(chosen, ValueError):
        raise chosen
    return chosen
