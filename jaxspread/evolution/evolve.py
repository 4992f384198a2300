"""The evolution of Pauli-string weights."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax

from ..checks import integer
from ..circuits.circuit import Circuit
from ..devices import default_device, move_traced
from ..files.atomic import PathLike
from .arguments import read_problem
from .checkpoint import Checkpoint
from .loop import run_method
from .plan import placed
from .result import Run


def evolve(
    circuit: Circuit,
    operator: Any,
    steps: int | None = None,
    *,
    method: str = "auto",
    bond: int | None = None,
    observe: Any = None,
    every: int = 1,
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
        steps: The number of layers. For a circuit from `from_circuit`, all of them by default.
        method: "dense" keeps all q^(2L) weights. "compact" keeps the fewest numbers that give the
            same weights exactly, and is what "auto" takes. "binary" is the projected process, an
            approximation. "mps" truncates, reaches thousands of sites, and gives ``run.errors``.
        bond: The bond dimension of "mps"; by default 32, or that of the weights that it continues.
        observe: Observables to record at each step, as a list or by name. By default the OTOC
            with probe Z, the occupation and the total weight; for a state, the purity of the
            first half, the collision and, under noise, the XEB.
        every: Record only the start, each so-many-th layer after it, and the last. Layers in
            between are fused whatever the noise and the observables. ``run.times`` lists the rows.
        dtype: float32 or float64. By default it follows JAX's ``jax_enable_x64``.
        kernel: "native" (CPUs only), "xla", or "auto" for the faster one.
        devices: Devices, or their number, over which to split the state. If none is named, small
            runs and "mps" stay on the CPU beside a GPU; ``run.device`` tells.
        checkpoint: A folder. The run resumes from it if it can, and saves to it as it goes.
        checkpoint_every: Layers between saves. By default 10, or more while the state is small.
        progress: Show a progress bar; None means only on a terminal or in a notebook.

    >>> circuit = js.brickwork(js.Poisson(0.6), sites=12)
    >>> run = js.evolve(circuit, "X6", steps=10, observe=[js.OTOC("Z"), js.RightEnd()])
    >>> run["otoc"].shape, run.method
    ((11, 12), 'compact')
    """
    options = {"observe": observe, "dtype": dtype, "kernel": kernel, "devices": devices}
    problem = read_problem(
        circuit, operator, steps, method=method, bond=bond, every=every, **options
    )
    checked = problem.circuit.checked()
    work = placed(
        dataclasses.replace(problem, circuit=checked, checkpointed=checkpoint is not None)
    )
    if not work.plan.fits:
        raise work.refusal()
    if checkpoint_every is not None:
        integer("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs a folder to write to: give checkpoint too")
    checkpoints = [
        None if checkpoint is None else Checkpoint(Path(checkpoint, folder), part)
        for folder, part in zip(("", "second"), work.methods, strict=False)
    ]
    device, home = work.problem.device, default_device()
    elsewhere = work.plan.backend.mesh is None and device != home
    with jax.default_device(device) if elsewhere else contextlib.nullcontext():
        pairs = zip(work.methods, checkpoints, strict=True)
        outcomes = [run_method(*pair, checkpoint_every, progress) for pair in pairs]
        run = Run.of(problem, work.parts.combined(outcomes), work.plan.device)
    moved = problem.tracing.traced and work.problem.devices != problem.devices
    return move_traced(run, home) if moved else run
