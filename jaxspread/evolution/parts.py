"""What the start of a run means, decided once. A method gets only weights, gates and noise.

A user's problem becomes one or two for a method. The second serves observables that need other
weights (the XEB under noise) or another metric (a shadow eigenvalue beside others).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import UnionType
from typing import Any, NamedTuple

import numpy as np

from ..checks import warn
from ..circuits.circuit import Circuit
from ..circuits.reach import lasting_levels, levels_at
from ..methods.base import Outcome
from ..methods.choice import METHODS
from ..methods.problem import Problem
from ..observables import operators as built_in
from ..observables.base import Observables, innermost
from ..observables.operators import ShadowEigenvalue
from ..observables.state_weights import StateWeights, WithoutAbsent, state_weights
from ..observables.states import XEB, Collision, Fidelity, Purity, StateObservable
from ..paulis.levels import Levels, Row, joined
from ..starts.product_state import ProductState
from ..starts.terms import Operator, Product

_FOR_OPERATORS = (
    built_in.OTOC,
    built_in.Occupation,
    built_in.RightEnd,
    built_in.LeftEnd,
    ShadowEigenvalue,
)
_BINARY = built_in.TotalWeight, built_in.LogTotalWeight, built_in.SizeDistribution
_LARGEST_CROSS_Q = 3  # Beyond it, the weights of a state are taken never to know their cross terms.

Known = tuple[Levels | None, ...]


class Parts(NamedTuple):
    """The problems for a method, and how their final weights make the user's."""

    problems: list[Problem]
    weights: Callable[..., Any]

    def combined(self, outcomes: Sequence[Outcome]) -> Outcome:
        """One outcome from those of the problems."""
        records = {k: v for outcome in outcomes for k, v in outcome.records.items()}
        errors = {k: v for outcome in outcomes for k, v in (outcome.errors or {}).items()}
        for problem in (x for x in self.problems if not x.tracing.traced):
            for name, observable in problem.observables.items():
                _check_range(name, observable, records[name])
        exact = outcomes[0].errors is None
        return Outcome(
            self.weights(*(x.weights for x in outcomes)), records, None if exact else errors
        )


def _check_range(name: str, observable: Any, record: Any) -> None:
    observable = observable.observable if isinstance(observable, WithoutAbsent) else observable
    if not isinstance(observable, Purity | Collision | ShadowEigenvalue | Fidelity):
        return
    size = abs(np.asarray(record))
    vanishes = not isinstance(observable, XEB) and (size < np.finfo(size.dtype).tiny).any()
    if not observable.log and (vanishes or np.isinf(size).any()):
        warn(
            f"some values of {name!r} are beyond the range of {size.dtype}, and read 0 or inf; "
            f"give {type(observable).__name__} the argument log=True"
        )


def _split(observables: Observables, kind: type | UnionType) -> tuple[Observables, Observables]:
    """The observables that are not of one kind, and those that are."""
    chosen = {name: x for name, x in observables.items() if isinstance(innermost(x), kind)}
    return {name: x for name, x in observables.items() if name not in chosen}, chosen


def _refuse(problem: Problem, kinds: Any, way_out: str) -> None:
    for name, observable in problem.observables.items():
        if isinstance(innermost(observable), kinds):
            raise ValueError(f"the observable {name!r} means nothing for {way_out}")


def _operator_parts(problem: Problem) -> Parts:
    _refuse(problem, StateObservable, "an operator; start from a js.ProductState")
    if isinstance(problem.start, Operator) and problem.start.amplitudes is not None:
        problem = dataclasses.replace(problem, start=problem.start.with_cross_terms())
    others, shadows = _split(problem.observables, ShadowEigenvalue)
    problems = [problem]
    if METHODS[problem.method].truncates and shadows:
        side = dataclasses.replace(problem, observables=shadows, small_strings_lead=True)
        problems = [dataclasses.replace(problem, observables=others)] * bool(others) + [side]
    return Parts(problems, lambda weights, *_: weights)


