"""The bound tau_b for Poisson gates."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, panels


def draw(quick: bool) -> Any:
    (ax,) = panels(1, 1, 6, 4)
    alphas = np.linspace(0.01, 0.99, 9 if quick else 197)
    table = js.sweep(js.Poisson, {"alpha": alphas}, js.relaxation_time)
    ax.semilogy(alphas, table["relaxation_time"], color=COLOURS[0], label="$q = 2$")
    # For large q the slowest mode decays by |alpha|^4 in a layer.
    ax.semilogy(alphas, -1 / np.log(alphas**4), "--", color=COLOURS[1], label=r"$q \to \infty$")
    ax.set(xlabel=r"$|\alpha|$", ylabel=r"$\tau_b$ (layers)")
    ax.legend()
    return ax
