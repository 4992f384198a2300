"""How many layers go into one call of a kernel. Several at once take fewer passes."""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ...checks import is_built_in, on_host
from ...circuits.circuit import Circuit
from ...ensembles.base import Ensemble
from ...ensembles.binary import FromBinaryTransition
from ...ensembles.invariant import UnitaryInvariant
from ...kernels.backend import Backend
from ...kernels.planner import LARGEST_BLOCK
from ...kernels.sequence import gate_sizes
from ...kernels.sharded import plan_trades
from ...observables.base import reading
from ..problem import Problem
from .layers import Wiring
from .layout import Layout, entry_count

# A smaller state stays in the cache anyway, or takes less time than planning and compiling would.
_FUSED_ENTRIES = {"cpu": 2**20, "other": 2**24}
# Longer plans gain nothing. A program is unrolled, and its derivative keeps states on the way.
_MOST_LAYERS, _COMPILED_LAYERS = 96, {"cpu": 10, "other": 24}


_KEPT_ENTRIES = 2**25


def keeps_every_turn(layout: Layout, layers: int) -> bool:
    """Whether a run is so small that its derivative need not recompute states to save memory."""
    return entry_count(layout.levels) * layers <= _KEPT_ENTRIES


class Fusion(NamedTuple):
    """Up to so many ``layers`` go into a call. With ``marginals``, a record need not end one.

    A ``small`` stage is so quick that a few layers more matter less than a program more.
    """

    layers: int = 1
    marginals: bool = False
    small: bool = True

    def spans(
        self, start: int, stop: int, times: Collection[int], period: int
    ) -> Iterator[tuple[int, int]]:
        """The times from which, and to which, each call goes. Most are of whole periods."""
        inner = [] if self.marginals else sorted(t for t in times if start < t < stop)
        for first, last in itertools.pairwise([start, *inner, stop]):
            length = math.ceil((last - first) / math.ceil((last - first) / self.layers))
            if period <= self.layers and length < last - first:
                length = min(math.ceil(length / period), self.layers // period) * period
            yield from itertools.pairwise([*range(first, last, length), last])


def _layers_in_range(problem: Problem, layout: Layout) -> int:
    """Under noise, the layers through which no weight can underflow before it is rescaled."""
    noise = problem.circuit.noise
    if any(gates.is_noisy for gates in problem.circuit.ensembles):
        return 1
    if noise is None:
        return _MOST_LAYERS
    if problem.tracing.traced:  # The rate is not known yet.
        return 1
    least = abs(np.asarray(on_host(noise).survival(problem.circuit.q))).min()
    loss = -len(layout.active) * math.log(max(float(least), 1e-300))
    return int(-0.5 * math.log(np.finfo(problem.dtype).tiny) / max(loss, 1e-9))


def _has_free_matrices(circuit: Circuit) -> bool:
    """Whether a derivative may move a transition off those whose rows sum to one."""

    def is_free(part: object) -> bool:
        own = isinstance(part, Ensemble) and not is_built_in(type(part))
        return isinstance(part, FromBinaryTransition) or (
            own and not isinstance(part, UnitaryInvariant)
        )

    return any(map(is_free, jax.tree.leaves(circuit.ensembles, is_free)))


def fusion_of(
    problem: Problem, backend: Backend, layout: Layout, wiring: Wiring, *, compiled: bool
) -> Fusion:
    """Site marginals follow from those of a block only while no weight is lost or held in cross
    terms. Other observables need the whole state, at each time that is recorded."""
    kind = "cpu" if backend.platform == "cpu" else "other"
    gates = tuple(itertools.chain(*wiring.layers))
    if gate_sizes(layout.counts, gates).max(initial=0) > LARGEST_BLOCK or not gates:
        return Fusion()
    if backend.mesh is not None and not plan_trades(layout.counts, gates, backend.devices):
        return Fusion()
    # One native call for a whole small run leaves XLA almost nothing to compile.
    one_call = problem.tracing.traced and backend.build and backend.mesh is None
    one_call = one_call and keeps_every_turn(layout, min(problem.steps, _MOST_LAYERS))
    readings = set(map(reading, problem.observables.values()))
    lossless = not problem.circuit.is_noisy and layout.diagonal is layout
    marginals = lossless and readings == {"marginals"}
    if one_call and marginals and not _has_free_matrices(problem.circuit):
        return Fusion(_MOST_LAYERS, marginals=True)
    if entry_count(layout.levels) < _FUSED_ENTRIES[kind]:
        return Fusion()
    longest = _COMPILED_LAYERS[kind] if compiled else _MOST_LAYERS
    layers = max(1, min(longest, _layers_in_range(problem, layout)))
    return Fusion(layers, marginals and problem.every < longest, small=False)
