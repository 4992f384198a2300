"""v_B and the domain wall of unitary, real and symplectic gates: theory and long runs."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, panels, whole_ticks
from jaxspread.studies.far_run import far_run

# In each class, the gates have the eigenphases +-angle and +-1.9 in a random basis.
CLASSES = {
    "unitary": lambda angle: js.FixedSpectrum([angle, -angle, 1.9, -1.9]),
    "orthogonal": lambda angle: js.OrthogonalInvariant(js.gates.rotations(angle, 1.9)),
    "symplectic": lambda angle: js.SymplecticInvariant(
        js.gates.z_phases((angle + 1.9) / 2, (angle - 1.9) / 2)
    ),
}


def draw(quick: bool) -> Any:
    speeds, walls = axes = panels(1, 2)
    angles, checked = np.linspace(0, np.pi, 5 if quick else 40), [0.7] if quick else [2.8, 1.7, 0.7]
    for (name, make), colour in zip(CLASSES.items(), COLOURS, strict=False):
        speeds.plot(
            angles, [js.butterfly_velocity(make(x)) for x in angles], color=colour, label=name
        )
        for angle in checked:
            gates = make(angle)
            drift = tuple(map(float, js.front_transport(gates)[:2]))
            far = far_run(gates, 4 if quick else 40, 0, drift)[0]
            speeds.errorbar(angle, far["velocity"], far["velocity_error"], fmt="o", color=colour)
        depths = np.arange(1, 9)
        walls.plot(depths, js.domain_wall(gates).excess[:8], color=colour, label=name)
        walls.errorbar(depths, far["excess"], far["excess_error"], fmt="o", color=colour)
    speeds.set(xlabel="eigenphase", ylabel="$v_B$", title="Lines: theory. Points: long runs.")
    walls.set(
        xlabel="sites behind the end", ylabel="excess of non-identity", title="Eigenphase 0.7"
    )
    whole_ticks(walls.xaxis)
    speeds.legend()
    return axes
