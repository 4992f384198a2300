"""Ensembles that see only whether a site holds the identity."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import Problem, integer, not_finite, parameter
from ..paulis.levels import Levels
from .base import Ensemble, constant, require_matrix


class Forgetful(Ensemble):
    """An ensemble that its binary transition fixes: both sites come out binary at once."""

    @abc.abstractmethod
    def binary_transition(self) -> Array: ...

    def transition(self) -> Array:
        return self.between(Levels.full(self.q), Levels.full(self.q))

    def between(self, left: Levels, right: Levels) -> Array:
        binary = Levels.binary(self.q)
        if left == right == binary:
            return self.binary_transition()
        require_matrix(left.count * right.count)
        read = constant(np.kron(left.to(binary), right.to(binary)))
        write = constant(np.kron(binary.to(left), binary.to(right)))
        return jnp.einsum(
            "ga,ap,ph->gh", read, self.binary_transition(), write, precision="highest"
        )

    @property
    def is_twirled(self) -> bool:
        return True

    def levels_read(self, levels: Levels) -> Levels:
        return levels.projected()

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        return Levels.binary(self.q), Levels.binary(self.q)


class FromBinaryTransition(Forgetful):
    """The process with a given 4x4 transition between II, IX, XI and XX; it need not be symmetric.

    Like that of any unitary gate, it must keep II and must keep the fully scrambled state.

    >>> gates = js.FromBinaryTransition(js.Haar().binary_transition())
    >>> round(float(js.butterfly_velocity(gates)), 6)
    0.6
    """

    matrix: Array
    q: int = eqx.field(static=True)

    def __init__(self, matrix: Any, q: int = 2) -> None:
        self.matrix = parameter("the binary transition", matrix, 2)
        self.q = integer("q", q, 2)
        if self.matrix.shape != (4, 4):
            raise ValueError(f"a binary transition is 4x4, got shape {self.matrix.shape}")

    def binary_transition(self) -> Array:
        return self.matrix

    def problems(self) -> list[Problem]:
        matrix, others = self.matrix, self.q**2 - 1.0
        bulk = np.array([1, others, others, others**2], matrix.dtype) / self.q**4
        drift = (bulk[:, None] * matrix).sum(0) / bulk - 1
        return [
            (not_finite(matrix), "the binary transition must be finite, not NaN or infinite"),
            (
                (matrix < -1e-6).any() | (abs(matrix.sum(1) - 1) > 1e-6).any(),
                "each row of a binary transition must be probabilities that sum to 1",
            ),
            (
                (abs(matrix[0, 0] - 1) > 1e-6) | (abs(drift) > 1e-5).any(),
                f"this binary transition does not keep II and the scrambled state of q = {self.q}, "
                "as every unitary gate does; check q, and that rows are the state before the gate",
            ),
        ]
