"""Does the binary-form theory hold for these gates?"""

import functools
import math
import warnings
from typing import Any

import jax
import numpy as np

from ..checks import AccuracyWarning, float_type, integer
from ..circuits.lattices import brickwork
from ..ensembles.base import Ensemble, as_ensemble
from ..evolution.evolve import evolve
from ..front.hierarchy import check_order
from ..front.otoc import front_otoc
from ..front.relaxation import measured_decay, rounding_floor
from ..front.stationary import COPIES
from ..front.transport import DEFAULT_ORDER
from ..paulis.labels import label_of
from ..paulis.levels import Levels
from ..weights.layout import Layout
from ..weights.observables import OTOC, BinaryDistance, RightEnd
from ..weights.tensor import Weights
from .far_run import far_run
from .theory import front_figures
from .validation import Validation

_DENSE_ENTRIES = 2**24
_OTOC_ORDER = 4


def _measure_wall(
    gates: Ensemble, sites: int, method: str, options: dict[str, Any]
) -> dict[str, Any]:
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
    assert isinstance(run.weights, Weights)
    binary = np.asarray(run.weights.binary_projection().values, float).ravel()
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


def _relaxation(distances: np.ndarray, bound: float | None) -> dict[str, Any]:
    found: dict[str, Any] = measured_decay(distances)._asdict()
    # The same fit without its last two layers shows how far it has settled.
    used = int(np.argmin(np.append(distances > rounding_floor(distances.dtype), False)))
    earlier = measured_decay(distances[: used - 2]).factor if used > 3 else math.inf
    found["factor_error"] = 2 * abs(found["factor"] - earlier)
    if bound is not None:
        factor = math.exp(-1 / bound) if bound else 0.0
        allowed = factor * distances[:-1] + rounding_floor(distances.dtype)
        found |= {"bound_factor": factor, "bound_held": (distances[1:] <= allowed).tolist()}
    return found


def _cautions(summary: dict[str, Any], distances: np.ndarray) -> list[str]:
    notes, front, decay = [], summary["front"], summary["relaxation"]
    if summary["sites"] < 8:
        notes.append(
            f"a chain of {summary['sites']} sites is too short for a front to form, so the "
            "measured wall and the n-point errors say little; use at least 8"
        )
    if front is None:
        return notes
    if decay["layers"] < 3 and front["relaxation_time"] > 0:
        floored = distances[-1] <= rounding_floor(distances.dtype)
        cause = (
            f"reaches the rounding floor of {summary['dtype']} too soon"
            if floored
            else "has too few layers"
        )
        notes.append(f"the distance from the binary form {cause} for its decay to be fitted well")
    if summary["dtype"] == "float32":
        notes.append(
            "in float32 precision, errors and excesses below about 1e-5 are rounding; use float64"
        )
    moved = front["butterfly_velocity"][-1] * summary["dense_wall"]["steps"]
    if front["wall"] and moved < 1 and summary["sites"] >= 8:
        notes.append(
            f"the chain is too short for such slow gates: the front moves {moved:.2g} sites before "
            "it could reach the edge, so the measured wall is far from stationary"
        )
    return notes


