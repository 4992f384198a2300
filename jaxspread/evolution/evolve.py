"""The evolution of Pauli-string weights."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax

from ..checks import integer
from ..circuits.circuit import AllToAll, Circuit
from ..files.atomic import PathLike
from ..memory import default_device
from ..methods.exact.method import run_exactly
from ..methods.mps.method import run_truncated
from ..methods.pairings.method import run_sizes
from ..observables.records import Outcome
from ..tracing import transformations
from .arguments import Job, Method, read_job
from .checkpoint import Checkpoint
from .plan import Plan, make_plan, together
from .refusal import refusal
from .result import Run
from .starts import parts_of


def evolve(
    circuit: Circuit,
    operator: Any,
    steps: int,
    *,
    method: Method | str = "auto",
    bond: int | None = None,
    observe: Any = None,
    dtype: Any = None,
    kernel: str = "auto",
    devices: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = False,
) -> Run:
    """Evolve the mean Pauli weights of an operator or a state through ``steps`` layers.

    Args:
        circuit: From `brickwork`, `grid`, another lattice or `Circuit`.
        operator: Text ("X3 Z4", "IXZI"), a mapping from text to coefficients, a `ProductState`,
            or the weights of an earlier run, which then goes on with its next layer.
        steps: The number of layers.
        method: "dense" keeps all q^(2L) weights. "compact" keeps the fewest numbers that give the
            same weights exactly, and is what "auto" takes. "binary" is the projected process, an
            approximation. "mps" truncates, reaches thousands of sites, and gives ``run.errors``.
        bond: The bond dimension of "mps"; by default 32, or that of the weights that it continues.
        observe: Observables to record at each step, as a list or by name. By default the OTOC
            with probe Z, the occupation and the total weight; for a state, the purity of the
            first half, the collision and, under noise, the XEB.
        dtype: float32 or float64. By default it follows JAX's ``jax_enable_x64``.
        kernel: "native" (CPUs only), "xla", or "auto" for the faster one.
        devices: Devices, or their number, over which to split the state.
        checkpoint: A folder. The run resumes from it if it can, and saves to it as it goes.
        checkpoint_every: Layers between saves. By default 10, or more while the state is small.
        progress: Show a progress bar; None means only on a terminal or in a notebook.

    >>> circuit = js.brickwork(js.Poisson(0.6), sites=12)
    >>> run = js.evolve(circuit, "X6", steps=10, observe=[js.OTOC("Z"), js.RightEnd()])
    >>> run["otoc"].shape, run.method
    ((11, 12), 'compact')
    """
    job = read_job(circuit, operator, steps, method, observe, dtype, kernel, devices, bond)
    gradient, batch = transformations((job.circuit, job.initial, job.observables))
    parts = parts_of(dataclasses.replace(job, circuit=job.circuit.checked()))
    plans = [make_plan(part, gradient, batch) for part in parts.jobs]
    if not together(plans).fits:
        raise refusal(job, gradient, batch)
    if checkpoint_every is not None:
        integer("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs a folder to write to: give checkpoint too")
    if checkpoint is not None and isinstance(job.circuit, AllToAll):
        raise ValueError("a run under random pairings is too quick to checkpoint; leave that out")
    folders = [checkpoint, None if checkpoint is None else Path(checkpoint) / "second"]
    stores = [
        None if folder is None else Checkpoint(folder, part)
        for folder, part in zip(folders, parts.jobs, strict=False)
    ]
    alone = job.backend.mesh is None and job.device != default_device()
    with jax.default_device(job.device) if alone else contextlib.nullcontext():
        work = zip(parts.jobs, plans, stores, strict=True)
        outcomes = [_run(*each, gradient, checkpoint_every, progress) for each in work]
        return Run.of(job, parts.combined(outcomes))


def _run(
    job: Job, plan: Plan, store: Any, gradient: bool, every: int | None, progress: bool | None
) -> Outcome:
    if isinstance(job.circuit, AllToAll):
        return run_sizes(job, progress)
    if job.bond is None:
        return run_exactly(job, plan, store, every, progress)
    return run_truncated(job, gradient, store, every, progress)
