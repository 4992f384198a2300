"""Gates with given eigenvalues and random eigenvectors."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..checks import Problem, not_finite, parameter
from .invariant import Coefficients, Moments, UnitaryInvariant, conjugate_randomly, linear_part


def local_dimension(size: int, what: str, q: int | None = None) -> int:
    """The q for which a gate has ``size`` = q^2 rows."""
    root = math.isqrt(size)
    if root < 2 or root * root != size:
        raise ValueError(f"a two-site gate has q^2 {what} (4, 9, 16, ...), got {size}")
    if q is not None and q != root:
        raise ValueError(f"{size} {what} mean q = {root}, but q = {q} was given; leave q out")
    return root


def trace_moments(first: Any, second: Any) -> Moments:
    """The moments of one gate from ``tr U`` and ``tr U^2``."""
    r11 = first.real**2 + first.imag**2
    return Moments(r11, second.real**2 + second.imag**2, r11**2, first**2 * second.conj())


class FixedSpectrum(UnitaryInvariant):
    """Gates ``V diag(exp(i phases)) V†`` with Haar-random V. There are q^2 phases.

    >>> round(float(js.butterfly_velocity(js.FixedSpectrum([0, 0, 0, np.pi]))), 2)
    0.69
    """

    phases: Array
    q: int = eqx.field(static=True)

    def __init__(self, phases: Any, q: int | None = None) -> None:
        self.phases = parameter("phases", phases, 1)
        self.q = local_dimension(len(self.phases), "phases", q)

    def problems(self) -> list[Problem]:
        return [(not_finite(self.phases), "phases must be finite, not NaN or infinite")]

    def moments(self) -> Moments:
        return trace_moments(jnp.exp(1j * self.phases).sum(), jnp.exp(2j * self.phases).sum())

    def departure(self) -> Coefficients:
        n = float(self.q**2)
        angles = self.phases - self.phases[0]  # A global phase changes nothing.
        fall = 2 * jnp.sin(angles / 2) ** 2
        # tr U = n - u and tr U^2 = n - w.
        u = fall.sum() - 1j * jnp.sin(angles).sum()
        w = 2 * (jnp.sin(angles) ** 2).sum() - 1j * jnp.sin(2 * angles).sum()
        r11, r22 = (z.real**2 + z.imag**2 - 2 * n * z.real for z in (u, w))
        # This is conj(w) + 2 u, with the first order of its imaginary part cancelled by hand.
        linear = w.real + 2 * u.real - 2j * (jnp.sin(angles) * fall).sum()
        r112 = -n * n * linear + n * u * (u + 2 * w.conj()) - u * u * w.conj()
        return linear_part(Moments(r11, r22, r11 * (2 * n * n + r11), r112), self.q)

    def _sample(self, key: Array, n: int) -> Array:
        diagonal = jnp.diag(jnp.exp(1j * self.phases))
        return conjugate_randomly(key, jax.lax.broadcast(diagonal, (n,)))
