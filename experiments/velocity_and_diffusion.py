"""v_B and D of Poisson gates, by order, against long runs, Monte Carlo and the limit of large q."""

from typing import Any

import jax
import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, panels


def measured(alpha: float, sites: int, steps: int) -> tuple[float, float, float]:
    """alpha, v_B and D from the last two layers of a long run."""
    chain = js.brickwork(js.Poisson(alpha), sites, "open")
    run = js.evolve(chain, f"X{sites // 2}", steps, method="mps", bond=24, observe=js.RightEnd())
    density, place = np.asarray(run["right_end"])[[-3, -1]], np.arange(sites)
    mean = density @ place
    variance = (density * (place - mean[:, None]) ** 2).sum(1)
    return alpha, np.diff(mean)[0] / 2, np.diff(variance)[0] / 2


def draw(quick: bool) -> Any:
    axes = panels(1, 2, 5.5, 4.2)
    alphas, sampled_at = (
        np.linspace(0, 0.999, 9 if quick else 101),
        np.arange(1, 10, 4 if quick else 1) / 10,
    )
    names = ("butterfly_velocity", "diffusion_constant")
    tables = {n: js.sweep(js.Poisson, {"alpha": alphas}, names, order=n) for n in (0, 2, 4)}
    sites, steps, samples = (60, 28, 2000) if quick else (320, 158, 200_000)
    sampled = [
        js.sample_strings(
            js.brickwork(js.Poisson(a), sites), f"X{sites // 2}", steps, samples, key=k
        )
        for k, a in enumerate(sampled_at)
    ]
    exact = np.array([measured(a, sites, steps) for a in alphas[:: 4 if quick else 5]]).T
    limits = jax.vmap(lambda a: js.large_q_limit(js.Poisson(a)))(alphas)
    for ax, name, short, symbol, limit, curve in zip(
        axes, names, ("velocity", "diffusion"), ("v_B", "D"), limits, exact[1:], strict=True
    ):
        inset = ax.inset_axes(
            (0.17, 0.12, 0.33, 0.25) if short == "velocity" else (0.15, 0.45, 0.3, 0.27)
        )
        for (order, table), colour, dash in zip(
            tables.items(), COLOURS, ("-", "--", ":"), strict=False
        ):
            ax.plot(alphas, table[name], dash, color=colour, label=f"$q = 2$, order {order}")
            if order:
                change = abs(table[name] / tables[order - 2][name] - 1)
                inset.semilogy(alphas[1:], change[1:], dash, color=colour)
        inset.set_ylim(1e-9, 1e-1)
        inset.set_title("relative change\nfrom the order before", fontsize=7)
        inset.tick_params(labelsize=7)
        ax.plot(alphas, limit, "-.", color="0.4", label=r"$q \to \infty$")
        ax.plot(exact[0], curve, color="0.8", lw=6, zorder=0, label="matrix-product state")
        values, errors = ([run[key] for run in sampled] for key in (short, f"{short}_error"))
        ax.errorbar(sampled_at, values, errors, fmt="ko", ms=4, label="Monte Carlo")
        ax.set(xlabel=r"$|\alpha|$", ylabel=f"${symbol}$")
    axes[0].legend(fontsize=8)
    return axes
