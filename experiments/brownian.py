"""v_B, D and tau_b of Brownian gates, with their continuous-time limits."""

import functools
from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, panels


def draw(quick: bool) -> Any:
    axes = panels(1, 3, 3.8, 3.4)
    lams, small = np.linspace(0.02, 3, 6 if quick else 100), np.array([0, 0.5])
    names = ["butterfly_velocity", "diffusion_constant", "relaxation_time"]
    for q, colour, dash in ((2, COLOURS[0], "-"), (3, COLOURS[1], "--")):
        table = js.sweep(
            functools.partial(js.Brownian, q=q), {"lam": lams}, names, order=2 if quick else 10
        )
        for ax, name in zip(axes, names, strict=True):
            ax.plot(lams, table[name], dash, color=colour, label=f"$q = {q}$")
        for ax, rate in zip(axes, js.continuous_limit("brownian", q), strict=False):
            ax.plot(small, rate * small, ":", color=colour, label=rf"$q = {q}$, small $\lambda$")
    for ax, symbol in zip(axes, ("$v_B$", "$D$", r"$\tau_b$ (layers)"), strict=True):
        ax.set(xlabel=r"$\lambda$", ylabel=symbol)
    axes[2].set_yscale("log")
    axes[0].legend()
    return axes
