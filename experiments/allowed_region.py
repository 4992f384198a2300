"""The values of (A2 + A3, Re A1) that two-qubit ensembles can take."""

from typing import Any

import jax
import numpy as np
from scipy.spatial import ConvexHull

import jaxspread as js
from jaxspread.plot.style import COLOURS, panels


def points(family: Any, parameters: np.ndarray) -> np.ndarray:
    a1, a2, a3 = jax.jit(jax.vmap(lambda x: family(x).coefficients()))(parameters)
    return np.stack([a2 + a3, a1.real], axis=1)


def draw(quick: bool) -> Any:
    (ax,) = panels(1, 1, 6, 4)
    angles = np.linspace(0, 2 * np.pi, 13 if quick else 73)
    spectra = np.stack(np.meshgrid([0.0], angles, angles, angles), -1).reshape(-1, 4)
    cloud = points(js.FixedSpectrum, spectra)
    # Every ensemble is a mixture of fixed spectra, and the coefficients are linear in it.
    ax.fill(*cloud[ConvexHull(cloud).vertices].T, color="0.88", ec="0.4", label="allowed")
    ax.plot(*points(js.Poisson, np.linspace(0, 1, 200)).T, color=COLOURS[0], label="Poisson")
    ax.plot(
        *points(js.Brownian, np.linspace(0, 3, 200) ** 2).T,
        "--",
        color=COLOURS[1],
        label="Brownian",
    )
    ax.plot(0, 0, "ko", label="Haar")
    ax.plot(15, 0, "ks", label="trivial")
    ax.set(xlabel="$A_2 + A_3$", ylabel=r"$\mathrm{Re}\,A_1$")
    ax.legend()
    return ax
