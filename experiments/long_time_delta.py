"""The long-time OTOC correction, for each parity of s - t and on average."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxspread as js
from jaxspread.plot.style import panels, shades


def deltas(gates: js.Ensemble, order: int) -> Any:
    wall = js.domain_wall(gates, order)
    return jnp.append(wall.delta, wall.mean_delta)


def draw(quick: bool) -> Any:
    axes = panels(1, 3, 3.8, 3.4)
    grid, orders = (
        {"alpha": np.linspace(0, 0.999, 6 if quick else 80)},
        (2, 4) if quick else (2, 4, 6, 8, 14),
    )
    for order, colour in zip(orders, shades(len(orders)), strict=True):
        table = js.sweep(js.Poisson, grid, deltas, order=order)
        for ax, values in zip(axes, table["deltas"].T, strict=True):
            ax.plot(table["alpha"], values, color=colour, label=f"$n = {order}$")
    for ax, title in zip(axes, ("$s - t$ even", "$s - t$ odd", "mean over the ends"), strict=True):
        ax.set(xlabel=r"$|\alpha|$", ylabel=r"$\delta$", title=title)
    axes[0].legend()
    return axes
