"""Ensembles that do not change under ``U -> V U V†``. Four moments fix their transition."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import Problem, not_finite, on_host, slack
from ..paulis.labels import commutation_phases, inverses
from ..paulis.levels import Levels
from ..paulis.symmetry import under_cliffords
from .base import Ensemble, constant, require_matrix
from .copies import from_moment, require_two_copies
from .pairings import invariant_moment


class Moments(NamedTuple):
    """Averages of ``|tr U|^2``, ``|tr U^2|^2``, ``|tr U|^4`` and ``(tr U)^2 tr U†^2``."""

    r11: Any
    r22: Any
    r1111: Any
    r112: Any


class Coefficients(NamedTuple):
    """The paper's A1 (complex), A2 and A3. All vanish for Haar gates."""

    a1: Any
    a2: Any
    a3: Any


def trivial_moments(q: int) -> Moments:
    """The moments of the identity gate."""
    n = float(q * q)
    return Moments(n**2, n**2, n**4, n**3)


def linear_part(change: Moments, q: int) -> Coefficients:
    """The change in A1..A3 for a change in the moments; the relation is affine."""
    n, m = float(q**2), float(q**4)
    mixed = (change.r22 + change.r1111 - 4 * change.r11) / (m * (m - 9))
    real, imaginary = 2 * change.r112.real / (n * (m - 9)), change.r112.imag / (n * (m - 4))
    return Coefficients(
        2 * mixed - (m - 3) / m * real - 2j * imaginary,
        ((m + 6) * mixed + change.r22) / (m - 4) - real,
        ((m * m - 8 * m + 6) * mixed - change.r22) / (m - 4) - real,
    )


def from_moments(moments: Moments, q: int) -> Coefficients:
    """A1..A3, as the distance from the Haar moments (1, 2, 2, 0)."""
    r11, r22, r1111, r112 = moments
    return linear_part(Moments(r11 - 1, r22 - 2, r1111 - 2, r112), q)


def moment_problems(moments: Moments, q: int, tolerance: float = 0.0) -> list[Problem]:
    """Whether any gates could have these moments."""
    a1, a2, a3 = from_moments(moments, q)
    pairs = q**4 - 1.0
    # W has few distinct entries: one for each commutation phase, and those of p = a or -a.
    base = 1 - (a1.real + a2 + a3) / pairs
    phases = np.exp(2j * np.pi * np.arange(q) / q)
    entries = [(base - (a1 * phases).real).min()]
    entries += [base - a1.real + a2 + a3] if q % 2 == 0 else []
    entries += [base - a1.real + a2, base - a1.real + a3] if q > 2 else []
    negative = sum(entry / pairs < -max(4 * slack(moments.r11), tolerance) for entry in entries) > 0
    return [
        (not_finite(sum(moments)), "the moments must be finite, not NaN or infinite"),
        (
            negative,
            f"these moments give negative probabilities for q = {q}, so no gates have "
            "them; the order is r11, r22, r1111, r112, and Haar's are 1, 2, 2, 0",
        ),
    ]


class UnitaryInvariant(Ensemble):
    """An ensemble that is invariant under conjugation. A subclass needs ``q`` and `moments`.

    Between pairs a and p other than II, with M = q^4 - 1 and the commutation phase c(a, p),

        M W[a, p] = 1 - (Re A1 + A2 + A3) / M - Re(conj(A1) c) + A2 [p = -a] + A3 [p = a].
    """

    @abc.abstractmethod
    def moments(self) -> Moments:
        """The four moments that fix the transition."""

    def _transition_problems(self) -> list[Problem]:
        r11, r22, r1111, r112 = (on_host(jnp.asarray(r)) + 0.0 for r in self.moments())
        return moment_problems(Moments(r11.real, r22.real, r1111.real, r112 + 0j), self.q, 1e-6)

    def coefficients(self) -> Coefficients:
        """A1, A2 and A3."""
        return from_moments(self.moments(), self.q)

    def departure(self) -> Coefficients:
        """A1..A3 minus those of the identity gate, (0, 0, q^4 - 1).

        Rates are built from this, so an override that avoids the subtraction keeps their digits
        near the trivial point.
        """
        a1, a2, a3 = self.coefficients()
        return Coefficients(a1, a2, a3 - float(self.q**4 - 1))

    def transition(self) -> Array:
        return self.between(Levels.full(self.q), Levels.full(self.q))

    def binary_transition(self) -> Array:
        n, pairs = float(self.q**2), float(self.q**4 - 1)
        a1, a2, a3 = self.departure()
        commuting, leaving = jnp.real(a1) / pairs, -(a2 + a3) / pairs
        shrink = (leaving + n * commuting) / (n + 1)
        hop = (leaving - n * n * commuting) / (n + 1)
        # Rounding may leave a rate that vanishes just below zero.
        shrink, hop = (x - jax.lax.stop_gradient(jnp.minimum(x, 0)) for x in (shrink, hop))
        grow = (n - 1) * shrink
        stay = 1 - hop - grow
        rows = [[1, 0, 0, 0], [0, stay, hop, grow], [0, hop, stay, grow]]
        return constant(jnp.array([*rows, [0, shrink, shrink, 1 - 2 * shrink]]))

    def between(self, left: Levels, right: Levels) -> Array:
        if left == right == Levels.binary(self.q):
            return self.binary_transition()
        require_matrix(max(left.count * right.count, self.q**2))
        # Each term of W is a product over the two sites, so each site is averaged on its own.
        terms = [jnp.kron(a, b) for a, b in zip(_site_terms(left), _site_terms(right), strict=True)]
        uniform, phases, inverse, same = (term[1:, 1:] for term in terms)
        pairs = float(self.q**4 - 1)
        a1, a2, a3 = self.departure()
        change = (
            -(jnp.real(a1) + a2 + a3) / pairs * uniform
            - jnp.real(jnp.conj(a1) * phases)
            + a2 * inverse
            + a3 * same
        )
        return constant(terms[3] + jnp.pad(change / pairs, ((1, 0), (1, 0))))

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        return under_cliffords(left), under_cliffords(right)

    def two_copy(self) -> Array:
        require_two_copies(self.q**2)
        return from_moment(invariant_moment(self.moments(), self.q**2), self.q)

    def cross_after(self, levels: Levels) -> Levels:
        keeps_charge = self.q == 2 and Levels.charge().holds(levels)
        return Levels.charge() if keeps_charge else Levels.two_copy(self.q)


def _site_terms(levels: Levels) -> list[Any]:
    size = levels.q**2
    tables = (np.ones((size, size)), commutation_phases(levels.q), np.eye(size)[inverses(levels.q)])
    averages, members = levels.averages(), levels.members()
    return [averages @ table @ members for table in tables] + [np.eye(levels.count)]


def haar_unitaries(key: Array, n: int, size: int) -> Array:
    """``n`` Haar-random matrices: the Q of a Gaussian matrix, with R's diagonal made positive."""
    gaussian = jax.random.normal(key, (n, size, size), jnp.result_type(float, 1j))
    unitary, triangle = jnp.linalg.qr(gaussian)
    diagonal = jnp.diagonal(triangle, axis1=1, axis2=2)
    return unitary * (diagonal / abs(diagonal))[:, None, :]


def conjugate_randomly(key: Array, unitaries: Array) -> Array:
    """``V U V†`` with an independent Haar-random V for each U."""
    basis = haar_unitaries(key, *unitaries.shape[:2])
    return jnp.einsum("nij,njk,nlk->nil", basis, unitaries, basis.conj(), precision="highest")
