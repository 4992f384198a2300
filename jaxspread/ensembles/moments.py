"""An ensemble known only by its moments."""

from typing import Any

import equinox as eqx
from jax import Array

from ..checks import Problem, integer, parameter
from .invariant import Moments, UnitaryInvariant, moment_problems


class FromMoments(UnitaryInvariant):
    """The unitary-invariant ensemble with the given `Moments`; ``r112`` may be complex.

    Moments that give a negative probability are refused. There are no unitaries to sample.

    >>> bool(np.allclose(js.FromMoments(1, 2, 2, 0).transition(), js.Haar().transition()))
    True
    """

    r11: Array
    r22: Array
    r1111: Array
    r112: Array
    q: int = eqx.field(static=True)

    def __init__(self, r11: Any, r22: Any, r1111: Any, r112: Any, q: int = 2) -> None:
        self.r11 = parameter("r11", r11)
        self.r22 = parameter("r22", r22)
        self.r1111 = parameter("r1111", r1111)
        self.r112 = parameter("r112", r112, complex_ok=True)
        self.q = integer("q", q, 2)

    def moments(self) -> Moments:
        return Moments(self.r11, self.r22, self.r1111, self.r112 + 0j)

    def problems(self) -> list[Problem]:
        return moment_problems(self.moments(), self.q)
