"""Successive operations on one or two qubits, which a run applies as one gate."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import Values
from ..paulis.labels import two_copy_basis
from ..paulis.levels import Levels, Row
from .base import Ensemble, constant
from .operations import ROUNDING, Operation, fewest_levels, level_table

Step = tuple[Operation, tuple[int, ...]]
"""An operation, and the legs of its block on which it acts."""


def _applied(matrices: np.ndarray, legs: tuple[int, ...], tensors: np.ndarray) -> np.ndarray:
    """(matrix, *tensors.shape), where the tensors have two axes and then one for each leg."""
    axes, last = [2 + leg for leg in legs], list(range(-len(legs), 0))
    moved = np.moveaxis(tensors, axes, last)
    after = (moved.reshape(-1, matrices.shape[-1]) @ matrices).reshape(-1, *moved.shape)
    return np.moveaxis(after, last, [axis + 1 for axis in axes])


@functools.lru_cache(64)
def _on_cross_terms(operation: Operation) -> np.ndarray:
    return operation.on_cross_terms()


@functools.cache
def _tables(levels: Row, size: int, *, averages: bool) -> np.ndarray:
    return functools.reduce(np.kron, [level_table(x, size, averages=averages) for x in levels])


def _images(steps: tuple[Step, ...], levels: Row, *, slopes: bool) -> np.ndarray:
    """(variant, level, element of each leg): what each level becomes. The first variant is the
    block itself. With ``slopes``, one follows for the derivative by each free angle."""
    cross = any(x.has_cross for x in levels) or any(x.makes_cross_terms for x, _ in steps)
    size = 16 if cross else 4
    tensors = _tables(levels, size, averages=True).reshape(1, -1, *[size] * len(levels))
    for operation, legs in steps:
        matrices = _on_cross_terms(operation) if cross else operation.on_weights
        later = _applied(matrices[:1], legs, tensors)[0]
        if slopes and operation.slopes:
            later = np.concatenate([later, _applied(matrices[1:], legs, tensors[:1])[:, 0]])
        tensors = later
    return np.where(abs(tensors) > ROUNDING, tensors, 0)


@functools.lru_cache(2**15)
def _levels_after(steps: tuple[Step, ...], levels: Row, slopes: bool) -> Row:
    images = _images(steps, levels, slopes=slopes)
    return fewest_levels(images.reshape(-1, *images.shape[2:]))


@functools.lru_cache(256)
def _matrices(steps: tuple[Step, ...], before: Row, after: Row, slopes: bool) -> np.ndarray:
    images = _images(steps, before, slopes=slopes)
    sums = _tables(after, images.shape[-1], averages=False)
    return images.reshape(*images.shape[:2], -1) @ sums.T


class Block(Ensemble):
    """Operations of an imported circuit, in the order in which the weights meet them.

    Its numbers are fixed, so they stay in NumPy. It finds the levels that it needs from them.
    ``marked`` gives the number of each of its free angles, if their derivatives are wanted.
    """

    steps: tuple[Step, ...] = eqx.field(static=True)
    marked: tuple[int, ...] = eqx.field(static=True)
    q: int = eqx.field(static=True)
    is_fixed = True

    def __init__(
        self, steps: Sequence[tuple[Operation, Sequence[int]]], marked: Sequence[int] = ()
    ) -> None:
        self.steps = tuple((operation, tuple(legs)) for operation, legs in steps)
        self.marked, self.q = tuple(marked), 2

    @property
    def legs(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 1 + max(max(legs) for _, legs in self.steps)

    def matrices(self, before: Row, after: Row | None = None) -> np.ndarray:
        """Its matrix between some levels, and one more for the square of each marked derivative."""
        return _matrices(self.steps, before, after or before, bool(self.marked))

    def on_levels(self, *levels: Levels) -> Array:
        return constant(self.matrices(levels)[0])

    def between(self, *levels: Levels) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.on_levels(*levels)

    def transition(self) -> Array:
        return self.on_levels(*[Levels.full(2)] * self.legs)

    def binary_transition(self) -> Array:
        return self.on_levels(*[Levels.binary(2)] * self.legs)

    def two_copy(self) -> Array:
        basis = functools.reduce(np.kron, [two_copy_basis(2)] * self.legs)
        matrix, rows = (
            self.matrices((Levels.two_copy(2),) * self.legs)[0],
            basis.reshape(len(basis), -1),
        )
        return constant((rows.T @ matrix @ rows).reshape(basis.shape[1:] * 2))

    def needs(self, *levels: Levels) -> tuple[Row, Row]:
        """A run skips a gate if one of its sites has only the identity, so it reads more there."""
        after = _levels_after(self.steps, levels, bool(self.marked))
        pairs = zip(levels, after, strict=True)
        return tuple(Levels.binary(2) if a.count == b.count == 1 else a for a, b in pairs), after

    @property
    def is_pauli_symmetric(self) -> bool:
        return not any(x.makes_cross_terms or x.transposed.makes_cross_terms for x, _ in self.steps)

    @property
    def is_noisy(self) -> bool:
        return any(operation.is_channel for operation, _ in self.steps)

    @property
    def is_unital(self) -> bool:
        channels = (x.factors for x, _ in self.steps if x.is_channel)
        return not any(x[:, 1:, 0].any() or x[:, 0, 1:].any() for x in channels)

    def on_states(self) -> "Block":
        """The block as it acts on a state."""
        return Block([(operation.transposed, legs) for operation, legs in self.steps[::-1]])

    def on_one_copy(self) -> "Block":
        return Block([(x.beside_ideal, legs) for x, legs in self.steps]) if self.is_noisy else self

    def __repr__(self) -> str:
        names = [operation.name for operation, _ in self.steps[::-1]]
        return f"Block({', '.join(names[:8])}{', ...' * (len(names) > 8)})"


def stacked_blocks(blocks: Sequence[Block], levels: Row, marks: Values) -> Values:
    """(block, before, after). Each of the ``marks`` adds its multiple of one angle's matrix."""
    found = [block.matrices(levels) for block in blocks]
    plain, angles = np.stack([x[0] for x in found]), [k for block in blocks for k in block.marked]
    if marks is None or not angles:
        return plain
    slopes = np.concatenate([x[1:] for x in found]).astype(marks.dtype)
    owners = np.repeat(np.arange(len(blocks)), [len(block.marked) for block in blocks])
    terms = marks[np.array(angles), None, None] * slopes
    return jnp.asarray(plain, marks.dtype).at[owners].add(terms)
