"""The two-qubit spectrum with the largest v_B."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxspread as js
from jaxspread.plot.style import panels


def one_phase(phi: Any) -> js.Ensemble:
    return js.FixedSpectrum(jnp.array([0, 0, 0, phi]))


def draw(quick: bool) -> Any:
    search, cut = axes = panels(1, 2)
    order = 2 if quick else 10
    starts = [
        {"phases": p}
        for p in np.random.default_rng(0).uniform(-np.pi, np.pi, (2 if quick else 10, 4))
    ]
    best = js.optimize(js.FixedSpectrum, starts, goal="maximize", order=order)
    js.plot.history(best, ax=search).set(ylabel="$v_B$", title=f"Largest $v_B$ = {best.value:.4f}")
    table = js.sweep(one_phase, {"phi": np.linspace(0, 2 * np.pi, 81)}, gradient=True, order=order)
    js.plot.sweep(table, ax=cut).set_title(r"Eigenphases $(0, 0, 0, \phi)$")
    cut.axhline(float(js.butterfly_velocity(js.Haar(), order)), color="0.4", ls=":", label="Haar")
    cut.set_ylim(top=0.95)
    cut.legend(loc="upper left", fontsize="small")
    return axes
