"""Amplitude damping, the one noise of a lattice that turns a string into others."""

import functools
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..arrays import Values, matmul, namespace
from ..checks import Problem, parameter, shown
from ..ensembles.operations import fewest_levels, level_table, on_two_copies
from ..paulis.levels import Levels
from .noise import Noise


class AmplitudeDamping(Noise):
    """A qubit in 1 falls to 0 with probability ``gamma``, which is one number or one per site.

    X and Y shrink by ``sqrt(1 - gamma)``, and Z becomes ``(1 - gamma) Z + gamma I``. That makes
    cross terms, so a site takes 5 levels or more.

    >>> pair = js.brickwork(js.Haar(), 2, noise=js.AmplitudeDamping(1.0))
    >>> round(float(js.evolve(pair, js.ProductState("1"), 1)["collision"][-1]), 9)  # Only 00.
    4.0
    """

    gamma: Array
    is_unital = False

    def __init__(self, gamma: Any) -> None:
        self.gamma = parameter("gamma", gamma, None)

    def problems(self) -> list[Problem]:
        valid = ((self.gamma >= 0) & (self.gamma <= 1)).all()
        return [(~valid, f"gamma must be a probability, from 0 to 1{shown(self.gamma)}")]

    def check_shape(self, sites: int, q: int) -> None:
        if q != 2 or self.gamma.shape not in ((), (sites,)):
            raise ValueError(
                f"AmplitudeDamping is for qubits, with one gamma or one for each of {sites} sites; "
                f"got q = {q} and shape {self.gamma.shape}"
            )

    def rows(self, q: int) -> int:
        return self.gamma.size

    def fidelities(self, q: int) -> Array:
        return _transfer(self.gamma).diagonal(0, 1, 2)

    @property
    def _role(self) -> tuple[bool, bool]:
        """Whether it acts on a state, and whether on one copy alone."""
        return False, False

    def on_levels(self, levels: Levels) -> Values:
        """For each row of the noise, its matrix on the levels of a site."""
        matrices = _two_copies(self.gamma, *self._role)
        read, write = (
            level_table(levels, 16, averages=x).astype(matrices.dtype) for x in (True, False)
        )
        return matmul(matmul(read[None], matrices), write.T[None])

    def levels_after(self, levels: Levels) -> Levels:
        return _levels_after(levels, *self._role)

    def on_states(self) -> Noise:
        return _Damping(self.gamma, (True, self._role[1]))

    def on_one_copy(self) -> Noise:
        return _Damping(self.gamma, (self._role[0], True))


class _Damping(AmplitudeDamping):
    role: tuple[bool, bool] = eqx.field(static=True)

    def __init__(self, gamma: Any, role: tuple[bool, bool]) -> None:
        self.gamma, self.role = gamma, role

    @property
    def _role(self) -> tuple[bool, bool]:
        return self.role


def _transfer(gamma: Values) -> Values:
    gamma, units = gamma.reshape(-1, 1, 1), np.eye(4, dtype=gamma.dtype)[None]
    xp, labels = namespace(gamma), np.arange(4)[None, :, None]
    kept = xp.where(labels == 0, 1, xp.where(labels == 3, 1 - gamma, xp.sqrt(1 - gamma)))
    return kept * units + gamma * units[:, :, 3:] * units[:, :1]


def _two_copies(gamma: Values, on_states: bool, one_copy: bool) -> Values:
    first = _transfer(gamma).mT if on_states else _transfer(gamma)
    return on_two_copies(first, np.eye(4, dtype=first.dtype)[None] if one_copy else first)


@functools.cache
def _levels_after(levels: Levels, on_states: bool, one_copy: bool) -> Levels:
    """Those for a gamma that is special in no way serve every other."""
    matrix = _two_copies(np.array(0.37), on_states, one_copy)[0]
    return levels | fewest_levels(level_table(levels, 16, averages=True) @ matrix)[0]
