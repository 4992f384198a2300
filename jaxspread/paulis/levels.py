"""Groupings of a site's labels."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False)
class Levels:
    """Says which labels of a site share one stored number, the sum of their equal weights.

    ``group[label]`` is the label's level, or -1 if the label has no weight. Level 0 always
    holds the identity alone.

    >>> Levels.binary(2).group, Levels.of(2, "abbc").group
    ((0, 1, 1, 1), (0, 1, 1, 2))
    """

    q: int
    group: tuple[int, ...]

    @staticmethod
    def of(q: int, keys: Iterable[Hashable]) -> "Levels":
        """Labels with equal keys share a level. A key of None marks a label with no weight."""
        numbers: dict[Hashable, int] = {}
        group = tuple(-1 if k is None else numbers.setdefault(k, len(numbers)) for k in keys)
        if len(group) != q * q or group[0] != 0 or group.count(0) != 1:
            raise ValueError(f"levels need {q * q} keys, and the identity's must be its own")
        return _shared(Levels(q, group))

    @staticmethod
    @functools.cache
    def full(q: int) -> "Levels":
        """Every label on its own."""
        return _shared(Levels(q, tuple(range(q * q))))

    @staticmethod
    @functools.cache
    def binary(q: int) -> "Levels":
        """The identity, and all the rest."""
        return _shared(Levels(q, (0,) + (1,) * (q * q - 1)))

    @staticmethod
    @functools.cache
    def identity(q: int) -> "Levels":
        """The identity alone."""
        return _shared(Levels(q, (0,) + (-1,) * (q * q - 1)))

    @functools.cached_property
    def count(self) -> int:
        """The number of levels."""
        return max(self.group) + 1

    @functools.cached_property
    def is_binary(self) -> bool:
        """Whether all labels other than the identity have one weight."""
        return len(set(self.group[1:])) == 1

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of labels in each level."""
        return np.bincount([g for g in self.group if g >= 0])

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The part of its level's weight that each label holds."""
        group = np.array(self.group)
        return np.where(group >= 0, 1 / self.sizes[group], 0.0)

    def members(self) -> np.ndarray:
        """``members[label, level]`` is 1 if the label is in the level, else 0."""
        return np.equal.outer(self.group, np.arange(self.count)).astype(float)

    def averages(self) -> np.ndarray:
        """``averages[level, label]``: a level's weight spread over its labels."""
        return self.members().T * self.shares

    def to(self, other: "Levels") -> np.ndarray:
        """The matrix that takes weights from these levels (rows) to the other ones."""
        matrix = np.zeros((self.count + 1, other.count + 1))  # The last slot collects the -1s.
        np.add.at(matrix, (self.group, other.group), 1.0)
        return matrix[:-1, :-1] / self.sizes[:, None]

    def projected(self) -> "Levels":
        """The levels that are left when only identity or not is asked."""
        return self if self.count == 1 else Levels.binary(self.q)

    def __or__(self, other: "Levels") -> "Levels":
        """The fewest levels that can hold whatever either grouping holds."""
        return self if self is other else _join(self, other)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.group)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Levels({self.count} of {self.q**2})"


@functools.cache
def _shared(levels: Levels) -> Levels:
    """One object for equal groupings, so that long rows of them compare quickly."""
    return levels


@functools.cache
def _join(a: Levels, b: Levels) -> Levels:
    pairs = zip(a.group, b.group, strict=True)
    return Levels.of(a.q, (None if pair == (-1, -1) else pair for pair in pairs))
