"""A random choice among ensembles."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import Problem, is_traced, parameter
from ..paulis.levels import Levels, joined
from .base import Ensemble, as_ensemble, probability_problems
from .invariant import Coefficients, Moments, UnitaryInvariant


def probabilities(weights: Any, count: int) -> Array:
    """One probability for each of ``count`` alternatives; equal ones by default."""
    array = parameter("weights", np.full(count, 1 / count) if weights is None else weights, 1)
    if len(array) != count:
        raise ValueError(f"weights needs one entry for each of {count} choices, got {len(array)}")
    return array


class Mixture(Ensemble):
    """Each gate comes from ``ensembles[k]`` with probability ``weights[k]``.

    >>> js.Mixture([js.Haar(), js.Poisson(1.0)], weights=[0.25, 0.75]).moments().r11.item()
    12.25
    """

    ensembles: tuple[Ensemble, ...]
    weights: Array
    q: int = eqx.field(static=True)

    def __init__(self, ensembles: Sequence[Ensemble], weights: Any = None) -> None:
        if not isinstance(ensembles, Sequence) or not ensembles:
            raise ValueError("a Mixture needs a list of at least one ensemble")
        self.ensembles = tuple(map(as_ensemble, ensembles))
        self.weights = probabilities(weights, len(ensembles))
        self.q = ensembles[0].q
        if any(gates.q != self.q for gates in ensembles):
            raise ValueError(f"a Mixture needs one q, got {[gates.q for gates in ensembles]}")

    def problems(self) -> list[Problem]:
        inherited = [p for gates in filter(is_traced, self.ensembles) for p in gates.all_problems()]
        return probability_problems("weights", self.weights) + inherited

    def _mean(self, quantity: Callable[[Any], Any]) -> Any:
        weights = self.weights / self.weights.sum()

        def mean(*values: Array) -> Any:
            return sum(weights[k] * value for k, value in enumerate(values))

        return jax.tree.map(mean, *map(quantity, self.ensembles))

    def _invariant_mean(self, quantity: Callable[[Any], Any]) -> Any:
        if not is_unitary_invariant(self):
            raise ValueError(
                "moments describe a Mixture only if all its parts are unitary-invariant; "
                "use transition() instead"
            )
        return self._mean(quantity)

    def moments(self) -> Moments:
        """The mean moments, if every part is unitary-invariant."""
        return self._invariant_mean(lambda gates: gates.moments())

    def coefficients(self) -> Coefficients:
        """A1, A2 and A3, if every part is unitary-invariant."""
        return self._invariant_mean(lambda gates: gates.coefficients())

    def departure(self) -> Coefficients:
        """See `UnitaryInvariant.departure`."""
        return self._invariant_mean(lambda gates: gates.departure())

    def transition(self) -> Array:
        return self._mean(lambda gates: gates.transition())

    def binary_transition(self) -> Array:
        return self._mean(lambda gates: gates.binary_transition())

    def between(self, left: Levels, right: Levels) -> Array:
        return self._mean(lambda gates: gates.between(left, right))

    def levels_read(self, levels: Levels) -> Levels:
        return functools.reduce(operator.or_, (g.levels_read(levels) for g in self.ensembles))

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        lefts, rights = zip(*(g.levels_after(left, right) for g in self.ensembles), strict=True)
        return functools.reduce(operator.or_, lefts), functools.reduce(operator.or_, rights)

    def two_copy(self) -> Array:
        return self._mean(lambda gates: gates.two_copy())

    @property
    def is_twirled(self) -> bool:
        return all(gates.is_twirled for gates in self.ensembles)

    @property
    def is_pauli_symmetric(self) -> bool:
        return all(gates.is_pauli_symmetric for gates in self.ensembles)

    @property
    def is_noisy(self) -> bool:
        return any(gates.is_noisy for gates in self.ensembles)

    @property
    def is_unital(self) -> bool:
        return all(gates.is_unital for gates in self.ensembles)

    def on_one_copy(self) -> Ensemble:
        parts = [gates.on_one_copy() for gates in self.ensembles]
        return Mixture(parts, self.weights) if self.is_noisy else self

    def needs(self, *levels: Levels) -> tuple[tuple[Levels, ...], tuple[Levels, ...]]:
        reads, afters = zip(*(gates.needs(*levels) for gates in self.ensembles), strict=True)
        return joined(*reads), joined(*afters)

    def on_levels(self, *levels: Levels) -> Array:
        return self._mean(lambda gates: gates.on_levels(*levels))

    def _sample(self, key: Array, n: int) -> Array:
        chooser, *keys = jax.random.split(key, len(self.ensembles) + 1)
        chosen = jax.random.choice(chooser, len(keys), (n,), p=self.weights)
        drawn = jnp.stack([g.sample(k, n) for g, k in zip(self.ensembles, keys, strict=True)])
        return drawn[chosen, jnp.arange(n)]


def is_unitary_invariant(gates: Ensemble) -> bool:
    """Whether the ensemble has moments and coefficients."""
    if isinstance(gates, Mixture):
        return all(map(is_unitary_invariant, gates.ensembles))
    return isinstance(gates, UnitaryInvariant)
