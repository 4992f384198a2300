"""The decay of the non-binary part of the full weights, against its bound."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, panels


def draw(quick: bool) -> Any:
    example, summary = axes = panels(1, 2)
    sites, alphas = (
        (6, [0.3, 0.6, 0.9])
        if quick
        else (12, [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95])
    )
    times = []
    for alpha in alphas:
        circuit = js.brickwork(js.Poisson(alpha), sites)
        run = js.evolve(circuit, f"X{sites // 2}", 24, method="dense", observe=js.BinaryDistance())
        times.append(js.measured_decay(run["binary_distance"]).time)
        if alpha == 0.9:
            js.plot.relaxation(run, ax=example).set_title(rf"$\alpha = 0.9$, dense ring of {sites}")
    bound = js.sweep(js.Poisson, {"alpha": np.linspace(0.15, 0.96, 80)}, js.relaxation_time)
    summary.semilogy(
        bound["alpha"], bound["relaxation_time"], color=COLOURS[1], label=r"bound $\tau_b$"
    )
    summary.semilogy(alphas, times, "o", color=COLOURS[0], label="measured")
    summary.set(xlabel=r"$|\alpha|$", ylabel="decay time (layers)")
    summary.legend()
    return axes
