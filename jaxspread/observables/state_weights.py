"""The weights that a run from a state ends with."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax import Array

from ..arrays import trailing
from ..checks import is_traced
from ..paulis.levels import Levels
from ..paulis.strings import String
from ..starts.terms import Operator
from .base import Observable
from .scale import Scaled
from .store import Factors, Store

_PASSED_ON = {"backend", "bond", "is_batch", "layout", "levels", "nbytes", "values"}


class StateWeights(Store):
    """``w_p = <|tr(rho P_p)|^2>`` for every string p. `Store` has the queries.

    A run keeps only the levels that its observables need. ``known`` holds, for each site, the
    labels that can still be told apart, or None if nothing was lost. A finer query is refused.
    ``ideal`` holds the overlaps with the noiseless state, which continue the XEB.

    >>> chain = js.brickwork(js.Haar(), 2)
    >>> round(float(js.evolve(chain, js.ProductState("0"), 1).weights["Z0 Z1"]), 9)
    0.2
    """

    inner: Any
    ideal: Any
    known: tuple[Levels | None, ...] = eqx.field(static=True)
    noisy: bool = eqx.field(static=True)
    gaps: tuple[int, ...] = eqx.field(static=True, default=())

    exponent = property(lambda self: self.inner.exponent)  # pyright: ignore
    time = property(lambda self: self.inner.time)  # pyright: ignore
    sites = property(lambda self: self.inner.sites)  # pyright: ignore
    q = property(lambda self: self.inner.q)  # pyright: ignore
    dtype = property(lambda self: self.inner.dtype)  # pyright: ignore

    absent = property(lambda self: self.gaps)  # pyright: ignore

    def __getattr__(self, name: str) -> Any:
        if name not in _PASSED_ON:
            raise AttributeError(f"the weights of a state have no attribute {name!r}")
        return getattr(self.inner, name)

    def require(self, asked: Iterable[tuple[int, Levels]]) -> None:
        """Refuse a question that tells apart, on some site, what these weights do not."""
        for site, levels in asked:
            if (known := self.known[site]) is not None and not known.holds(levels):
                raise ValueError(
                    f"these weights were kept in the fewest levels that their run's observables "
                    f"need, and site {site} lacks what this asks; put it in observe for the whole "
                    "run, or keep every weight with observe=[] or method='dense'"
                )

    def _whole(self, sites: Iterable[int] | None = None) -> Any:
        chosen = range(self.sites) if sites is None else sites
        self.require((site, Levels.full(self.q)) for site in chosen)
        return self.inner

    @property
    def coarse(self) -> Self:
        """For a matrix-product state, the weights from the run with the smaller bond."""
        return dataclasses.replace(self, inner=self.inner.coarse, ideal=None)

    def unscaled(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.unscaled())

    def binary_projection(self) -> Store:
        return self.inner.binary_projection()

    def to_dense(self) -> Array:
        """All ``q^(2 sites)`` weights, flat, with site 0 as the slowest index."""
        return self._whole().to_dense()

    def largest(self, count: int = 10) -> list[tuple[str, float]]:
        """Up to ``count`` strings of non-zero weight, heaviest first, with their weights."""
        return self._whole().largest(count)

    def _total(self) -> Array:
        return self.inner._total()

    def _end(self, *, right: bool) -> Array:
        return self.inner._end(right=right)

    def _sizes(self) -> Array:
        return self.inner._sizes()

    def _cuts(self) -> Scaled:
        value, exponent = self.inner._cuts()
        if not self.absent:
            return Scaled(value, exponent)
        # Each number before the cut has been given a factor 1/q, which only qubits have.
        bits = np.searchsorted(self.absent, np.arange(1, self.sites)) * np.log2(self.q)
        fraction, whole = (trailing(x.astype(self.dtype), value) for x in np.modf(bits))
        return Scaled(value * 2**fraction, whole).shifted(exponent)

    def _difference(self, first: Factors, second: Factors) -> Scaled:
        self._require_factors(first)
        self._require_factors(second)
        return self.inner._difference(first, second)

    def _site_marginals(self) -> Array:
        return self._whole()._site_marginals()

    def _single_sites(self) -> Scaled:
        return self._whole()._single_sites()

    def _distance(self, form: Levels) -> Array:
        return self._whole()._distance(form)

    def _marginal(self, sites: tuple[int, ...]) -> Array:
        return self._whole(sites)._marginal(sites)

    def _require_factors(self, factors: Factors) -> None:
        for site, table in factors.items():
            keys = range(1, len(table)) if is_traced(table) else np.asarray(table)[1:].tolist()
            self.require([(site, Levels.of(self.q, ["I", *keys]))])

    def _product(self, factors: Factors) -> Scaled:
        self._require_factors(factors)
        return self.inner._product(factors)

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        self.require(enumerate(Operator(None, tuple(strings), self.sites, self.q).levels))
        return self.inner._overlap(strings, factors)

    def _weight(self, string: String) -> Array:
        self.require(enumerate(Operator(None, (string,), self.sites, self.q).levels))
        return self.inner._weight(string)

    def __repr__(self) -> str:
        return f"The weights of a state. {repr(self.inner).splitlines()[0]}"


class WithoutAbsent(Observable):
    """An observable of a state on a lattice with gaps, for a method that knows nothing of those."""

    observable: Callable[[Store], Array]
    absent: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, weights: Store) -> Array:
        return self.observable(state_weights((None,) * weights.sites, False, self.absent, weights))


def state_weights(
    known: Any, noisy: bool, absent: tuple[int, ...], inner: Store, ideal: Store | None = None
) -> StateWeights:
    """The weights of a state, from the final weights of its one or two runs."""
    return StateWeights(inner=inner, ideal=ideal, known=known, noisy=noisy, gaps=absent)  # pyright: ignore
