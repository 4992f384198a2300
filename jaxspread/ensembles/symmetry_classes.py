"""Gates on two qubits with a time-reversal symmetry: real, symplectic, and Dyson's circular ones.

They are the subject of Tan and Brouwer, arXiv:2606.03956, and Hunter-Jones, arXiv:1812.08219.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul
from ..checks import Problem, is_traced
from ..paulis.levels import Levels
from ..paulis.symmetry import real_levels, under_cliffords, under_real_cliffords
from .base import Ensemble, require_qubits
from .copies import from_moment, moment_of, transition_of
from .invariant import haar_unitaries
from .pairings import CONGRUENCE, CONJUGATION, Group, J, haar_moment, invariants
from .twirls import Stack
from .unitaries import draw


def haar_gates(group: Group, key: Array, n: int) -> Array:
    """Haar-random gates: the unitary factor of Gaussian matrices with the group's symmetry."""
    gaussian = jax.random.normal(key, (n, 4, 4), jnp.result_type(float, 1j))
    mirror = gaussian.conj()
    if group == "symplectic":
        mirror = matmul(matmul(J[None], mirror), J.T[None])
    left, _, right = jnp.linalg.svd(gaussian + mirror)
    return matmul(left, right)


class _Averaged(Ensemble):
    """Qubit gates whose moment is known exactly."""

    @abc.abstractmethod
    def _mean_moment(self) -> Any: ...

    def two_copy(self) -> Array:
        return from_moment(self._mean_moment(), 2)

    def transition(self) -> Array:
        block = transition_of(self.two_copy())[1:, 1:]
        return jnp.pad(block / block.sum(1, keepdims=True), ((1, 0), (1, 0))).at[0, 0].set(1)

    def __check_init__(self) -> None:
        require_qubits(self)


class _Uniform(_Averaged):
    """Haar-random in a group that holds the real gates on each site."""

    def levels_read(self, levels: Levels) -> Levels:
        return levels if levels.count == 1 else real_levels()

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        return real_levels(), real_levels()

    @property
    def is_twirled(self) -> bool:
        return True


class Orthogonal(_Uniform):
    """Haar-random real gates: all of O(4), or the half with the determinant ``det`` = 1 or -1.

    >>> round(39 * float(js.butterfly_velocity(js.Orthogonal(), order=0)), 9)
    23.0
    """

    det: int | None = eqx.field(static=True, default=None)
    q: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        if is_traced(self.det) or isinstance(self.det, bool) or self.det not in (None, 1, -1):
            raise ValueError(f"det must be 1, -1, or None for both, got {self.det!r}")

    def _mean_moment(self) -> Any:
        return haar_moment("orthogonal", self.det)

    def _sample(self, key: Array, n: int) -> Array:
        gates = haar_gates("orthogonal", key, n).real
        flip = jnp.sign(jnp.linalg.det(gates)) * self.det if self.det else jnp.ones(n)
        return gates.at[:, 0].multiply(flip[:, None]) + 0j


class Symplectic(_Uniform):
    """Haar-random unitary gates with ``U^T J U = J``, where J is iY on the first site.

    >>> round(15 * float(js.butterfly_velocity(js.Symplectic(), order=0)), 9)
    7.0
    """

    q: int = eqx.field(static=True, default=2)

    def _mean_moment(self) -> Any:
        return haar_moment("symplectic")

    def _sample(self, key: Array, n: int) -> Array:
        return haar_gates("symplectic", key, n)


class _Circular(_Averaged):
    """Gates ``K V^T K^T V`` with Haar-random V."""

    form_matrix: ClassVar[np.ndarray]

    def _mean_moment(self) -> Any:
        k = self.form_matrix
        inner = invariants("unitary", 4, CONGRUENCE).average(moment_of(k.T[None], np.ones(1)))
        return jnp.einsum("abcdefgh,Aa,Cc,Ff,Hh->AbCdeFgH", inner, k, k, k, k, precision="highest")

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        return under_cliffords(left), under_cliffords(right)

    def _sample(self, key: Array, n: int) -> Array:
        v, k = haar_unitaries(key, n, 4), self.form_matrix
        return jnp.einsum("ab,ncb,dc,nde->nae", k, v, k, v, precision="highest")


class COE(_Circular):
    """The circular orthogonal ensemble: ``V^T V`` with Haar-random V. Binary weights stay so.

    >>> round(305 * float(js.butterfly_velocity(js.COE(), order=0)), 9)
    153.0
    """

    q: int = eqx.field(static=True, default=2)
    form_matrix = np.eye(4)


class CSE(_Circular):
    """The circular symplectic ensemble: ``J V^T J^T V`` with Haar-random V and J of `Symplectic`.

    >>> round(11 * float(js.butterfly_velocity(js.CSE(), order=0)), 9)
    3.0
    """

    q: int = eqx.field(static=True, default=2)
    form_matrix = J


class _Conjugated(Stack, _Averaged):
    """Gates ``V u V†``, with u from a stack and V Haar-random in the ``group`` that holds u."""

    group: ClassVar[Group]

    def problems(self) -> list[Problem]:
        u, real = self.unitaries, self.group == "orthogonal"
        with jax.default_matmul_precision("highest"):
            form = np.eye(4) if real else J
            distance = abs(u.mT @ form[None] @ u - form[None]).max() if self.q == 2 else 0.0
        figure = "is not 0" if is_traced(distance) else f"reaches {distance:.2g}"
        message = (
            f"the gate is not {self.group}: {'U^T U - 1' if real else 'U^T J U - J'} {figure}; "
            "remove any global phase, or use FromSamples for unitary-invariant gates"
        )
        return [*Stack.problems(self), (distance > 1e-5, message)]

    def _mean_moment(self) -> Any:
        return invariants(self.group, 4, CONJUGATION).average(self._moment())

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        return under_real_cliffords(left), under_real_cliffords(right)

    def _sample(self, key: Array, n: int) -> Array:
        chooser, rotator = jax.random.split(key)
        basis, core = (
            haar_gates(self.group, rotator, n),
            draw(chooser, self.unitaries, self.weights, n),
        )
        return matmul(matmul(basis, core), basis.conj().mT)


class OrthogonalInvariant(_Conjugated):
    """Gates ``V u V^T`` with V Haar-random in O(4), for one real gate u or a stack of them.

    >>> gates = js.OrthogonalInvariant(js.gates.rotations(0.7, 1.9))
    >>> round(float(js.butterfly_velocity(gates)), 8)
    0.4327711
    """

    group = "orthogonal"

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        Stack.__init__(self, unitaries, weights)


class SymplecticInvariant(_Conjugated):
    """Gates ``V u V†`` with V from `Symplectic`, for one symplectic gate u or a stack of them.

    >>> gates = js.SymplecticInvariant(js.gates.z_phases(0.7, 1.9))
    >>> round(float(js.butterfly_velocity(gates)), 8)
    0.52082859
    """

    group = "symplectic"

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        Stack.__init__(self, unitaries, weights)
