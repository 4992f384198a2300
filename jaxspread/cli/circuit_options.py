"""The circuit and the start that some flags describe."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..circuits.chips import from_coupling_map, heavy_hex, sycamore
from ..circuits.circuit import Circuit
from ..circuits.damping import AmplitudeDamping
from ..circuits.imported import ImportedCircuit
from ..circuits.lattices import all_to_all, brickwork, grid, staircase
from ..circuits.noise import Depolarizing
from ..ensembles.noisy import Noisy
from ..files.edge_files import read_edges
from ..importing.source import from_circuit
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


def _imported(flags: CircuitOptions, path: Path) -> Circuit:
    lattice = (
        "sites",
        "grid",
        "boundary",
        "noise",
        "lattice",
        "heavy_hex",
        "edges",
        "damping",
        "gate_error",
    )
    given = vars(flags.gates) | {name: getattr(flags, name) for name in lattice}
    given |= {"twirl": None, "start": None if flags.start == "odd" else flags.start}
    if extra := [name.replace("_", "-") for name, value in given.items() if value is not None]:
        raise ValueError(
            f"the file of --circuit has all the gates and the noise; leave --{extra[0]} out"
        )
    return from_circuit(path, None if flags.gates.twirl == "none" else flags.gates.twirl)


def steps_of(flags: CircuitOptions) -> int | None:
    """None stands for the whole of an imported circuit."""
    return 10 if flags.steps is None and flags.circuit is None else flags.steps


def heading(start: Any, circuit: Circuit) -> str:
    """The first line of a command's output."""
    if isinstance(circuit, ImportedCircuit):
        return f"{start} through the {repr(circuit).replace('Imported', 'imported', 1)}"
    return f"{start} under {circuit.ensembles[0]!r}"


def build_circuit(flags: CircuitOptions) -> Circuit:
    """It refuses flags that the lattice would ignore."""
    if flags.circuit is not None:
        return _imported(flags, flags.circuit)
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
    if flags.damping is not None:
        if noise is not None:
            raise ValueError(
                "a circuit has one channel after each layer; give --noise or --damping"
            )
        noise = AmplitudeDamping(flags.damping)
    gates = gates if flags.gate_error is None else Noisy(gates, flags.gate_error)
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
    middle = circuit.qubits[len(circuit.qubits) // 2] if circuit.absent else middle
    if circuit.positions is not None:
        positions = np.array(circuit.positions)[circuit.qubits]
        middle = circuit.qubits[np.linalg.norm(positions - positions.mean(0), axis=1).argmin()]
    return f"X{middle}" if flags.operator is None else flags.operator.strip()
