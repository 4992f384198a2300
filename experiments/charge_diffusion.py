"""The diffusing charge and the slow tail of the OTOC, beside Haar gates."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.plot.style import COLOURS, TIME, panels, shades


def draw(quick: bool) -> Any:
    profile, total, tail = axes = panels(1, 3, 4.2)
    sites, steps = (6, 10) if quick else (10, 30)
    times, origin = np.arange(1, steps + 1), sites // 2
    for (name, gates), colour in zip(
        {"charge-conserving": js.ChargeConserving(), "Haar": js.Haar()}.items(),
        COLOURS,
        strict=False,
    ):
        run = js.evolve(
            js.brickwork(gates, sites), f"Z{origin}", steps, observe=[js.ChargeWeight(), js.OTOC()]
        )
        total.loglog(times, run["charge_weight"][1:].sum(1), ".-", color=colour, label=name)
        tail.semilogy(times, abs(1 - run["otoc"][1:, origin]), ".-", color=colour, label=name)
        for time, shade in zip((2, 4, 8), shades(3), strict=True) if name != "Haar" else ():
            profile.plot(run["charge_weight"][time], "o-", color=shade, label=f"$t = {time}$")
    total.loglog(times, 1 / np.sqrt(np.pi * times), "k:", label=r"$1/\sqrt{\pi t}$")
    profile.set(
        xlabel="site", ylabel="weight of a single Z", title=f"Conserved charge, ring of {sites}"
    )
    total.set(xlabel=TIME, ylabel="weight on all single Zs", ylim=(1e-3, 1))
    tail.set(xlabel=TIME, ylabel="$|1 - C|$ where the operator began")
    for ax in axes:
        ax.legend()
    return axes
