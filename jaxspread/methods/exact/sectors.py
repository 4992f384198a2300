"""When the sites on which an operator began may give up their further levels.

Split the weights of such a site into their mean over the gates' form, and the rest. Gates with
that form as a symmetry never mix the two parts, and each shrinks the 1-norm of the rest by a known
factor. Once the product of those factors is below rounding, the rest is dropped.
"""

import functools
import itertools

import numpy as np

from ...circuits.matrices import Matrices
from ...circuits.reach import lasting_levels
from ...observables.base import innermost, reading
from ...observables.operators import BinaryDistance, FormDistance
from ...paulis.levels import Levels, Row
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
