"""Figures of walls, sweeps and validations."""

import json
from typing import Any

import numpy as np

from ..digits import with_error
from ..studies.report import OTOC_FORMS
from .runs import light_cone, relaxation
from .style import COLOURS, TIME, axes, dataset_of, label, panels, whole_ticks


def wall(result: Any, tol: float = 1e-3, *, ax: Any = None) -> Any:
    """The excess behind the end, from `domain_wall` or, with the measured ones, from `validate`."""
    ax = axes(ax)
    if hasattr(result, "excess"):
        profiles = {"stationary": np.asarray(result.excess)}
    else:
        dataset = dataset_of(result, "dense_excess")
        names = {"stationary": "stationary", "dense": "dense run", "long": "long compact run"}
        names["far"] = "matrix-product state"
        profiles = {
            text: dataset[f"{k}_excess"].values
            for k, text in names.items()
            if f"{k}_excess" in dataset
        }
    for (name, excess), colour, marker in zip(
        profiles.items(), COLOURS, ("o-", "s", "x", "+"), strict=False
    ):
        ax.plot(np.arange(1, len(excess) + 1), excess, marker, color=colour, label=name)
    ax.axhspan(-tol, tol, color="grey", alpha=0.25, lw=0, label=f"within {tol:g} of the bulk")
    ax.set(xlabel="sites behind the end, $k$", ylabel="excess of non-identity")
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def sweep(table: Any, name: str | None = None, tangents: int = 5, *, ax: Any = None) -> Any:
    """A swept quantity: a curve, with some tangents if there are gradients, or a colour map."""
    names = [
        str(key) for key in table.data_vars if key != "finished" and not str(key).startswith("d_")
    ]
    name = name or names[0]
    data, ax = dataset_of(table, name)[name], axes(ax)
    if data.ndim == 2:
        y, x = data.dims
        mesh = ax.pcolormesh(data[x], data[y], data.values, cmap="viridis", shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label=label(name))
        ax.set(xlabel=label(x), ylabel=label(y))
        return ax
    if data.ndim != 1:
        raise ValueError(f"{name} has the axes {data.dims}; keep one or two with table.sel(...)")
    x, y = data[data.dims[0]].values, data.values
    ax.plot(x, y, color=COLOURS[0], label=label(name))
    slopes = table.get(f"d_{name}_d_{data.dims[0]}")
    if slopes is not None and tangents:
        reach = np.array([-1, 0, 1]) * np.ptp(x) / 14
        for n, k in enumerate(np.linspace(0, len(x) - 1, tangents + 2)[1:-1].round().astype(int)):
            text = None if n else "tangents from the gradient"
            ax.plot(
                x[k] + reach,
                y[k] + slopes.values[k] * reach,
                "o-",
                markevery=[1],
                ms=4,
                color=COLOURS[1],
                label=text,
            )
        ax.legend()
    ax.set(xlabel=label(data.dims[0]), ylabel=label(name))
    return ax


def history(search: Any, *, ax: Any = None) -> Any:
    """The course of each start of `optimize`: the quantity, or the loss if that is an array."""
    dataset, ax = dataset_of(search, "loss"), axes(ax)
    name, best = "value" if "value" in dataset else "loss", dataset.attrs["best"]
    ax.plot(dataset["step"], dataset[name].T, ".-", color="lightgrey")
    ax.plot(dataset["step"], dataset[name][best], ".-", color=COLOURS[0], label="best start")
    ax.set(xlabel="step", ylabel=name)
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


