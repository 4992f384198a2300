"""The command front. It imports nothing of the engine, since imports are most of its time."""

import json

import numpy as np

from ..digits import with_error
from ..ensembles.base import Ensemble
from ..ensembles.empirical import FromSamples
from ..front.transport import butterfly_velocity, order_for
from ..studies import theory
from .commands import Front
from .gate_options import build_gates
from .outputs import on_device


def _rates(
    gates: Ensemble, order: int, velocities: tuple[float, ...]
) -> dict[str, dict[str, list[float]]]:
    """The values and the errors of the rates of rare fronts and of entanglement."""
    from ..front.rare import entanglement_velocity, front_rate, membrane_tension
    from ..studies.errors import with_order_error

    asked = (
        (entanglement_velocity, ()),
        (front_rate, [velocities]),
        (membrane_tension, [velocities]),
    )
    found = {f.__name__: with_order_error(f, gates, *more, order=order) for f, more in asked}
    return {
        name: {k: np.ravel(x).tolist() for k, x in pair._asdict().items()}
        for name, pair in found.items()
    }


def run_front(flags: Front) -> None:
    with on_device(flags.device):
        order = order_for(gates := build_gates(flags.gates), flags.order)
        figures, notes = theory.front_figures(gates, order, flags.tol)
        rows = theory.transport_rows(figures)
        if isinstance(gates, FromSamples) and len(gates.weights) > 1:
            error = float(gates.estimate(lambda g: butterfly_velocity(g, order)).error)
            figures["velocity_sampling_error"] = error
            rows.append(("sampling error of v_B", f"{error:.2g}"))
        rates = _rates(gates, order, flags.velocity) if flags.velocity else {}
    for name, found in rates.items():
        rows.append((name.replace("_", " ").capitalize(), ""))
        labels = [f"v = {v:g}" for v in flags.velocity] if "velocity" not in name else ["v_E"]
        rows += zip(labels, map(with_error, found["value"], found["error"]), strict=True)
    if flags.json:
        return print(
            json.dumps(
                theory.json_safe({"gates": repr(gates), **figures, **rates, "warnings": notes}),
                indent=2,
            )
        )
    if (bound := figures["relaxation_time"]) is not None:
        rows += [
            (f"Relaxation to {theory.form_name(gates)}", ""),
            ("bound tau_b", theory.decay_text(bound)),
        ]
    if figures["wall"]:
        rows += [
            ("Domain wall: excess of non-identity k sites behind the end", ""),
            *theory.wall_rows(figures["wall"]),
        ]
    print(
        f"{gates!r}\n\n{theory.as_text(rows)}",
        *(f"Warning: {note}" for note in notes),
        sep="\n",
    )
