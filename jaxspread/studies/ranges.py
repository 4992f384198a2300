"""Maps between bounded parameters and the free variables that an optimiser moves.

The maps are smooth and reach each bound at a finite point, so an optimum on a bound is an
ordinary stationary point.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_DEFAULTS = {"alpha": (-1.0, 1.0), "lam": (0.0, math.inf), "rate": (0.0, 1.0)}
_NUDGE = 1e-4  # A start exactly on a bound would have no gradient.


class Range(NamedTuple):
    """The values that one parameter may take. A ``simplex`` also sums to one."""

    low: float = -math.inf
    high: float = math.inf
    simplex: bool = False

    @staticmethod
    def of(name: str, bounds: Any) -> "Range":
        """The range in ``bounds``, or else the usual one for a parameter of this name."""
        if name not in bounds and name == "weights":
            return Range(0.0, 1.0, simplex=True)
        try:
            low, high = bounds.get(name, _DEFAULTS.get(name, (None, None)))
            found = Range(
                -math.inf if low is None else float(low), math.inf if high is None else float(high)
            )
        except (TypeError, ValueError):
            found = None
        if found is None or not found.low < found.high:
            raise ValueError(f"the bounds of {name} must be (low, high), got {bounds[name]!r}")
        return found

    def value(self, free: Array) -> Array:
        """The parameter for a free variable."""
        if self.simplex:
            return free**2 / (free**2).sum()
        if math.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * jnp.sin(free) ** 2
        if math.isfinite(self.low):
            return self.low + free**2
        return self.high - free**2 if math.isfinite(self.high) else free

    def free(self, name: str, value: np.ndarray) -> np.ndarray:
        """The free variable for a starting value."""
        if (
            value.dtype.kind not in "iuf"
            or not (np.isfinite(value) & (self.low <= value) & (value <= self.high)).all()
        ):
            raise ValueError(
                f"the start of {name} must be real, from {self.low} to {self.high}; got {value}"
            )
        if self.simplex:
            return np.sqrt(np.maximum(value, _NUDGE))
        if math.isfinite(self.high - self.low):
            return np.arcsin(
                np.sqrt(np.clip((value - self.low) / (self.high - self.low), _NUDGE, 1 - _NUDGE))
            )
        distance = np.minimum(value - self.low, self.high - value)
        return (
            np.sqrt(np.maximum(distance, _NUDGE))
            if np.isfinite(distance).all()
            else value.astype(float)
        )
