"""What the figures share. Matplotlib is imported only when something is drawn."""

from typing import Any

import numpy as np

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""From Okabe and Ito's palette, which stays distinct under colour-blindness."""

TIME = "time $t$ (layers)"
LABELS = {
    "otoc": "OTOC $C$",
    "otoc_normalized": "OTOC / echo",
    "total_weight": "echo",
    "butterfly_velocity": "butterfly velocity $v_B$",
    "diffusion_constant": "diffusion constant $D$",
    "relaxation_time": r"relaxation time $\tau_b$",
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
