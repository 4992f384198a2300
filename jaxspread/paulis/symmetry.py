"""The levels that a site keeps under gates with a local symmetry.

If conjugating a gate by some Cliffords on one site leaves its distribution unchanged, then weights
that one of them fixes stay fixed by it. So labels in one orbit can share a level for ever.
"""

import functools

import numpy as np

from .labels import label_of, powers
from .levels import Levels

_LARGEST_Q = 16  # Beyond this the Clifford group is not listed, and every label keeps a level.


@functools.cache
def _cliffords(q: int) -> np.ndarray:
    """How each matrix of SL(2, Z_q) permutes the labels."""
    a, b, c, d = np.indices((q,) * 4).reshape(4, -1, 1)
    a, b, c, d = (entry[(a * d - b * c)[:, 0] % q == 1] for entry in (a, b, c, d))
    x, z = powers(q)
    labels = np.array([[label_of(i, j, q) for j in range(q)] for i in range(q)])
    return labels[(a * x + b * z) % q, (c * x + d * z) % q]


def _orbits(levels: Levels, permutations: np.ndarray) -> Levels:
    group = np.array(levels.group)
    fixing = permutations[(group[permutations] == group).all(1)]
    return Levels.of(levels.q, fixing.min(0).tolist())


@functools.cache
def under_cliffords(levels: Levels) -> Levels:
    """For gates that no local change of basis alters: a qubit's X needs I, X and {Y, Z}."""
    if levels.is_binary:
        return Levels.binary(levels.q)
    if levels.q > _LARGEST_Q:
        return Levels.full(levels.q)
    return _orbits(levels, _cliffords(levels.q))


@functools.cache
def under_real_cliffords(levels: Levels) -> Levels:
    """For qubit gates that no real local change of basis alters: I, {X, Z} and Y at least."""
    return _orbits(levels, np.array([[0, 1, 2, 3], [0, 3, 2, 1]]))


def real_levels() -> Levels:
    """I, {X, Z} and Y."""
    return under_real_cliffords(Levels.identity(2))
