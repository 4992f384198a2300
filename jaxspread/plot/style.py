"""What the figures share. Matplotlib is imported only when something is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""From Okabe and Ito's palette, which stays distinct under colour-blindness."""

TIME = "time $t$ (layers)"
LABELS = {
    "otoc": "OTOC $C$",
    "otoc_normalized": "OTOC / echo",
    "total_weight": "echo",
    "xeb": "XEB",
    "annealed_entropy": r"$-\ln$ mean purity",
    "butterfly_velocity": "butterfly velocity $v_B$",
    "diffusion_constant": "diffusion constant $D$",
    "relaxation_time": r"relaxation time $\tau_b$",
    "front_rate": "rate of rare fronts $I(v)$",
    "membrane_tension": r"membrane tension $\mathcal{E}(v)$",
    "entanglement_velocity": "entanglement velocity $v_E$",
    "alpha": r"$\alpha$",
    "lam": r"$\lambda$",
    "theta": r"$\theta$",
    "phi": r"$\phi$",
}


def label(name: Any) -> str:
    """The axis label for a variable."""
    return LABELS.get(name, str(name).replace("_", " "))


def panels(rows: int, columns: int, width: float = 4.8, height: float = 3.5) -> Any:
    """The axes of a new figure, as a flat array."""
    import matplotlib.pyplot as plt

    size = (width * columns, height * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()


def axes(ax: Any) -> Any:
    """``ax``, or those of a new figure."""
    return panels(1, 1)[0] if ax is None else ax


def whole_ticks(*which: Any) -> None:
    """Put the ticks of these axes on whole numbers."""
    from matplotlib.ticker import MaxNLocator

    for axis in which:
        axis.set_major_locator(MaxNLocator("auto", integer=True))


def shades(count: int) -> Any:
    """Colours for an ordered family of curves."""
    import matplotlib

    return matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count))


def dataset_of(result: Any, name: str) -> Any:
    """A result or a loaded file as a dataset that has the variable ``name``."""
    dataset = result.to_xarray() if hasattr(result, "to_xarray") else result
    for axis in ("time", "site", "size"):  # It gave way to an observable of the same name.
        if f"{axis}_" in getattr(dataset, "dims", ()) and axis in dataset.data_vars:
            dataset = dataset.drop_vars(axis).rename({f"{axis}_": axis})
    if name not in getattr(dataset, "data_vars", ()):
        raise ValueError(f"this plot needs a result that recorded {name!r}; add it to observe")
    return dataset


def by_site(run: Any, name: str | None, axes: Sequence[str] = ("site",)) -> tuple[Any, str]:
    """The dataset and the record to draw: by default the OTOC, divided by the echo under noise."""
    run = run.to_xarray() if hasattr(run, "to_xarray") else run
    name = name or (
        "otoc_normalized" if "otoc_normalized" in getattr(run, "data_vars", ()) else "otoc"
    )
    dataset = dataset_of(run, name)
    if dataset[name].dims not in [("time", axis) for axis in axes]:
        raise ValueError(f"this plot needs a value for each time and site, which {name!r} lacks")
    return dataset, name


def some(chosen: Sequence[int] | None, available: Any, count: int, what: str) -> list[int]:
    """The user's choice, checked, or else a few that are evenly spread."""
    values = np.asarray(available).tolist()
    if chosen is None:
        return sorted({values[round(k)] for k in np.linspace(0, len(values) - 1, count)})
    if not len(chosen) or not set(chosen) <= set(values):
        raise ValueError(f"{what} must be from {values[0]} to {values[-1]}, got {list(chosen)}")
    return list(chosen)


def curve(ax: Any, dataset: Any, name: str, **style: Any) -> None:
    """A record against time, in a band of its error if it has one."""
    times, values = dataset["time"].values, dataset[name].values
    (line,) = ax.plot(times, values, "o-" if len(times) <= 60 else "-", ms=3, **style)
    if (error := dataset.get(f"{name}_error")) is not None:
        ax.fill_between(
            times, values - error, values + error, color=line.get_color(), alpha=0.3, lw=0
        )


def note_error(ax: Any, dataset: Any, name: str) -> None:
    """Write the largest error of a record in a corner, if it has one."""
    if (error := dataset.get(f"{name}_error")) is not None:
        box = {"facecolor": "white", "alpha": 0.8, "lw": 0}
        text = f"error up to {float(error.max()):.0e}"
        ax.text(
            0.97,
            0.03,
            text,
            ha="right",
            va="bottom",
            size="x-small",
            bbox=box,
            transform=ax.transAxes,
        )
