"""A single row or column: whether it holds eigenphases, and in which unit."""

import math
import re

import numpy as np

from ...ensembles.spectrum import local_dimension
from ...ensembles.unitaries import unitarity_error
from .contents import Contents, is_gate_shaped

_OF = (
    r"(?:/ ?\(? ?|\b(?:units?|multiples?) of |\b(?:over|per|times|x) |[×*] ?|[(\[] ?(?=\S+ ?[)\]]))"
)
_NOT_A_VALUE = r"(?! ?[=/0-9])"
_UNITS = {
    "degrees": (math.pi / 180, r"(?<![0-9])(?<![0-9] )(?:\bdeg(?:rees?|s)?\b(?! of)|°(?![cf]))"),
    "units of pi": (math.pi, rf"{_OF}pi\b{_NOT_A_VALUE}|\bpi units\b"),
    "turns": (2 * math.pi, rf"{_OF}2 ?\*? ?pi\b{_NOT_A_VALUE}|\b(?:in|of) turns\b|[(\[]turns[)\]]"),
    "milliradians": (1e-3, r"\bm(?:illi)?rad(?:ians?)?\b"),
    "radians": (1.0, r"\brad(?:ians?|s)?\b"),
}
_NOT_ANGLES = (
    "eigenphases are real angles in radians, but {}; for eigenvalues save np.angle of them, and "
    "for a diagonal gate save the whole matrix"
)


def _unit(labels: str, notices: list[str]) -> float:
    stated = [name for name, (_, pattern) in _UNITS.items() if re.search(pattern, labels)]
    if len(stated) > 1:
        notices.append(f"it speaks of {' and '.join(stated)}; the phases are read as radians")
    elif stated and stated != ["radians"]:
        notices.append(f"it says that the phases are in {stated[0]}, so they are converted")
        return _UNITS[stated[0]][0]
    return 1.0


def _doubts(values: np.ndarray) -> list[str]:
    """What else unlabelled numbers could well be."""
    side = math.isqrt(len(values))
    if is_gate_shaped((side,)) and unitarity_error(values.reshape(1, side, side)) < 1e-3:
        return [
            f"its {len(values)} numbers are read as eigenphases, but they also form a unitary "
            f"{side}x{side} matrix; if that is the gate, give each row its own line"
        ]
    if (abs(values) == 1).all():
        return ["its numbers are read as angles in radians; if they are eigenvalues, use np.angle"]
    if abs(values).max() > 4 * math.pi:
        return ["its numbers are read as radians; if they are degrees, say so in a title line"]
    return []


def as_phases(contents: Contents) -> Contents:
    """Angles in radians."""
    values, notices = contents.values.ravel(), list(contents.notices)
    labels = " | ".join(contents.labels).lower().replace("π", "pi").replace("_", " ")
    local_dimension(values.size, "eigenphases")
    circle = np.allclose(abs(values), 1, rtol=0, atol=1e-3)
    if values.dtype.kind == "c" and (circle or np.imag(values).any()):
        raise ValueError(_NOT_ANGLES.format("these are complex"))
    named = re.search(r"phase|angle|\barg", labels)
    if circle and not named and re.search(r"eigenvalue|eigval|\bdiag", labels):
        raise ValueError(_NOT_ANGLES.format("it calls these eigenvalues or a diagonal"))
    values = np.real(values).astype(float)
    factor = 1.0 if contents.in_radians else _unit(labels, notices)
    if factor == 1 and not re.search(_UNITS["radians"][1], labels):
        notices += _doubts(values)
    return Contents(values * factor, contents.labels, tuple(notices))
