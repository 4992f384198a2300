"""The queries of a `Store` as questions to a chain, and observables as lists of questions."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import constant_in
from ..checks import is_traced
from ..paulis.levels import Levels
from ..paulis.strings import String
from ..weights.observables import Observables
from ..weights.scale import scaled
from ..weights.store import Factors, Scaled, Store
from .chain import einsum
from .line import Line
from .questions import Answer, Around, Distance, Joint, Question, Sizes, Strings


class Questioned(Store):
    """A store that answers the questions. If ``projected``, its sites are read as if evened out."""

    line: eqx.AbstractVar[Line]
    projected: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _ask(self, question: Question) -> Answer:
        """The answer, with its exponent relative to that of the store."""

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
        value = scaled(*self._ask(Around(readout.sum(2), readout.sum(2))))
        return self._by_site((value[:, :, None] * readout).sum(1))

    def _total(self) -> Array:
        return self._site_marginals()[self.line.first].sum()

    def _marginal(self, sites: tuple[int, ...]) -> Array:
        readout, positions = self._readout, sorted(map(self.line.position, sites))
        joint = scaled(*self._ask(Joint(readout.sum(2), tuple(positions))))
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
        value, exponent = self._ask(Around(before, after))
        return (value * (before - after)).sum().real, exponent

    def _product(self, factors: Factors) -> tuple[Array, Array]:
        table = self._table(factors)
        fixed = constant_in(table)
        value, exponent = self._ask(Around(fixed, fixed))
        slope = (jax.lax.stop_gradient(value) * (table - fixed)).sum()
        return ((value[0] * fixed[0]).sum() + slope).real, exponent

    def _single_sites(self) -> Scaled:
        readout = self._readout
        value, exponent = self._ask(Around(readout[:, :, 0], readout[:, :, 0]))
        return self._by_site((value[:, :, None] * readout).sum(1)), exponent

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        line, readout = self.line, self._readout
        picks = np.repeat(readout[:, None, :, 0], len(strings), 1)
        for k, string in enumerate(strings):
            for position, label in ((line.position(site), label) for site, label in string):
                levels, picks[position, k] = line.levels[position], 0
                if label < self.q**2:
                    picks[position, k] = readout[position, :, label]
                elif levels.has_cross and not self.projected:
                    picks[position, k, : levels.count] = levels.averages()[:, label] / line.metric(
                        levels
                    )
        return self._ask(Strings(picks, factors.astype(self.dtype)))

    def _cuts(self) -> Scaled:
        if self.line.first:
            return super()._cuts()
        inside, outside = self._readout.sum(2) / self.q, self._readout[:, :, 0]
        value, exponents = self._ask(Around(inside, outside, apart=True))
        return (value * inside).sum(1)[:-1], exponents[:-1]

    def _end(self, right: bool) -> Array:
        """In a cut ring, the sites across the cut all lie to one side of an end."""
        readout, wrapped = self._readout, self.line.order < self.line.first
        ones, empty = readout.sum(2), readout[:, :, 0]
        lower, higher = (ones, empty) if right else (empty, ones)
        density = jnp.zeros(self.sites, self.dtype)
        for part in (False, True)[: 1 + bool(self.line.first)]:
            own, other = (wrapped == part)[:, None], higher if part else lower
            value = scaled(
                *self._ask(Around(np.where(own, lower, other), np.where(own, higher, other)))
            )
            density += (value * (ones - empty) * own).sum(1)
        return self._by_site(density)

    def _sizes(self) -> Array:
        return scaled(*self._ask(Sizes(self._readout.sum(2))))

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
        square, exponent = self._ask(
            Distance(projection.astype(self.dtype), weights.astype(self.dtype))
        )
        half, there = jnp.floor(exponent / 2), square > 0
        root = jnp.sqrt(jnp.where(there, scaled(square, exponent - 2 * half), 1))
        return jnp.where(there, scaled(root, half), 0)


class _Listener(Questioned):
    """Stands for the weights while the observables of a run are traced."""

    exponent: Any
    reply: Callable[[Question], Answer] = eqx.field(static=True)
    line: Line = eqx.field(static=True)
    projected: bool = eqx.field(static=True)
    time: int = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.exponent.dtype)

    def _ask(self, question: Question) -> Answer:
        return self.reply(question)


def _listen(
    observables: Observables, line: Line, exponent: Array, reply: Callable[[int, Question], Answer]
) -> dict[str, Array]:
    """The observables, with each distinct question numbered and passed to ``reply``."""
    numbers: dict[Any, int] = {}

    def numbered(question: Question) -> Answer:
        leaves, structure = jax.tree.flatten(question)
        key = object() if is_traced(leaves) else (structure, *(x.tobytes() for x in leaves))
        return reply(numbers.setdefault(key, len(numbers)), question)

    store = _Listener(exponent=exponent, reply=numbered, line=line, projected=False, time=0)
    store.total()  # The first question. Its answer sets the scale of the store.
    return {name: jnp.asarray(function(store)) for name, function in observables.items()}


@eqx.filter_jit
def questions_of(observables: Observables, line: Line, dtype: np.dtype) -> list[Question]:
    """What the observables ask of the weights at each step."""

    def collect(unknown: Array) -> list[Question]:
        asked: dict[int, Question] = {}

        def reply(number: int, question: Question) -> Answer:
            asked[number] = question
            shape, kind = question.answer_type()
            exponents = shape[:1] if getattr(question, "apart", False) else ()
            return Answer(jnp.full(shape, unknown, kind), jnp.full(exponents, unknown))

        _listen(observables, line, unknown, reply)
        return jax.tree.map(jax.lax.stop_gradient, list(asked.values()))

    try:  # A question that depends on an answer would differ along this axis.
        return jax.vmap(collect, out_axes=None)(jnp.ones(1, dtype))
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        raise ValueError(
            "with method='mps', an observable's factors cannot depend on the weights; record "
            "the parts, and combine them after the run"
        ) from None


def from_answers(
    observables: Observables, line: Line, answers: Sequence[Answer]
) -> dict[str, Array]:
    """The observables at one time, from the answers to `questions_of`."""
    unit = answers[0].exponent
    return _listen(
        observables, line, unit, lambda k, question: relative(question, answers[k], unit)
    )


def relative(question: Question, answer: Answer, exponent: Array) -> Answer:
    """An answer in units of ``2^exponent``."""
    return Answer(answer.value, answer.exponent - exponent * (1 + isinstance(question, Distance)))
