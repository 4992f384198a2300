"""The strings with which a walk begins: those of a product state, or the terms of an operator."""

import numpy as np
import scipy  # It loads each of its parts at the first use.

from ...paulis.levels import Row
from ...starts.terms import Operator, Product
from .small_strings import SmallStrings


class FromProduct:
    """Each site has its own weight for each level."""

    is_random = True

    def __init__(self, start: Product, sites: np.ndarray, levels: Row) -> None:
        members = start.members(levels, max(site.count for site in levels))
        self.table = np.asarray((start.tables[:, :, None] * members).sum(1)[sites], float)
        self.log_total = float(np.log(self.table.sum(1)).sum())

    def _draw(self, random: np.random.Generator, tilts: np.ndarray) -> np.ndarray:
        """One string for each tilt, a factor on every level but the identity."""
        rows = []
        for row in self.table:
            sums = np.cumsum(row[1:])
            points = random.random(len(tilts)) * (row[0] / tilts + sums[-1]) - row[0] / tilts
            rows.append(np.searchsorted(np.append(0, sums[:-1]), points, "right"))
        return np.array(rows, np.uint8)

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(site, string), drawn by weight."""
        return self._draw(random, np.ones(count))

    def draw_weighted(
        self, random: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Strings of every size, and the logarithms of their weights. Half are drawn by weight."""
        tilts = np.append(np.ones(16), np.geomspace(1 / len(self.table), 0.8, 16))
        state = self._draw(random, random.choice(tilts, count))
        totals = np.log(self.table[:, :1] + np.outer(self.table[:, 1:].sum(1), tilts)).sum(0)
        chances = np.outer((state > 0).sum(0), np.log(tilts)) - totals
        return state, np.log(len(tilts) / count) - np.asarray(scipy.special.logsumexp(chances, 1))

    def on_small(self, strings: SmallStrings) -> np.ndarray:
        """The logarithm of the weight of each small string."""
        with np.errstate(divide="ignore"):
            logarithms = np.log(self.table)
        ratios = logarithms[strings.site, strings.level] - logarithms[strings.site, 0]
        return logarithms[:, 0].sum() + ratios[strings.atoms].sum(1)


class FromTerms:
    """The terms of an operator, whose weights sum to 1."""

    log_total = 0.0

    def __init__(self, start: Operator, sites: np.ndarray, levels: Row) -> None:
        strings, places, labels = start.factors()
        self.table = np.zeros((len(sites), len(start.strings)), np.uint8)
        self.table[np.searchsorted(sites, places), strings] = [
            levels[s].group[a] for s, a in zip(places, labels, strict=True)
        ]
        self.chances = np.asarray(start.weights, float) / np.asarray(start.weights, float).sum()
        self.is_random = len(self.chances) > 1

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(site, string), drawn by weight."""
        return self.table.take(random.choice(len(self.chances), count, p=self.chances), 1)

    def draw_weighted(
        self, random: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Strings and the logarithms of their weights. Half are drawn by weight, and half evenly
        from each size, so that a slight term is drawn too."""
        sizes = (self.table > 0).sum(0)
        even = 1 / np.bincount(sizes)[sizes]
        chances = (self.chances + even / even.sum()) / 2
        points = (random.random() + np.arange(count)) / count
        chosen = np.searchsorted(np.cumsum(chances)[:-1], points, "right")
        with np.errstate(divide="ignore"):
            return self.table.take(chosen, 1), np.log(self.chances / chances / count)[chosen]

    def on_small(self, strings: SmallStrings) -> np.ndarray:
        """The logarithm of the weight of each small string."""
        small = (self.table > 0).sum(0) <= strings.size
        keys = strings.numbers[self.table[:, small] + strings.begins[:, None]].sum(0)
        rows = np.searchsorted(strings.keys, keys)
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(rows, self.chances[small], len(strings.keys)))
