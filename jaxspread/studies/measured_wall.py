"""The domain wall and the speed of the end, measured in one exact run."""

import functools
import math
from typing import Any

import jax
import numpy as np

from ..circuits.lattices import brickwork
from ..ensembles.base import Ensemble
from ..evolution.evolve import evolve
from ..kernels.backend import Backend
from ..methods.exact.layout import Layout
from ..methods.exact.regroup import regroup
from ..methods.exact.tensor import Weights
from ..observables.operators import RightEnd
from ..paulis.labels import label_of
from ..paulis.levels import Levels
from .summary import MeasuredWall


def measure_wall(gates: Ensemble, sites: int, method: str, options: dict[str, Any]) -> MeasuredWall:
    """The profile behind the right end, just before that can reach the end of an open chain.

    The run starts from an X with scrambled sites to its left. From a lone X, the profile would
    mostly show that the operator is still short.
    """
    q, depth = gates.q, min(sites // 3, 6)
    probe = Levels.of(q, (a if a in (0, label_of(1, 0, q)) else None for a in range(q * q)))
    layout = Layout.balanced(
        [Levels.binary(q)] * depth + [probe] + [Levels.identity(q)] * (sites - depth - 1)
    )
    values = functools.reduce(np.kron, [[1 / q**2, 1 - 1 / q**2]] * depth + [[0.0, 1.0]])
    start = Weights(
        jax.device_put(np.reshape(values, layout.shape).astype(options["dtype"])), layout
    )
    steps = sites - 1 - depth
    circuit = brickwork(gates, sites, "open", start="odd" if depth % 2 else "even")
    run = evolve(circuit, start, steps, method=method, observe=RightEnd(), **options)
    final = run.weights
    projected = Layout.balanced([Levels.binary(q)] * sites)
    binary = regroup(np.asarray(final.values), final.layout, projected, Backend(), Backend())
    binary = np.asarray(binary, float).ravel()
    found, total = np.zeros(depth), np.zeros(depth)
    for end in range(1, sites):
        behind = binary.reshape(2**end, 2, -1)[:, 1, 0]
        for k in range(min(depth, end)):
            found[k] += behind.reshape(-1, 2, 2**k)[:, 1].sum()
            total[k] += behind.sum()
    mean = np.asarray(run["right_end"], float) @ np.arange(sites)
    speeds = (mean[2:] - mean[:-2]) / 2
    return {
        "method": method,
        "sites": sites,
        "steps": steps,
        "excess": (found[total > 0] / total[total > 0] - (1 - 1 / q**2)).tolist(),
        "velocity": float(speeds[-1]),
        "velocity_error": 2 * float(np.ptp(speeds[-5:])) if len(speeds) > 1 else math.inf,
    }
