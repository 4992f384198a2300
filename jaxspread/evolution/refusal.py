"""The error for a run that does not fit, with ways out that work for the same circuit."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..memory import format_bytes
from ..methods.exact.layout import Layout, entry_count
from ..observables.states import MeanSquare
from ..starts.product_state import ProductState
from ..starts.terms import Operator
from .arguments import DEFAULT_BOND, Job
from .plan import Plan, whole_plan


def _fitting_sites(job: Job, plan: Plan) -> list[str]:
    if not plan.stages:
        return []
    largest = Layout(max((stage.levels for stage in plan.stages), key=entry_count), 0).counts
    excess = math.log(plan.peak_bytes) - math.log(max(plan.limit_bytes, 1))
    fitting = len(largest) - math.ceil(excess / math.log(min(largest, default=2)))
    where = " in the light cone" * (
        job.method != "dense" and not isinstance(job.initial, ProductState)
    )
    return [f"about {fitting} sites{where} would fit"] * (fitting >= 2)


def _changes(job: Job, plan: Plan, sampled: bool) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {}
    if plan.bond is not None:
        smaller = max(2, int(0.9 * plan.bond * math.sqrt(plan.limit_bytes / plan.peak_bytes)))
        changes[f"bond={smaller}"] = {"bond": smaller}
    elif plan.stages:
        changes |= {"method='compact'": {"method": "compact"}} if job.method == "dense" else {}
        chain = all(b - a in (1, job.circuit.sites - 1) for a, b in job.circuit.edges)
        if chain or not sampled:  # Off a chain, a truncated run is the last resort.
            changes["method='mps', which truncates,"] = {"method": "mps", "bond": DEFAULT_BOND}
    if plan.peak_bytes <= 2 * plan.limit_bytes:
        changes["float32"] = {"dtype": np.dtype(np.float32)}
    plain = {
        name: MeanSquare(x.operator, cross_terms=False) if isinstance(x, MeanSquare) else x
        for name, x in job.observables.items()
    }
    if any(isinstance(x, MeanSquare) and x.cross_terms for x in job.observables.values()):
        changes["MeanSquare with cross_terms=False"] = {"observables": plain}
    return changes


def refusal(job: Job, gradient: bool, batch: int) -> MemoryError:
    """Says what a user's job needs and what would fit."""
    plan, circuit = whole_plan(job, gradient, batch), job.circuit
    sampled = circuit.is_pauli_symmetric and isinstance(job.initial, Operator) and not job.traced
    ways = _fitting_sites(job, plan)
    for name, change in _changes(job, plan, sampled).items():
        alone = dataclasses.replace(job.backend, mesh=None)
        other = whole_plan(dataclasses.replace(job, backend=alone, **change), gradient, batch)
        ways += [f"{name} needs {format_bytes(other.peak_bytes)}"] if other.fits else []
    ways += ["js.sample_strings gives the OTOC, the echo and the sizes, with error bars"] * sampled
    extras = ["their gradient"] * gradient + [f"a batch of {batch}"] * (batch > 1)
    return MemoryError(
        f"{job.method} weights for {circuit.sites} sites "
        f"({format_bytes(plan.state_bytes)}){''.join(f' and {extra}' for extra in extras)} need "
        f"{format_bytes(plan.peak_bytes)} of memory, but the limit is "
        f"{format_bytes(plan.limit_bytes)}; {'; '.join(ways) or 'use fewer sites or steps'}"
    )
