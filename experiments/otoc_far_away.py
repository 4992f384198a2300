"""The OTOC 60 sites from the operator, for alpha = 0.6."""

from typing import Any

import jaxspread as js
from jaxspread.plot.style import COLOURS, TIME, panels


def draw(quick: bool) -> Any:
    curves, gaps = axes = panels(1, 2)
    gates, distance, steps = (js.Poisson(0.6), 12, 60) if quick else (js.Poisson(0.6), 60, 300)
    orders = {n: js.front_otoc(gates, distance, steps, n) for n in (0, 2, 4)}
    for (order, otoc), colour, dash in zip(orders.items(), COLOURS, ("-", "--", ":"), strict=False):
        curves.plot(otoc, dash, color=colour, label=f"$n = {order}$")
        if order:
            gaps.plot(
                otoc - orders[order - 2],
                lw=0.8,
                color=colour,
                label=f"$n = {order}$ minus $n = {order - 2}$",
            )
    curves.plot(
        js.front_otoc(gates, distance, steps, form="erfc"), color="0.4", lw=0.8, label="erfc"
    )
    for ax, name in ((curves, f"$C(s = {distance}, t)$"), (gaps, "change with the order")):
        ax.set(xlabel=TIME, ylabel=name, xlim=(distance, steps))
        ax.legend()
    return axes
