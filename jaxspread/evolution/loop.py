"""The one loop that drives every method, with its records, progress bar and checkpoints."""

import bisect

from ..methods.base import Method, Outcome
from ..observables.records import Records, joined
from ..progress import progress_bar
from .checkpoint import Checkpoint


def run_method(
    method: Method, checkpoint: Checkpoint | None, save_every: int | None, progress: bool | None
) -> Outcome:
    """Take a method from its start, or from its checkpoint, to the end of its problem."""
    problem, times = method.problem, method.problem.times
    parts: list[Records] = []
    recorded: list[int] = []
    if saved := checkpoint and checkpoint.read():
        wanted = set(times)
        # The last row of a shorter run may lie between the times that this one records.
        rows = [k for k, time in enumerate(saved.times) if time in wanted]
        parts, recorded = [joined([saved.records], rows)], [saved.times[k] for k in rows]
    method.begin(saved.weights if saved else None)
    resumed, now, mesh = bool(saved), method.weights.time, method.backend.mesh
    del saved
    with progress_bar(problem.steps, "layer", progress, now - problem.start.time) as bar:
        # Every host must run the same programs, whichever of them shows a bar.
        watched = not bar.disable or (mesh is not None and mesh.is_multi_process)
        pauses = checkpoint is not None or (watched and not problem.tracing.traced)
        stride = (save_every or method.stride(saving=checkpoint is not None)) if pauses else None
        while True:
            stop = min(problem.stop, (now // stride + 1) * stride) if stride else problem.stop
            due = times[len(recorded) : bisect.bisect_right(times, stop)]
            parts.append(method.advance(stop, due))
            recorded += due
            if checkpoint is not None and (stop > now or not resumed):
                checkpoint.write(method.weights, joined(parts), recorded)
            bar.update(stop - now)
            if (now := stop) == problem.stop:
                return method.finish(joined(parts))
