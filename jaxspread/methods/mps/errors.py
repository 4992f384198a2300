"""The error of a truncated record.

It has four signs: the same run at a smaller bond, the weight that truncation discarded, the drift
of a total that should be conserved, and how far the two runs differ on a total that is not.
"""

from typing import Any

import numpy as np

from ...arrays import constant_in, namespace
from ...checks import known, on_host, warn
from ...observables.base import Normalized, innermost
from ...observables.operators import LogTotalWeight, TotalWeight
from ...observables.records import Records
from ...observables.states import XEB, MeanSquare
from ...observables.store import Store
from ..problem import Problem

LARGE = 1e-3
"""An error above this share of a record's scale is worth a warning."""


_TOTAL, _ONE = "\0total", "\0one"
CHECKS = {_TOTAL: LogTotalWeight(), _ONE: Normalized(TotalWeight())}
"""What every run records for its errors."""

DISCARDED = "\0discarded"
"""The record of the weight that the last layer discarded. Checkpoints of format 2 may lack it."""

# The relative error for each unit of discarded norm, as the audit found it. Sums that rest on
# small strings are a smaller part of the norm, and take four times as much.
_PER_DISCARDED = 0.02
_NEAR_ZERO = 1e-10  # The least scale of a moment that may vanish, so that rounding does not warn.


def coarse_bond(bond: int) -> int:
    """The bond of the second run. It costs about half as much as the first."""
    return max(1, 3 * bond // 4)


def largest(record: Any) -> Any:
    """The largest entry at each time."""
    return abs(record).reshape(len(record), -1).max(1, initial=0)


def estimate(fine: Any, coarse: Any, drift: Any, floor: Any = 0.0) -> Any:
    """An error for each entry of a record. Other signs give a relative ``drift`` and an absolute
    ``floor`` at each time.

    Two runs can agree by chance at one site and time, so all entries share the largest difference,
    and that is remembered for as long as the record itself does not shrink.
    """
    xp = namespace(fine, coarse, drift, floor)
    dtype = xp.real(fine + 0.0).dtype
    fine, coarse, limits = fine + dtype.type(0), coarse + dtype.type(0), np.finfo(dtype)
    beyond = ~(xp.isfinite(fine) & xp.isfinite(coarse))
    fine, coarse = xp.where(beyond, 0, fine), xp.where(beyond, 0, coarse)
    scale = largest(fine) + limits.tiny
    error = largest(fine - coarse) + (drift + 64 * limits.eps) * scale + floor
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


def of_records(problem: Problem, both: Records, bond: int) -> Records:
    """The errors of the finer chain's records, with a warning if those are large.

    The second axis of each record in ``both`` runs over the two chains.
    """
    xp, fixed, start = namespace(both), constant_in(both), problem.start
    logarithms, other = fixed[_TOTAL].T
    with np.errstate(invalid="ignore"):
        apart = xp.where(logarithms == other, 0, abs(xp.nan_to_num(logarithms - other, nan=1.0)))
    apart = xp.maximum.accumulate(xp.minimum(apart, 1))
    drift, least = 0.0, 0.0
    if not problem.small_strings_lead:  # Only then is the total a check, and a scale.
        expected = constant_in(on_host(start.log_total())) if isinstance(start, Store) else 0.0
        # Without noise the total is known at every time, and else at the first.
        known_until = None if not problem.circuit.is_noisy else 1
        drift = xp.nan_to_num(abs(xp.expm1(logarithms[:known_until] - expected)), nan=1.0)
        least = xp.exp(xp.nan_to_num(logarithms, nan=-np.inf))
    if known(xp.isnan(fixed[_ONE]).any()):
        raise FloatingPointError(
            f"the chain overflowed in {problem.dtype}; use float64 or another bond"
        )
    drift = drift + _PER_DISCARDED * (1 + 3 * problem.small_strings_lead) * xp.sqrt(
        fixed.get(DISCARDED, 0.0)
    )
    found, poor = {}, []
    for name, observable in problem.observables.items():
        fine, logarithmic = fixed[name][:, 0], getattr(innermost(observable), "log", False) is True
        if logarithmic and known(xp.isnan(fine).any()):
            raise FloatingPointError(
                f"at bond {bond} the value behind {name!r} is smaller than its error, and came out "
                "negative; raise the bond, or use an exact method"
            )
        # A ratio is no better than its total, and the XEB no better than the 1 that it leaves out.
        ratio = (
            isinstance(observable, Normalized) or getattr(observable, "normalize", False) is True
        )
        ratio = ratio and not problem.small_strings_lead
        beside_one = isinstance(innermost(observable), XEB) * np.finfo(problem.dtype).eps
        found[name] = estimate(fine, fixed[name][:, 1], drift, apart if ratio else beside_one)
        scale = _NEAR_ZERO if isinstance(innermost(observable), XEB | MeanSquare) else least
        if known(is_large(fine, found[name], 1.0 if logarithmic or ratio else scale)):
            poor.append(name)
    if poor:
        sizes = ", of ".join(f"{name!r} may reach {float(found[name].max()):.1g}" for name in poor)
        warn(
            f"at bond {bond} the error of {sizes}; raise "
            "the bond, or use an exact method or sample_strings. Gates near SWAP, a conserved "
            "charge, wrapped rings and grids need large bonds"
        )
    return found
