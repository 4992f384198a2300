"""The infinite-chain figures of an ensemble, as plain data and as table rows."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..checks import AccuracyWarning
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
            "relaxation_time": float(relaxation_time(gates)),
            "wall": None,
        }
        if fronts[-1].trivial or fronts[-1].swap:
            return figures, ["these gates never grow an operator, so there is no stationary wall"]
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
    if not figures["wall"]["resolved"]:
        notes.append(f"order {order} is too low to resolve n_DW, which is a lower bound; raise it")
    return figures, notes


def transport_rows(figures: dict[str, Any]) -> Rows:
    """v_B and D by order, and the derivatives of v_B."""
    rows = [
        ("Butterfly velocity v_B (sites per layer) and diffusion constant D, infinite chain", "")
    ]
    values = zip(
        figures["orders"], figures["butterfly_velocity"], figures["diffusion_constant"], strict=True
    )
    rows += [(f"order {n}", f"v_B = {v:<15.10g} D = {d:.10g}") for n, v, d in values]
    return rows + [
        (f"dv_B/d({name})", f"{slope:.8g}") for name, slope in figures["velocity_gradient"].items()
    ]


def wall_rows(wall: dict[str, Any]) -> Rows:
    """The stationary wall."""
    bound = "" if wall["resolved"] else "at least "
    even, odd = wall["delta"]
    return [
        (
            f"width n_DW (excess > {wall['tol']:g})",
            f"{bound}{wall['width']} sites, mean depth {wall['mean_depth']:.4f}",
        ),
        (
            "OTOC correction delta",
            f"{even:.6f} (s-t even), {odd:.6f} (odd), {wall['mean_delta']:.6f} (mean)",
        ),
        ("stationary excess, k = 1..4", profile_text(wall["excess"])),
    ]


def profile_text(excess: list[float]) -> str:
    """The first entries of a profile."""
    return " ".join(f"{x:10.3e}" for x in excess[:4]).strip() or "none at order 0"


def decay_text(time: float) -> str:
    """A decay time with its factor per layer."""
    return f"{time:.4f} layers (x {math.exp(-1 / time) if time else 0:.5f} per layer)"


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
