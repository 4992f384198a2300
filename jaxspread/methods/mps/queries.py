"""The queries of a `Store` as contractions to a chain, and observables as lists of contractions."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import constant_in
from ...checks import is_traced
from ...observables.base import Observables
from ...observables.scale import Scaled
from ...observables.store import Factors, Store
from ...paulis.levels import Levels
from ...paulis.strings import String
from .chain import einsum
from .contractions import Around, Contraction, Distance, Joint, Sizes, Strings
from .geometry import Geometry


class ChainStore(Store):
    """Its queries are contractions of a chain. If ``projected``, sites are read as evened out."""

    line: eqx.AbstractVar[Geometry]
    projected: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _contracted(self, contraction: Contraction) -> Scaled:
        """The result, with its exponent relative to that of the store."""

    @property
    def sites(self) -> int:
        return self.line.sites

    @property
    def q(self) -> int:
        return self.line.q

    def binary_projection(self) -> Self:
        return dataclasses.replace(self, projected=True)

    def to_dense(self) -> Array:
        """All ``q^(2 sites)`` weights, flat, with site 0 as the slowest index."""
        return self.marginal(range(self.sites)).ravel()

    @property
    def _readout(self) -> np.ndarray:
        return self.line.readout(self.projected).astype(self.dtype)

    def _by_site(self, values: Array) -> Array:
        return jnp.roll(values, self.line.first, 0)

    def _site_marginals(self) -> Array:
        readout = self._readout
        value = self._contracted(Around(readout.sum(2), readout.sum(2))).plain()
        return self._by_site((value[:, :, None] * readout).sum(1))

    def _total(self) -> Array:
        return self._site_marginals()[self.line.first].sum()

    def _marginal(self, sites: tuple[int, ...]) -> Array:
        readout, positions = self._readout, sorted(map(self.line.position, sites))
        joint = self._contracted(Joint(readout.sum(2), tuple(positions))).plain()
        for position in positions:  # Each product moves one site to the back, with all its labels.
            joint = einsum("s...,sl->...l", joint, readout[position])
        return joint.transpose([positions.index(self.line.position(site)) for site in sites])

    def _table(self, factors: Factors) -> Any:
        """(position, level): the factor on each stored number. It is real if it can be."""
        xp: Any = jnp if is_traced(factors) else np
        ones = np.ones(self.q**2)
        table = xp.stack([factors.get(site, ones) for site in self.line.order.tolist()])
        table = (self.line.readout(self.projected) * table[:, None, :]).sum(2)
        if not xp.iscomplexobj(table) or (xp is np and not np.imag(table).any()):
            return xp.real(table).astype(self.dtype)
        return table.astype(np.result_type(self.dtype, 1j))

    def _difference(self, first: Factors, second: Factors) -> Scaled:
        """A sum over the last position at which the two products differ."""
        before, after = np.stack([self._table(first), self._table(second)])
        value, exponent = self._contracted(Around(before, after))
        return Scaled((value * (before - after)).sum().real, exponent)

    def _product(self, factors: Factors) -> Scaled:
        table = self._table(factors)
        fixed = constant_in(table)
        value, exponent = self._contracted(Around(fixed, fixed))
        slope = (jax.lax.stop_gradient(value) * (table - fixed)).sum()
        return Scaled(((value[0] * fixed[0]).sum() + slope).real, exponent)

    def _single_sites(self) -> Scaled:
        readout = self._readout
        value, exponent = self._contracted(Around(readout[:, :, 0], readout[:, :, 0]))
        return Scaled(self._by_site((value[:, :, None] * readout).sum(1)), exponent)

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        geometry, readout = self.line, self._readout
        picks = np.repeat(readout[:, None, :, 0], len(strings), 1)
        for k, string in enumerate(strings):
            for position, label in ((geometry.position(site), label) for site, label in string):
                levels, picks[position, k] = geometry.levels[position], 0
                if label < self.q**2:
                    picks[position, k] = readout[position, :, label]
                elif levels.has_cross and not self.projected:
                    picks[position, k, : levels.count] = levels.averages()[
                        :, label
                    ] / geometry.metric(levels)
        return self._contracted(Strings(picks, factors.astype(self.dtype)))

    def _cuts(self) -> Scaled:
        if self.line.first:
            return super()._cuts()
        inside, outside = self._readout.sum(2) / self.q, self._readout[:, :, 0]
        value, exponents = self._contracted(Around(inside, outside, apart=True))
        return Scaled((value * inside).sum(1)[:-1], exponents[:-1])

    def _end(self, *, right: bool) -> Array:
        """In a cut ring, the sites across the cut all lie to one side of an end."""
        readout, wrapped = self._readout, self.line.order < self.line.first
        ones, empty = readout.sum(2), readout[:, :, 0]
        lower, higher = (ones, empty) if right else (empty, ones)
        density = jnp.zeros(self.sites, self.dtype)
        for part in (False, True)[: 1 + bool(self.line.first)]:
            own, other = (wrapped == part)[:, None], higher if part else lower
            value = self._contracted(
                Around(np.where(own, lower, other), np.where(own, higher, other))
            ).plain()
            density += (value * (ones - empty) * own).sum(1)
        return self._by_site(density)

    def _sizes(self) -> Array:
        return self._contracted(Sizes(self._readout.sum(2))).plain()

    def _distance(self, form: Levels) -> Array:
        if self.projected or all(form.holds(levels) for levels in self.line.kinds.values()):
            return jnp.zeros((), self.dtype)
        if not all(x.holds(form) or form.holds(x) for x in self.line.kinds.values()):
            raise ValueError(
                "this chain's levels cannot hold that form; give the form of its gates"
            )
        readout = self.line.readout()
        weights = (readout**2).sum(2)
        projection = np.einsum("psl,pul->psu", readout @ form.members() @ form.averages(), readout)
        projection /= np.where(weights > 0, weights, 1)[:, None, :]
        square, exponent = self._contracted(
            Distance(projection.astype(self.dtype), weights.astype(self.dtype))
        )
        half, there = jnp.floor(exponent / 2), square > 0
        root = jnp.sqrt(jnp.where(there, Scaled(square, exponent - 2 * half).plain(), 1))
        return jnp.where(there, Scaled(root, half).plain(), 0)


class _StandIn(ChainStore):
    """Stands for the weights while the observables of a run are traced."""

    exponent: Any
    contract: Callable[[Contraction], Scaled] = eqx.field(static=True)
    line: Geometry = eqx.field(static=True)
    projected: bool = eqx.field(static=True)
    time: int = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.exponent.dtype)

    def _contracted(self, contraction: Contraction) -> Scaled:
        return self.contract(contraction)


def _observe_with(
    observables: Observables,
    geometry: Geometry,
    exponent: Array,
    contract: Callable[[int, Contraction], Scaled],
) -> dict[str, Array]:
    """The observables, with each distinct contraction numbered and passed to ``contract``."""
    numbers: dict[Any, int] = {}

    def numbered(contraction: Contraction) -> Scaled:
        leaves, structure = jax.tree.flatten(contraction)
        key = object() if is_traced(leaves) else (structure, *(x.tobytes() for x in leaves))
        return contract(numbers.setdefault(key, len(numbers)), contraction)

    store = _StandIn(exponent=exponent, contract=numbered, line=geometry, projected=False, time=0)
    store.total()  # The first contraction. Its result sets the scale of the store.
    return {name: jnp.asarray(function(store)) for name, function in observables.items()}


@eqx.filter_jit
def contractions_of(
    observables: Observables, geometry: Geometry, dtype: np.dtype
) -> list[Contraction]:
    """What the observables ask of the weights at each step."""

    def collect(unknown: Array) -> list[Contraction]:
        wanted: dict[int, Contraction] = {}

        def contract(number: int, contraction: Contraction) -> Scaled:
            wanted[number] = contraction
            shape, kind = contraction.result_type()
            exponents = shape[:1] if getattr(contraction, "apart", False) else ()
            return Scaled(jnp.full(shape, unknown, kind), jnp.full(exponents, unknown))

        _observe_with(observables, geometry, unknown, contract)
        return jax.tree.map(jax.lax.stop_gradient, list(wanted.values()))

    try:  # A contraction that depends on a result would differ along this axis.
        return jax.vmap(collect, out_axes=None)(jnp.ones(1, dtype))
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        raise ValueError(
            "with method='mps', an observable's factors cannot depend on the weights; record "
            "the parts, and combine them after the run"
        ) from None


def from_results(
    observables: Observables, geometry: Geometry, results: Sequence[Scaled]
) -> dict[str, Array]:
    """The observables at one time, from the results to `contractions_of`."""
    unit = results[0].exponent
    return _observe_with(
        observables, geometry, unit, lambda k, contraction: relative(contraction, results[k], unit)
    )


def relative(contraction: Contraction, result: Scaled, exponent: Array) -> Scaled:
    """A result in units of ``2^exponent``."""
    return Scaled(
        result.value, result.exponent - exponent * (1 + isinstance(contraction, Distance))
    )
