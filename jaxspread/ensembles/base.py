"""What the engine asks of an ensemble."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from ..checks import (
    Problem,
    default_float,
    enforce,
    integer,
    is_traced,
    on_host,
    require_precision,
    shown,
)
from ..memory import require_memory
from ..paulis.levels import Levels
from .soundness import transition_problems


class Ensemble(eqx.Module):
    """A distribution of gates on two sites of dimension ``q``.

    A subclass needs ``q`` and `transition`, which is checked. Overriding the other methods makes
    runs smaller or faster.

    The results are exact only if conjugating the gate by Pauli operators leaves its distribution
    unchanged. For other gates, such as those that conserve a charge, they describe a different
    circuit, with random Paulis around each gate. A transition cannot show which case holds.
    """

    q: eqx.AbstractVar[int]

    @abc.abstractmethod
    def transition(self) -> Float[Array, "q4 q4"]:
        """``W[a, p]``: the probability that the pair of labels a becomes the pair p."""

    def binary_transition(self) -> Float[Array, "4 4"]:
        """The transition between II, IX, XI and XX, where X is any label but the identity."""
        return average_over_levels(self.transition(), Levels.binary(self.q), Levels.binary(self.q))

    def between(self, left: Levels, right: Levels) -> Array:
        """The transition between the levels of two sites."""
        if left == right == Levels.binary(self.q):
            return self.binary_transition()
        return average_over_levels(self.transition(), left, right)

    def levels_read(self, levels: Levels) -> Levels:
        """The part of a site's levels on which the outcome depends."""
        return levels

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        """Levels that hold the outcome exactly, given those of a pair that is not surely II."""
        return Levels.full(self.q), Levels.full(self.q)

    @property
    def keeps_binary(self) -> bool:
        """Whether binary weights stay binary, as the front theory assumes."""
        binary = Levels.binary(self.q)
        return all(levels.is_binary for levels in self.levels_after(binary, binary))

    def sample(self, key: Array, n: int) -> Complex[Array, "n q2 q2"]:
        """Draw ``n`` unitaries."""
        n = integer("n", n, 0)
        require_memory(160 * n * self.q**4, f"a sample of {n} gates", "draw fewer at a time")
        return self.checked()._sample(key, n)

    def _sample(self, key: Array, n: int) -> Array:
        raise ValueError(
            f"{type(self).__name__} fixes a transition but no unitaries, so it cannot be sampled; "
            "use an ensemble of real gates, such as FixedSpectrum"
        )

    def problems(self) -> list[Problem]:
        """Conditions that make the parameters invalid. The arrays may be NumPy's or JAX's."""
        return []

    def _transition_problems(self) -> list[Problem]:
        if self.q > 4 and type(self).binary_transition is not Ensemble.binary_transition:
            return []  # The full transition is large, and this ensemble may never build it.
        transition = on_host(jnp.asarray(self.transition()))
        return transition_problems(type(self).__name__, transition, self.q)

    def all_problems(self) -> list[Problem]:
        """`problems`, and for a user's class the conditions on what it computes."""
        own = not type(self).__module__.startswith("jaxspread.")
        return on_host(self).problems() + (self._transition_problems() if own else [])

    def checked(self) -> Any:
        """This ensemble, with traced parameters checked when they get their values."""
        require_precision(self)
        return enforce(self, self.all_problems()) if is_traced(self) else self

    def __check_init__(self) -> None:
        integer("q", self.q, 2)
        if not is_traced(self):
            with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
                enforce(None, self.all_problems())

    def __repr__(self) -> str:
        fields = (f"{f.name}={_brief(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def _brief(value: Any) -> str:
    if not eqx.is_array(value):
        return repr(value)
    if is_traced(value) or value.size > 9:
        return f"<{'x'.join(map(str, value.shape)) or 'traced'}>"
    entries = ", ".join(f"{entry:.10g}" for entry in np.ravel(value).tolist())
    return f"[{entries}]" if value.ndim else entries


def as_ensemble(gates: Any) -> Ensemble:
    """``gates``, if it is an ensemble."""
    if not isinstance(gates, Ensemble):
        raise ValueError(
            f"gates must be an ensemble such as js.Poisson(0.6) or js.LocalTwirl(u), "
            f"got {type(gates).__name__}"
        )
    return gates


def constant(array: Any) -> Array:
    """A real NumPy table in the default precision."""
    return jnp.asarray(array, default_float())


def require_matrix(rows: int) -> None:
    """Refuse a transition that is too large to build."""
    require_memory(
        6 * rows * rows * default_float().itemsize,
        f"a transition matrix with {rows} rows",
        "binary_transition() and the front theory work for any q",
    )


def average_over_levels(transition: Array, left: Levels, right: Levels) -> Array:
    """Average the rows of a full transition over each level, and sum its columns."""
    if left == right == Levels.full(left.q):
        return transition
    rows = constant(np.kron(left.averages(), right.averages()))
    columns = constant(np.kron(left.members(), right.members()))
    return jnp.einsum("ga,ap,ph->gh", rows, transition, columns, precision="highest")


def probability_problems(name: str, weights: Any) -> list[Problem]:
    """The checks on the probabilities of a mixture."""
    total = abs(weights.sum() - 1) <= 1e-6
    return [(~((weights >= 0).all() & total), f"{name} must be >= 0 and sum to 1{shown(weights)}")]
