"""The infinite-chain figures of an ensemble, as plain data and as table rows."""

import math
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..checks import quietly
from ..devices import prefers_host
from ..digits import with_error
from ..ensembles.base import Ensemble
from ..front.convergence import series_error
from ..front.relaxation import has_form, relaxation_time
from ..front.transport import butterfly_velocity, checked_front
from ..front.wall import DomainWall, profile_of
from ..paulis.labels import string_name
from ..precision import default_float
from .summary import FrontFigures, WallFigures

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
    """That of the last order, and never less than rounding."""
    error = float(series_error(list(np.array(by_order)))) if len(by_order) > 1 else math.inf
    return error + 16 * float(np.finfo(default_float()).eps)


def _wall_figures(wall: DomainWall, tol: float) -> WallFigures:
    host = jax.device_get(wall)
    error = host.error or jax.tree.map(lambda x: np.full(x.shape, math.inf), host)
    return WallFigures(
        excess=host.excess.tolist(),
        width=host.width(tol),
        tol=tol,
        resolved=bool(host.resolves(tol)),
        mean_depth=float(host.mean_depth),
        delta=host.delta.tolist(),
        mean_delta=float(host.mean_delta),
        norm=float(host.norm),
        excess_error=error.excess.tolist(),
        mean_depth_error=float(error.mean_depth),
        delta_error=error.delta.tolist(),
        mean_delta_error=float(error.mean_delta),
    )


@prefers_host
def front_figures(
    gates: Ensemble, order: int, tol: float = 1e-3, side: str = "right"
) -> tuple[FrontFigures, list[str]]:
    """v_B and D by order, dv_B, tau_b and the wall; and notes on what to distrust."""
    orders = sorted({n for n in (0, 2, order - 2, order) if 0 <= n <= order})
    with quietly():
        fronts = [checked_front(gates, n, side, None, diffusion=True) for n in orders[::-1]][::-1]
        # The orders 0 and 2 that the table shows do not continue the series.
        below = (
            [checked_front(gates, order - 4, side, None, diffusion=True)]
            if order > 6
            else fronts[:-2]
        )
        series = below + fronts[-2:]
        velocities = [float(front.velocity) for front in fronts]
        diffusions = [np.asarray(front.diffusion).item() for front in fronts]
        slopes, lower = (
            _slopes(gates, order, side),
            _slopes(gates, order - 2, side) if order else {},
        )
        figures = FrontFigures(
            orders=orders,
            butterfly_velocity=velocities,
            diffusion_constant=diffusions,
            butterfly_velocity_error=_error([float(x.velocity) for x in series]),
            diffusion_constant_error=_error([np.asarray(x.diffusion).item() for x in series]),
            velocity_gradient=slopes,
            velocity_gradient_error={
                k: _error([lower.get(k, math.inf), x]) for k, x in slopes.items()
            },
            relaxation_time=float(relaxation_time(gates)) if has_form(gates) else None,
            wall=None,
        )
        if fronts[-1].trivial or fronts[-1].swap:
            return figures, ["these gates never grow an operator, so there is no stationary wall"]
        if any(front.failed for front in fronts):
            return figures, ["these gates are too close to SWAP for their wall to be solved for"]
        profile = profile_of(fronts[-1].density, fronts[-2:][0].density, gates.form)
        figures["wall"] = wall = _wall_figures(profile, tol)
    low = f"order {order} is too low to resolve n_DW, which is a lower bound; raise it"
    slow = "the hierarchy converges slowly, so v_B and D may be off by more than their errors"
    return figures, [low] * (not wall["resolved"]) + [slow] * fronts[-1].converges_slowly(
        gates.form
    )


def form_name(gates: Ensemble) -> str:
    """The form that weights relax to, or that they are compared with if there is none."""
    if gates.keeps_binary or not has_form(gates):
        return "the binary form"
    groups = (
        [name for name, g in zip(_label_names(gates.q), gates.form.group, strict=True) if g == k]
        for k in range(gates.form.count)
    )
    listed = ", ".join(
        names[0] if len(names) == 1 else f"{{{', '.join(names)}}}" for names in groups
    )
    return f"the form with {gates.form.count} levels ({listed})"


def _label_names(q: int) -> list[str]:
    return [re.sub("(?<=[XYZ])0", "", string_name([(0, label)], q)) for label in range(q * q)]


def transport_rows(figures: FrontFigures) -> Rows:
    """v_B and D by order, and the derivatives of v_B."""
    rows = [
        ("Butterfly velocity v_B (sites per layer) and diffusion constant D, infinite chain", "")
    ]
    velocities, diffusions = figures["butterfly_velocity"], figures["diffusion_constant"]
    errors = figures["butterfly_velocity_error"], figures["diffusion_constant_error"]
    for order, v, d in zip(figures["orders"], velocities, diffusions, strict=True):
        v_text = with_error(v, abs(v - velocities[-1]) + errors[0])
        d_text = with_error(d, abs(d - diffusions[-1]) + errors[1])
        rows.append((f"order {order}", f"v_B = {v_text:<24} D = {d_text}"))
    slopes, errors = figures["velocity_gradient"], figures["velocity_gradient_error"]
    return rows + [(f"dv_B/d({name})", with_error(slopes[name], errors[name])) for name in slopes]


def wall_rows(wall: WallFigures) -> Rows:
    """The stationary wall."""
    bound = "" if wall["resolved"] else "at least "
    even, odd = map(with_error, wall["delta"], wall["delta_error"])
    depth = with_error(wall["mean_depth"], wall["mean_depth_error"])
    mean = with_error(wall["mean_delta"], wall["mean_delta_error"])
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
