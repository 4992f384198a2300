"""What an observable is, and what a run needs to know of one."""

import abc
import re
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import equinox as eqx
from jax import Array

from ..arrays import leading, namespace
from ..checks import is_built_in
from ..paulis.sites import SiteNames
from .store import Store

Reading = Literal["marginals", "sums", "weights"]
"""What a run must keep for an observable: a `History` without or with states, or real weights."""


class Observable(eqx.Module):
    """A function from the weights, in any `Store`, to an array, written with JAX.

    Its key in a run is its ``name`` if it has one, else its class name in snake case. ``axes``
    names the axes of the result in saved files. ``scratch`` is the working memory that it
    needs, in states, for the check before a run.
    """

    axes: ClassVar[tuple[str, ...] | None] = None
    scratch: ClassVar[float] = 0.0
    _reads: ClassVar[Reading] = "sums"

    @abc.abstractmethod
    def __call__(self, weights: Store) -> Array:
        """The value for one state."""

    def _on_lattice(self, names: SiteNames, sites: int, q: int) -> "Observable":
        """This observable with its sites as numbers. It refuses those that the lattice lacks."""
        return self


def per_weight(quantity: Callable[[Store], Array], weights: Store) -> Array:
    """A quantity divided by the total weight, even where that has underflowed."""
    weights = weights.unscaled()
    total, value = weights.total(), quantity(weights)
    xp = namespace(total, value)
    return value / leading(xp.where(total > 0, total, 1), xp.asarray(value))


class Normalized(Observable):
    """Another observable, linear in the weights, divided by the total weight that noise leaves.

    Its key is the other's with "_normalized" added. It holds even after the echo has underflowed.

    >>> noisy = js.brickwork(js.Haar(), 4, noise=js.Depolarizing(0.1))
    >>> run = js.evolve(noisy, "X1", 3, observe=js.Normalized(js.SizeDistribution()))
    >>> round(float(run["size_distribution_normalized"][-1].sum()), 9)
    1.0
    """

    observable: Callable[[Store], Array]

    def __check_init__(self) -> None:
        if isinstance(self.observable, type) or not callable(self.observable):
            raise ValueError(f"Normalized takes an observable, got {self.observable!r:.60}")

    @property
    def name(self) -> str:
        """Its key in a run."""
        return f"{name_of(self.observable)}_normalized"

    def _on_lattice(self, names: SiteNames, sites: int, q: int) -> "Normalized":
        if type(self) is not Normalized or not isinstance(self.observable, Observable):
            return self
        return Normalized(self.observable._on_lattice(names, sites, q))

    def __call__(self, weights: Store) -> Array:
        return per_weight(self.observable, weights)


Observables = dict[str, Callable[[Store], Array]]


def name_of(observable: Any) -> str:
    """Its key in a run, unless the user gives another."""
    class_name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(observable).__name__).lower()
    return getattr(observable, "name", None) or getattr(observable, "__name__", class_name)


def innermost(observable: Any) -> Any:
    """The observable without the built-in ones, such as `Normalized`, that only wrap it."""
    wraps = is_built_in(type(observable)) and hasattr(observable, "observable")
    return innermost(observable.observable) if wraps else observable


def reading(observable: Any) -> Reading:
    """Only the built-in observables are known to work on a `History`."""
    observable = innermost(observable)
    if not isinstance(observable, Observable) or not is_built_in(type(observable)):
        return "weights"
    return observable._reads


def axes_of(observable: Any) -> tuple[str, ...] | None:
    """The names of the axes of an observable's value, if it states them."""
    if isinstance(observable, Normalized):
        return axes_of(observable.observable)
    return getattr(observable, "axes", None)
