"""Uniformly random gates."""

import equinox as eqx
from jax import Array

from .base import constant
from .binary import Forgetful
from .invariant import Moments, UnitaryInvariant, haar_unitaries


class Haar(Forgetful, UnitaryInvariant):
    """Haar-random gates: any pair of labels but II becomes any other with equal probability.

    >>> print(js.Haar(q=2).binary_transition()[1])
    [0.  0.2 0.2 0.6]
    """

    q: int = eqx.field(static=True, default=2)

    def moments(self) -> Moments:
        return Moments(constant(1), constant(2), constant(2), constant(0) + 0j)

    def binary_transition(self) -> Array:
        return UnitaryInvariant.binary_transition(self)

    def _sample(self, key: Array, n: int) -> Array:
        return haar_unitaries(key, n, self.q**2)
