"""An ensemble known only by its moments."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..checks import Problem, integer, not_finite, parameter, slack
from .invariant import Moments, UnitaryInvariant, from_moments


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
        a1, a2, a3 = from_moments(self.moments(), self.q)
        pairs = self.q**4 - 1.0
        # W has few distinct entries: one for each commutation phase, and those of p = a or -a.
        base = 1 - (a1.real + a2 + a3) / pairs
        phases = np.exp(2j * np.pi * np.arange(self.q) / self.q)
        entries = [(base - (a1 * phases).real).min()]
        entries += [base - a1.real + a2 + a3] if self.q % 2 == 0 else []
        entries += [base - a1.real + a2, base - a1.real + a3] if self.q > 2 else []
        negative = sum(entry / pairs < -4 * slack(self.r11) for entry in entries) > 0
        return [
            (not_finite(sum(self.moments())), "the moments must be finite, not NaN or infinite"),
            (
                negative,
                f"these moments give negative probabilities for q = {self.q}, so no gates have "
                "them; the order is r11, r22, r1111, r112, and Haar's are 1, 2, 2, 0",
            ),
        ]
