"""The OTOC 60 sites from the operator, for alpha = 0.6."""

from typing import Any

import jaxspread as js
from jaxspread.plot.style import COLOURS, TIME, panels


def draw(quick: bool) -> Any:
    curves, gaps = axes = panels(1, 2)
    gates, distance, steps = (js.Poisson(0.6), 12, 60) if quick else (js.Poisson(0.6), 60, 300)
    chain = js.brickwork(gates, 80 if quick else 400, "open")
    origin = chain.sites // 2
    run = js.evolve(chain, f"X{origin}", steps, method="mps", observe=js.OTOC())
    exact = run["otoc"][:, origin + distance]
    forms = {f"$n = {n}$": js.front_otoc(gates, distance, steps, n) for n in (0, 2, 4)}
    forms["erfc"] = js.front_otoc(gates, distance, steps, form="erfc")
    curves.plot(exact, color="0.8", lw=5, label="matrix-product state")
    for (name, otoc), colour in zip(forms.items(), COLOURS, strict=False):
        curves.plot(otoc, color=colour, lw=0.8, label=name)
        gaps.semilogy(abs(otoc - exact), color=colour, lw=0.8)
    gaps.semilogy(run.errors["otoc"][:, 0], "k:", label="error of the matrix-product state")
    gaps.set_ylim(1e-10, 0.1)
    for ax, name in ((curves, f"$C(s = {distance}, t)$"), (gaps, "difference")):
        ax.set(xlabel=TIME, ylabel=name, xlim=(distance, steps))
        ax.legend()
    return axes
