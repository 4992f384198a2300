"""Gates on one site."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..checks import Problem, integer, is_traced, on_host
from ..paulis.levels import Levels
from .base import Ensemble, as_ensemble, average_over_levels, constant
from .copies import from_moment, moment_of, string_matrices, transition_of
from .haar import Haar
from .invariant import haar_unitaries
from .mixture import probabilities
from .unitaries import draw, polished, square_stack, stack_problems


class _OneSite(Ensemble):
    legs = 1

    def between(self, *levels: Levels) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        return average_over_levels(self.transition(), *levels)

    def binary_transition(self) -> Array:
        return constant(np.eye(2))


class SiteHaar(_OneSite):
    """A Haar-random gate on one site. In a layer, ``(js.Haar(), site)`` stands for it."""

    q: int = eqx.field(static=True, default=2)

    def transition(self) -> Array:
        binary = Levels.binary(self.q)
        return constant(binary.members() @ binary.averages())

    @property
    def is_twirled(self) -> bool:
        return True

    def levels_read(self, levels: Levels) -> Levels:
        return levels.projected()

    def levels_after(self, *levels: Levels) -> tuple[Levels]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return (Levels.binary(self.q),)

    def _sample(self, key: Array, n: int) -> Array:
        return haar_unitaries(key, n, self.q)


class SiteGate(_OneSite):
    """One of the given q x q gates, as it is. In a layer, ``(matrix, site)`` stands for it.

    Clifford gates only permute weights. Any others make a run follow cross terms, like `GateSet`.

    >>> hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    >>> circuit = js.Circuit(3, [[(hadamard, 0), (js.Haar(), 1, 2)]])
    >>> round(float(js.evolve(circuit, "X0", 1).weights["Z0"]), 9)
    1.0
    """

    unitaries: Array
    weights: Array
    q: int = eqx.field(static=True)
    clifford: bool = eqx.field(static=True)

    def __init__(self, unitaries: Any, weights: Any = None) -> None:
        self.unitaries = square_stack(unitaries, "q x q")
        self.weights = probabilities(weights, len(self.unitaries))
        self.q = integer("the size of a gate", self.unitaries.shape[-1], 2)
        self.clifford = not is_traced(self.unitaries) and _are_cliffords(on_host(self.unitaries))

    def problems(self) -> list[Problem]:
        return stack_problems(self.unitaries, self.weights)

    def two_copy(self) -> Array:
        moment = moment_of(polished(self.unitaries), self.weights / self.weights.sum())
        return from_moment(moment, self.q)

    def transition(self) -> Array:
        return transition_of(self.two_copy())

    @property
    def is_pauli_symmetric(self) -> bool:
        return self.clifford

    def levels_after(self, *levels: Levels) -> tuple[Levels]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return (levels[0] if levels[0].is_binary else Levels.full(self.q),)

    def _sample(self, key: Array, n: int) -> Array:
        return draw(key, self.unitaries, self.weights, n)


def _are_cliffords(gates: Any) -> bool:
    paulis = string_matrices(gates.shape[-1], 1)
    moved = gates.conj().mT[:, None] @ paulis @ gates[:, None]
    weights = abs(np.einsum("naij,pij->nap", moved, paulis.conj()) / gates.shape[-1]) ** 2
    return bool(
        (np.minimum(weights, abs(1 - weights) > 1e-5) < np.finfo(gates.dtype).eps ** 1.5).all()
    )


def as_site_gates(gates: Any) -> Ensemble:
    """The ensemble for an entry ``(gates, site)`` of a layer."""
    if type(gates) is Haar:
        return SiteHaar(gates.q)
    if isinstance(gates, Ensemble) and gates.legs == 2:
        raise ValueError(
            f"{type(gates).__name__} needs two sites; on one site, give js.Haar(), a q x q "
            "matrix, or js.SiteGate(matrices)"
        )
    return as_ensemble(gates, 1) if isinstance(gates, Ensemble) else SiteGate(gates)
