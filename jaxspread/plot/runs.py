"""Figures of one run, or of its saved file."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..front.relaxation import measured_decay, relaxation_time, rounding_floor
from .style import (
    COLOURS,
    TIME,
    axes,
    curve,
    dataset_of,
    label,
    note_error,
    panels,
    shades,
    whole_ticks,
)


def _by_site(run: Any, name: str | None) -> tuple[Any, str]:
    """The dataset and the record to draw: by default the OTOC, divided by the echo under noise."""
    run = run.to_xarray() if hasattr(run, "to_xarray") else run
    name = name or (
        "otoc_normalized" if "otoc_normalized" in getattr(run, "data_vars", ()) else "otoc"
    )
    dataset = dataset_of(run, name)
    if dataset[name].dims != ("time", "site"):
        raise ValueError(f"this plot needs a value for each time and site, which {name!r} lacks")
    return dataset, name


def _shape(dataset: Any) -> tuple[int, ...]:
    """Rows and columns; a chain has one row."""
    return (1, *np.atleast_1d(dataset.attrs.get("shape", dataset.sizes["site"])).tolist())[-2:]


def _some(chosen: Sequence[int] | None, available: Any, count: int, what: str) -> list[int]:
    values = np.asarray(available).tolist()
    if chosen is None:
        return sorted({values[round(k)] for k in np.linspace(0, len(values) - 1, count)})
    if not len(chosen) or not set(chosen) <= set(values):
        raise ValueError(f"{what} must be from {values[0]} to {values[-1]}, got {list(chosen)}")
    return list(chosen)


def light_cone(run: Any, name: str | None = None, *, ax: Any = None) -> Any:
    """A record as colour over sites and time; by default the OTOC, over the echo under noise.

    A grid is drawn as a grid: at a few times side by side, or at the last time on a given ``ax``.

    >>> run = js.evolve(js.brickwork(js.Poisson(0.6), 8), "X4", steps=6)
    >>> js.plot.light_cone(run).get_xlabel()
    'site'
    """
    dataset, name = _by_site(run, name)
    if min(_shape(dataset)) > 1:
        last = None if ax is None else [int(dataset.time[-1])]
        return np.ravel(snapshots(dataset, last, name, ax=ax))[-1]
    data, ax = dataset[name], axes(ax)
    extent = (-0.5, data.shape[1] - 0.5, int(data.time[0]) - 0.5, int(data.time[-1]) + 0.5)
    top = 1.0 if name.startswith("otoc") else None  # The first site starts at up to 2.
    image = ax.imshow(
        data.values, origin="lower", aspect="auto", extent=extent, vmin=0, vmax=top, cmap="viridis"
    )
    ax.figure.colorbar(image, ax=ax, label=label(name), extend="max" if top else "neither")
    ax.set(xlabel="site", ylabel=TIME)
    note_error(ax, dataset, name)
    whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def otoc(
    run: Any, sites: Sequence[int] | None = None, name: str | None = None, *, ax: Any = None
) -> Any:
    """The OTOC against time at some sites; by default a few from the operator outwards."""
    dataset, name = _by_site(run, name)
    data, (rows, columns) = dataset[name], _shape(dataset)
    first, reached = int(data.values[0].argmax()), np.flatnonzero(data.values.any(0))
    outwards = range(first, max(first, reached.max(initial=0)) + 1)
    if min(rows, columns) > 1:  # Along the operator's row, then down the last column.
        outwards = [*range(first, first // columns * columns + columns - 1)]
        outwards += range(first // columns * columns + columns - 1, rows * columns, columns)
    chosen, ax = _some(sites, outwards if sites is None else data.site, 5, "sites"), axes(ax)
    for site, colour in zip(chosen, shades(len(chosen)), strict=True):
        text = f"site {site}" + f" {divmod(site, columns)}" * (min(rows, columns) > 1)
        curve(ax, dataset.sel(site=site), name, color=colour, label=text)
    ax.set(xlabel=TIME, ylabel=label(name))
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def relaxation(run: Any, gates: Any = None, *, ax: Any = None) -> Any:
    """The distance from the binary form, with the bound that tau_b of ``gates`` sets on a ring.

    A run with one ensemble, or a validation, supplies the bound itself.
    """
    dataset, ax = dataset_of(run, "binary_distance"), axes(ax)
    times, distances = dataset.time.values, dataset["binary_distance"].values
    ensembles = run.circuit.ensembles if hasattr(run, "circuit") else ()
    gates = (
        ensembles[0]
        if gates is None and len(ensembles) == 1 and ensembles[0].keeps_binary
        else gates
    )
    factor = (
        json.loads(dataset.attrs.get("summary", "{}")).get("relaxation", {}).get("bound_factor")
    )
    if gates is not None:
        time = float(relaxation_time(gates))
        factor = math.exp(-1 / time) if time else 0.0
    floor = rounding_floor(distances.dtype)
    fit = f", ×{measured_decay(distances).factor:.4f} per layer" if len(times) > 1 else ""
    ax.semilogy(times, np.maximum(distances, floor), "o", color=COLOURS[0], label=f"exact{fit}")
    note_error(ax, dataset, "binary_distance")
    if factor is not None:
        bound = np.maximum(distances[0] * factor ** (times - times[0]), floor)
        ax.semilogy(times, bound, color=COLOURS[1], label=f"bound, ×{factor:.4f} per layer")
    if distances.min() <= floor:
        ax.axhline(floor, color="grey", ls=":", label="rounding floor")
    ax.set(xlabel=TIME, ylabel=r"$\|\rho - B\rho\|_2$")
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def size_distribution(run: Any, times: Sequence[int] | None = None, *, ax: Any = None) -> Any:
    """The share of the weight that each operator size holds, at some times."""
    run = run.to_xarray() if hasattr(run, "to_xarray") else run
    name = "size_distribution"
    name += "_normalized" * (f"{name}_normalized" in getattr(run, "data_vars", ()))
    data = dataset_of(run, name)[name]
    totals = data.sum("size")
    noisy, data = (
        name.endswith("normalized") or totals.min() < 0.999,
        data / totals.where(totals > 0, 1),
    )
    later = data.time[1:] if times is None and len(data.time) > 1 else data.time
    chosen, ax = _some(times, later, 5, "times"), axes(ax)
    for time, colour in zip(chosen, shades(len(chosen)), strict=True):
        ax.plot(data["size"], data.sel(time=time), "o-", ms=3, color=colour, label=f"$t = {time}$")
    ax.set(xlabel="size (non-identity sites)", ylabel="weight / echo" if noisy else "weight")
    note_error(ax, run, name)
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def snapshots(
    run: Any, times: Sequence[int] | None = None, name: str | None = None, *, ax: Any = None
) -> Any:
    """A record over the sites of a grid, one panel per time. ``ax`` holds one axes for each."""
    dataset, name = _by_site(run, name)
    shape = _shape(dataset)
    chosen = _some(times, dataset.time, 4 if ax is None else np.size(ax), "times")
    row = panels(1, len(chosen), 2.6, 2.6) if ax is None else np.ravel(ax)
    if len(row) != len(chosen):
        raise ValueError(f"{len(chosen)} times need as many axes, got {len(row)}")
    top = min(1.0, float(dataset[name].max())) or 1.0
    for panel, time in zip(row, chosen, strict=True):
        panel.imshow(
            dataset[name].sel(time=time).values.reshape(shape), vmin=0, vmax=top, cmap="viridis"
        )
        panel.set(xlabel="column", ylabel="row", title=f"$t = {time}$")
        whole_ticks(panel.xaxis, panel.yaxis)
        note_error(panel, dataset.sel(time=time), name)
    row[0].figure.colorbar(
        row[-1].images[-1], ax=list(row), label=label(name), shrink=0.8, extend="max"
    )
    return row if ax is None else ax
