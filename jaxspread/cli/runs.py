"""The commands evolve, validate and front."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from .. import plot
from ..checks import AccuracyWarning, integer
from ..circuits.circuit import Circuit
from ..circuits.lattices import brickwork, grid
from ..circuits.noise import Depolarizing
from ..ensembles.empirical import FromSamples
from ..evolution.evolve import evolve
from ..evolution.plan import plan
from ..evolution.result import Run
from ..front.hierarchy import check_order
from ..front.stationary import COPIES
from ..front.transport import DEFAULT_ORDER, butterfly_velocity
from ..memory import default_device
from ..studies import theory
from ..studies.validate import validate
from ..weights.observables import OTOC, Normalized, Occupation, RightEnd, TotalWeight
from .gate_options import GateOptions
from .outputs import Outputs, find_device

Precision = Literal["float64", "float32"]
Kernel = Literal["auto", "native", "xla"]

_TABLE_ROWS, _TABLE_SITES = 40, 12
_SIZES = ("occupation", "occupation_normalized")


def _table(run: Run, name: str, title: str) -> str:
    otoc, total = np.asarray(run[name]), np.asarray(run["total_weight"])
    size = np.asarray(run[_SIZES[run.circuit.noise is not None]]).sum(1)
    reached = np.flatnonzero(otoc.any(0))
    first, last = (reached[0], reached[-1]) if len(reached) else (0, 0)
    sites = (
        range(run.circuit.sites)
        if run.circuit.sites <= _TABLE_SITES
        else range(first, last + 1, (last - first) // _TABLE_SITES + 1)
    )
    rows = sorted({*range(0, run.steps, run.steps // _TABLE_ROWS + 1), run.steps})
    lines = [
        f"{'':>26}{title} at site",
        f"{'t':>5} {'weight':>11} {'size':>7}" + "".join(f"{s:>7}" for s in sites),
    ]
    lines += [
        f"{t:>5} {total[t]:{'11.9f' if total[t] >= 1e-4 else '11.4e'}} {size[t]:7.3f}"
        + "".join(f"{otoc[t, s]:7.4f}" for s in sites)
        for t in rows
    ]
    if run.bond is not None:
        lines.append(f"The error of each OTOC is at most about {np.max(run.errors[name]):.0e}.")
    if len(rows) <= run.steps or len(sites) < run.circuit.sites:
        lines.append("Some times or sites are left out here; --out saves them all.")
    return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Evolve:
    """Evolve an operator's Pauli weights, and print its OTOC.

    Examples:

    jaxspread evolve --alpha 0.6 --sites 12 --steps 10 --plot cone.png

    jaxspread evolve --gate sqrt-iswap --grid 4 4 --noise 0.01 --out run.nc

    jaxspread evolve --sites 320 --steps 150 --method mps --bond 24

    jaxspread evolve --ensemble haar --sites 40 --steps 40 --dry-run
    """

    gates: GateOptions
    files: Outputs
    sites: int | None = None
    """Length of the chain (12 if left out)."""
    grid: tuple[int, int] | None = None
    """Rows and columns of a grid, in place of a chain."""
    steps: int = 10
    """Number of layers."""
    boundary: Literal["periodic", "open"] | None = None
    """By default a chain is periodic and a grid is open."""
    start: Literal["odd", "even"] = "odd"
    """The bonds of a chain's first layer: (1,2), ... or (0,1), ...."""
    operator: str | None = None
    """A Pauli string such as X6, 'X3 Z4' or IXZI, or a sum such as '0.6 X0 + 0.8 Z1 Z2'. By
    default an X in the middle."""
    probe: str = "Z"
    """The one-site Pauli with which the OTOC is taken."""
    noise: float | None = None
    """Probability of a depolarizing error on each site after each layer."""
    method: Literal["auto", "dense", "compact", "binary", "mps"] = "auto"
    """The first three are exact. mps reaches thousands of sites, and estimates its error."""
    bond: int | None = None
    """The bond dimension of mps (32 if left out)."""
    precision: Precision = "float64"
    """float32 halves the memory."""
    kernel: Kernel = "auto"
    """The native kernel is for CPUs."""
    devices: int = 1
    """Split the state over this many devices, counted from --device."""
    checkpoint: Path | None = None
    """A folder to save to while running, and to resume from."""
    checkpoint_every: int | None = None
    """Layers between checkpoints."""
    dry_run: bool = False
    """Print the method, memory and passes, and run nothing."""

    def _circuit(self) -> Circuit:
        gates, noise = self.gates.build(), None if self.noise is None else Depolarizing(self.noise)
        if self.grid is None:
            sites = 12 if self.sites is None else self.sites
            return brickwork(
                gates, sites, self.boundary or "periodic", noise=noise, start=self.start
            )
        if self.sites is not None or self.start != "odd":
            raise ValueError("--sites and --start are for chains; leave them out with --grid")
        return grid(gates, self.grid, self.boundary or "open", noise=noise)

    def _devices(self) -> list[Any] | None:
        first = default_device()
        present = jax.local_devices(backend=first.platform)
        present = present[present.index(first) :]
        if integer("--devices", self.devices, 1) > len(present):
            raise ValueError(
                f"--devices {self.devices} is more than the {len(present)} that JAX has from "
                f"{first.platform}:{first.id} on"
            )
        return present[: self.devices] if self.devices > 1 else None

    def run(self) -> None:
        with self.files.prepared():
            circuit, otoc = self._circuit(), OTOC(self.probe)
            if otoc.placed:
                raise ValueError(
                    f"--probe is placed on every site, so give no site number: {self.probe!r}"
                )
            middle = np.ravel_multi_index([side // 2 for side in circuit.shape], circuit.shape)
            operator = f"X{middle}" if self.operator is None else self.operator
            options: dict[str, Any] = {
                "method": self.method,
                "bond": self.bond,
                "dtype": self.precision,
                "kernel": self.kernel,
            }
            options |= {
                "devices": self._devices(),
                "observe": [otoc, Occupation(), RightEnd(), TotalWeight()],
            }
            if circuit.noise is not None:
                options["observe"].append(Normalized(Occupation()))
            if self.dry_run:
                return print(plan(circuit, operator, self.steps, **options))
            options |= {"checkpoint": self.checkpoint, "checkpoint_every": self.checkpoint_every}
            run = evolve(circuit, operator, self.steps, progress=None, **options)
            draw = plot.light_cone if self.grid is None else plot.snapshots
            self.files.write(run.to_xarray, lambda: draw(run))
            print(f"{operator.strip()} under {circuit.ensembles[0]!r}")
            print("\n".join(repr(run).splitlines()[:2]), _table(run, "otoc", "OTOC"), sep="\n\n")
            if circuit.noise is not None:
                print("\n" + _table(run, "otoc_normalized", "OTOC divided by the weight"))


@dataclasses.dataclass(frozen=True)
class Validate:
    """Set dense evolution beside the binary-form theory.

    Examples:

    jaxspread validate --alpha 0.9 --plot validate.png

    jaxspread validate --gate cnot --twirl pauli --sites 8 --json
    """

    gates: GateOptions
    files: Outputs
    sites: int | None = None
    """Even length of the dense runs (12 for qubits if left out)."""
    steps: int | None = None
    """Layers on the ring (as many as sites if left out)."""
    order: int = DEFAULT_ORDER
    """Highest order of the hierarchy; even."""
    long_sites: int = 22
    """Length of the compact run; 0 for none."""
    distance: int | None = None
    """Where a matrix-product run tests the OTOC (60, unless --long-sites is 0); 0 for none."""
    precision: Precision = "float64"
    """Of the exact runs. The theory is always in float64."""
    kernel: Kernel = "auto"
    """The native kernel is for CPUs."""
    json: bool = False
    """Print JSON in place of the table."""

    def run(self) -> None:
        with self.files.prepared():
            gates = self.gates.build()
            options: dict[str, Any] = {
                "order": self.order,
                "long_sites": self.long_sites,
                "distance": self.distance,
                "kernel": self.kernel,
            }
            with warnings.catch_warnings(
                action="ignore", category=AccuracyWarning
            ):  # The report has them.
                report = validate(
                    gates, self.sites, self.steps, dtype=self.precision, progress=None, **options
                )
            self.files.write(report.to_xarray, lambda: plot.validation(report))
            print(report.to_json() if self.json else report)


@dataclasses.dataclass(frozen=True)
class Front:
    """Print v_B, D, tau_b and the domain wall of an infinite chain.

    Examples:

    jaxspread front --lam 0.5 --q 3

    jaxspread front --gate 'fsim(0.8,0.3)' --json
    """

    gates: GateOptions
    order: int = DEFAULT_ORDER
    """Highest order of the hierarchy; even."""
    tol: float = 1e-3
    """The excess above which a site counts towards n_DW."""
    device: str | None = None
    """cpu, gpu or gpu:N."""
    json: bool = False
    """Print JSON in place of the table."""

    def run(self) -> None:
        with jax.default_device(find_device(self.device)):
            gates, order = self.gates.build(), check_order(self.order, COPIES)
            figures, notes = theory.front_figures(gates, order, self.tol)
            rows = theory.transport_rows(figures)
            if isinstance(gates, FromSamples) and len(gates.weights) > 1:
                error = float(gates.estimate(lambda g: butterfly_velocity(g, order)).error)
                figures["velocity_sampling_error"] = error
                rows.append(("sampling error of v_B", f"{error:.2g}"))
        if self.json:
            return print(
                json.dumps(
                    theory.json_safe({"gates": repr(gates), **figures, "warnings": notes}), indent=2
                )
            )
        rows += [
            ("Relaxation to the binary form", ""),
            ("bound tau_b", theory.decay_text(figures["relaxation_time"])),
        ]
        if figures["wall"]:
            rows += [
                ("Domain wall: excess of non-identity k sites behind the end", ""),
                *theory.wall_rows(figures["wall"]),
            ]
        print(
            f"{gates!r}\n\n{theory.as_text(rows)}",
            *(f"Warning: {note}" for note in notes),
            sep="\n",
        )
