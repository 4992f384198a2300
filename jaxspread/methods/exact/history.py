"""The weights at several times at once, for the built-in observables."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import numpy as np

from ...arrays import namespace
from ...kernels.backend import Backend
from ...kernels.planner import Sites
from ...observables.base import Observables
from ...observables.records import Records
from ...observables.scale import Scaled
from ...observables.store import Factors, Store
from ...paulis.levels import Levels
from ...paulis.strings import String
from . import reductions
from .layout import Layout
from .regroup import form_distance
from .tensor import overlap


class History(Store):
    """Time is the first axis of every field and of every answer.

    ``sums`` holds the `site_sums` of the weights. ``states`` is a NumPy stack, or None if the
    kernel passed several layers at once, and only the site marginals are known. ``margins`` has
    the sums of the rows and of the columns, if they are at hand.
    """

    sums: Any
    states: Any
    layout: Layout
    backend: Backend
    exponent: Any
    time: int = 0
    margins: Sequence[np.ndarray] | None = None

    # Equinox would make a pytree of each method that is called, which costs more than the sums.
    __getattribute__ = object.__getattribute__

    @property
    def sites(self) -> int:
        return len(self.layout.levels)

    @property
    def q(self) -> int:
        return self.layout.levels[0].q

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.sums.dtype)

    @property
    def _diagonal(self) -> tuple[np.ndarray, Layout, Backend]:
        return self.layout.strip(self.states), self.layout.diagonal, self.backend

    def unscaled(self) -> Self:
        return dataclasses.replace(self, exponent=None)

    def _total(self) -> Any:
        return self.sums[:, 0]

    def _site_marginals(self) -> Any:
        return reductions.by_label(self.sums, self.layout.diagonal)

    def _single_sites(self) -> Scaled:
        return Scaled(reductions.single_sites(*self._diagonal))

    def _product(self, factors: Factors) -> Scaled:
        return Scaled(reductions.product_mean(*self._diagonal[:2], factors))

    def _difference(self, first: Factors, second: Factors) -> Scaled:
        return Scaled(reductions.product_difference(*self._diagonal[:2], first, second))

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        return Scaled(overlap(self.states, self.layout, self.backend, strings, np.asarray(factors)))

    def _end(self, *, right: bool) -> Any:
        return reductions.end_density(*self._diagonal, right, self.margins)

    def _sizes(self) -> Any:
        return reductions.size_distribution(*self._diagonal[:2])

    def _distance(self, form: Levels) -> Any:
        return form_distance(*self._diagonal, form)

    def _marginal(self, sites: tuple[int, ...]) -> NoReturn:
        raise TypeError("an observable that asks for a joint marginal must read the weights")

    def binary_projection(self) -> NoReturn:
        raise TypeError("an observable that projects must read the weights")


@functools.lru_cache(64)
def _sources(counts: tuple[int, ...], layers: tuple[Sites, ...]) -> np.ndarray:
    """For each layer and each level of each site, the places of its terms, padded with -1."""
    offsets = list(itertools.accumulate(counts, initial=0))
    latest, place, rows = np.full((offsets[-1], max(counts)), -1, np.int32), 0, []
    for layer in layers:
        for gate in layer:
            shape = counts[gate[0]], counts[gate[1]] if len(gate) > 1 else 1
            joint, place = place + np.arange(np.prod(shape)).reshape(shape), place + np.prod(shape)
            for site, terms in zip(gate, (joint, joint.T), strict=False):
                own = latest[offsets[site] : offsets[site + 1]]
                own[:], own[:, : terms.shape[1]] = -1, terms
        rows.append(latest.copy())
    return np.array(rows)


def from_marginals(
    observables: Observables, marginals: Scaled, layers: tuple[Sites, ...], layout: Layout
) -> Records:
    """The records after each layer, from the kernel's marginals after each gate.

    The first layer must have a gate on every site.
    """
    (values, exponent), counts = marginals, layout.counts
    xp = namespace(values)
    sums = xp.concatenate([values, xp.zeros(1, values.dtype)])[_sources(counts, layers)].sum(2)
    sums = xp.concatenate([sums[:, : counts[0]].sum(1, keepdims=True), sums], 1)
    exponents = None if exponent is None else xp.asarray(exponent)[None]
    history = History(sums=sums, states=None, layout=layout, backend=Backend(), exponent=exponents)
    return {name: function(history) for name, function in observables.items()}
