"""Figures of losses."""

from typing import Any

import numpy as np

from .style import axes, dataset_of, whole_ticks


def gradient_variance(moments: Any, *, ax: Any = None) -> Any:
    """The variance of each derivative from `loss_moments`, by qubit and by depth.

    An angle's depth counts the earlier angles on its qubit. Grey marks a variance that is 0, or
    that cannot be told from 0.
    """
    dataset = moments.to_xarray() if hasattr(moments, "to_xarray") else moments
    if "variance" in getattr(dataset, "data_vars", ()) and not dataset.sizes.get("parameter"):
        raise ValueError("this plot needs a circuit with parameters, and gradients=True")
    dataset, ax = dataset_of(dataset, "gradient_variance"), axes(ax)
    qubits, depths, values = (dataset[x].values for x in ("qubit", "depth", "gradient_variance"))
    used = qubits >= 0
    resolved = used & (
        values > np.maximum(dataset["gradient_variance_error"].values, 1e-14 * values.max())
    )
    edges = np.arange(depths.max() + 2) - 0.5, np.arange(qubits.max() + 2) - 0.5
    table = np.ma.masked_all((qubits.max() + 1, depths.max() + 1))
    table[qubits[used], depths[used]] = 0.15
    ax.pcolormesh(*edges, table.copy(), cmap="Greys", vmin=0, vmax=1)
    table.mask = True
    table[qubits[resolved], depths[resolved]] = values[resolved]
    if resolved.any():
        mesh = ax.pcolormesh(*edges, table, cmap="viridis", norm="log")
        ax.figure.colorbar(mesh, ax=ax, label="variance of the derivative")
    ax.set(xlabel="depth (earlier angles on the qubit)", ylabel="qubit")
    whole_ticks(ax.xaxis, ax.yaxis)
    return ax
