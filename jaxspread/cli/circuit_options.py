"""The circuit and the start that some flags describe."""

import sys
from typing import Any

import numpy as np

from ..circuits.chips import from_coupling_map, heavy_hex, sycamore
from ..circuits.circuit import Circuit
from ..circuits.lattices import all_to_all, brickwork, grid, staircase
from ..circuits.noise import Depolarizing
from ..files.edge_files import read_edges
from ..starts.product_state import ProductState
from .gate_options import build_gates
from .options import CircuitOptions

# The flags that each lattice takes, beside the one that chooses it.
_TAKES = {
    "brickwork": ("sites", "boundary", "start"),
    "staircase": ("sites", "boundary"),
    "all-to-all": ("sites",),
    "grid": ("boundary",),
}


def build_circuit(flags: CircuitOptions) -> Circuit:
    """It refuses flags that the lattice would ignore."""
    chosen = [name for name in ("lattice", "grid", "heavy_hex", "edges") if getattr(flags, name)]
    named = [f"--{name.replace('_', '-')}" for name in chosen]
    if len(chosen) > 1:
        raise ValueError(f"{' and '.join(named)} choose different lattices; give one")
    kind = flags.lattice or next(iter(chosen), "brickwork")
    given = {
        "sites": flags.sites is not None,
        "boundary": flags.boundary,
        "start": flags.start != "odd",
    }
    if extra := [name for name in given if given[name] and name not in _TAKES.get(kind, ())]:
        raise ValueError(
            f"--{extra[0]} is for chains; leave it out with {named[0]} {flags.lattice or ''}"
        )
    gates, noise = (
        build_gates(flags.gates),
        None if flags.noise is None else Depolarizing(flags.noise),
    )
    sites = 12 if flags.sites is None else flags.sites
    if flags.grid:
        return grid(gates, flags.grid, flags.boundary or "open", noise=noise)
    if flags.heavy_hex:
        return heavy_hex(gates, *flags.heavy_hex, noise)
    if flags.edges:
        source = sys.stdin.buffer if str(flags.edges) == "-" else flags.edges
        return from_coupling_map(gates, read_edges(source), noise)
    if kind == "staircase":
        return staircase(gates, sites, flags.boundary or "open", noise=noise)
    if kind == "brickwork":
        return brickwork(gates, sites, flags.boundary or "periodic", noise=noise, start=flags.start)
    return sycamore(gates, noise) if kind == "sycamore" else all_to_all(gates, sites, noise)


def build_start(flags: CircuitOptions, circuit: Circuit) -> Any:
    """A `ProductState`, or the text of an operator: by default an X in the middle."""
    if flags.state is not None:
        if flags.operator is not None or flags.probe != "Z":
            raise ValueError(
                "--operator and --probe are for operators; leave them out with --state"
            )
        return ProductState(flags.state)
    middle = np.ravel_multi_index([side // 2 for side in circuit.shape], circuit.shape)
    if circuit.positions is not None:
        positions = np.array(circuit.positions)[circuit.qubits]
        middle = circuit.qubits[np.linalg.norm(positions - positions.mean(0), axis=1).argmin()]
    return f"X{middle}" if flags.operator is None else flags.operator.strip()
