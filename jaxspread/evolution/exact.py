"""The loop of the exact methods: stage by stage, in pieces for checkpoints and the bar."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import is_traced
from ..kernels.backend import Backend
from ..progress import progress_bar
from ..weights.initial import Operator
from ..weights.layout import Layout, entry_count
from ..weights.observables import Observables
from ..weights.regroup import regroup
from ..weights.tensor import Weights
from .advance import advance
from .checkpoint import Checkpoint
from .job import Job
from .plan import Plan
from .records import Outcome, Records, joined, observe
from .schedule import Stage

_PIECE = 2**28  # With a progress bar or a checkpoint, entries times layers in one call.


@functools.cache
def _compiled(function: Callable[..., Any], donate: bool, autotune: bool) -> Callable[..., Any]:
    """``function`` under jit. It may overwrite all its arguments but the first."""
    options: Any = {} if autotune else {"compiler_options": {"xla_gpu_autotune_level": 0}}
    return eqx.filter_jit(function, donate="all-except-first" if donate else "none", **options)


def _begin(
    initial: Operator | Weights, observables: Observables, binary: bool, dtype: np.dtype
) -> tuple[Weights | None, Array | None, Records]:
    """The first state unless that is ``initial`` itself, its exponent, and the first records."""
    weights = initial.to_weights(dtype) if isinstance(initial, Operator) else initial
    if binary:
        weights = weights.binary_projection()
    seen = weights.astype(dtype)
    seen = Weights(seen.values, seen.layout, seen.backend, exponent=seen.exponent)
    rows = weights.backend.replicate(observe(observables, seen))
    return None if weights is initial else weights, seen.exponent, rows


def _enter(weights: Weights, new: Layout, target: Backend, dtype: Any) -> Array:
    return regroup(weights.astype(dtype).values, weights.layout, new, weights.backend, target)


def _reshape(layout: Layout, values: Array, backend: Backend) -> Array:
    return backend.share(values.reshape(layout.shape))


def _pieces(stage: Stage, start: int, every: int | None) -> Iterator[tuple[int, int]]:
    first = max(stage.start, start)
    cuts = range((first // every + 1) * every, stage.stop, every) if every else ()
    return ((a, b) for a, b in itertools.pairwise([first, *cuts, stage.stop]) if a < b)


def _start(job: Job) -> Operator | Weights:
    """The start of a job, on its devices."""
    start = job.initial
    assert isinstance(start, Operator | Weights)
    if not isinstance(start, Weights) or not job.moves_start:
        return start
    place = job.backend.placement(start.layout.shape[0], job.device)
    whole = start.layout.shape[0] % job.backend.devices > 0
    backend = Backend(job.backend.build, None, job.backend.platform) if whole else job.backend
    exponent = start.exponent if is_traced(start.exponent) else jax.device_get(start.exponent)
    return Weights(jax.device_put(start.values, place), start.layout, backend, start.time, exponent)


def run_exactly(
    job: Job, plan: Plan, store: Checkpoint | None, every: int | None, progress: bool | None
) -> Outcome:
    """The final weights and the records."""
    circuit, backend, period = job.circuit.checked(), job.backend, job.circuit.period
    traced = is_traced((circuit, job.observables, job.initial, jnp.zeros(())))
    compiled = functools.partial(_compiled, autotune=plan.autotunes or traced)
    if saved := store and store.read():
        (weights, rows), owned = saved, True
        assert isinstance(weights, Weights)
        exponent = weights.exponent
    else:
        start, binary, owned = _start(job), job.method == "binary", False
        weights, exponent, rows = compiled(_begin, False)(start, job.observables, binary, job.dtype)
        weights = start if weights is None else weights
        assert isinstance(weights, Weights)
        del start
    del saved
    if exponent is None and circuit.noise is not None:
        exponent = np.zeros((), job.dtype)
    records, resumed = [rows], weights.time
    stages = [stage for stage in plan.stages if stage.stop > resumed] or plan.stages[-1:]
    # Every host must run the same programs, whichever of them shows a bar.
    hosts = backend.mesh is not None and backend.mesh.is_multi_process
    with progress_bar(job.steps, "layer", progress, resumed - job.initial.time) as bar:
        watched = (hosts or not bar.disable) and not traced
        for stage in stages:
            layout = Layout.balanced(stage.levels, backend.devices)
            if owned and weights.levels == layout.levels and weights.backend == backend:
                values = compiled(_reshape, not traced)(layout, weights.values, backend)
            else:  # A new array: the layers overwrite it, and the old one may be the user's.
                timeless = Weights(
                    weights.values, weights.layout, weights.backend, 0, weights.exponent
                )
                values = compiled(_enter, False)(timeless, layout, backend, job.dtype)
                del timeless
            weights = Weights(values, layout, backend, max(stage.start, resumed), exponent)
            piece = period * max(1, _PIECE // entry_count(stage.levels) // period)
            piece = (every or max(piece, 10)) if store else piece if watched else None
            for start, stop in _pieces(stage, resumed, piece):
                values, exponent, rows = compiled(advance, not traced)(
                    (circuit, job.observables, exponent),
                    values,
                    layout,
                    backend,
                    start % period,
                    stop - start,
                    traced,
                )
                weights = Weights(values, layout, backend, stop, exponent)
                records.append(rows)
                if store and piece and (stop % piece == 0 or stop == plan.stages[-1].stop):
                    store.write(weights, joined(records))
                if watched:
                    values.block_until_ready()
                bar.update(stop - start)
    return Outcome(weights, joined(records))
