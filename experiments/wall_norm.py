"""The paper's measure of the wall, at each order."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import panels, shades


def draw(quick: bool) -> Any:
    (ax,) = panels(1, 1, 6, 4)
    grid, orders = (
        {"alpha": np.linspace(0.05, 0.999, 6 if quick else 80)},
        range(2, 5 if quick else 11, 2),
    )
    for order, colour in zip(orders, shades(len(orders)), strict=True):
        table = js.sweep(js.Poisson, grid, {"norm": lambda g, n=order: js.domain_wall(g, n).norm})
        ax.semilogy(table["alpha"], table["norm"], color=colour, label=f"$n = {order}$")
    ax.set(xlabel=r"$|\alpha|$", ylabel=r"$\|V^{(n)} - V^{(n)\infty}\|_2$")
    ax.legend()
    return ax
