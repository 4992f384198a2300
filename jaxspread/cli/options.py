"""Flags that several commands share."""

import dataclasses
from pathlib import Path
from typing import Literal


@dataclasses.dataclass(frozen=True)
class GateOptions:
    """The gate ensemble. A parameter alone selects its ensemble; the default is Poisson 0.6."""

    ensemble: (
        Literal[
            "haar",
            "poisson",
            "brownian",
            "spectrum",
            "moments",
            "orthogonal",
            "symplectic",
            "coe",
            "cse",
            "charge",
        ]
        | None
    ) = None
    """The kind of ensemble."""
    alpha: str | None = None
    """Poisson parameter, real or complex, with |alpha| <= 1."""
    lam: float | None = None
    """Brownian strength lambda (0.5 if left out)."""
    phases: tuple[float, ...] | None = None
    """The q^2 eigenphases of a fixed spectrum, in radians."""
    moments: tuple[str, str, str, str] | None = None
    """r11 r22 r1111 r112."""
    gate: str | None = None
    """cz, cnot, swap, iswap, sqrt-iswap, 'fsim(theta,phi)', 'canonical(a,b,c)',
    'rotations(a,b)', 'z-phases(a,b)', or a file with a matrix or eigenphases."""
    gate_name: str | None = None
    """Which array to take from a file that has several."""
    twirl: (
        Literal["local", "pauli", "invariant", "orthogonal", "symplectic", "phase", "none"] | None
    ) = None
    """What surrounds --gate: Haar single-site gates (the default), random Paulis, a random
    unitary, real or symplectic change of basis, random Z rotations, or nothing."""
    q: int | None = None
    """Dimension of a site (2, unless the data say otherwise)."""

    det: Literal[1, -1] | None = None
    """The determinant of --ensemble orthogonal (both if left out)."""


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Where to run, and what to write."""

    device: str | None = None
    """cpu, gpu or gpu:N. By default large exact runs go to a GPU, if JAX finds one."""
    out: Path | None = None
    """Save the result: netCDF (.nc) or a table (.csv)."""
    plot: Path | None = None
    """Save a figure (.png, .pdf, .svg)."""


@dataclasses.dataclass(frozen=True)
class QuantityOptions:
    """What some quantities need besides the gates."""

    velocity: float = 0.0
    """For front_rate and membrane_tension."""
    sites: int = 12
    """The length of the brickwork for decay_time, spectral_gap and design_error."""
    boundary: Literal["periodic", "open"] = "periodic"
    """For spectral_gap and design_error."""
    layers: int = 10
    """The depth for design_error."""


@dataclasses.dataclass(frozen=True)
class CircuitOptions:
    """A circuit, and what goes through it."""

    gates: GateOptions
    files: Outputs
    sites: int | None = None
    """Number of sites (12 if left out)."""
    grid: tuple[int, int] | None = None
    """Rows and columns of a grid, in place of a chain."""
    steps: int | None = None
    """Number of layers (10 if left out, or all those of --circuit)."""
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
    _: dataclasses.KW_ONLY
    lattice: Literal["brickwork", "staircase", "sycamore", "all-to-all"] | None = None
    """A brickwork if left out. sycamore has 53 qubits."""
    heavy_hex: tuple[int, int] | None = None
    """Rows and columns of hexagons."""
    edges: Path | None = None
    """A coupling map: a file with two site numbers on each line, or JSON; - for a pipe."""
    state: str | None = None
    """Start from a product state: one of 0 1 + - r l ? for all sites, or one for each."""
    circuit: Path | None = None
    """An OpenQASM or Stim file, in place of the lattice and the gates. It takes --twirl pauli."""
    damping: float | None = None
    """Amplitude damping on each qubit after each layer, in place of --noise."""
    gate_error: float | None = None
    """Probability of a two-site depolarizing error after each gate."""
