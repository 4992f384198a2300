"""The unitary-invariant ensemble of a user's own gates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .base import Ensemble
from .invariant import Moments, UnitaryInvariant, conjugate_randomly
from .moments import FromMoments
from .spectrum import trace_moments
from .twirls import Stack
from .unitaries import draw, polished


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: Array
    error: Array


class FromSamples(Stack, UnitaryInvariant):
    """Gates ``V U V†``, with U drawn from a stack of samples and V Haar-random.

    >>> gates = js.FromSamples(js.Poisson(0.6).sample(jax.random.key(0), 4000))
    >>> velocity, error = gates.estimate(js.butterfly_velocity)
    >>> bool(abs(velocity - 0.417) < 4 * error < 0.02)
    True
    """

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        super().__init__(unitaries, weights)

    def _each(self) -> Moments:
        gates = polished(self.unitaries)
        return trace_moments(jnp.trace(gates, axis1=1, axis2=2), (gates * gates.mT).sum((1, 2)))

    def moments(self) -> Moments:
        return Moments(*((self.weights * r).sum() / self.weights.sum() for r in self._each()))

    def estimate(self, quantity: Callable[[Ensemble], Array]) -> Estimate:
        """A scalar ``quantity(gates)`` with its sampling error, to first order in the moments."""
        count = len(self.weights)
        if count < 2:
            raise ValueError("a sampling error needs at least 2 unitaries, got 1")
        mean, weights = self.moments(), self.weights / self.weights.sum()
        value, slopes = jax.value_and_grad(lambda m: quantity(FromMoments(*m, q=self.q)))(mean)
        terms = zip(slopes, self._each(), mean, strict=True)
        influence = sum((slope * (each - centre)).real for slope, each, centre in terms)
        return Estimate(value, jnp.sqrt(((weights * influence) ** 2).sum() * count / (count - 1)))

    def _sample(self, key: Array, n: int) -> Array:
        chooser, rotator = jax.random.split(key)
        return conjugate_randomly(rotator, draw(chooser, self.unitaries, self.weights, n))