def _asked(problem: Problem) -> tuple[Row, bool]:
    """The levels that the observables need at the start, and whether that is all of them."""
    sites, q = problem.circuit.sites, problem.circuit.q
    inner = list(map(innermost, problem.observables.values()))
    rows = [x.levels(sites, q) for x in inner if isinstance(x, StateObservable)]
    modest = inner and all(isinstance(x, StateObservable) or type(x) in _BINARY for x in inner)
    rows.append((Levels.binary(q) if modest else Levels.full(q),) * sites)
    return lasting_levels(problem.circuit, joined(*rows)), not modest


def _first_weights(problem: Problem, forward: Circuit) -> tuple[Product, Known]:
    """A product state in the fewest levels that answer the observables.

    Run backwards, an observable stays within the levels that the circuit gives it. So the state
    matters only through its sums over those levels.
    """
    (asked, whole), sites, q = _asked(problem), forward.sites, forward.q
    cross = [site.has_cross for site in asked]
    start = problem.start.to_product(sites, q, cross, forward.absent).with_room(
        forward.qubits * (not forward.is_unital)
    )
    if problem.method == "binary":
        return start, (None,) * sites
    own, levels = lasting_levels(forward, start.levels), list(start.levels)
    kept = [None if wide else Levels.full(q) for wide in cross]
    for site in () if whole or problem.method == "dense" else range(sites):
        if asked[site].count < own[site].count and site not in forward.absent:
            levels[site] = kept[site] = asked[site]
    if q <= _LARGEST_CROSS_Q:
        truth = problem.start.to_product(sites, q, [True] * sites, forward.absent).levels
        final = levels_at(forward, truth, 0, problem.steps)
        kept = [None if x is None or x.holds(y) else x for x, y in zip(kept, final, strict=True)]
    return Product(start.tables, tuple(levels)), tuple(kept)


def _still_known(problem: Problem, start: StateWeights) -> Known:
    """What a continued run will know. It is refused if its start lacks what it needs."""
    asked, full = _asked(problem)[0], Levels.full(start.q)
    start.require(enumerate(asked))
    if not any(start.known):
        return start.known
    weights_known = all(known is None or known.holds(full) for known in start.known)
    return (full,) * start.sites if weights_known and problem.circuit.is_pauli_symmetric else asked


def _state_parts(problem: Problem) -> Parts:
    _refuse(problem, _FOR_OPERATORS, "a state; observe Purity, Collision, XEB or MeanSquare")
    circuit, start = problem.circuit, problem.start
    forward = circuit.on_states()
    if circuit.absent:
        wrapped = {
            name: WithoutAbsent(x, circuit.absent) for name, x in problem.observables.items()
        }
        problem = dataclasses.replace(problem, observables=wrapped)
    others, xeb = _split(problem.observables, XEB | Fidelity)
    if isinstance(start, ProductState):
        (first, known), noisy = _first_weights(problem, forward), circuit.is_noisy
        ideal = first
    else:
        first, known = start.inner, _still_known(problem, start)
        noisy, ideal = (
            start.noisy or circuit.is_noisy,
            start.ideal if start.noisy else first,
        )
    main = dataclasses.replace(problem, circuit=forward, start=first, small_strings_lead=True)
    problems = [main]
    if xeb and noisy:
        if ideal is None:
            raise ValueError(
                "the XEB and the fidelity cannot begin after noise has acted; observe them from "
                "the start"
            )
        side = dataclasses.replace(
            main, circuit=forward.on_one_copy(), start=ideal, observables=xeb
        )
        problems = [dataclasses.replace(main, observables=others), side]
    return Parts(problems, functools.partial(state_weights, known, noisy, circuit.absent))


def parts_of(problem: Problem) -> Parts:
    """Refuses what does not suit the start."""
    is_state = isinstance(problem.start, ProductState | StateWeights)
    return _state_parts(problem) if is_state else _operator_parts(problem)
