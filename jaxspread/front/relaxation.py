"""How fast weights approach the form that their gates give them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import namespace
from ..checks import on_host
from ..devices import prefers_host
from ..ensembles.base import Ensemble, as_ensemble, require_noiseless
from ..ensembles.binary import Forgetful
from ..ensembles.mixture import is_unitary_invariant


class SingularValues(NamedTuple):
    """Singular values of a transition, and how often each occurs."""

    values: Array
    degeneracies: tuple[int, ...]


def _modulus(real: Array, imaginary: Array | float = 0.0) -> Array:
    square = real**2 + imaginary**2
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def _modes(coefficients: Any, q: int) -> tuple[Array, Array]:
    """The real and imaginary parts of the eigenvalues of W: lambda_+, lambda_- and lambda_i."""
    a1, a2, a3 = (a / float(q**4 - 1) for a in coefficients)
    n, keep = float(q * q), 2 if q == 2 else 3
    real = jnp.stack([a2 + a3 + n * a1.real, a2 + a3 - n * a1.real, a3 - a2])
    return real[:keep], (n * a1.imag * jnp.array([0.0, 0.0, 1.0]))[:keep]


def singular_values(gates: Any) -> SingularValues:
    """``1, |lambda_+|, |lambda_-|`` and, for q > 2, lambda_i, of unitary-invariant gates.

    >>> js.singular_values(js.Poisson(0.6, q=3)).degeneracies
    (2, 15, 24, 40)
    """
    if not is_unitary_invariant(as_ensemble(gates)):
        raise ValueError(
            f"these closed forms need a unitary-invariant ensemble, not {type(gates).__name__}; "
            "take np.linalg.svd of gates.transition()"
        )
    q = gates.q
    values = _modulus(*_modes(gates.checked().coefficients(), q))
    # Functions of a pair of labels are even or odd under inversion. The symplectic Fourier
    # transform has trace q^2 on the even ones, and two of those have singular value 1.
    even = (q**4 + (16 if q % 2 == 0 else 1)) // 2
    counts = (2, (even - q * q) // 2 - 1, (even + q * q) // 2 - 1, q**4 - even)
    return SingularValues(jnp.concatenate([jnp.ones(1), values]), counts[: len(values) + 1])


@eqx.filter_jit
def log_contraction(gates: Any) -> Array:
    """ln lambda_W, where each layer on a ring shrinks the distance from the form by lambda_W."""
    require_noiseless(gates, "relaxation to a form")
    if isinstance(gates, Forgetful):
        return jnp.array(-jnp.inf)
    if not is_unitary_invariant(gates):
        return _by_matrix(gates)
    real, imaginary = _modes(gates.coefficients(), gates.q)
    square = (real**2 + imaginary**2).max()
    change, _ = _modes(gates.departure(), gates.q)
    below_one = (change * (2 + change) + imaginary**2).max()
    near, zero = square > 0.5, square == 0
    far = jnp.log(jnp.where(zero, 1, square))
    return jnp.where(
        zero, -jnp.inf, jnp.where(near, jnp.log1p(jnp.where(near, below_one, 0)), far) / 2
    )


def has_form(gates: Ensemble) -> bool:
    """Whether the gates settle a site to fewer levels than it has labels."""
    return gates.form.count < gates.q**2


def _by_matrix(gates: Ensemble) -> Array:
    if not has_form(gates):
        raise ValueError(
            f"weights do not relax to the binary form under {type(gates).__name__}, nor to any "
            "other, so there is no tau_b; js.validate shows the distance from the binary form"
        )
    site = gates.form.members() @ gates.form.averages()
    outside = jnp.asarray(np.eye(gates.q**4) - np.kron(site, site))
    rest = jnp.einsum("ab,bc,cd->ad", outside, gates.transition(), outside, precision="highest")
    largest = jnp.linalg.svd(rest, compute_uv=False)[0]
    zero = largest < 100 * jnp.finfo(largest.dtype).eps
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, largest)))


@prefers_host
def relaxation_time(gates: Any) -> Array:
    """tau_b = -1 / ln lambda_W, in layers: an upper bound on the time to reach the gates' form.

    That form is binary, or for real and symplectic gates has the levels I, {X, Z} and Y. The
    time is 0 where one layer is enough, and infinite for the trivial circuit.

    >>> round(float(np.exp(-1 / js.relaxation_time(js.Poisson(0.6)))), 5)
    0.19596
    """
    logarithm = on_host(log_contraction(as_ensemble(gates).checked()))
    xp, never, instant = namespace(logarithm), logarithm >= 0, logarithm == -np.inf
    time = -1 / xp.where(never | instant, -1, logarithm)
    return jax.device_put(xp.where(never, np.inf, xp.where(instant, 0, time)))


class Decay(NamedTuple):
    """A fitted decay: the ``factor`` per layer, its ``time``, and the ``layers`` that were used."""

    factor: float
    time: float
    layers: int


def rounding_floor(dtype: Any) -> float:
    """Distances from the binary form below this are rounding error."""
    return 100 * float(np.finfo(dtype).eps)


def measured_decay(distances: Any) -> Decay:
    """Fit an exponential to a run's distance from a form, as far as it is above rounding.

    The first layers are left out if enough remain. If the first layer already reaches the
    floor, the factor and the time are 0.

    >>> run = js.evolve(js.brickwork(js.Poisson(0.6), 12), "X6", 12, observe=js.BinaryDistance())
    >>> round(js.measured_decay(run["binary_distance"]).factor, 4)
    0.1654
    """
    values = np.asarray(distances)
    if (
        values.ndim != 1
        or len(values) < 2
        or values.dtype.kind != "f"
        or not np.isfinite(values).all()
    ):
        raise ValueError("distances must be finite floats, one per time, for at least two times")
    above = values > rounding_floor(values.dtype)
    count = len(values) if above.all() else int(above.argmin())
    if count < 2:
        return Decay(0.0, 0.0, 0)
    times = np.arange(count)[count // 3 if count > 4 else 0 :]
    slope = float(np.polyfit(times, np.log(values[times].astype(float)), 1)[0])
    return Decay(
        float(np.exp(slope)), -1 / slope if slope < -1e-12 else float("inf"), len(times) - 1
    )