def _otoc_forms(dataset: Any, curves: Any, errors: Any) -> None:
    distance = max(1, dataset.sizes["site"] // 4)
    site = dataset.sizes["site"] // 2 + distance
    exact = dataset["otoc"].sel(site=site)
    curves.plot(dataset.time, exact, "o", color="black", ms=4, label="exact")
    for (form, text), colour, dash in zip(
        OTOC_FORMS.items(), COLOURS, ("-", "--", ":"), strict=False
    ):
        if f"otoc_{form}" not in dataset:
            continue
        data = dataset[f"otoc_{form}"]
        if form == "binary":
            data = data.sel(site=site)
        else:
            data = data.sel(distance=distance)[dataset["unwrapped"].sel(distance=distance).values]
        curves.plot(data.time, data, dash, color=colour, label=text)
        errors.plot(data.time, data - exact, dash, marker=".", color=colour, label=text)
    own = (dataset["otoc_binary"] - dataset["otoc"]).sel(site=site - distance)[1:]
    errors.plot(own.time, own, "x-", color=COLOURS[3], label="binary form, at distance 0")
    errors.set_yscale("symlog", linthresh=1e-4)
    curves.set(xlabel=TIME, ylabel=label("otoc"), title=f"OTOC at distance {distance}")
    errors.set(xlabel=TIME, ylabel="approximation $-$ exact", title="Error of each form")
    for ax in (curves, errors):
        whole_ticks(ax.xaxis)
    curves.legend(fontsize="small")
    errors.legend(errors.lines[-1:], [errors.lines[-1].get_label()], fontsize="small")


def _far_forms(dataset: Any, far: dict[str, Any], curves: Any, errors: Any) -> None:
    times, distance = dataset["far_time"].values[far["distance"] :], far["distance"]
    exact = dataset["far_otoc"].values[times, far["sites"] // 2 + distance]
    curves.plot(times, exact, color="0.75", lw=5, label="matrix-product state")
    for form, colour in zip(dataset["form"].values, COLOURS, strict=False):
        theory = dataset["far_otoc_forms"].sel(form=form).values[times]
        miss = np.maximum(abs(theory - exact), 1e-16)
        errors.semilogy(times[1:], np.maximum(miss[1:], miss[:-1]), color=colour, label=form)
        if form in ("order 4", "erfc"):
            curves.plot(times, theory, lw=1, color=colour, label=form)
    errors.axhspan(1e-17, far["otoc_error"], color="0.9", lw=0, label="the run's own error")
    errors.set_ylim(far["otoc_error"] / 1e4, 1)
    curves.set(xlabel=TIME, ylabel=label("otoc"), title=f"OTOC at distance {distance}")
    errors.set(xlabel=TIME, ylabel="larger error of two layers", title="Error of each form")
    curves.legend(fontsize="small")
    errors.legend(fontsize="x-small", ncols=2, loc="lower center")


def _orders(dataset: Any, front: dict[str, Any] | None, ax: Any) -> None:
    ax.set(
        xlabel="order $n$", ylabel="distance from the highest order", title="$v_B$ and $D$ by order"
    )
    if front is None:
        ax.text(0.5, 0.5, "the front theory does not apply", ha="center", transform=ax.transAxes)
        return
    for name, symbol, marker, colour in (
        ("butterfly_velocity", "v_B", "o-", COLOURS[0]),
        ("diffusion_constant", "D", "s--", COLOURS[1]),
    ):
        values = dataset[name].values
        gaps = np.maximum(abs(values[:-1] - values[-1]), 1e-16)
        error = float(front.get(f"{name}_error", 2 * gaps[-1] if len(gaps) else "inf"))
        ax.semilogy(
            dataset["order"][:-1],
            gaps,
            marker,
            color=colour,
            label=f"${symbol}$ = {with_error(values[-1], error)}",
        )
    for name, slope in list(front["velocity_gradient"].items())[:4]:
        error = float(front.get("velocity_gradient_error", {}).get(name, "inf"))
        ax.plot([], [], " ", label=f"$dv_B/d$({label(name)}) = {with_error(slope, error)}")
    whole_ticks(ax.xaxis)
    ax.legend()


def validation(report: Any, *, ax: Any = None) -> Any:
    """One panel for each comparison of `validate`. ``ax`` holds six axes."""
    dataset = dataset_of(report, "otoc_binary")
    summary = json.loads(dataset.attrs["summary"])
    grid = panels(2, 3) if ax is None else np.ravel(ax)
    if len(grid) != 6:
        raise ValueError(f"a validation needs 6 axes, got {len(grid)}")
    if far := summary.get("far_run"):
        cone = dataset[["far_otoc"]].rename(far_otoc="otoc", far_time="time", far_site="site")
        light_cone(cone, ax=grid[0]).set_title(f"Light cone of {far['sites']} sites")
        _far_forms(dataset, far, grid[3], grid[4])
    else:
        light_cone(dataset, ax=grid[0]).set_title("Light cone")
        _otoc_forms(dataset, grid[3], grid[4])
    relaxation(dataset, ax=grid[1]).set_title(
        f"Relaxation to {'its own' if 'form_distance' in dataset else 'the binary'} form"
    )
    wall(dataset, ax=grid[2]).set_title("Domain wall")
    _orders(dataset, summary["front"], grid[5])
    if ax is None:
        grid[0].figure.suptitle(f"{summary['gates'][:100]}, dense ring of {summary['sites']} sites")
    return grid if ax is None else ax
