"""v_B and D where they have closed forms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..checks import choice, enforce, integer
from ..ensembles.brownian import Brownian
from ..ensembles.poisson import Poisson
from .process import IX, XI, binary_ensemble, rates_of


class Drift(NamedTuple):
    """v_B and D."""

    velocity: Array | float
    diffusion: Array | float


def order_zero(gates: Any, *, q: int | None = None) -> Drift:
    """The hierarchy at order 0, where the end is a walk that remembers only its last step.

    With N = q^2, T the probability that XI stays XI, and S = N - 1 + (N + 1) T,
    ``v_B = (N - 1)(1 - T) / S`` and ``D = 4 N (N + 1)(N - 1 + T) T (1 - T) / S^3``.

    >>> [round(float(x), 10) for x in js.order_zero(js.Poisson(0.6))]
    [0.4170377196, 0.5741772129]
    """
    gates = binary_ensemble(gates, q)
    rates, n = rates_of(gates.binary_transition(), "right"), float(gates.q**2)
    lopsided = abs(rates[IX, IX] - rates[XI, XI]) > 1e-6
    rates = enforce(rates, [(lopsided, "this closed form needs a symmetric gate; use order=0")])
    leave = -rates[XI, XI]
    stay = 1 - leave
    norm = n - 1 + (n + 1) * stay
    return Drift((n - 1) * leave / norm, 4 * n * (n + 1) * (n - 1 + stay) * stay * leave / norm**3)


def large_q_limit(gates: Poisson | Brownian) -> Drift:
    """The limit q -> infinity at fixed alpha or lam; the q of ``gates`` plays no part.

    With ``p = |alpha|^4`` or ``exp(-2 lam)``: ``v_B = (1 - p) / (1 + p)`` and
    ``D = 4 p (1 - p) / (1 + p)^3``.

    >>> float(js.large_q_limit(js.Poisson(0.0)).velocity)
    1.0
    """
    if isinstance(gates, Poisson):
        alpha = gates.checked().alpha
        leave = ((1 - alpha.real) * (1 + alpha.real) - alpha.imag**2) * (
            1 + (alpha * alpha.conj()).real
        )
    elif isinstance(gates, Brownian):
        leave = -jnp.expm1(-2 * gates.checked().lam)
    else:
        raise ValueError(
            f"the large-q limit needs Poisson or Brownian gates, got {type(gates).__name__}"
        )
    return Drift(leave / (2 - leave), 4 * (1 - leave) * leave / (2 - leave) ** 3)


def continuous_limit(family: str, q: int = 2) -> Drift:
    """v_B / lam and D / lam at order 0 as lam -> 0, for "poisson" or "brownian" gates.

    For Poisson gates ``|alpha|^2 = exp(-lam)``. If XI leaves its state at the rate r per unit of
    lam, the end is a continuous-time walk with ``v' = r (N - 1) / 2N`` and ``D' = r (N + 1) / 2N``.

    >>> js.continuous_limit("brownian")
    Drift(velocity=0.5625, diffusion=0.9375)
    """
    n = integer("q", q, 2) ** 2
    if choice("family", family, ("poisson", "brownian")) == "brownian":
        rate = 2 * (n - 1) / n
    else:
        rate = 2 * (n - 1) * (n + 2) / ((n + 1) * (n + 3))
    return Drift(rate * (n - 1) / (2 * n), rate * (n + 1) / (2 * n))
