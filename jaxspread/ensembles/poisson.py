"""The Poisson-kernel ensemble."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..checks import Problem, integer, parameter, shown, slack
from .invariant import Coefficients, Moments, UnitaryInvariant, haar_unitaries


class Poisson(UnitaryInvariant):
    """Gates ``(alpha - V)(1 - conj(alpha) V)^-1`` with Haar-random V; their mean is alpha.

    ``alpha`` may be complex. 0 is the Haar ensemble and ``|alpha| = 1`` the trivial circuit.

    >>> round(float(js.Poisson(0.6).moments().r11), 4)
    6.7432
    """

    alpha: Array
    q: int = eqx.field(static=True)

    def __init__(self, alpha: Any, q: int = 2) -> None:
        self.alpha = parameter("alpha", alpha, complex_ok=True)
        self.q = integer("q", q, 2)

    def problems(self) -> list[Problem]:
        valid = abs(self.alpha) <= 1 + slack(self.alpha)
        return [(~valid, f"alpha must be a number with |alpha| <= 1{shown(self.alpha)}")]

    def _square(self) -> Array:
        return self.alpha.real**2 + self.alpha.imag**2  # abs() has no derivative at 0.

    def moments(self) -> Moments:
        x, n, m = self._square(), float(self.q**2), float(self.q**4)
        high = x ** (self.q**2 - 1)
        return Moments(
            1 + m * x - high * x,
            2 + m * x**2 - m * high * (1 - x) ** 2 - 2 * high * x,
            2 + 4 * m * x + (m * x) ** 2 - m * high * (1 + x) ** 2 - 2 * high * x,
            m * n * x**2 + m * high * (1 - x**2) + 0j,
        )

    def _exponents(self) -> tuple[int, ...]:
        return 2, self.q**2 - 1, self.q**2, self.q**2 + 1

    def _combine(self, square: Array, below: Array, at: Array, above: Array) -> Coefficients:
        """A1..A3 are linear in four powers of |alpha|^2."""
        n, m = float(self.q**2), float(self.q**4)
        below, above = below * (n - 1) / (n - 3), above * (n + 1) / (n + 3)
        at, square = at * 2 * (m - 1) / (m - 4), square / (m - 9)
        return Coefficients(
            8 * square + 2 * (above - below) / n + 0j,
            6 * (m + 1) / (m - 4) * square - below + at - above,
            (m**3 - 10 * m**2 + 15 * m + 6) / (m - 4) * square - below - at - above,
        )

    def coefficients(self) -> Coefficients:
        return self._combine(*(self._square() ** k for k in self._exponents()))

    def departure(self) -> Coefficients:
        x, real = self._square(), self.alpha.real
        near = x > 0.5
        gap = (1 - real) * (1 + real) - self.alpha.imag**2
        # A unit complex number may lie outside the circle by a rounding error.
        gap = gap - jax.lax.stop_gradient(jnp.minimum(gap, 0))
        logarithm = jnp.log1p(-jnp.where(near, gap, 0))
        powers = (jnp.where(near, jnp.expm1(k * logarithm), x**k - 1) for k in self._exponents())
        return self._combine(*powers)

    def _sample(self, key: Array, n: int) -> Array:
        identity = jnp.eye(self.q**2)[None]
        haar = haar_unitaries(key, n, self.q**2)
        return jnp.linalg.solve(identity - self.alpha.conj() * haar, self.alpha * identity - haar)