def validate(
    gates: Ensemble,
    sites: int | None = None,
    steps: int | None = None,
    *,
    order: int = DEFAULT_ORDER,
    long_sites: int = 22,
    distance: int | None = None,
    dtype: Any = None,
    kernel: str = "auto",
    progress: bool | None = False,
) -> Validation:
    """Set dense evolution, which assumes nothing, beside the binary-form theory.

    An X evolves on a ring, which gives the relaxation and the OTOC. A second dense run measures
    the wall, and a compact run on a longer chain measures it again, along with v_B. Last, a
    matrix-product state of hundreds of sites gives v_B, D, the wall and the OTOC far away.

    Args:
        sites: The even length of the dense runs; by default 12 for qubits and 6 for qutrits.
        steps: Layers on the ring; by default as many as sites.
        order: The highest order of the hierarchy.
        long_sites: The length of the compact run, or 0 for none.
        distance: How far from the operator the last run tests the OTOC, or 0 for no such run.
            By default 60, or 0 if ``long_sites`` is.

    >>> report = js.validate(js.Poisson(0.6), sites=8, order=8, long_sites=12, distance=0)
    >>> all(report["relaxation"]["bound_held"]), report["front"]["wall"]["width"]
    (True, 3)
    """
    q, order, dtype = as_ensemble(gates).q, check_order(order, COPIES), float_type(dtype)
    sites = (
        max(4, int(math.log(_DENSE_ENTRIES + 1, q**4)) * 2)
        if sites is None
        else integer("sites", sites, 4)
    )
    steps = sites if steps is None else integer("steps", steps, 1)
    long_sites = long_sites and integer("long_sites (or 0)", long_sites, 4)
    distance = 60 * bool(long_sites) if distance is None else integer("distance", distance, 0)
    settings = {
        "gates": gates,
        "sites": sites,
        "steps": steps,
        "order": order,
        "long_sites": long_sites,
        "distance": distance,
        "dtype": dtype.name,
    }
    options: dict[str, Any] = {"dtype": dtype, "kernel": kernel, "progress": progress}
    ring, origin = brickwork(gates, sites), sites // 2
    dense = evolve(
        ring, f"X{origin}", steps, method="dense", observe=[OTOC(), BinaryDistance()], **options
    )
    distances, exact, name = (
        np.asarray(dense["binary_distance"]),
        np.asarray(dense["otoc"]),
        dense.kernel,
    )
    del dense
    binary = np.asarray(
        evolve(ring, f"X{origin}", steps, method="binary", observe=OTOC(), **options)["otoc"]
    )
    front, notes = front_figures(gates, order) if gates.keeps_binary else (None, [])

    curves: dict[str, Any] = {"binary_distance": (("time",), distances)}
    curves |= {"otoc": (("time", "site"), exact), "otoc_binary": (("time", "site"), binary)}
    misses = abs(binary - exact)[1:]
    errors = {
        "binary_at_origin": float(misses[:, origin].max()),
        "binary": float(np.delete(misses, origin, 1).max()),
    }
    otoc_order = min(order, _OTOC_ORDER)
    if front is not None:
        reach = np.arange(1, sites - origin)
        # Later than this, the operator also arrives the other way round the ring.
        unwrapped = np.arange(steps + 1)[:, None] < sites - reach[None, :] - 1
        curves |= {
            "distance": (("distance",), reach),
            "unwrapped": (("time", "distance"), unwrapped),
        }
        for form, delta in (("with_delta", True), ("without_delta", False)):
            theory = np.asarray(
                front_otoc(gates, reach, steps, otoc_order, delta=delta, origin=origin)
            )
            curves[f"otoc_{form}"] = (("time", "distance"), theory)
            errors[form] = float(abs(theory - exact[:, origin + 1 :])[unwrapped].max())
        curves["order"] = (("order",), np.array(front["orders"]))
        curves |= {
            key: (("order",), np.array(front[key]))
            for key in ("butterfly_velocity", "diffusion_constant")
        }

    summary = {
        "gates": repr(gates),
        "sites": sites,
        "steps": steps,
        "dtype": dtype.name,
        "kernel": name,
    }
    summary |= {
        "relaxation": _relaxation(distances, front["relaxation_time"] if front else None),
        "front": front,
    }
    summary |= {"otoc_order": otoc_order, "otoc_error": errors}
    summary["dense_wall"] = _measure_wall(gates, sites, "dense", options)
    summary["long_run"] = (
        _measure_wall(gates, long_sites, "compact", options) if front and long_sites else None
    )
    summary["far_run"] = None
    if front and front["wall"] and distance:
        drift = front["butterfly_velocity"][-1], front["diffusion_constant"][-1]
        summary["far_run"], more, cautions = far_run(
            gates, distance, order, drift, dtype=dtype, progress=progress
        )
        curves, notes = curves | more, notes + cautions
    walls = {
        "stationary": front and front["wall"],
        "dense": summary["dense_wall"],
        "long": summary["long_run"],
        "far": summary["far_run"],
    }
    curves |= {
        f"{k}_excess": ((f"{k}_depth",), np.array(wall["excess"]))
        for k, wall in walls.items()
        if wall
    }
    summary["warnings"] = notes + _cautions(summary, distances)
    for note in summary["warnings"]:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return Validation(summary, curves, settings)
