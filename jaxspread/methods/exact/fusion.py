"""How many layers go into one call of a kernel. Several at once take fewer passes."""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...checks import on_host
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


class Fusion(NamedTuple):
    """Up to so many ``layers`` go into a call. With ``marginals``, a record need not end one."""

    layers: int = 1
    marginals: bool = False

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
    if noise is None:
        return _MOST_LAYERS
    if problem.tracing.traced:  # The rate is not known yet.
        return 1
    least = abs(np.asarray(on_host(noise).survival(problem.circuit.q))).min()
    loss = -len(layout.active) * math.log(max(float(least), 1e-300))
    return int(-0.5 * math.log(np.finfo(problem.dtype).tiny) / max(loss, 1e-9))


def fusion_of(
    problem: Problem, backend: Backend, layout: Layout, wiring: Wiring, *, compiled: bool
) -> Fusion:
    """Site marginals follow from those of a block only while no weight is lost or held in cross
    terms. Other observables need the whole state, at each time that is recorded."""
    kind = "cpu" if backend.platform == "cpu" else "other"
    gates = tuple(itertools.chain(*wiring.layers))
    if (
        entry_count(layout.levels) < _FUSED_ENTRIES[kind]
        or gate_sizes(layout.counts, gates).max(initial=0) > LARGEST_BLOCK
        or (backend.mesh is not None and not plan_trades(layout.counts, gates, backend.devices))
    ):
        return Fusion()
    longest = _COMPILED_LAYERS[kind] if compiled else _MOST_LAYERS
    readings = set(map(reading, problem.observables.values()))
    lossless = problem.circuit.noise is None and layout.diagonal is layout
    marginals = lossless and readings == {"marginals"} and problem.every < longest
    return Fusion(max(1, min(longest, _layers_in_range(problem, layout))), marginals)
