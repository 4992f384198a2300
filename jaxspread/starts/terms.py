"""The weights before any layer: of a sum of strings, or of a product over the sites."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import namespace
from ..memory import require_memory
from ..paulis.labels import label_pairs, two_copy_basis
from ..paulis.levels import Levels, Row
from ..paulis.strings import String, Strings
from ..precision import default_float


class Operator(eqx.Module):
    """A few strings, their weights, and perhaps the ``amplitudes`` whose squares those are.

    After `with_cross_terms`, a label may be any index of `two_copy_basis`.
    """

    weights: Any
    strings: tuple[String, ...] = eqx.field(static=True)
    sites: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    amplitudes: Any = None

    @property
    def time(self) -> int:
        """No layer has acted yet."""
        return 0

    def factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The string, the site and the label of every factor but the identities."""
        flat = itertools.chain.from_iterable(itertools.chain.from_iterable(self.strings))
        sites, labels = np.fromiter(flat, np.int64).reshape(-1, 2).T
        lengths = np.fromiter(map(len, self.strings), np.int64)
        return np.repeat(np.arange(len(lengths)), lengths), sites, labels

    @property
    def levels(self) -> Row:
        """One level for the identity, and one for each label that some string has on the site."""
        present: dict[int, set[int]] = {}
        for site, label in set(itertools.chain.from_iterable(self.strings)):
            present.setdefault(site, {0}).add(label)
        levels = [Levels.identity(self.q)] * self.sites
        for site, labels in present.items():
            length = self.q ** (2 if max(labels) < self.q**2 else 4)
            levels[site] = Levels.of(self.q, (a if a in labels else None for a in range(length)))
        return tuple(levels)

    def with_cross_terms(self, pairs: Sequence[tuple[int, int]] | None = None) -> "Operator":
        """Two copies of the operator, with a term for each pair of strings, or for ``pairs``."""
        count, q = len(self.strings), self.q
        if count == 1:
            return Operator(self.weights, self.strings, self.sites, q)
        longest = 2 * max(map(len, self.strings))
        require_memory(
            400
            * (count**2 if pairs is None else len(pairs))
            * longest
            * (1 if q == 2 else 2**longest),
            f"the cross terms of {count:,} strings",
            "use fewer or shorter strings",
        )
        basis, index = two_copy_basis(q).conj(), {p: k for k, p in enumerate(label_pairs(q))}

        def parts(site: int, a: int, b: int) -> list[tuple[tuple[int, int], complex]]:
            near = sorted({index[a, b], index[b, a]})
            return [((site, k), basis[k, a, b]) for k in near if basis[k, a, b]]

        strings: dict[String, int] = {}
        terms = []
        labels = list(map(dict, self.strings))
        for i, j in itertools.product(range(count), repeat=2) if pairs is None else pairs:
            first, second = labels[i], labels[j]
            sites = sorted(first.keys() | second.keys())
            for choice in itertools.product(
                *(parts(s, first.get(s, 0), second.get(s, 0)) for s in sites)
            ):
                place = strings.setdefault(tuple(factor for factor, _ in choice), len(strings))
                terms.append((place, i, j, math.prod(share for _, share in choice)))
        places, i, j, shares = map(np.array, zip(*terms, strict=True))
        values = (self.amplitudes[i] * self.amplitudes[j].conj() * shares).real
        if namespace(values) is np:
            weights = np.bincount(places, values).astype(default_float())
        else:
            weights = jnp.zeros(len(strings), values.dtype).at[places].add(values)
        return Operator(weights, Strings(strings), self.sites, q)


class Product(eqx.Module):
    """Weights that are a product over the sites of ``tables[site, label]``, held in ``levels``."""

    tables: Any
    levels: Row = eqx.field(static=True)

    @property
    def time(self) -> int:
        """No layer has acted yet."""
        return 0

    def with_room(self, sites: Sequence[int]) -> "Product":
        """With more than the identity on these sites, since damping makes other strings of it."""
        levels = list(self.levels)
        for site in sites:
            levels[site] |= Levels.binary(levels[site].q)
        return Product(self.tables, tuple(levels))

    def members(self, levels: Sequence[Levels], depth: int) -> np.ndarray:
        """(site, label, level): takes a site's table to other levels that hold its own."""
        found = {}
        for own, new in set(zip(self.levels, levels, strict=True)):
            matrix = own.members() @ own.to(new)
            found[own, new] = np.pad(
                matrix, ((0, self.tables.shape[1] - len(matrix)), (0, depth - new.count))
            )
        return np.stack([found[pair] for pair in zip(self.levels, levels, strict=True)])
