"""The loop of the exact methods: stage by stage, in pieces for checkpoints and the bar."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from ...arrays import namespace
from ...evolution.arguments import Job
from ...evolution.checkpoint import Checkpoint
from ...evolution.in_xla import InXla
from ...evolution.plan import Plan
from ...observables.records import Outcome, joined
from ...progress import progress_bar
from ...starts.terms import Product
from .layers import may_fuse
from .layout import Layout, entry_count
from .schedule import Stage
from .stepping import OnHost
from .tensor import Weights

_PIECE = 2**28  # With a progress bar or a checkpoint, entries times layers in one call.
_FEWEST_SAVED, _FEWEST_FUSED = 10, 24  # Layers in such a call.


def _pieces(stage: Stage, start: int, every: int | None) -> Iterator[tuple[int, int]]:
    first = max(stage.start, start)
    cuts = range((first // every + 1) * every, stage.stop, every) if every else ()
    return ((a, b) for a, b in itertools.pairwise([first, *cuts, stage.stop]) if a < b)


def run_exactly(
    job: Job, plan: Plan, store: Checkpoint | None, every: int | None, progress: bool | None
) -> Outcome:
    """The final weights and the records."""
    backend, period = job.backend, job.circuit.period
    saved = store and store.read()
    # A state that was saved in shards comes back as JAX's array, and the host would need a copy.
    hosted = job.on_host and not (saved and namespace(saved[0]) is not np)
    engine = OnHost(job, plan.stages) if hosted else InXla(job, plan.autotunes)
    if saved:
        (weights, rows), owned = saved, True
        assert isinstance(weights, Weights)
        exponent = weights.exponent
    else:
        (weights, exponent, rows), owned = engine.first(), isinstance(job.initial, Product)
    del saved
    if exponent is None and job.circuit.noise is not None:
        exponent = np.zeros((), job.dtype)
    records, resumed = [rows], weights.time
    stages = [stage for stage in plan.stages if stage.stop > resumed] or plan.stages[-1:]
    # Every host must run the same programs, whichever of them shows a bar.
    hosts = backend.mesh is not None and backend.mesh.is_multi_process
    with progress_bar(job.steps, "layer", progress, resumed - job.initial.time) as bar:
        watched = (hosts or not bar.disable) and not job.traced
        for stage in stages:
            layout = Layout.balanced(stage.levels, backend.devices)
            values = engine.enter(weights, layout, owned)
            weights, owned = (
                Weights(values, layout, backend, max(stage.start, resumed), exponent),
                True,
            )
            del values
            piece = period * max(1, _PIECE // entry_count(stage.levels) // period)
            if store:
                piece = every or max(piece, _FEWEST_SAVED)
            elif may_fuse(job.circuit, layout, job.observables, backend.platform):
                piece = max(piece, _FEWEST_FUSED)
            for start, stop in _pieces(stage, resumed, piece if store or watched else None):
                weights, rows = engine.advance(weights, stop)
                exponent = weights.exponent
                records.append(rows)
                if store and (stop % piece == 0 or stop == plan.stages[-1].stop):
                    store.write(weights, joined(records))
                if watched:
                    jax.block_until_ready(weights.values)
                bar.update(stop - start)
    return Outcome(engine.finish(weights), joined(records))
