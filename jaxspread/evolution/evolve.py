"""The evolution of Pauli-string weights."""

import contextlib
from typing import Any

import jax

from ..checks import integer
from ..circuits.circuit import Circuit
from ..files.atomic import PathLike
from ..memory import default_device
from .checkpoint import Checkpoint
from .exact import run_exactly
from .job import Method, read_job
from .plan import make_plan, refusal
from .result import Run
from .transformations import transformations
from .truncated import run_truncated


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
    """Evolve an operator's ensemble-averaged Pauli weights through ``steps`` layers.

    Args:
        circuit: From `brickwork`, `grid` or `Circuit`.
        operator: Text ("X3 Z4", "IXZI"), a mapping from text to coefficients, or the weights of
            an earlier run, which then goes on with its next layer.
        steps: The number of layers.
        method: "dense" keeps all q^(2L) weights. "compact" keeps the fewest numbers that give the
            same weights exactly, and is what "auto" takes. "binary" is the projected process, an
            approximation. "mps" truncates, reaches thousands of sites, and gives ``run.errors``.
        bond: The bond dimension of "mps"; by default 32, or that of the weights that it continues.
        observe: Observables to record at each step, as a list or by name. By default the OTOC
            with probe Z, the occupation and the total weight.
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
    plan = make_plan(job, gradient, batch)
    if not plan.fits:
        raise refusal(job, plan, gradient, batch)
    if checkpoint_every is not None:
        integer("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs a folder to write to: give checkpoint too")
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    alone = job.backend.mesh is None and job.device != default_device()
    with jax.default_device(job.device) if alone else contextlib.nullcontext():
        if job.bond is None:
            outcome = run_exactly(job, plan, store, checkpoint_every, progress)
        else:
            outcome = run_truncated(job, store, checkpoint_every, progress)
        return Run.of(job, outcome)
