"""The exact part of a noisy walk: every path on which a string never grows beyond a few sites.

Under noise these paths often carry nearly all the weight, and a sampler loses them. They are
summed here with one sparse matrix for each layer. The sampler takes a path over at the layer in
which it first grows larger.

An *atom* is one level of one site, numbered as in the tables of a `Walk`. A small string is a row
of atoms, filled up with atom 0, which is an identity.
"""

import numpy as np
import scipy  # It loads each of its parts at the first use.

from .resampling import Weighting, cost_classes, favour, level_costs
from .walk import Tallies, Walk

_WORK = 3e6  # What the exact part may always take, in units of about 0.05 microseconds.
_WORK_SHARE = 0.01  # Or so much for each string, site and layer of the sampler.
_STRONG_LOSS = 3  # If a site loses so many factors of e in all, it may take ten times as long.
_FAR = 6  # A handicap from which a quiet region is hard to reach by sampling.
_LARGEST = 6
_NEWBORN_SHARE = 8  # One place in so many is for strings that leave the exact part.


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its length says, and a count from 0 within each."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]


def largest_size(walk: Walk, steps: int, samples: int) -> int:
    """The size up to which strings can be carried in a time like that of the sampling."""
    allowed = max(_WORK, min(_WORK_SHARE * samples * steps * len(walk.counts), 20 * _WORK))
    assert walk.survival is not None
    loss = -steps * np.log(np.maximum(walk.survival, 1e-9)).sum() / (walk.counts - 1).sum()
    kept = [max(m.sum((2, 3)).mean(), 1e-9) for m in walk.matrices]
    loss -= (
        steps
        * np.log(kept)[np.concatenate(walk.layers)[:, 2]].sum()
        / len(walk.layers)
        / len(walk.counts)
    )
    allowed = max(allowed, 10 * _WORK * (loss > _STRONG_LOSS))
    layers = min(len({layer.tobytes() for layer in walk.layers}), steps)
    outcomes = max([1.0, *(np.count_nonzero(m) / np.prod(m.shape[:2]) for m in walk.matrices)])
    number = np.eye(_LARGEST + 1)[0]  # Of strings, by size.
    for count in walk.counts:
        number[1:] += (count - 1) * number[:-1]
    entries = np.cumsum(number * outcomes ** np.arange(_LARGEST + 1))
    work = entries * (layers + steps / 30) + np.cumsum(number) * (steps + len(walk.counts) / 30)
    return (
        0
        if walk.shuffled or walk.creates
        else int(np.flatnonzero(work <= max(allowed, work[0]))[-1])
    )


