"""Means and standard errors from independent populations of strings."""

import collections

import numpy as np

from ...ensembles.empirical import Estimate


class Independent:
    """Without noise every string is independent, so its own variance gives the error."""

    def __init__(self) -> None:
        self.count, self.sums = 0, {}

    def add(
        self,
        count: np.ndarray,
        log_weight: np.ndarray,
        sums: dict[str, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """``sums`` holds, for each quantity, its sum over the strings and that of its square."""
        self.count += int(count[0, 0])
        self.log_weight = log_weight
        for name, (values, squares) in sums.items():
            first, second = self.sums.get(name, (0.0, 0.0))
            self.sums[name] = first + values, second + squares

    def log_total(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the total weight at each time, and the relative error of that weight."""
        return self.log_weight, np.zeros_like(self.log_weight)

    def mean(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean per unit weight, its error, and the error of the raw value in the same unit."""
        mean, square = (total / self.count for total in self.sums[name])
        error = np.sqrt(np.maximum(square - mean**2, 0) / (self.count - 1))
        return mean, error, error

    def effective(self) -> float:
        """How many independent draws count."""
        return self.count


class Populations:
    """Resampling ties the strings of a population together. So errors come from the scatter
    between populations, each of which estimates every raw quantity without bias."""

    def __init__(self) -> None:
        self.count, self.top, self.sums = 0, np.full(1, -1e300), {}

    def add(
        self,
        count: np.ndarray,
        log_weight: np.ndarray,
        sums: dict[str, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """Sums are kept in units of the largest weight so far, which may be tiny."""
        before, self.count, self.top = self.top, self.count + 1, np.maximum(self.top, log_weight)
        old, weight = (np.exp(x - self.top)[:, None] for x in (before, log_weight))
        means = {name: values / count for name, (values, _) in sums.items()}
        for name, mean in (means | {"": np.ones_like(weight)}).items():
            plain, squared, crossed = self.sums.get(name, (0.0, 0.0, 0.0))
            self.sums[name] = (
                old * plain + weight * mean,
                old**2 * squared + (weight * mean) ** 2,
                old**2 * crossed + weight**2 * mean,
            )

    def log_total(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the total weight at each time, and the relative error of that weight."""
        with np.errstate(divide="ignore"):
            return self.top + np.log(self.sums[""][0][:, 0] / self.count), self.mean("")[2][:, 0]

    def mean(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean per unit weight, its error, and the error of the raw value in the same unit."""
        (total, squares, _), (plain, squared, crossed) = self.sums[""], self.sums[name]
        total = np.where(total > 0, total, 1)
        mean, unbiased = plain / total, self.count / (self.count - 1)
        variances = (
            squared - 2 * mean * crossed + mean**2 * squares,
            squared - plain**2 / self.count,
        )
        error, raw = (np.sqrt(np.maximum(v, 0) * unbiased) / total for v in variances)
        return mean, error, raw

    def effective(self) -> float:
        """How many populations count, at the worst time."""
        total, squares, _ = self.sums[""]
        return float((total**2 / np.where(squares > 0, squares, 1)).min())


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
