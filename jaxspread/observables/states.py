"""Second moments of a state. Each is linear in its weights ``w_p = <|tr(rho P_p)|^2>``."""

import abc
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..arrays import namespace
from ..checks import integer, is_traced
from ..paulis.foreign import foreign_terms
from ..paulis.labels import powers
from ..paulis.levels import Levels, Row
from ..paulis.parsing import parse_terms
from ..paulis.sites import SiteNames
from ..starts.terms import Operator
from .base import Observable
from .store import Store


class StateObservable(Observable):
    """An observable for runs that start from a state."""

    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def levels(self, sites: int, q: int) -> Row:
        """For each site, the labels that it tells apart. It refuses what does not fit the sites."""


def _region(region: Any) -> tuple[int, ...] | None:
    if region is None:
        return None
    listed = (
        list(region) if isinstance(region, Iterable) and getattr(region, "ndim", 1) else [region]
    )
    sites = tuple(integer("a site of the region", site, 0) for site in listed)
    if len(set(sites)) < len(sites):
        raise ValueError(f"the region lists a site twice: {sites!r:.60}")
    return sites


class Purity(StateObservable):
    """The mean of ``tr rho_A^2`` for the sites A in ``region``. ``log`` gives its logarithm.

    With no region it has an entry for each cut of a chain: the first 1, 2, ..., L - 1 sites.

    >>> chain, zeros = js.brickwork(js.Haar(), 4, "open"), js.ProductState("0")
    >>> js.evolve(chain, zeros, 1, observe=js.Purity())["purity"][-1].round(9).tolist()
    [1.0, 0.8, 1.0]
    """

    region: tuple[int, ...] | None = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, region: Any = None, *, log: bool = False, name: str | None = None) -> None:
        self.region, self.log = _region(region), bool(log)
        self.name = name or "log_" * self.log + "purity"

    @property
    def axes(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return ("cut",) if self.region is None else ()

    def levels(self, sites: int, q: int) -> Row:
        if (last := max(self.region or (0,))) >= sites:
            raise ValueError(f"site {last} of the region is out of range; use 0 to {sites - 1}")
        return (Levels.binary(q),) * sites

    def __call__(self, weights: Store) -> Array:
        if self.region is None:
            return weights.cuts(log=self.log)
        labels = weights.q**2
        factors = dict.fromkeys(range(weights.sites), np.eye(labels)[0])
        factors |= dict.fromkeys(
            set(self.region) - set(weights.absent), np.full(labels, 1 / weights.q)
        )
        return weights.mean_of_product(factors, log=self.log)


class AnnealedEntropy(Purity):
    """Minus the natural logarithm of the mean `Purity`.

    It is a lower bound on the mean second Renyi entropy, not that mean.
    """

    def __init__(self, region: Any = None, *, name: str | None = None) -> None:
        super().__init__(region, log=True, name=name or "annealed_entropy")

    def __call__(self, weights: Store) -> Array:
        return 0 - super().__call__(weights)


class Collision(StateObservable):
    """The mean of ``q^L sum_x p(x)^2``, which tends to 2 as the output anticoncentrates.

    ``log`` gives its natural logarithm.
    """

    log: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, *, log: bool = False, name: str | None = None) -> None:
        self.log, self.name = bool(log), name or "log_" * bool(log) + "collision"

    def levels(self, sites: int, q: int) -> Row:
        return (Levels.of(q, ["I", *(powers(q)[0][1:] == 0).tolist()]),) * sites

    def _excess(self, weights: Store) -> Array:
        """The weight on strings of I and Z, without the identity's, which is 1."""
        sites, identity = range(weights.sites), np.eye(weights.q**2)[0]
        diagonal = dict.fromkeys(sites, 1.0 * (powers(weights.q)[0] == 0))
        return weights.difference_of_products(diagonal, dict.fromkeys(sites, identity))

    def __call__(self, weights: Store) -> Array:
        diagonal = dict.fromkeys(range(weights.sites), 1.0 * (powers(weights.q)[0] == 0))
        value = weights.mean_of_product(diagonal, log=self.log)
        if not self.log:
            return value
        xp, small = namespace(value), abs(value) < 0.5
        return xp.where(small, xp.log1p(xp.where(small, self._excess(weights), 0)), value)


