"""When the sites on which an operator began may give up their further levels.

Split the weights of such a site into their mean over the gates' form, and the rest. Gates with
that form as a symmetry never mix the two parts, and each shrinks the 1-norm of the rest by a known
factor. Once the product of those factors is below rounding, the rest is dropped.

Until then the rest shows only in the OTOC of its own site. A smaller run can give that, and the
main run then needs no further levels at any time.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...circuits.matrices import Matrices
from ...circuits.reach import lasting_levels
from ...observables.base import innermost, reading
from ...observables.operators import (
    OTOC,
    BinaryDistance,
    FormDistance,
    LeftEnd,
    RightEnd,
    SizeDistribution,
)
from ...paulis.levels import Levels, Row
from ...starts.terms import Operator
from ..problem import Problem, Stage
from .layout import entry_count


def _contraction(tensor: np.ndarray, own: Levels, form: Levels) -> float:
    """The factor for a gate (before, before, after, after) whose first site has the levels ``own``.

    It is infinite if the gate mixes the two parts.
    """
    even = own.to(form) @ form.to(own)
    mixing = np.tensordot(even, tensor, 1) - np.einsum("abpq,pr->abrq", tensor, even)
    if abs(mixing).max() > 8 * np.finfo(tensor.dtype).eps:
        return np.inf
    pairs = (x for x in itertools.combinations(range(own.count), 2) if even[x])
    return max((abs(tensor[a] - tensor[b]).sum((1, 2)).max() / 2 for a, b in pairs), default=0)


def _settling_time(problem: Problem, levels: Row, form: Row) -> int:
    circuit, matrices = problem.circuit, Matrices(problem.circuit)
    norms = {site: 2.0 for site, own in enumerate(levels) if own.count > 1 and own != form[site]}

    @functools.cache
    def factor(index: int, sites: tuple[int, ...], site: int) -> float:
        if len(sites) == 1:
            return np.inf
        placed = matrices.placed(index, sites, levels)._replace(flipped=site != sites[0])
        return _contraction(matrices.tensors([placed], problem.dtype)[0], levels[site], form[site])

    for time in range(problem.start.time, problem.stop):
        for index, *sites in circuit.bonds[time % circuit.period]:
            for site in norms.keys() & sites:
                norms[site] = max(norms[site], 1e-300) * factor(index, tuple(sites), site)
        if sum(norms.values()) < 2 * np.finfo(problem.dtype).eps:
            return time + 1
    return problem.stop


def settled(problem: Problem, stages: list[Stage], cost: int) -> list[Stage]:
    """The stages, with a last one in the gates' form if that saves more than ``cost`` entries.

    Under noise, and for sums that small strings lead, what matters may lie far below the total.
    """
    circuit, last, inner = problem.circuit, stages[-1], problem.observables.values()
    measured = any(
        reading(x) == "weights" or isinstance(innermost(x), BinaryDistance | FormDistance)
        for x in inner
    )
    plain = not (
        circuit.is_noisy or problem.small_strings_lead or problem.tracing.traced or measured
    )
    if not plain or entry_count(last.levels) * problem.steps <= 16 * cost:
        return stages
    binary = [site.projected() for site in last.levels]
    form = tuple(
        x if own.count > 1 else own
        for x, own in zip(lasting_levels(circuit, binary), binary, strict=True)
    )
    saved = entry_count(last.levels) - entry_count(form)
    if saved <= 0 or any(
        x.has_cross or not x.holds(y) for x, y in zip(last.levels, form, strict=True)
    ):
        return stages
    time = max(_settling_time(problem, last.levels, form), last.start + 1)
    if saved * (last.stop - time) <= cost + entry_count(last.levels):
        return stages
    return [*stages[:-1], last._replace(stop=time), Stage(form, time, last.stop)]


class Split(NamedTuple):
    """Main ``stages`` in the gates' form, and a run for the ``early`` OTOC on these ``sites``."""

    stages: list[Stage]
    early: Problem
    sites: list[int]


def _past_cone(problem: Problem, sites: list[int], stop: int) -> Problem:
    """The OTOCs up to ``stop``, with only the gates that can still reach ``sites`` by then.

    Each other gate keeps the total weight, and so leaves the marginals of those sites as they are.
    """
    circuit, cone, layers = problem.circuit, set(sites), []
    for time in reversed(range(stop)):
        layers.append(tuple(x for x in circuit.bonds[time % circuit.period] if cone & {*x[1:]}))
        cone.update(site for gate in layers[-1] for site in gate[1:])
    otocs = {name: x for name, x in problem.observables.items() if isinstance(innermost(x), OTOC)}
    within = circuit._changed(bonds=tuple(layers[::-1]) or ((),))
    return dataclasses.replace(problem, circuit=within, steps=stop, observables=otocs)


def _work(problem: Problem, stages: list[Stage]) -> int:
    """Entries times gates."""
    bonds = problem.circuit.bonds
    return sum(
        entry_count(x.levels) * sum(len(bonds[t % len(bonds)]) for t in range(x.start, x.stop))
        for x in stages
    )


def split(
    problem: Problem, stages: list[Stage], schedule: Callable[[Problem], list[Stage]]
) -> Split | None:
    """For stages that `settled` has ended in the gates' form: two runs, if they are less work."""
    own, (form, settling, stop) = stages[-2].levels, stages[-1]
    blind = all(
        reading(x) == "marginals" or isinstance(innermost(x), RightEnd | LeftEnd | SizeDistribution)
        for x in problem.observables.values()
    )
    rows = [x.levels for x in stages[:-1]]
    grows = all(x.count == 1 or x == y for row in rows for x, y in zip(row, own, strict=True))
    if not (blind and grows and isinstance(problem.start, Operator)):
        return None
    main = [
        x._replace(levels=tuple(y if y.count == 1 else form[k] for k, y in enumerate(x.levels)))
        for x in [*stages[:-2], stages[-2]._replace(stop=stop)]
    ]
    sites = [site for site, levels in enumerate(own) if levels != form[site]]
    early = _past_cone(problem, sites, max(t for t in problem.times if t < settling))
    extra = _work(early, schedule(early)) if early.observables else 0
    saved = _work(problem, stages) - _work(problem, main)
    return Split(main, early, sites) if extra < saved else None
