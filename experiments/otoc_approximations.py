"""The exact OTOC of Poisson(0.6) gates against each approximation."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, TIME, panels, whole_ticks


def draw(quick: bool) -> Any:
    curves, errors = axes = panels(1, 2, 5.2, 3.8)
    gates, (sites, distance) = js.Poisson(0.6), (12, 2) if quick else (26, 4)
    steps = sites - distance - 2  # Until then the ring acts as an infinite chain.
    exact, binary = (
        js.evolve(js.brickwork(gates, sites), "X0", steps, method=method)["otoc"][:, distance]
        for method in ("compact", "binary")
    )
    forms = {
        "erfc": js.front_otoc(gates, distance, steps, form="erfc"),
        r"order 4, no $\delta$": js.front_otoc(gates, distance, steps, 4, delta=False),
        r"order 4 with $\delta$": js.front_otoc(gates, distance, steps, 4),
        r"order 10 with $\delta$": js.front_otoc(gates, distance, steps, 10),
        "binary form": binary,
    }
    curves.plot(exact, "ko", ms=4, label="exact")
    for (name, otoc), colour, marker in zip(forms.items(), COLOURS, "osv^x", strict=False):
        curves.plot(otoc, color=colour, lw=1, label=name)
        errors.semilogy(
            np.maximum(abs(otoc - exact), 1e-16), marker=marker, ms=3, lw=1, color=colour
        )
    curves.set(xlabel=TIME, ylabel=f"$C(s = {distance}, t)$")
    errors.set(xlabel=TIME, ylabel="absolute error")
    whole_ticks(curves.xaxis, errors.xaxis)
    curves.legend()
    return axes
