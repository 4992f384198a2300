"""The front theory against a matrix-product run that is long enough for a front to form."""

import math
from typing import Any

import numpy as np

from ..checks import quietly
from ..circuits.lattices import brickwork
from ..digits import with_error
from ..ensembles.base import Ensemble
from ..evolution.evolve import evolve
from ..front.otoc import front_otoc
from ..methods.mps.profile import behind_the_end
from ..methods.mps.state import MatrixProduct
from ..observables.operators import OTOC, RightEnd
from .summary import FarRun
from .theory import Rows

_BOND, _MOST_STEPS, _DEPTH = 24, 400, 8


def _slope(moment: np.ndarray, coarse_error: float) -> tuple[float, float]:
    """The growth per layer over the last eighth of a run, and its change from the eighth before."""
    span = 2 * max(1, len(moment) // 16)
    earlier, last = np.diff(moment[::-span][2::-1]) / span
    return float(last), float(2 * abs(last - earlier) + coarse_error / span)


def _moments(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    density, sites = density / density.sum(-1, keepdims=True), np.arange(density.shape[-1])
    mean = density @ sites
    return mean, (density * (sites - mean[..., None]) ** 2).sum(-1)


def far_run(
    gates: Ensemble, distance: int, order: int, drift: tuple[float, float], **options: Any
) -> tuple[FarRun, dict[str, Any], list[str]]:
    """The figures, the curves and the warnings. ``drift`` is v_B and D, which size the run."""
    (velocity, diffusion), notes = drift, []
    wanted = (distance + 4 * math.sqrt(diffusion * distance / velocity)) / velocity + 8
    steps = min(2 * math.ceil(wanted / 2), max(_MOST_STEPS, 2 * distance))
    if steps < wanted:
        distance = max(1, min(distance, int(velocity * steps / 2)))
        notes.append(f"the front is slow, so the long run compares the OTOC at distance {distance}")
    reach = min(steps, velocity * steps + 7 * math.sqrt(diffusion * steps))
    origin = 2 * math.ceil(max(reach, distance) / 2 + 2)
    circuit, options = (
        brickwork(gates, 2 * origin, "open"),
        options | {"observe": [OTOC(), RightEnd()]},
    )
    with quietly():
        half = evolve(circuit, f"X{origin}", steps // 4 * 2, method="mps", bond=_BOND, **options)
        run = evolve(circuit, half.weights, steps - half.steps, **options)
    otoc, density = (np.concatenate([half[name][:-1], run[name]], dtype=float) for name in run)
    error = max(float(part.errors["otoc"].max()) for part in (half, run))
    if error > 1e-4:
        notes.append(
            f"bond {_BOND} is too small for these gates: the long run may be off by {error:.0e}"
        )
    forms = {
        f"order {n}": front_otoc(gates, distance, steps, n)
        for n in sorted({0, 4, 8, order})
        if n <= order
    }
    forms[f"order {min(order, 4)} without delta"] = front_otoc(
        gates, distance, steps, min(order, 4), delta=False
    )
    forms["erfc"] = front_otoc(gates, distance, steps, order, form="erfc")
    exact, weights = otoc[:, origin + distance], run.weights
    assert isinstance(weights, MatrixProduct) and isinstance(half.weights, MatrixProduct)
    moments, coarse = _moments(density), _moments(np.asarray(weights.coarse.right_end(), float))
    (v, dv), (d, dd) = (_slope(x, abs(x[-1] - y)) for x, y in zip(moments, coarse, strict=True))
    excess, *others = (behind_the_end(w, _DEPTH) for w in (weights, weights.coarse, half.weights))
    figures = FarRun(
        sites=circuit.sites,
        steps=steps,
        bond=_BOND,
        distance=distance,
        otoc_error=error,
        forms={name: float(abs(np.asarray(curve) - exact).max()) for name, curve in forms.items()},
        velocity=v,
        velocity_error=dv,
        diffusion=d,
        diffusion_error=dd,
        excess=(excess - (1 - 1 / gates.q**2)).tolist(),
        excess_error=(abs(excess - others[0]) + abs(excess - others[1])).tolist(),
    )
    curves = {
        "form": (("form",), np.array(list(forms))),
        "far_otoc": (("far_time", "far_site"), otoc),
        "far_otoc_forms": (("form", "far_time"), np.stack(list(forms.values()))),
    }
    return figures, curves, notes


def far_rows(far: FarRun) -> Rows:
    """The long run's part of the table."""
    title = (
        f"Matrix-product state: {far['sites']} sites, {far['steps']} layers, bond {far['bond']}, "
        f"OTOC good to {far['otoc_error']:.0e}"
    )
    v = with_error(far["velocity"], far["velocity_error"])
    d = with_error(far["diffusion"], far["diffusion_error"])
    excess = ", ".join(map(with_error, far["excess"][:4], far["excess_error"]))
    return [
        (title, ""),
        ("measured", f"v_B = {v:<24} D = {d}"),
        ("excess, k = 1..4", excess),
        (f"OTOC at distance {far['distance']}: largest error of each form against that run", ""),
        *((name, f"{miss:.1e}") for name, miss in far["forms"].items()),
    ]
