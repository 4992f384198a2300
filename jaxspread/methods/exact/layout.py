"""Where each string's weight lies in the stored matrix."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...paulis.levels import Levels


@dataclasses.dataclass(frozen=True)
class Layout:
    """Sites before ``split`` index the rows, the others the columns; site 0 is the slowest.

    Two axes keep each index far below 2^31, and let most observables work from the row sums and
    the column sums alone. Their tables are about as long as the square root of the state.
    """

    levels: tuple[Levels, ...]
    split: int

    @staticmethod
    def balanced(levels: Sequence[Levels], devices: int = 1) -> "Layout":
        """The layout closest to a square whose rows divide among ``devices``."""
        entries, rows, split = entry_count(levels), 1, 0
        while split < len(levels) and (rows**2 * levels[split].count <= entries or rows % devices):
            rows *= levels[split].count
            split += 1
        return Layout(tuple(levels), split)

    @functools.cached_property
    def active(self) -> tuple[int, ...]:
        """The sites that have more than one level."""
        return tuple(site for site, levels in enumerate(self.levels) if levels.count > 1)

    @functools.cached_property
    def counts(self) -> tuple[int, ...]:
        """The number of levels of each active site."""
        return tuple(self.levels[site].count for site in self.active)

    @functools.cached_property
    def halves(self) -> tuple[tuple[int, ...], ...]:
        """The active sites of the rows, and those of the columns."""
        return tuple(
            tuple(site for site in self.active if (site >= self.split) == half) for half in (0, 1)
        )

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return entry_count(self.levels[: self.split]), entry_count(self.levels[self.split :])

    def tables(self, of_site: Callable[[int], Any], combine: Any, start: Any) -> list[np.ndarray]:
        """For each row and each column: ``of_site(site)[level]``, combined over its sites."""
        return [
            functools.reduce(
                lambda table, site: combine(table[:, None], of_site(site)[None, :]).ravel(),
                half,
                np.array([start]),
            )
            for half in self.halves
        ]

    def shares(self) -> list[np.ndarray]:
        """One over the number of strings that each row, and each column, stands for."""
        return self.tables(lambda site: 1 / self.levels[site].sizes, np.multiply, 1.0)

    @functools.cached_property
    def diagonal(self) -> "Layout":
        """This layout without the levels of cross terms."""
        if not any(site.has_cross for site in self.levels):
            return self
        return Layout(tuple(site.diagonal for site in self.levels), self.split)

    def strip(self, values: Any) -> Any:
        """The entries of `diagonal`, from the last two axes of an array."""
        if self.diagonal is self:
            return values

        def carries_weight(site: int) -> np.ndarray:
            return np.arange(self.levels[site].count) < self.levels[site].diagonal.count

        rows, columns = map(np.flatnonzero, self.tables(carries_weight, np.logical_and, True))
        return values[..., rows[:, None], columns[None, :]]

    def locate(self, string: Sequence[tuple[int, int]]) -> tuple[int, int, float]:
        """The row and the column of a string, and its share of that entry (0 if it has none)."""
        labels = dict(string)
        if any(self.levels[site].extended(label + 1)[label] < 0 for site, label in string):
            return 0, 0, 0.0
        index = [0, 0]
        for half, sites in enumerate(self.halves):
            for site in sites:
                level = self.levels[site].group[labels.get(site, 0)]
                index[half] = index[half] * self.levels[site].count + level
        share = math.prod(self.levels[site].shares[label] for site, label in string)
        return index[0], index[1], float(share)


def entry_count(levels: Sequence[Levels]) -> int:
    """The size of a state, as a Python integer that cannot overflow."""
    return math.prod(site.count for site in levels)
