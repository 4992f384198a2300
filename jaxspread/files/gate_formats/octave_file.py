"""The text that Octave's ``save`` writes: for each variable, a header and then its numbers."""

import math
import re
from typing import NamedTuple

import numpy as np

from .contents import MOST_ENTRIES, Contents, pick
from .matlab_file import pages_first

_KINDS = re.compile(r"(?:float |bool |u?int\d+ )?(?:complex )?(diagonal |permutation )?matrix")
_RANGES = ("range", "double_range")


class _Variable(NamedTuple):
    header: dict[str, str]
    words: list[tuple[int, str]]


def is_octave(text: str) -> bool:
    """Whether the text has the header of a variable, with its size."""
    header = r"(?m)^[#%] name: \w+\s+[#%] type: .*\s+[#%] (?:rows:|size:|ndims:|nnz:|base,)"
    return re.search(header, text) is not None


def _variables(text: str) -> dict[str, _Variable]:
    found: dict[str, _Variable] = {}
    current = _Variable({}, [])
    for number, line in enumerate(text.splitlines(), 1):
        if field := re.fullmatch(r"[#%] (\w+): (.*)", line.strip()):
            if field[1] == "name":
                if field[2] in found:
                    raise ValueError(f"line {number}: a second {field[2]!r}; save one alone")
                current = found[field[2]] = _Variable({}, [])
            current.header[field[1]] = field[2].removeprefix("global ")
        elif not line.lstrip().startswith(("#", "%")):
            if line.strip() and not found:
                raise ValueError(f"line {number}: data before the first variable's header")
            current.words.extend((number, word) for word in line.split())
    return found


def _shape(variable: _Variable) -> tuple[int, ...]:
    header, words = variable
    try:
        if "ndims" in header:
            return tuple(int(word) for _, word in words[: int(header["ndims"])])
        if "size" in header:
            return (int(header["size"]),) * 2
        return (int(header["rows"]), int(header["columns"])) if "rows" in header else ()
    except (KeyError, ValueError):
        raise ValueError(f"the header of {header['name']!r} is damaged; save it again") from None


def _number(line: int, word: str) -> complex:
    try:
        if word.startswith("(") and word.endswith(")"):
            real, imaginary = word[1:-1].split(",")
            return complex(float(real), float(imaginary))
        return float(word)
    except ValueError:
        raise ValueError(f"line {line}: {word!r:.30} is not a number") from None


def read_octave(text: str, name: str | None) -> Contents:
    """One variable, built as its type says."""
    variables = _variables(text)
    name = pick({key: _shape(variable) for key, variable in variables.items()}, name)
    (header, words), shape = variables[name], _shape(variables[name])
    kind = _KINDS.fullmatch(header.get("type", ""))
    if kind is None or not shape:
        way = f"[{name}] * 1" if header.get("type") in _RANGES else f"full({name})"
        raise ValueError(f"{name!r} has the type {header.get('type')!r}; save {way} instead")
    if min(shape) < 0 or math.prod(shape) > MOST_ENTRIES:
        raise ValueError(f"{name!r} has more than {MOST_ENTRIES} entries")
    values = np.array([_number(*word) for word in words[len(shape) * ("ndims" in header) :]])
    expected = min(shape) if kind[1] else math.prod(shape)
    if len(values) != expected:
        raise ValueError(
            f"{name!r} needs {expected} numbers but has {len(values)}; is it cut short?"
        )
    if kind[1] == "diagonal ":
        return Contents(np.eye(shape[0], shape[1]) * np.resize(values, shape[1])[None, :], (name,))
    if kind[1] == "permutation ":
        rows = np.equal.outer(values, np.arange(1, len(values) + 1)) * 1.0
        return Contents(rows if header.get("orient") == "r" else rows.T, (name,))
    array = values.reshape(shape, order="F" if "ndims" in header else "C")
    return Contents(pages_first(array), (name,))
