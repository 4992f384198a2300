"""Gates with no Pauli symmetry. They turn cross terms between strings into weights."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..paulis.levels import Levels
from .base import Ensemble, require_qubits
from .copies import from_moment, transition_of
from .invariant import haar_unitaries
from .pairings import block_moment
from .twirls import Stack
from .unitaries import draw


class TwoCopy(Ensemble):
    """An ensemble that is exact whatever its gates are. A subclass needs ``q`` and `two_copy`.

    A site then takes q^4 numbers. `transition` is that of the same gates between random Paulis.

    >>> class Nearly(js.TwoCopy):
    ...     q: int = 2
    ...     def two_copy(self):
    ...         return (js.GateSet(js.gates.CZ).two_copy() + js.Haar().two_copy()) / 2
    >>> js.evolve(js.brickwork(Nearly(), 4), "X1", 2).weights.levels[0]
    Levels(16 of 16)
    """

    @abc.abstractmethod
    def two_copy(self) -> Array:
        """``T[a, b, p, r] = <R[a, p] conj(R[b, r])>``, where ``U† P_a U = R[a, p] P_p``."""

    def transition(self) -> Array:
        return transition_of(self.two_copy())

    @property
    def is_pauli_symmetric(self) -> bool:
        return False


class GateSet(Stack, TwoCopy):
    """One of the given gates, as it is, with probabilities ``weights``. Nothing is twirled.

    >>> run = js.evolve(js.brickwork(js.GateSet(js.gates.CNOT), 4), "X1", 1)
    >>> round(float(run.weights["X1 X2"]), 9)
    1.0
    """

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        super().__init__(unitaries, weights)

    def two_copy(self) -> Array:
        return from_moment(self._moment(), self.q)

    def _sample(self, key: Array, n: int) -> Array:
        return draw(key, self.unitaries, self.weights, n)


class _BetweenRotations(TwoCopy):
    """Qubit gates that random Z rotations before and after them do not change."""

    def needs(self, *levels: Levels) -> tuple[tuple[Levels, ...], tuple[Levels, ...]]:
        return (Levels.charge(),) * 2, (Levels.charge(),) * 2

    def __check_init__(self) -> None:
        require_qubits(self)


class ChargeConserving(_BetweenRotations):
    """Gates that are Haar-random within each sector of the total Z.

    >>> run = js.evolve(js.brickwork(js.ChargeConserving(), 6), "X2", 4)
    >>> round(32 * float(run["otoc"][-1, 0]), 9)
    23.0
    """

    q: int = eqx.field(static=True, default=2)

    def two_copy(self) -> Array:
        return from_moment(block_moment((0, 1, 1, 2)), 2)

    def _sample(self, key: Array, n: int) -> Array:
        keys = jax.random.split(key, 3)
        blocks = (haar_unitaries(k, n, size) for k, size in zip(keys, (1, 2, 1), strict=True))
        return jax.vmap(jax.scipy.linalg.block_diag)(*blocks)


class PhaseTwirl(Stack, _BetweenRotations):
    """A gate between independent random Z rotations on each qubit. It need not conserve charge.

    >>> run = js.evolve(js.brickwork(js.PhaseTwirl(js.gates.fsim(np.pi / 4, 0.5)), 6), "Z2", 4)
    >>> round(float(run["otoc"][-1, 0]), 9)
    0.548649964
    """

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        super().__init__(unitaries, weights)

    def two_copy(self) -> Array:
        # A rotation's phases cancel only if each qubit has the same charge in U x U and U† x U†.
        a, b, c, d = np.array([0, 1, 3, 4])[np.indices((4,) * 4)]
        kept = a + b == c + d
        return from_moment(self._moment() * np.einsum("acfh,bdeg->abcdefgh", kept, kept), 2)

    def _sample(self, key: Array, n: int) -> Array:
        def rotation(key: Array) -> Array:
            angles = jax.random.uniform(key, (n, 2), maxval=2 * np.pi)
            return jax.vmap(jnp.diag)(jnp.exp(1j * angles))

        return self._dress(key, n, rotation)
