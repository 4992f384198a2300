"""The infinite-chain figures of an ensemble, as plain data and as table rows."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..checks import AccuracyWarning, default_float
from ..digits import with_error
from ..ensembles.base import Ensemble
from ..front.relaxation import relaxation_time
from ..front.transport import butterfly_velocity, checked_front
from ..front.wall import profile_of

Rows = list[tuple[str, str]]
"""A table of labels and values. A row with no value is a heading."""

_MOST_SLOPES = 16


def _slopes(gates: Ensemble, order: int, side: str) -> dict[str, float]:
    """dv_B/d(parameter) for each real parameter, without the entries of given unitaries."""
    chosen = jax.tree.map(
        lambda x: (
            eqx.is_inexact_array(x) and x.ndim < 2 and x.shape != (1,) and x.size <= _MOST_SLOPES
        ),
        gates,
    )
    parameters, rest = eqx.partition(gates, chosen)
    if not jax.tree.leaves(parameters):
        return {}
    gradient = jax.grad(lambda p: butterfly_velocity(eqx.combine(p, rest), order, side=side))(
        parameters
    )
    slopes = {}
    for path, leaf in jax.tree.leaves_with_path(gradient):
        for index, slope in np.ndenumerate(np.asarray(leaf)):
            name = jax.tree_util.keystr(path)[1:] + "".join(f"[{k}]" for k in index)
            if np.iscomplexobj(slope):
                slopes |= {f"Re {name}": float(slope.real), f"Im {name}": -float(slope.imag)}
            else:
                slopes[name] = float(slope)
    return slopes


def _error(by_order: list[float]) -> float:
    """Twice the last change with the order, and never less than rounding."""
    change = abs(by_order[-1] - by_order[-2]) if len(by_order) > 1 else math.inf
    return 2 * change + 16 * float(np.finfo(default_float()).eps)


def front_figures(
    gates: Ensemble, order: int, tol: float = 1e-3, side: str = "right"
) -> tuple[dict[str, Any], list[str]]:
    """v_B and D by order, dv_B, tau_b and the wall; and notes on what to distrust."""
    notes: list[str] = []
    orders = sorted({n for n in (0, 2, order - 2, order) if 0 <= n <= order})
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        fronts = [checked_front(gates, n, side, None, diffusion=True) for n in orders[::-1]][::-1]
        figures: dict[str, Any] = {
            "orders": orders,
            "butterfly_velocity": [float(front.velocity) for front in fronts],
            "diffusion_constant": [np.asarray(front.diffusion).item() for front in fronts],
            "velocity_gradient": _slopes(gates, order, side),
            "velocity_gradient_error": {},
            "relaxation_time": float(relaxation_time(gates)),
            "wall": None,
        }
        lower = _slopes(gates, order - 2, side) if order else {}
        for name, slope in figures["velocity_gradient"].items():
            figures["velocity_gradient_error"][name] = _error([lower.get(name, math.inf), slope])
        for name in ("butterfly_velocity", "diffusion_constant"):
            figures[f"{name}_error"] = _error(figures[name])
        if fronts[-1].trivial or fronts[-1].swap:
            return figures, ["these gates never grow an operator, so there is no stationary wall"]
        if any(front.failed for front in fronts):
            return figures, ["these gates are too close to SWAP for their wall to be solved for"]
        wall = profile_of(fronts[-1].density, fronts[-2:][0].density, gates.q)
        wall = jax.device_get(wall)
        figures["wall"] = {
            "excess": wall.excess.tolist(),
            "width": wall.width(tol),
            "tol": tol,
            "resolved": bool(wall.resolves(tol)),
            "mean_depth": float(wall.mean_depth),
            "delta": wall.delta.tolist(),
            "mean_delta": float(wall.mean_delta),
            "norm": float(wall.norm),
        }
        for name in ("excess", "mean_depth", "delta", "mean_delta"):
            unknown = np.full(np.shape(getattr(wall, name)), math.inf)
            figures["wall"][f"{name}_error"] = getattr(wall.error, name, unknown).tolist()
    if not figures["wall"]["resolved"]:
        notes.append(f"order {order} is too low to resolve n_DW, which is a lower bound; raise it")
    return figures, notes


def transport_rows(figures: dict[str, Any]) -> Rows:
    """v_B and D by order, and the derivatives of v_B."""
    rows = [
        ("Butterfly velocity v_B (sites per layer) and diffusion constant D, infinite chain", "")
    ]
    velocities, diffusions = figures["butterfly_velocity"], figures["diffusion_constant"]
    errors = [figures[f"{name}_error"] for name in ("butterfly_velocity", "diffusion_constant")]
    for order, v, d in zip(figures["orders"], velocities, diffusions, strict=True):
        v_text = with_error(v, abs(v - velocities[-1]) + errors[0])
        d_text = with_error(d, abs(d - diffusions[-1]) + errors[1])
        rows.append((f"order {order}", f"v_B = {v_text:<24} D = {d_text}"))
    slopes, errors = figures["velocity_gradient"], figures["velocity_gradient_error"]
    return rows + [(f"dv_B/d({name})", with_error(slopes[name], errors[name])) for name in slopes]


def wall_rows(wall: dict[str, Any]) -> Rows:
    """The stationary wall."""
    bound = "" if wall["resolved"] else "at least "
    even, odd = map(with_error, wall["delta"], wall["delta_error"])
    depth, mean = (with_error(wall[k], wall[f"{k}_error"]) for k in ("mean_depth", "mean_delta"))
    excess = ", ".join(map(with_error, wall["excess"][:4], wall["excess_error"]))
    return [
        (
            f"width n_DW (excess > {wall['tol']:g})",
            f"{bound}{wall['width']} sites, mean depth {depth}",
        ),
        ("OTOC correction delta", f"{even} (s-t even), {odd} (odd), {mean} (mean)"),
        ("stationary excess, k = 1..4", excess or "none at order 0"),
    ]


def profile_text(excess: list[float]) -> str:
    """The first entries of a profile that was measured at one time."""
    return ", ".join(f"{x:.3e}" for x in excess[:4]) or "none"


def decay_text(time: float, factor_error: float = 0.0) -> str:
    """A decay time with its factor per layer."""
    factor = math.exp(-1 / time) if time else 0
    if not factor_error or not 0 < factor < 1:
        return f"{time:.4f} layers (x {factor:.5f} per layer)"
    time_text = with_error(time, time**2 * factor_error / factor)
    return f"{time_text} layers (x {with_error(factor, factor_error)} per layer)"


def as_text(rows: Rows) -> str:
    """Rows as aligned lines."""
    width = max(len(label) for label, value in rows if value)
    return "\n".join(
        f"  {label:<{width}}  {value}" if value else f"\n{label}" for label, value in rows
    ).strip("\n")


def json_safe(data: Any) -> Any:
    """``data`` with each infinity as the text "inf" or "-inf", since JSON has no such number."""
    if isinstance(data, dict):
        return {key: json_safe(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [json_safe(value) for value in data]
    return str(data) if isinstance(data, float) and math.isinf(data) else data
