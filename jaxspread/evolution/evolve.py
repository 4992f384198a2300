"""The exact evolution of Pauli-string weights."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from ..checks import integer, is_traced
from ..circuits.circuit import Circuit
from ..files.atomic import PathLike
from ..kernels.backend import Backend
from ..progress import progress_bar
from ..weights.initial import Operator
from ..weights.layout import Layout, entry_count
from ..weights.observables import Observables
from ..weights.regroup import regroup
from ..weights.tensor import Weights
from .advance import Records, advance, concatenate, observe
from .checkpoint import Checkpoint
from .plan import Job, Plan, make_plan, read_job, refusal
from .result import Run, summarise
from .schedule import Stage

_PIECE = 2**28  # With a progress bar or a checkpoint, entries times layers in one call.

_advance = eqx.filter_jit(advance)
_advance_in_place = eqx.filter_jit(advance, donate="all-except-first")


def evolve(
    circuit: Circuit,
    operator: Any,
    steps: int,
    *,
    method: str = "auto",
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
            approximation.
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
    job = read_job(circuit, operator, steps, method, observe, dtype, kernel, devices)
    gradient, batch = _transformations((job.circuit, job.initial, job.observables))
    plan = make_plan(job, gradient, batch)
    if not plan.fits:
        raise refusal(job, plan, gradient, batch)
    if checkpoint_every is not None:
        integer("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs a folder to write to: give checkpoint too")
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    alone = devices is not None and job.backend.mesh is None
    with jax.default_device(job.device) if alone else contextlib.nullcontext():
        weights, records = _run(job, plan, store, checkpoint_every, progress)
    device = job.device.device_kind + (f" x {plan.backend.devices}" if plan.backend.mesh else "")
    return Run(
        records, weights, circuit, job.initial, job.method, device, summarise(job.observables)
    )


def _transformations(tree: Any) -> tuple[bool, int]:
    """Whether a reverse-mode derivative is being taken, and the batch size; jit hides both."""
    gradient, sizes = False, {}
    for leaf in jax.tree.leaves(tree):
        while isinstance(leaf, Tracer):
            gradient |= "Linearize" in type(leaf).__name__
            axis = getattr(leaf, "batch_dim", None)
            inner = getattr(leaf, "primal", getattr(leaf, "val", None))
            if isinstance(axis, int) and inner is not None:
                sizes[id(getattr(leaf, "_trace", None))] = inner.shape[axis]
            leaf = inner
    return gradient, max(1, math.prod(sizes.values()))


@eqx.filter_jit
def _begin(
    initial: Operator | Weights, observables: Observables, binary: bool, dtype: np.dtype
) -> tuple[Weights | None, Records]:
    """The first row of records, and the first state unless that is ``initial`` itself."""
    weights = initial.to_weights(dtype) if isinstance(initial, Operator) else initial
    if binary:
        weights = weights.binary_projection()
    seen = Weights(weights.values.astype(dtype), weights.layout, weights.backend)
    return None if weights is initial else weights, observe(observables, seen)


@eqx.filter_jit
def _enter(
    values: Array, old: Layout, new: Layout, source: Backend, target: Backend, dtype: Any
) -> Array:
    return regroup(values.astype(dtype), old, new, source, target)


def _pieces(stage: Stage, start: int, every: int | None) -> Iterator[tuple[int, int]]:
    first = max(stage.start, start)
    cuts = range((first // every + 1) * every, stage.stop, every) if every else ()
    return ((a, b) for a, b in itertools.pairwise([first, *cuts, stage.stop]) if a < b)


def _joined(records: Sequence[Any]) -> Any:
    """`concatenate`, on the host where it can be, since that compiles nothing."""
    if is_traced(records):
        return concatenate(records)
    return {name: np.concatenate([part[name] for part in records]) for name in records[0]}


def _run(
    job: Job, plan: Plan, store: Checkpoint | None, every: int | None, progress: bool | None
) -> tuple[Weights, Records]:
    circuit, backend, period = job.circuit.checked(), job.backend, job.circuit.period
    if saved := store and store.read():
        weights, rows = saved
    else:
        weights, rows = _begin(job.initial, job.observables, job.method == "binary", job.dtype)
    if weights is None:
        assert isinstance(job.initial, Weights)
        weights = job.initial
    records, resumed = [rows], weights.time
    del saved
    stages = [stage for stage in plan.stages if stage.stop > resumed] or plan.stages[-1:]
    with progress_bar(job.steps, "layer", progress, resumed - job.initial.time) as bar:
        for stage in stages:
            layout = Layout.balanced(stage.levels, backend.devices)
            # Always a new array: the layers overwrite it, and the old one may be the user's.
            values = _enter(
                weights.values, weights.layout, layout, weights.backend, backend, job.dtype
            )
            weights = Weights(values, layout, backend, max(stage.start, resumed))
            traced = is_traced((circuit, job.observables, values))
            watched = not bar.disable and not traced
            piece = period * max(1, _PIECE // entry_count(stage.levels) // period)
            piece = (every or max(piece, 10)) if store else piece if watched else None
            for start, stop in _pieces(stage, resumed, piece):
                values, rows = (_advance if traced else _advance_in_place)(
                    (circuit, job.observables),
                    values,
                    layout,
                    backend,
                    start % period,
                    stop - start,
                    traced,
                )
                weights = Weights(values, layout, backend, stop)
                records.append(rows)
                if store and piece and (stop % piece == 0 or stop == plan.stages[-1].stop):
                    store.write(weights, _joined(records))
                if watched:
                    values.block_until_ready()
                bar.update(stop - start)
    joined = _joined(records)
    joined = joined if is_traced(joined) else jax.device_put(joined)
    return weights, {name: joined[name] for name in job.observables}