class SmallStrings:
    """All strings of up to ``size`` sites."""

    def __init__(self, walk: Walk, size: int) -> None:
        self.walk, self.size = walk, size
        self.site, self.level = _runs(walk.counts)
        self.begins = np.cumsum(walk.counts) - walk.counts
        occupied = np.flatnonzero(self.level)
        rows, parts = np.zeros((1, 0), int), []
        for _ in range(size + 1):
            parts.append(np.pad(rows, ((0, 0), (0, max(size, 1) - rows.shape[1]))))
            if rows.shape[1] < size:
                last = self.site[rows[:, -1]] if rows.shape[1] else np.full(1, -1)
                first = np.searchsorted(self.site[occupied], last, "right")
                owners, more = _runs(len(occupied) - first)
                rows = np.column_stack([rows[owners], occupied[first[owners] + more]])
        # A string is looked up by the sum of a random 64-bit number for each of its atoms.
        numbers = np.random.default_rng(0).integers(2**64, size=len(self.site), dtype=np.uint64)
        self.numbers = np.where(self.level > 0, numbers, np.uint64(0))
        atoms = np.concatenate(parts)
        self.atoms = atoms[np.argsort(self.numbers[atoms].sum(1))]
        self.keys = self.numbers[self.atoms].sum(1)

    def as_state(self, rows: np.ndarray) -> np.ndarray:
        """(..., site, string) for the strings with the indices (..., string)."""
        state = np.zeros((*rows.shape[:-1], len(self.begins), rows.shape[-1]), np.uint8)
        for atoms in self.atoms.T[::-1]:  # The filling comes first, and is overwritten.
            at = atoms[rows][..., None, :]
            np.put_along_axis(state, self.site[at], self.level[at], -2)
        return state

    def _outcomes(self, layer: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each gate and each idle site is a block with a range of rows, one for each input. Gives
        each atom's first row and its distance from it; where each row's outcomes begin; and for
        each outcome its two atoms and its chance."""
        counts = self.walk.counts
        base, stride = np.zeros(len(counts), int), np.ones(len(counts), int)
        idle = np.setdiff1d(np.arange(len(counts)), layer[:, :2])
        kinds = [
            (self.walk.matrices[k], layer[layer[:, 2] == k, :2]) for k in np.unique(layer[:, 2])
        ]
        for count in np.unique(counts[idle]):
            alone = idle[counts[idle] == count]
            kinds.append((np.eye(count)[:, None, :, None], np.column_stack([alone, 0 * alone - 1])))
        filled, parts = 1, [(np.zeros(1, int), np.zeros(1, int), np.zeros(1, int), np.ones(1))]
        for matrix, pairs in kinds:
            (first, second), width, inputs = pairs.T, matrix.shape[1], np.prod(matrix.shape[:2])
            starts = filled + inputs * np.arange(len(pairs))
            base[first], stride[first], base[second[second >= 0]] = (
                starts,
                width,
                starts[second >= 0],
            )
            row, column = np.nonzero(matrix.reshape(inputs, inputs) > 0)
            parts.append(
                (
                    np.add.outer(starts, row).ravel(),
                    np.add.outer(self.begins[first], column // width).ravel(),
                    np.add.outer(self.begins[second], column % width).ravel(),
                    np.tile(matrix.reshape(inputs, inputs)[row, column], len(pairs)),
                )
            )
            filled += inputs * len(pairs)
        rows, *outcomes = map(np.concatenate, zip(*parts, strict=True))
        offsets = np.searchsorted(rows, np.arange(filled + 1))
        return (
            base[self.site] * (self.level > 0),
            stride[self.site] * self.level,
            offsets,
            *outcomes,
        )

    def transition(self, layer: np.ndarray) -> tuple["scipy.sparse.csc_array", np.ndarray]:
        """The matrix (after, before) of the layer's gates, and each string's chance to leave."""
        base, distance, offsets, first, second, chance = self._outcomes(layer)
        blocks, rows = base[self.atoms], (base + distance)[self.atoms]
        for j in range(rows.shape[1]):
            for later in range(j + 1, rows.shape[1]):  # Two atoms in one gate make one input.
                shared = (blocks[:, later] == blocks[:, j]) & (rows[:, j] > 0)
                rows[shared, j] += distance[self.atoms[shared, later]]
                rows[shared, later] = 0
        sums = np.diff(np.append(0, np.cumsum(chance))[offsets])
        gained = (self.level[first] > 0).astype(np.int8) + (self.level[second] > 0)
        added, count = self.numbers[first] + self.numbers[second], len(self.atoms)
        origin, weight = np.arange(count), np.ones(count)
        key, size = np.zeros(count, np.uint64), np.zeros(count, np.int8)
        for column in rows.T:
            owners, within = _runs(np.diff(offsets)[column[origin]])
            outcome = offsets[column[origin]][owners] + within
            size = size[owners] + gained[outcome]
            owners, outcome, size = (x[size <= self.size] for x in (owners, outcome, size))
            origin, weight, key = (
                origin[owners],
                weight[owners] * chance[outcome],
                key[owners] + added[outcome],
            )
        matrix = scipy.sparse.csc_array(
            (
                weight,
                np.searchsorted(self.keys, key),
                np.searchsorted(origin, np.arange(count + 1)),
            ),
            (count, count),
        )
        leaving = sums[rows].prod(1) - np.bincount(origin, weight, count)
        return matrix, np.where(leaving > 1e-11, leaving, 0)

    def handicaps(
        self, matrices: list["scipy.sparse.csc_array"], damping: np.ndarray
    ) -> np.ndarray:
        """For each atom alone: by how many factors of e its future falls short of the best one's.

        The future of a string is the weight that it leaves on small strings after all layers.
        """
        future, found = np.ones(len(self.atoms)), np.zeros(len(self.site))
        for matrix in matrices[::-1]:
            future = matrix.T @ (future * damping * self.atoms.any(1))
            future /= max(future.max(), 1e-300)
        alone = (self.atoms > 0).sum(1) == 1
        if alone.any():
            logarithms = np.log(future[alone] + 1e-30)
            found[self.atoms[alone, 0]] = logarithms.max() - logarithms
        return found

    def tallies(self, shares: np.ndarray, logarithms: np.ndarray) -> Tallies:
        """Those of the strings with these shares (time, string) in the weight."""
        walk, there = self.walk, self.level[self.atoms] > 0
        sizes, sites = there.sum(1), self.site[self.atoms]

        def binned(bins: np.ndarray, mask: np.ndarray, width: int) -> np.ndarray:
            owners = np.nonzero(mask)[0]
            table = scipy.sparse.csr_array(
                (np.ones(len(owners)), (bins[mask], owners)), (width, len(mask))
            )
            return (table @ shares.T).T

        levels = binned(self.atoms, there, len(self.site))
        levels[:, self.begins] = shares.sum(1)[:, None] - np.add.reduceat(levels, self.begins, 1)
        right, left = (
            binned(end, sizes > 0, len(self.begins)) for end in (sites.max(1), sites[:, 0])
        )
        value = 1 - walk.phases[self.atoms].prod(1).real
        by_size = binned(sizes, sizes >= 0, len(self.begins) + 1)
        probe, scale = (
            shares @ np.column_stack([value, value**2]),
            np.column_stack([logarithms, 0 * shares[:, 0]]),
        )
        return Tallies(levels, right, left, by_size, probe, scale, np.zeros((2, 0), int))


class ExactPart:
    """The weights of the small strings at each time, from ``first``, given as logarithms."""

    def __init__(self, strings: SmallStrings, first: np.ndarray, steps: int) -> None:
        walk, atoms, self.strings = strings.walk, strings.atoms, strings
        self.size = -1 if walk.creates else strings.size  # Then even the identity is sampled.
        first = np.full_like(first, -np.inf) if walk.creates else first
        assert walk.survival is not None
        damping, keys = walk.survival[atoms].prod(1), [x.tobytes() for x in walk.layers[:steps]]
        known = dict(zip(keys, walk.layers, strict=False))
        known = {key: strings.transition(layer) for key, layer in known.items()}
        layers = [known[keys[time % len(keys)]] for time in range(steps)]
        handicaps = strings.handicaps([matrix for matrix, _ in layers], damping)
        self.costs = level_costs(walk.counts, walk.layers, walk.survival, handicaps)
        self.has_quiet_region = handicaps.max() > _FAR
        classes = cost_classes(self.costs[atoms].sum(1))
        shares, logarithms = np.zeros((steps + 1, len(atoms))), np.full(steps + 1, -np.inf)
        self.draws = np.zeros((steps, len(atoms)))
        logarithm = max(first.max(), -1e300)
        weights = np.exp(first - logarithm)
        for time in range(steps + 1):
            if not weights.any():
                break
            logarithm += np.log(weights.sum())
            shares[time], logarithms[time] = weights / weights.sum(), logarithm
            if time < steps:
                matrix, leaving = layers[time]
                if (wanted := shares[time] * np.sqrt(leaving)).sum() > 1e-200:
                    wanted /= wanted.sum()
                    self.draws[time] = wanted * favour(wanted, classes)
                weights = matrix @ shares[time] * damping
        self.shares, self.logarithms = shares, logarithms
        self.limits = np.cumsum(self.draws, 1)

    def tallies(self) -> Tallies:
        """Those of the exact part alone."""
        return self.strings.tallies(self.shares, self.logarithms)

    def weighting(self, first: np.ndarray, random: np.random.Generator) -> Weighting:
        """For one population, whose first strings have weights with these logarithms."""
        count = -(-len(first) // _NEWBORN_SHARE) if self.limits[:, -1].any() else 0
        points = (random.random((len(self.limits), 1)) + np.arange(count)) / max(count, 1)
        rows = np.array(
            [
                np.searchsorted(row[:-1], x * row[-1], "right")
                for row, x in zip(self.limits, points, strict=True)
            ],
            int,
        ).reshape(points.shape)
        chances, shares = (np.take_along_axis(x, rows, 1) for x in (self.draws, self.shares[:-1]))
        with np.errstate(divide="ignore"):
            weights = np.log(shares / np.where(chances > 0, chances * count, np.inf))
        born = self.strings.as_state(rows)
        return Weighting(self.size, self.costs, first, born, weights + self.logarithms[:-1, None])
