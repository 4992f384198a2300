"""The numbers that are stored for one site."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterable

import numpy as np

from .labels import label_pairs


@dataclasses.dataclass(frozen=True, repr=False)
class Levels:
    """Says which labels of a site share one stored number, the sum of their equal weights.

    ``group[label]`` is the label's level, or -1 if the label has no weight. Level 0 always
    holds the identity alone. A group of q^4 entries goes on, after the labels, with the cross
    terms of `two_copy_basis`. Those carry no weight, may be negative, and have the last levels.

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
        labels, cross = group[: q * q], set(group[q * q :]) - {-1}
        if len(group) not in (q**2, q**4) or group[0] != 0 or group.count(0) != 1:
            raise ValueError(f"levels need {q * q} keys, and the identity's must be its own")
        if cross.intersection(labels):
            raise ValueError("a cross term cannot share a level with a weight")
        return _shared(Levels(q, group if cross else labels))

    @staticmethod
    @functools.cache
    def two_copy(q: int) -> "Levels":
        """Every label and every cross term on its own."""
        return Levels.of(q, range(q**4))

    @staticmethod
    @functools.cache
    def charge() -> "Levels":
        """What Z rotations leave of two copies of a qubit: II, XX + YY, ZZ, IZ, XY - YX, ZI."""
        kept = {(0, 0): "II", (1, 1): "XX", (2, 2): "XX", (3, 3): "ZZ", (0, 3): "IZ", (3, 0): "ZI"}
        return Levels.of(2, map((kept | {(1, 2): "XY", (2, 1): "XY"}).get, label_pairs(2)))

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

    @property
    def has_cross(self) -> bool:
        """Whether some levels hold cross terms."""
        return len(self.group) > self.q**2

    @functools.cached_property
    def diagonal(self) -> "Levels":
        """The levels that carry weight."""
        return Levels.of(self.q, (None if g < 0 else g for g in self.group[: self.q**2]))

    def holds(self, other: "Levels") -> bool:
        """Whether these levels can store exactly whatever the other ones do."""
        return (self | other) == self

    def extended(self, length: int) -> tuple[int, ...]:
        """``group``, with absent cross terms added up to a length."""
        return self.group + (-1,) * (length - len(self.group))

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
        return _conversion(self, other).copy()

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
        return f"Levels({self.count} of {len(self.group)})"


Row = tuple[Levels, ...]
"""The levels of several sites."""


def joined(*rows: Iterable[Levels]) -> Row:
    """For each site, the fewest levels that hold what it has in any of the rows."""
    found, *others = map(tuple, rows)
    for row in others:
        found = tuple(a if a is b else _join(a, b) for a, b in zip(found, row, strict=True))
    return found


@functools.cache
def _shared(levels: Levels) -> Levels:
    """One object for equal groupings, so that long rows of them compare quickly."""
    return levels


@functools.cache
def _join(a: Levels, b: Levels) -> Levels:
    pairs = itertools.zip_longest(a.group, b.group, fillvalue=-1)
    return Levels.of(a.q, (None if pair == (-1, -1) else pair for pair in pairs))


@functools.lru_cache(256)
def _conversion(old: Levels, new: Levels) -> np.ndarray:
    matrix = np.zeros((old.count + 1, new.count + 1))  # The last slot collects the -1s.
    length = max(len(old.group), len(new.group))
    np.add.at(matrix, (old.extended(length), new.extended(length)), 1.0)
    return matrix[:-1, :-1] / old.sizes[:, None]
