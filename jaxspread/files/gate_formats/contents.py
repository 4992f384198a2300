"""What every format gives back, and the limits that they share."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

TEXT_LIMIT, BINARY_LIMIT = 2**20, 2**26
MOST_ENTRIES, MOST_NESTING = 100**2, 16


class Contents(NamedTuple):
    """The numbers in a file, with what the file calls them and what the user should be told.

    ``values`` is complex only if the file says so. ``labels`` are titles, comments and names.
    Entries such as "pi/2" or "90°" are ``in_radians`` already, whatever a title says.
    """

    values: np.ndarray
    labels: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    in_radians: bool = False


def is_gate_shaped(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape could be q^2 phases, a gate or a stack of gates."""
    sides = [side for side in shape if side != 1]
    if len(sides) == 3:
        return is_gate_shaped(shape[1:]) or is_gate_shaped(shape[:2])
    return len(set(sides)) == 1 and sides[0] > 1 and math.isqrt(sides[0]) ** 2 == sides[0]


def pick(shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """Which of a file's named arrays to read: ``name``, or the only one that could be a gate."""
    if not shapes:
        raise ValueError("it holds no array of numbers")
    if name is not None:
        if name not in shapes:
            raise ValueError(f"it has no array {name!r}; it holds {list(shapes)!r:.100}")
        return name
    fitting = [key for key, shape in shapes.items() if is_gate_shaped(shape)] or list(shapes)
    if len(fitting) > 1:
        raise ValueError(
            f"it holds {fitting!r:.100}; choose one with name (--gate-name on the command line)"
        )
    return fitting[0]
