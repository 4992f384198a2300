"""Figures of one run, or of its saved file."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..front.relaxation import has_form, measured_decay, relaxation_time, rounding_floor
from .lattices import drawing, is_flat, shape_of, snapshots
from .style import (
    COLOURS,
    TIME,
    axes,
    by_site,
    curve,
    dataset_of,
    label,
    note_error,
    panels,
    shades,
    some,
    whole_ticks,
)


def light_cone(run: Any, name: str | None = None, *, ax: Any = None) -> Any:
    """A record as colour over sites and time; by default the OTOC, over the echo under noise.

    A grid or a chip is drawn as such: at a few times, or at the last on a given ``ax``.

    >>> run = js.evolve(js.brickwork(js.Poisson(0.6), 8), "X4", steps=6)
    >>> js.plot.light_cone(run).get_xlabel()
    'site'
    """
    dataset, name = by_site(run, name, ("site", "cut"))
    if is_flat(dataset[[name]]):
        last = None if ax is None else [int(dataset.time[-1])]
        return np.ravel(snapshots(dataset, last, name, ax=ax))[-1]
    data, ax = dataset[name], axes(ax)
    left = 0.5 if data.dims[1] == "cut" else -0.5
    extent = (left, left + data.shape[1], int(data.time[0]) - 0.5, int(data.time[-1]) + 0.5)
    top = 1.0 if name.startswith("otoc") else None  # The first site starts at up to 2.
    image = ax.imshow(
        data.values,
        origin="lower",
        aspect="auto",
        extent=extent,
        vmin=None if name.startswith("log") else 0,
        vmax=top,
        cmap="viridis",
    )
    ax.figure.colorbar(image, ax=ax, label=label(name), extend="max" if top else "neither")
    ax.set(xlabel=data.dims[1], ylabel=TIME)
    note_error(ax, dataset, name)
    whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def otoc(
    run: Any, sites: Sequence[int] | None = None, name: str | None = None, *, ax: Any = None
) -> Any:
    """The OTOC against time at some sites; by default a few from the operator outwards."""
    dataset, name = by_site(run, name)
    data, (rows, columns) = dataset[name], shape_of(dataset)
    first, reached = int(data.values[0].argmax()), np.flatnonzero(data.values.any(0))
    outwards = range(first, max(first, reached.max(initial=0)) + 1)
    if min(rows, columns) > 1:  # Along the operator's row, then down the last column.
        outwards = [*range(first, first // columns * columns + columns - 1)]
        outwards += range(first // columns * columns + columns - 1, rows * columns, columns)
    if (chip := drawing(dataset)) is not None:
        distances = np.linalg.norm(chip[0] - chip[0][first], axis=1)
        outwards = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
    chosen, ax = some(sites, outwards if sites is None else data.site, 5, "sites"), axes(ax)
    for site, colour in zip(chosen, shades(len(chosen)), strict=True):
        text = f"site {site}" + f" {divmod(site, columns)}" * (min(rows, columns) > 1)
        curve(ax, dataset.sel(site=site), name, color=colour, label=text)
    ax.set(xlabel=TIME, ylabel=label(name))
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def relaxation(run: Any, gates: Any = None, *, ax: Any = None) -> Any:
    """The distance from the gates' form, with the bound that tau_b of ``gates`` sets on a ring.

    It draws "form_distance" if that was recorded, and else "binary_distance". A run with one
    ensemble, or a validation, supplies the bound itself.
    """
    ensembles = run.circuit.ensembles if hasattr(run, "circuit") else ()
    dataset = run.to_xarray() if hasattr(run, "to_xarray") else run
    name = (
        "form_distance"
        if "form_distance" in getattr(dataset, "data_vars", ())
        else "binary_distance"
    )
    dataset, ax = dataset_of(dataset, name), axes(ax)
    times, distances = dataset.time.values, dataset[name].values
    if gates is None and len(ensembles) == 1 and has_form(only := ensembles[0]):
        gates = only if only.keeps_binary or name == "form_distance" else None
    factor = (
        json.loads(dataset.attrs.get("summary", "{}")).get("relaxation", {}).get("bound_factor")
    )
    if gates is not None:
        time = float(relaxation_time(gates))
        factor = math.exp(-1 / time) if time else 0.0
    floor = rounding_floor(distances.dtype)
    fit = f", ×{measured_decay(distances).factor:.4f} per layer" if len(times) > 1 else ""
    ax.semilogy(times, np.maximum(distances, floor), "o", color=COLOURS[0], label=f"exact{fit}")
    note_error(ax, dataset, name)
    if name == "form_distance" and "binary_distance" in dataset:
        ax.semilogy(
            times, dataset["binary_distance"], "x", color=COLOURS[2], label="from the binary form"
        )
    if factor is not None:
        bound = np.maximum(distances[0] * factor ** (times - times[0]), floor)
        ax.semilogy(times, bound, color=COLOURS[1], label=f"bound, ×{factor:.4f} per layer")
    if distances.min() <= floor:
        ax.axhline(floor, color="grey", ls=":", label="rounding floor")
    ax.set(xlabel=TIME, ylabel=r"$\|\rho - B\rho\|_2$" if name == "binary_distance" else "distance")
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
    chosen, ax = some(times, later, 5, "times"), axes(ax)
    for time, colour in zip(chosen, shades(len(chosen)), strict=True):
        ax.plot(data["size"], data.sel(time=time), "o-", ms=3, color=colour, label=f"$t = {time}$")
    ax.set(xlabel="size (non-identity sites)", ylabel="weight / echo" if noisy else "weight")
    note_error(ax, run, name)
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def record(run: Any, name: str, *, ax: Any = None) -> Any:
    """A record of one number against time, such as the purity, the XEB or the echo.

    The scale is logarithmic if the values are positive and span more than a decade.
    """
    dataset, ax = dataset_of(run, name), axes(ax)
    if dataset[name].dims != ("time",):
        raise ValueError(f"{name!r} has several numbers at each time; use light_cone")
    curve(ax, dataset, name, label=label(name))
    values = np.concatenate([line.get_ydata() for line in ax.lines])
    ax.set(xlabel=TIME, ylabel=label(name))
    ax.set_yscale("log" if values.max() > 10 * values.min() > 0 else "linear")
    whole_ticks(ax.xaxis)
    return ax


def overview(run: Any, name: str | None = None) -> Any:
    """The figure that suits a run: its light cone, its sizes, or a panel for each record."""
    dataset = run.to_xarray() if hasattr(run, "to_xarray") else run
    names = [str(key) for key in dataset.data_vars if "time" in dataset[key].dims]
    if name is None and "size_distribution" in names and "otoc" not in names:
        return size_distribution(dataset)
    if dataset.get(name or "otoc", dataset["time"]).ndim == 2:
        return (snapshots if is_flat(dataset) else light_cone)(dataset, name=name)
    names = [name] if name else [key for key in names if not key.endswith("_error")]
    row = panels(1, max(1, len(names)), 3.8, 3.2)
    for key, panel in zip(names, row, strict=False):
        (record if dataset[key].ndim == 1 else light_cone)(dataset, key, ax=panel)
    return row
