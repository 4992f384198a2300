"""Gates that are followed by noise of their own."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import Problem, is_traced, parameter, shown
from ..paulis.labels import label_pairs
from ..paulis.levels import Levels, Row
from .base import Ensemble, as_ensemble


class Noisy(Ensemble):
    """Each gate, and then with probability ``error`` one of the q^4 - 1 Pauli errors on its sites.

    This is Stim's ``DEPOLARIZE2(error)`` and ``cirq.depolarize(error, 2)``. Qiskit Aer's
    ``depolarizing_error(r, 2)`` has ``error = 15 r / 16``. Sites with no gate take no such noise.

    >>> chain = js.brickwork(js.Noisy(js.Haar(), 0.15), 4)
    >>> round(float(js.evolve(chain, "X1", 1)["total_weight"][-1]), 9)  # (1 - 0.16)^2
    0.7056
    """

    gates: Ensemble
    error: Array
    q: int = eqx.field(static=True)

    def __init__(self, gates: Ensemble, error: Any) -> None:
        self.gates, self.error = as_ensemble(gates), parameter("error", error)
        self.q = gates.q

    def problems(self) -> list[Problem]:
        valid = (self.error >= 0) & (self.error <= 1)
        own = [
            (~valid, f"the error of a gate must be a probability, from 0 to 1{shown(self.error)}")
        ]
        return own + (self.gates.all_problems() if is_traced(self.gates) else [])

    def _factors(self, first: np.ndarray, second: np.ndarray) -> Array:
        """Given where each copy holds the identity on both sites."""
        fidelity = 1 - self.error * self.q**4 / (self.q**4 - 1)
        return jnp.where(first, 1, fidelity) * jnp.where(second, 1, fidelity)

    def on_levels(self, *levels: Levels) -> Array:
        pairs = np.array(label_pairs(self.q))
        copies = (
            functools.reduce(
                np.kron, [x.averages() @ (labels[: len(x.group)] == 0) for x in levels]
            )
            > 0.5
            for labels in pairs.T
        )
        return self._factors(*copies)[:, None] * self.gates.on_levels(*levels)

    def between(self, left: Levels, right: Levels) -> Array:
        return self.on_levels(left, right)

    def transition(self) -> Array:
        return self.on_levels(*[Levels.full(self.q)] * 2)

    def binary_transition(self) -> Array:
        return self.on_levels(*[Levels.binary(self.q)] * 2)

    def two_copy(self) -> Array:
        empty = np.arange(self.q**4) == 0
        return self._factors(empty[:, None], empty[None])[:, :, None, None] * self.gates.two_copy()

    def needs(self, *levels: Levels) -> tuple[Row, Row]:
        """A level's cross terms must agree on which copy holds the identity."""
        apart = functools.partial(_told_apart, self.q)
        read, after = self.gates.needs(*map(apart, levels))
        return tuple(map(apart, read)), tuple(map(apart, after))

    @property
    def is_twirled(self) -> bool:
        return self.gates.is_twirled

    @property
    def is_pauli_symmetric(self) -> bool:
        return self.gates.is_pauli_symmetric

    @property
    def is_noisy(self) -> bool:
        return True

    @property
    def is_unital(self) -> bool:
        return self.gates.is_unital

    def on_one_copy(self) -> Ensemble:
        return NoisyOnOneCopy(self.gates.on_one_copy(), self.error)


class NoisyOnOneCopy(Noisy):
    """The error strikes only the first of the two copies, as the XEB and the fidelity need."""

    def __init__(self, gates: Ensemble, error: Any) -> None:
        super().__init__(gates, error)

    def _factors(self, first: np.ndarray, second: np.ndarray) -> Array:
        return super()._factors(first, np.ones_like(second))

    def needs(self, *levels: Levels) -> tuple[Row, Row]:
        found = super().needs(*levels)
        if self.q > 2 and any(site.has_cross for site in found[0] + found[1]):
            raise ValueError("the XEB of noisy gates with no Pauli symmetry is for qubits only")
        return found


def _told_apart(q: int, site: Levels) -> Levels:
    keys = zip(site.group, label_pairs(q), strict=False)
    return Levels.of(q, (None if level < 0 else (level, a == 0, b == 0) for level, (a, b) in keys))
