"""Means and standard errors from independent populations of strings."""

import collections
from typing import NamedTuple

import numpy as np

from ...ensembles.empirical import Estimate
from .walk import Tallies

_FEWEST_EFFECTIVE = 16
_ROUNDING = 1e-11
_TINY_ECHO = 1e-10


Sums = dict[str, tuple[np.ndarray, np.ndarray]]
"""For each quantity, its sum over the strings by time, and that of its square."""

_UNSEEN = 1.5
"""An outcome that was never drawn has under 3 strings' weight, with 95% confidence. Half of that
is added in quadrature to the error of every outcome that is possible."""


class Mean(NamedTuple):
    """A mean per unit weight, its error, and the error of the raw value in the same unit."""

    value: np.ndarray
    error: np.ndarray
    raw_error: np.ndarray


class Independent:
    """Without noise every string is independent, so its own variance gives the error."""

    def __init__(self, log_weight: float) -> None:
        self.count, self.sums, self.log_weight = 0, {}, log_weight

    def add(self, found: Tallies, sums: Sums) -> None:
        """One more population."""
        self.count, self.times = self.count + int(found.sizes[0].sum()), len(found.sizes)
        for name, (values, squares) in sums.items():
            first, second = self.sums.get(name, (0.0, 0.0))
            self.sums[name] = first + values, second + squares

    def log_total(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the total weight at each time, and the relative error of that weight."""
        return np.full(self.times, self.log_weight), np.zeros(self.times)

    def mean(self, name: str, possible: np.ndarray) -> Mean:
        """``possible`` marks the entries that chance decides."""
        mean, square = (total / self.count for total in self.sums[name])
        variance = np.maximum(square - mean**2, 0) / (self.count - 1)
        error = np.sqrt(variance + possible * (_UNSEEN / self.count) ** 2)
        return Mean(mean, error, error)

    def doubtful_times(self) -> np.ndarray:
        """None: independent strings have honest errors."""
        return np.zeros(0, int)


class Populations:
    """Resampling ties the strings of a population together. So errors come from the scatter
    between populations, each of which estimates what the exact part leaves out, without bias."""

    def __init__(self, exact: Tallies, sums: Sums, *, quiet_region: bool) -> None:
        self.quiet_region = quiet_region
        self.exact = {name: values for name, (values, _) in sums.items()}
        self.log_exact = exact.scale[:, :1]
        self.count, self.top, self.sums = 0, np.maximum(self.log_exact, -1e300), {}

    def add(self, found: Tallies, sums: Sums) -> None:
        """One more population. Sums are in units of the largest weight so far."""
        log_weight, count = found.scale[:, :1], np.maximum(found.sizes.sum(1, keepdims=True), 1)
        before, self.count, self.top = self.top, self.count + 1, np.maximum(self.top, log_weight)
        old, weight = (np.exp(x - self.top) for x in (before, log_weight))
        means = {name: values / count for name, (values, _) in sums.items()}
        for name, mean in (means | {"": np.ones_like(weight), "share": found.scale[:, 1:]}).items():
            plain, squared, crossed = self.sums.get(name, (0.0, 0.0, 0.0))
            self.sums[name] = (
                old * plain + weight * mean,
                old**2 * squared + (weight * mean) ** 2,
                old**2 * crossed + weight**2 * mean,
            )

    def _exact_weight(self) -> np.ndarray:
        return self.count * np.exp(self.log_exact - self.top)

    def log_total(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the total weight at each time, and the relative error of that weight."""
        with np.errstate(divide="ignore"):
            total = self.top + np.log((self.sums[""][0] + self._exact_weight()) / self.count)
        return total[:, 0], self.mean("", np.arange(len(total))[:, None] > 0).raw_error[:, 0]

    def mean(self, name: str, possible: np.ndarray) -> Mean:
        """``possible`` marks the entries that chance decides."""
        (sampled, squares, _), (plain, squared, crossed) = self.sums[""], self.sums[name]
        total = sampled + self._exact_weight()
        total = np.where(total > 0, total, 1)
        mean = (plain + self._exact_weight() * self.exact.get(name, 1)) / total
        variances = (
            squared
            - 2 * mean * crossed
            + mean**2 * squares
            - (plain - mean * sampled) ** 2 / self.count,
            squared - plain**2 / self.count,
        )
        one_string = self.sums["share"][2] / np.where(sampled > 0, sampled, 1)
        floor = possible * (_UNSEEN * one_string + _ROUNDING * total) ** 2
        unbiased = self.count / (self.count - 1)
        error, raw = (np.sqrt(np.maximum(v, 0) * unbiased + floor) / total for v in variances)
        return Mean(mean, error, raw)

    def doubtful_times(self) -> np.ndarray:
        """When the errors may fail. Either few populations carry the sampled weight; or most of a
        tiny echo is sampled, and rests on rare paths to a quiet region that all may have missed."""
        sampled, squares, _ = self.sums[""]
        few = (sampled > 10 * _ROUNDING * self._exact_weight()) & (
            sampled**2 < _FEWEST_EFFECTIVE * squares
        )
        rare = (sampled > self._exact_weight()) & (self.top - self.top[0] < np.log(_TINY_ECHO))
        return np.flatnonzero(few | (rare & self.quiet_region))


class EndPairs:
    """How often each pair of an earlier and a later position of the right end occurred."""

    def __init__(self) -> None:
        self.pairs: collections.Counter[tuple[int, int]] = collections.Counter()

    def add(self, early: np.ndarray, late: np.ndarray) -> None:
        """One position of each kind for each string."""
        width = int(late.max()) + 1
        for code, n in zip(*np.unique(early * width + late, return_counts=True), strict=True):
            self.pairs[divmod(int(code), width)] += int(n)

    def drift(self, duration: int) -> tuple[Estimate, Estimate]:
        """v_B and D."""
        early, late = np.array(list(self.pairs), float).T
        counts = np.array(list(self.pairs.values()))
        total = counts.sum()

        def estimate(values: np.ndarray) -> Estimate:
            mean = counts @ values / total
            error = np.sqrt(counts @ (values - mean) ** 2 / (total * (total - 1)))
            return Estimate(mean / duration, error / duration)

        before, after = ((x - counts @ x / total) ** 2 for x in (early, late))
        return estimate(late - early), estimate((after - before) * total / (total - 1))