class XEB(Collision):
    """The mean linear cross-entropy benchmark, ``q^L sum_x p_ideal(x) p_noisy(x) - 1``.

    ``log`` gives the natural logarithm of 1 plus that. Under noise it takes a second run.

    >>> chain = js.brickwork(js.Haar(), 8, "open", noise=js.Depolarizing(0.01))
    >>> round(float(js.evolve(chain, js.ProductState("0"), 6)["xeb"][-1]), 9)
    1.2168479
    """

    def __init__(self, *, log: bool = False, name: str | None = None) -> None:
        super().__init__(log=log, name=name or "log_" * bool(log) + "xeb")

    def __call__(self, weights: Store) -> Array:
        return super().__call__(weights) if self.log else self._excess(weights)


class Fidelity(StateObservable):
    """The mean of ``tr(rho_noisy rho_ideal)``, which the XEB is meant to estimate.

    ``log`` gives its natural logarithm. Under noise it shares the XEB's second run.

    >>> pair = js.brickwork(js.Noisy(js.Haar(), 0.15), 2)
    >>> run = js.evolve(pair, js.ProductState("0"), 1, observe=js.Fidelity())
    >>> run["fidelity"].round(9).tolist()
    [1.0, 0.88]
    """

    log: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, *, log: bool = False, name: str | None = None) -> None:
        self.log, self.name = bool(log), name or "log_" * bool(log) + "fidelity"

    def levels(self, sites: int, q: int) -> Row:
        return (Levels.binary(q),) * sites

    def __call__(self, weights: Store) -> Array:
        return Purity(range(weights.sites), log=self.log)(weights)


class MeanSquare(StateObservable):
    """The mean of ``|<O>|^2`` for a Pauli string or a sum of them, with its coefficients as given.

    Where the mean of <O> vanishes, this is the variance behind barren plateaus. The cross terms
    of a sum cost up to q^4 levels on its sites. They vanish once Haar or twirled gates have met
    those sites, and ``cross_terms=False`` leaves them out from the start.

    >>> pair, energy = js.brickwork(js.Haar(), 2), js.MeanSquare("Z0 + Z1")
    >>> js.evolve(pair, js.ProductState("0"), 1, observe=energy)["mean_square"].round(9).tolist()
    [4.0, 0.4]
    """

    operator: Any = eqx.field(static=True)
    cross_terms: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, operator: Any, *, cross_terms: bool = True, name: str | None = None) -> None:
        self.operator = operator if isinstance(operator, str) else _frozen(operator)
        self.cross_terms, self.name = bool(cross_terms), name or "mean_square"

    def _terms(self, sites: int, q: int) -> Operator:
        given = self.operator if isinstance(self.operator, str) else dict(self.operator)
        strings, amplitudes = parse_terms(given, sites, q)
        terms = Operator(abs(amplitudes) ** 2, strings, sites, q, amplitudes)
        return terms.with_cross_terms() if self.cross_terms else terms

    def _on_lattice(self, names: SiteNames, sites: int, q: int) -> "MeanSquare":
        if isinstance(self.operator, str):
            operator = given = names.numbered(self.operator)
        else:
            operator = tuple((names.numbered(text), value) for text, value in self.operator)
            given = dict(operator)
        parse_terms(given, sites, q, names)
        if operator == self.operator:
            return self
        return MeanSquare(operator, cross_terms=self.cross_terms, name=self.name)

    def levels(self, sites: int, q: int) -> Row:
        return self._terms(sites, q).levels

    def __call__(self, weights: Store) -> Array:
        terms = self._terms(weights.sites, weights.q)
        return weights.overlap(terms.strings, terms.weights)


def _frozen(operator: Any) -> tuple[tuple[str, complex], ...]:
    """The terms of a mapping or of another library's operator, in a form that can be hashed."""
    if is_traced(operator):
        raise ValueError(
            "the coefficients of a MeanSquare cannot be traced; record its terms apart"
        )
    pairs = operator.items() if isinstance(operator, Mapping) else foreign_terms(operator)
    try:
        found: dict[str, complex] = {}
        for text, value in operator if pairs is None else pairs:
            found[text] = found.get(text, 0) + complex(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"MeanSquare needs an operator such as 'Z3 Z4', got {operator!r:.60}"
        ) from None
    return tuple(found.items())
