"""How far the hierarchy is from its limit at a finite order."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Values, constant_in, namespace
from ..checks import known, warn
from ..paulis.levels import Levels
from .hierarchy import excess_by_row, order_of

_SLOWEST = 0.9  # The largest ratio of two successive changes that the sum below assumes.
_FAR_EXCESS = 0.02


def orders_below(order: int) -> list[int]:
    """The orders that `series_error` needs for the error of ``order``."""
    if order < 2:
        raise ValueError("an error estimate compares two orders, so order must be at least 2")
    return [n for n in (order - 4, order - 2, order) if n >= 0]


def series_error(values: Sequence[Values]) -> Values:
    """The error of the last of some results, at successive even orders.

    It is twice the rest of a geometric series through the last three, and at least the last change.
    A change that is far smaller than the one before may be an accident, and is not believed.
    """
    xp, values = namespace(values), constant_in(list(values[-3:]))
    with np.errstate(invalid="ignore"):
        changes = [
            xp.where(a == b, 0, abs(a - b)) for a, b in zip(values[1:], values, strict=False)
        ]
    last, before = changes[-1], changes[0] if len(changes) > 1 else 2 * changes[0]
    ratio = xp.minimum(
        xp.nan_to_num(last) / xp.where(before > 0, xp.nan_to_num(before), 1), _SLOWEST
    )
    rounding = 16 * np.finfo(last.dtype).eps * xp.where(xp.isinf(values[-1]), 0, abs(values[-1]))
    return xp.maximum(last * xp.maximum(1, 2 * ratio / (1 - ratio)), before / 50) + rounding


def is_slow(density: Values, levels: Levels, velocity: Values) -> Values:
    """Whether the wall reaches well beyond the sites that a stationary density follows.

    That matters less for a front near the light cone, which seldom falls back into its wall.
    """
    if order_of(density, levels) < 4:
        return np.False_
    excess = abs(excess_by_row(density, levels).sum(0))
    return (excess[-1] * (1 - velocity) > _FAR_EXCESS) & (excess[-1] > excess[-3] / 2)


def warn_if_slow(slow: Values, order: int, where: str = "") -> None:
    """Under ``jit`` and ``vmap`` nothing is known yet, and nothing is said."""
    if known(slow):
        warn(
            f"the hierarchy converges slowly{where}: the wall behind the end is deeper than order "
            f"{order}, so the result may be far off, even beyond its error; raise the order, or "
            "use sample_strings"
        )
