"""Brownian motion on the unitary group."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..checks import Problem, integer, is_traced, not_finite, parameter, shown
from .invariant import Coefficients, Moments, UnitaryInvariant, linear_part

_STEP = 1 / 32  # The sampler's largest step in lam.
_MIXED = 64.0  # Beyond this lam, the moments are Haar's to double precision.


class Brownian(UnitaryInvariant):
    """Gates that a white-noise Hamiltonian of strength ``lam`` generates in unit time.

    The noise has ``<H_ij(t) H_kl(s)> = lam / q^2 [i = l] [j = k] delta(t - s)``. ``lam = 0`` is
    the trivial circuit, and a large ``lam`` the Haar ensemble.

    >>> round(float(js.Brownian(1.0).moments().r112.real), 4)
    2.4325
    """

    lam: Array
    q: int = eqx.field(static=True)

    def __init__(self, lam: Any, q: int = 2) -> None:
        self.lam = parameter("lam", lam)
        self.q = integer("q", q, 2)

    def problems(self) -> list[Problem]:
        wrong = not_finite(self.lam) | (self.lam < 0)
        return [(wrong, f"lam (lambda) must be finite and not negative{shown(self.lam)}")]

    def _relative(self, decay: Any) -> Moments:
        """The moments minus Haar's (``decay`` is exp) or minus the identity's (expm1)."""
        n, m, lam = float(self.q**2), float(self.q**4), self.lam
        # exp(-2 lam) times sinh(2 lam / n) and sinh(lam / n)^2, in forms that cannot overflow.
        slow = jnp.exp(-2 * lam * (1 - 1 / n))
        odd = -slow * jnp.expm1(-4 * lam / n) / 2
        even = slow * jnp.expm1(-2 * lam / n) ** 2 / 4
        once, twice = decay(-lam), decay(-2 * lam)
        r22 = (m - 2) * twice + m * (m - 3) * even - m * n * odd
        return Moments(
            (m - 1) * once,
            r22,
            r22 + 4 * (m - 1) * once + (m - 1) * (m - 4) * twice,
            m * n * (twice + 2 * even) - m * (m - 3) / 2 * odd + 0j,
        )

    def moments(self) -> Moments:
        r11, r22, r1111, r112 = self._relative(jnp.exp)
        return Moments(r11 + 1, r22 + 2, r1111 + 2, r112)

    def coefficients(self) -> Coefficients:
        return linear_part(self._relative(jnp.exp), self.q)

    def departure(self) -> Coefficients:
        return linear_part(self._relative(jnp.expm1), self.q)

    def _sample(self, key: Array, n: int) -> Array:
        """A product of short steps, each exactly unitary, so the moments have a small bias."""
        size = self.q**2
        lam = jnp.minimum(self.lam, _MIXED)
        if is_traced(lam):
            steps = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(lam) / _STEP), 8).astype(int)
        else:
            steps = max(math.ceil(float(lam) / _STEP), 8)
        return _walk(key, lam / steps, steps, n, size)


@eqx.filter_jit
def _walk(key: Array, step: Array, steps: Any, n: int, size: int) -> Array:
    identity = jnp.broadcast_to(jnp.eye(size, dtype=jnp.result_type(float, 1j)), (n, size, size))
    # The factor 1 - step / 12 cancels the leading bias in the mean of U.
    scale = jnp.sqrt(step * (1 - step / 12) / (2 * size))

    def advance(k: Array, product: Array) -> Array:
        noise = jax.random.normal(jax.random.fold_in(key, k), identity.shape, identity.dtype)
        energies, basis = jnp.linalg.eigh(noise + noise.conj().mT)
        turned = basis * jnp.exp(-1j * scale * energies)[:, None, :]
        return jnp.einsum("nij,nkj,nkl->nil", turned, basis.conj(), product, precision="highest")

    return jax.lax.fori_loop(0, steps, advance, identity)
