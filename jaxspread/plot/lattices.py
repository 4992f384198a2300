"""A record over the sites of a grid or a chip."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .style import by_site, label, note_error, panels, some, whole_ticks


def shape_of(dataset: Any) -> tuple[int, ...]:
    """Rows and columns; a chain has one row."""
    return (1, *np.atleast_1d(dataset.attrs.get("shape", dataset.sizes["site"])).tolist())[-2:]


def drawing(dataset: Any) -> tuple[np.ndarray, list[list[int]]] | None:
    """The positions and the edges of a result's circuit, if it has positions.

    A number that is no qubit lies nowhere, at NaN.
    """
    circuit = json.loads(dataset.attrs.get("settings", "{}")).get("circuit", {})
    if "positions" not in circuit:
        return None
    pairs = {tuple(gate[1:]) for layer in circuit["bonds"] for gate in layer if len(gate) == 3}
    positions = np.array(circuit["positions"])
    positions[circuit.get("absent", [])] = np.nan
    return positions, list(map(list, sorted(pairs)))


def is_flat(dataset: Any) -> bool:
    """Whether the sites lie in a plane, and not along a line."""
    return "site" in dataset.dims and (min(shape_of(dataset)) > 1 or drawing(dataset) is not None)


def _on_chip(panel: Any, values: np.ndarray, chip: Any, top: float) -> Any:
    positions, edges = chip
    panel.plot(*positions[edges].T, color="0.75", lw=1, zorder=0)
    panel.set_aspect("equal", "datalim")
    panel.set_axis_off()
    area = min(200, 4000 / len(values))
    return panel.scatter(*positions.T, area, values, vmin=0, vmax=top, cmap="viridis")


def _on_grid(panel: Any, values: np.ndarray, shape: tuple[int, ...], top: float) -> Any:
    panel.set(xlabel="column", ylabel="row")
    whole_ticks(panel.xaxis, panel.yaxis)
    return panel.imshow(values.reshape(shape), vmin=0, vmax=top, cmap="viridis")


def snapshots(
    run: Any, times: Sequence[int] | None = None, name: str | None = None, *, ax: Any = None
) -> Any:
    """A record on a grid or a chip, one panel per time. ``ax`` holds one axes for each."""
    dataset, name = by_site(run, name)
    chosen = some(times, dataset.time, 4 if ax is None else np.size(ax), "times")
    row = panels(1, len(chosen), 2.6, 2.6) if ax is None else np.ravel(ax)
    if len(row) != len(chosen):
        raise ValueError(f"{len(chosen)} times need as many axes, got {len(row)}")
    top, chip, image = min(1.0, float(dataset[name].max())) or 1.0, drawing(dataset), None
    for panel, time in zip(row, chosen, strict=True):
        values = dataset[name].sel(time=time).values
        image = (
            _on_chip(panel, values, chip, top)
            if chip
            else _on_grid(panel, values, shape_of(dataset), top)
        )
        panel.set_title(f"$t = {time}$")
        note_error(panel, dataset.sel(time=time), name)
    row[0].figure.colorbar(image, ax=list(row), label=label(name), shrink=0.8, extend="max")
    return row if ax is None else ax
