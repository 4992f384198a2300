"""What the start of a run means, decided once. The engines get only weights, gates and noise.

A user's job becomes one or two jobs for an engine. The second serves observables that need other
weights (the XEB under noise) or another metric (a shadow eigenvalue beside others).
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import AccuracyWarning, is_traced
from ..circuits.circuit import Circuit
from ..circuits.noise import OnOneCopy
from ..circuits.reach import lasting_levels, levels_at
from ..methods.mps.geometry import state_stretch
from ..observables import operators as built_in
from ..observables.base import Observables, innermost
from ..observables.operators import ShadowEigenvalue
from ..observables.records import Outcome
from ..observables.state_weights import StateWeights, WithoutAbsent, state_weights
from ..observables.states import XEB, Collision, Purity, StateObservable
from ..paulis.levels import Levels, Row, joined
from ..starts.product_state import ProductState
from ..starts.terms import Operator, Product
from .arguments import Job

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
    """The jobs for an engine, and how their final weights make the user's."""

    jobs: list[Job]
    weights: Callable[..., Any]

    def combined(self, outcomes: Sequence[Outcome]) -> Outcome:
        """One outcome from those of the jobs."""
        records = {k: v for outcome in outcomes for k, v in outcome.records.items()}
        errors = {k: v for outcome in outcomes for k, v in (outcome.errors or {}).items()}
        for name, observable in (item for job in self.jobs for item in job.observables.items()):
            _check_range(
                name,
                observable.observable if isinstance(observable, WithoutAbsent) else observable,
                records[name],
            )
        exact = outcomes[0].errors is None
        return Outcome(
            self.weights(*(x.weights for x in outcomes)), records, None if exact else errors
        )


def _check_range(name: str, observable: Any, record: Any) -> None:
    if not isinstance(observable, Purity | Collision | ShadowEigenvalue) or is_traced(record):
        return
    size = abs(np.asarray(record))
    vanishes = not isinstance(observable, XEB) and (size < np.finfo(size.dtype).tiny).any()
    if not observable.log and (vanishes or np.isinf(size).any()):
        warnings.warn(
            f"some values of {name!r} are beyond the range of {size.dtype}, and read 0 or inf; "
            f"give {type(observable).__name__} the argument log=True",
            AccuracyWarning,
            stacklevel=4,
        )


def _split(observables: Observables, kind: type) -> tuple[Observables, Observables]:
    """The observables that are not of one kind, and those that are."""
    chosen = {name: x for name, x in observables.items() if isinstance(innermost(x), kind)}
    return {name: x for name, x in observables.items() if name not in chosen}, chosen


def _refuse(job: Job, kinds: Any, way_out: str) -> None:
    for name, observable in job.observables.items():
        if isinstance(innermost(observable), kinds):
            raise ValueError(f"the observable {name!r} means nothing for {way_out}")


def _operator_parts(job: Job) -> Parts:
    _refuse(job, StateObservable, "an operator; start from a js.ProductState")
    if isinstance(job.initial, Operator) and job.initial.amplitudes is not None:
        job = dataclasses.replace(job, initial=job.initial.with_cross_terms())
    others, shadows = _split(job.observables, ShadowEigenvalue)
    jobs = [job]
    if job.bond is not None and shadows:
        side = dataclasses.replace(job, observables=shadows, stretch=state_stretch(job.circuit.q))
        jobs = [dataclasses.replace(job, observables=others)] * bool(others) + [side]
    return Parts(jobs, lambda weights, *_: weights)


def _asked(job: Job) -> tuple[Row, bool]:
    """The levels that the observables need at the start, and whether that is all of them."""
    sites, q = job.circuit.sites, job.circuit.q
    inner = list(map(innermost, job.observables.values()))
    rows = [x.levels(sites, q) for x in inner if isinstance(x, StateObservable)]
    modest = inner and all(isinstance(x, StateObservable) or type(x) in _BINARY for x in inner)
    rows.append((Levels.binary(q) if modest else Levels.full(q),) * sites)
    return lasting_levels(job.circuit, joined(*rows)), not modest


def _first_weights(job: Job, forward: Circuit) -> tuple[Product, Known]:
    """A product state in the fewest levels that answer the observables.

    Run backwards, an observable stays within the levels that the circuit gives it. So the state
    matters only through its sums over those levels.
    """
    (asked, whole), sites, q = _asked(job), forward.sites, forward.q
    cross = [site.has_cross for site in asked]
    start = job.initial.to_product(sites, q, cross, forward.absent)
    if job.method == "binary":
        return start, (None,) * sites
    own, levels = lasting_levels(forward, start.levels), list(start.levels)
    kept = [None if wide else Levels.full(q) for wide in cross]
    for site in () if whole or job.method == "dense" else range(sites):
        if asked[site].count < own[site].count and site not in forward.absent:
            levels[site] = kept[site] = asked[site]
    if q <= _LARGEST_CROSS_Q:
        truth = job.initial.to_product(sites, q, [True] * sites, forward.absent).levels
        final = levels_at(forward, truth, 0, job.steps)
        kept = [None if x is None or x.holds(y) else x for x, y in zip(kept, final, strict=True)]
    return Product(start.tables, tuple(levels)), tuple(kept)


def _still_known(job: Job, start: StateWeights) -> Known:
    """What a continued run will know. It is refused if its start lacks what it needs."""
    asked, full = _asked(job)[0], Levels.full(start.q)
    start.require(enumerate(asked))
    if not any(start.known):
        return start.known
    weights_known = all(known is None or known.holds(full) for known in start.known)
    return (full,) * start.sites if weights_known and job.circuit.is_pauli_symmetric else asked


def _state_parts(job: Job) -> Parts:
    _refuse(job, _FOR_OPERATORS, "a state; observe Purity, Collision, XEB or MeanSquare")
    circuit, start = job.circuit, job.initial
    forward = circuit.on_states()
    if circuit.absent:
        wrapped = {name: WithoutAbsent(x, circuit.absent) for name, x in job.observables.items()}
        job = dataclasses.replace(job, observables=wrapped)
    others, xeb = _split(job.observables, XEB)
    if isinstance(start, ProductState):
        (first, known), noisy = _first_weights(job, forward), circuit.noise is not None
        ideal = first
    else:
        first, known = start.inner, _still_known(job, start)
        noisy, ideal = (
            start.noisy or circuit.noise is not None,
            start.ideal if start.noisy else first,
        )
    main = dataclasses.replace(
        job, circuit=forward, initial=first, stretch=state_stretch(circuit.q)
    )
    jobs = [main]
    if xeb and noisy:
        if ideal is None:
            raise ValueError(
                "the XEB cannot begin after noise has acted; observe it from the start"
            )
        overlaps = forward.with_parts(forward.ensembles, circuit.noise and OnOneCopy(circuit.noise))
        side = dataclasses.replace(main, circuit=overlaps, initial=ideal, observables=xeb)
        jobs = [dataclasses.replace(main, observables=others), side]
    return Parts(jobs, functools.partial(state_weights, known, noisy, circuit.absent))


def parts_of(job: Job) -> Parts:
    """Refuses what does not suit the start."""
    is_state = isinstance(job.initial, ProductState | StateWeights)
    return _state_parts(job) if is_state else _operator_parts(job)
