"""What the engine asks of an ensemble."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from ..arrays import constant_in, matmul, trailing
from ..checks import Problem, enforce, integer, is_built_in, is_traced, on_host, shown
from ..memory import require_memory
from ..paulis.levels import Levels
from ..precision import KeepsPrecision, default_float, require_precision
from .copies import from_transition, in_levels
from .soundness import transition_problems, two_copy_problems


class Ensemble(KeepsPrecision):
    """A distribution of gates on two sites of dimension ``q``.

    A subclass needs ``q`` and `transition`, which is checked. Overriding the other methods makes
    runs smaller or faster.

    The results are exact only if conjugating the gate by Pauli operators leaves its distribution
    unchanged. For other gates, such as those that conserve a charge, they describe a different
    circuit, with random Paulis around each gate. A transition cannot show which case holds, so
    give such gates a `two_copy` mean: see `TwoCopy`.
    """

    q: eqx.AbstractVar[int]
    legs: ClassVar[int] = 2
    is_fixed: ClassVar[bool] = False  # Whether its numbers are NumPy's, and were checked before.

    @abc.abstractmethod
    def transition(self) -> Float[Array, "q4 q4"]:
        """``W[a, p]``: the probability that the pair of labels a becomes the pair p."""

    def binary_transition(self) -> Float[Array, "4 4"]:
        """The transition between II, IX, XI and XX, where X is any label but the identity."""
        return average_over_levels(constant(self.transition()), *[Levels.binary(self.q)] * 2)

    def between(self, left: Levels, right: Levels) -> Array:
        """The transition between the levels of two sites."""
        if left == right == Levels.binary(self.q):
            return self.binary_transition()
        return average_over_levels(constant(self.transition()), left, right)

    def levels_read(self, levels: Levels) -> Levels:
        """The part of a site's levels on which the outcome depends."""
        return levels

    def levels_after(self, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        """Levels that hold the outcome exactly, given those of a pair that is not surely II."""
        return Levels.full(self.q), Levels.full(self.q)

    def two_copy(self) -> Array:
        """``T[a, b, p, r] = <R[a, p] conj(R[b, r])>``, where ``U† P_a U = R[a, p] P_p``."""
        if not self.is_twirled:
            raise ValueError(
                f"this run follows cross terms between strings, and {type(self).__name__} does "
                "not say what it does to them; give it a method two_copy, as js.TwoCopy explains"
            )
        return from_transition(self.transition())

    @property
    def is_twirled(self) -> bool:
        """Whether independent random Paulis surround the gate, which erase all cross terms."""
        return False

    @property
    def is_pauli_symmetric(self) -> bool:
        """Whether weights alone are exact. It is assumed unless a user's class has `two_copy`."""
        return is_built_in(type(self).two_copy)

    @property
    def is_noisy(self) -> bool:
        """Whether the gate has noise of its own, so that it loses weight."""
        return False

    @property
    def is_unital(self) -> bool:
        """Whether it keeps the identity apart from all other strings, as all but damping does."""
        return True

    def on_one_copy(self) -> "Ensemble":
        """The gate with its noise on the first of the two copies alone."""
        return self

    def cross_after(self, levels: Levels) -> Levels:
        """Levels that hold exactly what becomes of a site that has cross terms."""
        return Levels.two_copy(self.q)

    def needs(self, *levels: Levels) -> tuple[tuple[Levels, ...], tuple[Levels, ...]]:
        """The levels that the gate reads of each site, and those that it leaves there."""
        if not self.is_pauli_symmetric:
            return levels, (Levels.two_copy(self.q),) * self.legs
        plain = [site.diagonal for site in levels]
        read, after = list(map(self.levels_read, plain)), list(self.levels_after(*plain))
        for k, site in enumerate(levels):
            if site.has_cross and not self.is_twirled:
                read[k], after[k] = site, self.cross_after(site)
        return tuple(read), tuple(after)

    def on_levels(self, *levels: Levels) -> Array:
        """`between` for any levels, with or without cross terms."""
        if not any(site.has_cross for site in levels):
            return self.between(*levels)
        if not self.is_twirled:
            return in_levels(self.two_copy(), levels)
        strip = functools.reduce(np.kron, [site.to(site.diagonal) for site in levels])
        plain = self.between(*(site.diagonal for site in levels))
        return matmul(matmul(constant(strip), plain), constant(strip.T))

    @property
    def form(self) -> Levels:
        """The levels that the gate gives a site in the end, starting from binary ones."""
        levels, before, needs = Levels.binary(self.q), None, remembered_needs(self)
        while levels != before:
            before, after = levels, needs(*[levels] * self.legs)[1]
            levels = functools.reduce(Levels.__or__, after, levels)
        return levels

    @property
    def keeps_binary(self) -> bool:
        """Whether binary weights stay binary."""
        return self.form.is_binary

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
        name, problems = type(self).__name__, []
        if not self.is_pauli_symmetric:
            problems = two_copy_problems(name, on_host(jnp.asarray(self.two_copy())), self.q)
        transition = on_host(jnp.asarray(self.transition()))
        return problems + transition_problems(name, transition, self.q)

    def all_problems(self) -> list[Problem]:
        """`problems`, and for a user's class the conditions on what it computes."""
        own = [] if is_built_in(type(self)) else self._transition_problems()
        return on_host(jax.tree.map(constant_in, self)).problems() + own

    def checked(self) -> Any:
        """This ensemble, with traced parameters checked when they get their values."""
        require_precision(self)
        return enforce(self, self.all_problems()) if is_traced(self) else self

    def __check_init__(self) -> None:
        integer("q", self.q, 2)
        if not self.is_fixed and not is_traced(self):
            with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
                enforce(None, self.all_problems())

    def __repr__(self) -> str:
        fields = (f"{f.name}={_brief(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


Needs = Callable[..., tuple[tuple[Levels, ...], tuple[Levels, ...]]]

_NEEDS: dict[Any, Needs] = {}


def remembered_needs(gates: Ensemble) -> Needs:
    """`Ensemble.needs` with a memory. Built-in ensembles that differ only in values share one."""

    def built_in(part: Any) -> bool:
        inner = jax.tree.leaves(part, lambda x: x is not part and isinstance(x, Ensemble))
        return is_built_in(type(part)) and all(
            built_in(x) for x in inner if isinstance(x, Ensemble) and x is not part
        )

    if gates.is_fixed:
        return gates.needs
    if not built_in(gates):
        return functools.cache(gates.needs)
    bare = eqx.filter(gates, eqx.is_array, inverse=True)
    leaves, structure = jax.tree.flatten(bare)
    if (key := (structure, *leaves)) not in _NEEDS:
        _NEEDS[key] = functools.cache(bare.needs)
    return _NEEDS[key]


def _brief(value: Any) -> str:
    if not eqx.is_array(value):
        return repr(value)
    if is_traced(value) or value.size > 9:
        return f"<{'x'.join(map(str, value.shape)) or 'traced'}>"
    entries = ", ".join(f"{entry:.10g}" for entry in np.ravel(value).tolist())
    return f"[{entries}]" if value.ndim else entries


def as_ensemble(gates: Any, legs: int = 2) -> Ensemble:
    """``gates``, if it is an ensemble of gates on so many sites."""
    if not isinstance(gates, Ensemble):
        raise ValueError(
            f"gates must be an ensemble such as js.Poisson(0.6) or js.LocalTwirl(u), "
            f"got {type(gates).__name__}"
        )
    if gates.legs != legs:
        raise ValueError(f"{type(gates).__name__} acts on {gates.legs} site(s), not on {legs}")
    return gates


def require_weights(gates: Ensemble, who: str) -> None:
    """Refuse gates for which weights alone are not exact."""
    if not gates.is_pauli_symmetric:
        raise ValueError(
            f"{who} follows weights as probabilities, but {type(gates).__name__} has no Pauli "
            "symmetry, so cross terms of either sign feed them; use evolve"
            + ", or import the circuit with twirl='pauli'"
            * gates.is_fixed
        )


def require_noiseless(gates: Ensemble, who: str) -> None:
    """Refuse gates that lose weight."""
    if gates.is_noisy:
        raise ValueError(f"{who} is for gates with no noise; leave Noisy out, or use evolve")


def require_qubits(gates: Ensemble) -> None:
    """Refuse another q for an ensemble that is defined for qubits."""
    if gates.q != 2:
        raise ValueError(
            f"{type(gates).__name__} is for qubits, not q = {gates.q}; GateSet, PauliTwirl and "
            "the unitary-invariant ensembles take any q"
        )


def constant(array: Any) -> Array:
    """A real NumPy table in the default precision."""
    return jnp.asarray(array, default_float())


def require_matrix(rows: int) -> None:
    """Refuse a transition that is too large to build."""
    require_memory(
        6 * rows * rows * default_float().itemsize,
        f"a transition matrix with {rows} rows",
        "where weights stay binary, method='binary' and the front theory need no such matrix",
    )


@functools.lru_cache(64)
def _level_maps(levels: tuple[Levels, ...]) -> list[np.ndarray]:
    return [
        functools.reduce(np.kron, map(table, levels)) for table in (Levels.averages, Levels.members)
    ]


def average_over_levels(transition: Any, *levels: Levels) -> Any:
    """Average the rows of full transitions over each level, and sum their columns."""
    if all(site == Levels.full(site.q) for site in levels):
        return transition
    rows, columns = (trailing(x.astype(transition.dtype), transition) for x in _level_maps(levels))
    return matmul(matmul(rows, transition), columns)


def probability_problems(name: str, weights: Any) -> list[Problem]:
    """The checks on the probabilities of a mixture."""
    total = abs(weights.sum() - 1) <= 1e-6
    return [(~((weights >= 0).all() & total), f"{name} must be >= 0 and sum to 1{shown(weights)}")]
