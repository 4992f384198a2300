"""The error of a truncated record, from the same run at a smaller bond."""

from typing import Any

import numpy as np

from ...arrays import namespace

LARGE = 1e-3
"""An error above this share of a record's scale is worth a warning."""


def coarse_bond(bond: int) -> int:
    """The bond of the second run. It costs about half as much as the first."""
    return max(1, 3 * bond // 4)


def largest(record: Any) -> Any:
    """The largest entry at each time."""
    return abs(record).reshape(len(record), -1).max(1, initial=0)


def estimate(fine: Any, coarse: Any, drift: Any) -> Any:
    """An error for each entry of a record. ``drift`` is the known relative error at each time.

    Two runs can agree by chance at one site and time, so all entries share the largest difference,
    and that is remembered for as long as the record itself does not shrink.
    """
    xp = namespace(fine, coarse, drift)
    dtype = xp.real(fine + 0.0).dtype
    fine, coarse, limits = fine + dtype.type(0), coarse + dtype.type(0), np.finfo(dtype)
    beyond = ~(xp.isfinite(fine) & xp.isfinite(coarse))
    fine, coarse = xp.where(beyond, 0, fine), xp.where(beyond, 0, coarse)
    scale = largest(fine) + limits.tiny
    error = largest(fine - coarse) + (drift + 64 * limits.eps) * scale
    error *= 1 + 100 * xp.minimum(error, scale / 100) / scale  # Two bad runs can be bad alike.
    shrinking = xp.minimum(xp.diff(xp.log(scale), prepend=xp.log(scale[:1])), 0).cumsum()
    remembered = xp.exp(shrinking + xp.maximum.accumulate(xp.log(error + limits.tiny) - shrinking))
    shape = (len(fine), *[1] * (fine.ndim - 1))
    return xp.where(beyond, np.inf, remembered.reshape(shape)).astype(dtype)


def is_large(record: Any, error: Any, least: Any) -> Any:
    """Whether an error matters beside its record, whose scale is at least ``least``."""
    xp = namespace(record, error, least)
    record, error = (xp.where(xp.isinf(record), 0, x) for x in (record, error))
    bound = LARGE * xp.maximum(largest(record), least) + np.finfo(error.dtype).tiny ** 0.5
    return ~(largest(error) <= bound).all()
