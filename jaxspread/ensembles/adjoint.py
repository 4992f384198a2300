"""Gates as they act on a state."""

import functools

import equinox as eqx
import numpy as np
from jax import Array

from ..checks import Problem, is_built_in
from ..paulis.levels import Levels
from .base import Ensemble
from .blocks import Block
from .mixture import Mixture
from .noisy import Noisy


class Adjoint(Ensemble):
    """The gates U† of another ensemble. Its matrices are the transposes of that one's."""

    gates: Ensemble
    q: int = eqx.field(static=True)

    def __init__(self, gates: Ensemble) -> None:
        self.gates, self.q = gates, gates.q

    @property
    def legs(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.gates.legs

    @property
    def is_pauli_symmetric(self) -> bool:
        return self.gates.is_pauli_symmetric

    @property
    def is_twirled(self) -> bool:
        return self.gates.is_twirled

    @property
    def is_noisy(self) -> bool:
        return self.gates.is_noisy

    @property
    def is_unital(self) -> bool:
        return self.gates.is_unital

    def on_one_copy(self) -> Ensemble:
        return Adjoint(self.gates.on_one_copy()) if self.is_noisy else self

    def problems(self) -> list[Problem]:
        return []  # The circuit that it came from has checked them.

    def transition(self) -> Array:
        return self.gates.transition().T

    def binary_transition(self) -> Array:
        return self.on_levels(*[Levels.binary(self.q)] * self.legs)

    def on_levels(self, *levels: Levels) -> Array:
        matrix = self.gates.on_levels(*levels)
        sizes = functools.reduce(np.kron, [site.sizes for site in levels])
        return matrix.T * np.outer(1 / sizes, sizes).astype(matrix.dtype)

    def needs(self, *levels: Levels) -> tuple[tuple[Levels, ...], tuple[Levels, ...]]:
        """The built-in rules come from symmetries, which hold both ways. A user's may not."""
        read, after = self.gates.needs(*levels)
        if _has_built_in_levels(self.gates):
            return read, after
        return levels, tuple(site | Levels.full(self.q) for site in after)


def _has_built_in_levels(gates: Ensemble) -> bool:
    if isinstance(gates, Noisy):
        return _has_built_in_levels(gates.gates)
    if isinstance(gates, Block):  # Its levels come from its numbers, which are not symmetric.
        raise ValueError(
            "a block of an imported circuit cannot be mixed or wrapped in a run from a state"
        )
    if isinstance(gates, Mixture):
        return all(map(_has_built_in_levels, gates.ensembles))
    return is_built_in(type(gates).levels_read) and is_built_in(type(gates).levels_after)


def on_states(gates: Ensemble) -> Ensemble:
    """The gates that carry the weights of a state."""
    return gates.on_states() if isinstance(gates, Block) else Adjoint(gates)
