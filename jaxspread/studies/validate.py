"""Does the binary-form theory hold for these gates?"""

import math
import warnings
from typing import Any

import numpy as np

from ..checks import AccuracyWarning, integer, on_host
from ..circuits.lattices import brickwork
from ..ensembles.base import Ensemble, as_ensemble, require_noiseless
from ..evolution.evolve import evolve
from ..front.otoc import front_otoc
from ..front.process import form_transition, rates_of, scrambles
from ..front.relaxation import has_form, measured_decay, rounding_floor
from ..front.transport import order_for
from ..observables.operators import OTOC, BinaryDistance, FormDistance
from ..precision import float_type
from .far_run import far_run
from .gap import decay_time
from .measured_wall import measure_wall
from .report import Curves, Validation
from .summary import FrontFigures, Relaxation, Summary
from .theory import form_name, front_figures

_DENSE_ENTRIES = 2**24
_OTOC_ORDER = 4


def _relaxation(distances: np.ndarray, bound: float | None) -> Relaxation:
    factor, time, layers = measured_decay(distances)
    # The same fit without its last two layers shows how far it has settled.
    used = int(np.argmin(np.append(distances > rounding_floor(distances.dtype), False)))
    earlier = measured_decay(distances[: used - 2]).factor if used > 3 else math.inf
    found = Relaxation(
        factor=factor, time=time, layers=layers, factor_error=2 * abs(factor - earlier)
    )
    if bound is not None:
        found["bound_factor"] = most = math.exp(-1 / bound) if bound else 0.0
        allowed = most * distances[:-1] + rounding_floor(distances.dtype)
        found["bound_held"] = (distances[1:] <= allowed).tolist()
    return found


def _has_front(gates: Ensemble) -> bool:
    if gates.keeps_binary or not gates.is_pauli_symmetric:
        return gates.keeps_binary
    return bool(scrambles(rates_of(on_host(form_transition(gates)), "right"), gates.form))


def _verdict(gates: Ensemble, distance: float, miss: float) -> str:
    if gates.keeps_binary:
        return "The binary form holds for these gates."
    fails = (
        f"the binary form fails: its OTOC is off by {miss:.2g}, and the weights end "
        f"{distance:.2g} from it"
    )
    if has_form(gates):
        return f"The weights settle to {form_name(gates)}, so {fails}."
    cause = (
        "every label keeps its own weight"
        if gates.is_pauli_symmetric
        else "cross terms feed the weights"
    )
    return f"Under these gates {cause}, so {fails}."


def _hierarchy_curves(
    gates: Ensemble, front: FrontFigures, exact: np.ndarray, order: int
) -> tuple[Curves, dict[str, float]]:
    """The hierarchy's OTOC beside that of the ring, with its errors; and v_B and D by order."""
    steps, sites = len(exact) - 1, exact.shape[1]
    origin, errors = sites // 2, {}
    reach = np.arange(1, sites - origin)
    # Later than this, the operator also arrives the other way round the ring.
    unwrapped = np.arange(steps + 1)[:, None] < sites - reach[None, :] - 1
    curves: Curves = {
        "distance": (("distance",), reach),
        "unwrapped": (("time", "distance"), unwrapped),
    }
    for form, delta in (("with_delta", True), ("without_delta", False)):
        theory = np.asarray(front_otoc(gates, reach, steps, order, delta=delta, origin=origin))
        curves[f"otoc_{form}"] = (("time", "distance"), theory)
        errors[form] = float(abs(theory - exact[:, origin + 1 :])[unwrapped].max())
    curves["order"] = (("order",), np.array(front["orders"]))
    for key in ("butterfly_velocity", "diffusion_constant"):
        curves[key] = (("order",), np.array(front[key]))
    return curves, errors


