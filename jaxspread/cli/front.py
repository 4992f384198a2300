"""The command front. It imports nothing of the engine, since imports are most of its time."""

import json

from ..ensembles.empirical import FromSamples
from ..front.transport import butterfly_velocity, order_for
from ..studies import theory
from .commands import Front
from .gate_options import build_gates
from .outputs import on_device


def run_front(flags: Front) -> None:
    with on_device(flags.device):
        order = order_for(gates := build_gates(flags.gates), flags.order)
        figures, notes = theory.front_figures(gates, order, flags.tol)
        rows = theory.transport_rows(figures)
        if isinstance(gates, FromSamples) and len(gates.weights) > 1:
            error = float(gates.estimate(lambda g: butterfly_velocity(g, order)).error)
            figures["velocity_sampling_error"] = error
            rows.append(("sampling error of v_B", f"{error:.2g}"))
    if flags.json:
        return print(
            json.dumps(
                theory.json_safe({"gates": repr(gates), **figures, "warnings": notes}), indent=2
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
