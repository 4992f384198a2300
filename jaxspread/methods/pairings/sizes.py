"""Weights that are known only by the size of their strings."""

from collections.abc import Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy  # It loads each of its parts at the first use.
from jax import Array

from ...arrays import constant_in
from ...checks import is_traced
from ...kernels.backend import Backend
from ...observables.scale import Scaled
from ...observables.store import Factors, Store
from ...paulis.levels import Levels
from ...paulis.strings import String


def _refuse() -> NoReturn:
    raise ValueError(
        "under random pairings only the size of a string is followed exactly. For an operator, "
        "observe SizeDistribution, TotalWeight or ShadowEigenvalue. For a state that is the same "
        "on all sites, observe Purity or Fidelity; Collision, XEB and MeanSquare also need an even "
        "number of sites, and gates such as Haar or LocalTwirl. sample_strings gives the sites"
    )


def _log_means(empty: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """For each size, log2 of the mean over the choices of sites, of a product of their factors."""
    found = np.zeros(1)
    with np.errstate(divide="ignore"):
        if np.ptp(empty) == np.ptp(occupied) == 0:
            sizes = np.arange(len(empty) + 1)
            return (
                scipy.special.xlogy(sizes[::-1], empty[0]) + scipy.special.xlogy(sizes, occupied[0])
            ) / np.log(2)
        for count, (without, within) in enumerate(zip(empty, occupied, strict=True), 1):
            share = np.arange(count + 1) / count
            found = np.logaddexp2(
                np.append(found, -np.inf) + np.log2(without * (1 - share)),
                np.append(-np.inf, found) + np.log2(within * share),
            )
    return found


class SizeWeights(Store):
    """The weight of strings with 0, 1, ..., ``sites`` non-identity sites, from `all_to_all`.

    The sites are ``alike`` if exchanging them changes no weight, and ``even`` if their labels are
    evened out too. Before the first layer, ``table`` has the weights of each site of such a state.
    """

    values: Array
    exponent: Any
    dimension: int = eqx.field(static=True)
    time: int = eqx.field(static=True)
    alike: bool = eqx.field(static=True, default=False)
    even: bool = eqx.field(static=True, default=False)
    table: Array | None = None

    backend = Backend()

    @property
    def sites(self) -> int:
        return self.values.shape[-1] - 1

    @property
    def q(self) -> int:
        return self.dimension

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    @property
    def nbytes(self) -> int:
        """The memory that the weights take."""
        return self.values.size * self.dtype.itemsize

    @property
    def is_batch(self) -> bool:
        """Whether this holds the results of a ``vmap``."""
        return self.values.ndim != 1

    def _total(self) -> Array:
        return self.values.sum()

    def _sizes(self) -> Array:
        return self.values

    def _by_size(self, factors: Factors) -> np.ndarray:
        """log2 of the mean of a product of factors over the strings of each size."""
        if is_traced(factors):
            _refuse()
        table = np.array([factors.get(site, np.ones(self.q**2)) for site in range(self.sites)])
        by_site, by_label = (table != table[:1]).any(), (table[:, 1:] != table[:, 1:2]).any()
        if (
            np.iscomplexobj(table)
            or (table < 0).any()
            or by_site > self.alike
            or by_label > self.even
        ):
            _refuse()
        return _log_means(table[:, 0], table[:, 1:].mean(1))

    def _summed(self, powers: np.ndarray) -> Scaled:
        there = (self.values > 0) & np.isfinite(powers)
        powers = np.maximum(powers, -1e6).astype(self.dtype)
        top = jnp.floor(jnp.where(there, powers, powers.min()).max())
        return Scaled((self.values * jnp.exp2(jnp.where(there, powers - top, -np.inf))).sum(), top)

    def _product(self, factors: Factors) -> Scaled:
        if self.table is None:
            return self._summed(self._by_size(factors))
        rows = jnp.stack([factors.get(site, np.ones(self.q**2)) for site in range(self.sites)])
        means = (rows.real * self.table[None]).sum(1).astype(self.dtype)
        whole = jnp.floor(jnp.log2(jnp.maximum(abs(constant_in(means)), 1e-30)).sum())
        scale = jnp.exp2(whole / self.sites)
        return Scaled((means / scale).prod(), whole - self.exponent)

    def _difference(self, first: Factors, second: Factors) -> Scaled:
        if self.table is not None:
            parts = (self._product(x) for x in (first, second))
            return Scaled(
                jnp.subtract(*(x.shifted(self.exponent).plain() for x in parts)), -self.exponent
            )
        more, less = map(self._by_size, (first, second))
        same = more == less
        more, less = (self._summed(np.where(same, -np.inf, x)) for x in (more, less))
        return Scaled(
            more.value - Scaled(less.value, less.exponent - more.exponent).plain(), more.exponent
        )

    def _cuts(self) -> Scaled:
        inside, outside = np.full(self.q**2, 1 / self.q), np.eye(self.q**2)[0]
        if self.table is not None:
            logarithms = np.arange(1, self.sites, dtype=self.dtype) * jnp.log2(
                self.table.sum() / self.q
            )
            whole = jnp.floor(logarithms)
            return Scaled(jnp.exp2(logarithms - whole), whole - self.exponent)
        self._by_size({0: inside, 1: outside})
        cuts, sizes = np.arange(1, self.sites)[:, None], np.arange(self.sites + 1)[None]
        within = scipy.special.comb(cuts, sizes) / scipy.special.comb(self.sites, sizes)
        with np.errstate(divide="ignore"):
            rows = map(self._summed, np.log2(within) - cuts * np.log2(self.q))
            return Scaled(*map(jnp.stack, zip(*rows, strict=True)))

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        labels, each, total = self.q**2, np.eye(self.q**2), jnp.zeros((), self.dtype)
        for string, factor in zip(strings, factors, strict=True):
            if any(label >= labels for _, label in string):  # A cross term.
                _refuse()
            chosen = dict.fromkeys(range(self.sites), each[0]) | {s: each[a] for s, a in string}
            total += factor * self._product(chosen).shifted(self.exponent).plain()
        return Scaled(total.astype(self.dtype), -self.exponent)

    def binary_projection(self) -> "SizeWeights":
        return self

    def _site_marginals(self) -> Array:
        _refuse()

    def _single_sites(self) -> Scaled:
        _refuse()

    def _marginal(self, sites: tuple[int, ...]) -> Array:
        _refuse()

    def _end(self, *, right: bool) -> Array:
        _refuse()

    def _distance(self, form: Levels) -> Array:
        _refuse()