def _cautions(summary: Summary, distances: np.ndarray) -> list[str]:
    notes, front, decay = [], summary["front"], summary["relaxation"]
    if summary["sites"] < 8:
        notes.append(
            f"a chain of {summary['sites']} sites is too short for a front to form, so the "
            "measured wall and the n-point errors say little; use at least 8"
        )
    if front is None:
        return notes
    if decay["layers"] < 3 and front["relaxation_time"]:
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
    order: int | None = None,
    long_sites: int = 22,
    distance: int | None = None,
    dtype: Any = None,
    kernel: str = "auto",
    progress: bool | None = False,
) -> Validation:
    """Set dense evolution, which assumes nothing, beside the theory for the gates' own form.

    An X evolves on a ring, which gives the relaxation and the OTOC. A second dense run measures
    the wall, and a compact run on a longer chain measures it again, along with v_B. Last, a
    matrix-product state of hundreds of sites gives v_B, D, the wall and the OTOC far away.

    Args:
        sites: The even length of the dense runs; by default 12 for qubits and 6 for qutrits.
            Gates with no Pauli symmetry get shorter, compact runs.
        steps: Layers on the ring; by default as many as sites.
        order: The highest order of the hierarchy; by default as for `butterfly_velocity`.
        long_sites: The length of the compact run, or 0 for none. With more than two levels it
            is shortened to the same number of entries.
        distance: How far from the operator the last run tests the OTOC, or 0 for no such run.
            By default 60, or 0 if ``long_sites`` is.

    >>> report = js.validate(js.Poisson(0.6), sites=8, order=8, long_sites=12, distance=0)
    >>> all(report["relaxation"]["bound_held"]), report["front"]["wall"]["width"]
    (True, 3)
    """
    order, dtype = order_for(as_ensemble(gates), order), float_type(dtype)
    require_noiseless(gates, "validate")
    method = "dense" if gates.is_pauli_symmetric else "compact"
    longest = max(4, int(math.log(_DENSE_ENTRIES + 1, max(gates.q**2, gates.form.count) ** 2)) * 2)
    sites = longest if sites is None else integer("sites", sites, 4)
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
    observe: list[Any] = [OTOC(), BinaryDistance()]
    observe += [FormDistance(gates)] * (has_form(gates) and not gates.keeps_binary)
    dense = evolve(ring, f"X{origin}", steps, method=method, observe=observe, **options)
    found, name = {key: np.asarray(dense[key]) for key in dense}, dense.kernel
    del dense
    exact, distances = found["otoc"], found.get("form_distance", found["binary_distance"])
    binary = np.asarray(
        evolve(ring, f"X{origin}", steps, method="binary", observe=OTOC(), **options)["otoc"]
    )
    front, notes = front_figures(gates, order) if _has_front(gates) else (None, [])

    curves: Curves = {key: (("time", "site")[: x.ndim], x) for key, x in found.items()}
    curves["otoc_binary"] = (("time", "site"), binary)
    misses, otoc_order = abs(binary - exact)[1:], min(order, _OTOC_ORDER)
    errors = {
        "binary_at_origin": float(misses[:, origin].max()),
        "binary": float(np.delete(misses, origin, 1).max()),
    }
    if front is not None:
        more, others = _hierarchy_curves(gates, front, exact, otoc_order)
        curves, errors = curves | more, errors | others
    length = long_sites and max(4, int(long_sites / math.log2(gates.form.count)))
    summary = Summary(
        gates=repr(gates),
        sites=sites,
        steps=steps,
        dtype=dtype.name,
        kernel=name,
        form=_verdict(gates, found["binary_distance"][-1], errors["binary"]),
        relaxation=_relaxation(distances, front["relaxation_time"] if front else None),
        front=front,
        otoc_order=otoc_order,
        otoc_error=errors,
        dense_wall=measure_wall(gates, sites, method, options),
        long_run=measure_wall(gates, length, "compact", options) if front and length else None,
        far_run=None,
        warnings=notes,
    )
    if front and front["relaxation_time"] is not None:
        summary["relaxation"]["decay_time"] = float(decay_time(gates, sites))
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
