"""What a run will cost and where it will be done, worked out before anything is allocated."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from ..checks import integer
from ..circuits.circuit import Circuit
from ..devices import move_traced, spare_host
from ..memory import format_bytes
from ..methods.choice import method_class
from ..methods.problem import Plan, Problem
from ..observables.states import MeanSquare
from ..starts.terms import Operator
from ..tracing import Tracing
from .arguments import read_problem
from .parts import parts_of


class Work:
    """A user's problem, its one or two parts, and a method for each."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.parts = problem, parts_of(problem)
        kind = method_class(problem.method, problem.circuit, problem.start)
        self.methods = [kind(part) for part in self.parts.problems]

    @functools.cached_property
    def plan(self) -> Plan:
        """The parts run in turn, and each keeps its final weights while the next one runs."""
        plans = [method.plan() for method in self.methods]
        held = itertools.accumulate((p.state_bytes // p.backend.devices for p in plans), initial=0)
        peak = max(plan.peak_bytes + before for plan, before in zip(plans, held, strict=False))
        return dataclasses.replace(plans[0], peak_bytes=peak)

    def refusal(self) -> MemoryError:
        """Says what the run needs, and which changes would make it fit."""
        problem, plan, tracing = self.problem, self.plan, self.problem.tracing
        ways, changes = self.methods[0].ways_out(plan)
        if plan.peak_bytes <= 2 * plan.limit_bytes:
            changes["float32"] = {"dtype": np.dtype(np.float32)}
        squares = {k: x for k, x in problem.observables.items() if isinstance(x, MeanSquare)}
        if any(x.cross_terms for x in squares.values()):
            plain = {k: MeanSquare(x.operator, cross_terms=False) for k, x in squares.items()}
            changes["MeanSquare with cross_terms=False"] = {
                "observables": problem.observables | plain
            }
        for name, change in changes.items():
            other = Work(dataclasses.replace(problem, devices=[problem.device], **change)).plan
            ways += [f"{name} needs {format_bytes(other.peak_bytes)}"] if other.fits else []
        symmetric = problem.circuit.is_pauli_symmetric
        if symmetric and isinstance(problem.start, Operator) and not tracing.traced:
            ways.append("js.sample_strings gives the OTOC, the echo and the sizes, with error bars")
        extras = " and their gradient" * tracing.gradient
        extras += f" and a batch of {tracing.batch}" * (tracing.batch > 1)
        return MemoryError(
            f"{problem.method} weights for {problem.circuit.sites} sites "
            f"({format_bytes(plan.state_bytes)}){extras} need {format_bytes(plan.peak_bytes)} of "
            f"memory, but the limit is {format_bytes(plan.limit_bytes)}; "
            f"{'; '.join(ways) or 'use fewer sites or steps'}"
        )


def placed(problem: Problem) -> Work:
    """The work on the devices that were named, and else where it is done soonest."""
    if not problem.devices and (host := spare_host()) is not None:
        circuit, start = move_traced((problem.circuit, problem.start), host)
        moved = {"circuit": circuit, "start": start, "devices": [host], "device": host}
        work = Work(dataclasses.replace(problem, **moved))
        if all(method.suits_host() for method in work.methods):
            return work
    return Work(problem)


def plan(
    circuit: Circuit,
    operator: Any,
    steps: int | None = None,
    *,
    method: str = "auto",
    observe: Any = None,
    dtype: Any = None,
    kernel: str = "auto",
    devices: Any = None,
    bond: int | None = None,
    every: int = 1,
    gradient: bool = False,
    batch: int = 1,
    jit: bool = False,
) -> Plan:
    """What `evolve` would do with these arguments. It allocates nothing, and accepts any size.

    ``gradient`` adds the memory of a reverse-mode derivative, and ``batch`` that of a ``vmap``.
    ``jit`` plans a run within a program of your own.

    >>> cost = js.plan(js.brickwork(js.Poisson(0.6), 28), "X14", steps=40)
    >>> cost.method, cost.entries == 3 * 2**27
    ('compact', True)
    """
    options = {"observe": observe, "dtype": dtype, "kernel": kernel, "devices": devices}
    problem = read_problem(
        circuit, operator, steps, method=method, bond=bond, every=every, **options
    )
    traced = problem.tracing.traced or gradient or integer("batch", batch, 1) > 1 or jit
    tracing = Tracing(traced, problem.tracing.staged or jit, gradient, integer("batch", batch, 1))
    work = placed(dataclasses.replace(problem, tracing=tracing))
    return work.methods[0].explain(work.plan)
