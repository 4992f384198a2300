"""The flags of each command. Nothing here imports JAX, so that help is quick."""

import dataclasses
from pathlib import Path
from typing import Literal

from .options import CircuitOptions, GateOptions, Outputs, QuantityOptions

Precision = Literal["float64", "float32"]
Kernel = Literal["auto", "native", "xla"]
Quantity = Literal[
    "butterfly_velocity",
    "diffusion_constant",
    "relaxation_time",
    "mean_depth",
    "mean_delta",
    "front_rate",
    "membrane_tension",
    "entanglement_velocity",
    "decay_time",
    "spectral_gap",
    "design_error",
]
Moment = Literal["purity", "cuts", "entropy", "collision", "xeb", "shadow", "charge", "fidelity"]


@dataclasses.dataclass(frozen=True)
class Evolve(CircuitOptions):
    """Evolve an operator or a state, and print its OTOC or its moments.

    Examples:

    jaxspread evolve --alpha 0.6 --sites 12 --steps 10 --plot cone.png

    jaxspread evolve --gate sqrt-iswap --grid 4 4 --noise 0.01 --out run.nc

    jaxspread evolve --sites 320 --steps 150 --method mps --bond 24

    jaxspread evolve --state 0 --noise 0.01 --observe purity xeb

    jaxspread evolve --ensemble haar --sites 40 --steps 40 --dry-run
    """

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

    observe: tuple[Moment, ...] = ()
    """Print these. A state has purity, collision and, under noise, xeb if left out. cuts is the
    purity of every cut, and entropy minus its logarithm. shadow and charge are for operators."""
    region: tuple[int, ...] | None = None
    """The sites of purity and entropy (the first half if left out)."""
    mean_square: str | None = None
    """Also print the mean square of this string, or sum of strings, in a state."""
    log: bool = False
    """Logarithms of purity, collision, 1 + xeb and shadow."""
    every: int = 1
    """Record only each so-many-th layer, and the last. That is faster under noise."""


@dataclasses.dataclass(frozen=True)
class Sample(CircuitOptions):
    """Follow random strings through a circuit of any size, with error bars.

    Examples:

    jaxspread sample --gate sqrt-iswap --lattice sycamore --noise 0.01 --steps 20 --plot chip.png

    jaxspread sample --sites 320 --steps 100 --out strings.nc
    """

    samples: int = 10_000
    """Number of strings."""
    seed: int = 0
    """For the random numbers."""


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
    order: int | None = None
    """Highest order of the hierarchy; even (12 for binary weights, and less for more levels)."""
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


@dataclasses.dataclass(frozen=True)
class Front:
    """Print v_B, D, tau_b and the domain wall of an infinite chain.

    Examples:

    jaxspread front --lam 0.5 --q 3

    jaxspread front --gate 'fsim(0.8,0.3)' --json
    """

    gates: GateOptions
    order: int | None = None
    """Highest order of the hierarchy; even (12 for binary weights, and less for more levels)."""
    tol: float = 1e-3
    """The excess above which a site counts towards n_DW."""
    device: str | None = None
    """cpu, gpu or gpu:N."""
    json: bool = False
    """Print JSON in place of the table."""
    velocity: tuple[float, ...] = ()
    """Also print v_E, and the rate of rare fronts and the membrane tension at these velocities."""


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Evaluate rates and front quantities over a grid of parameters.

    Each parameter takes FIRST:LAST:COUNT or a list with commas. The parameters select the
    ensemble. A sweep with --out FILE.nc saves as it goes, and resumes from that file.

    Examples:

    jaxspread sweep --alpha 0:1:21 --gradient --out sweep.nc --plot sweep.png

    jaxspread sweep --theta 0.2:1.2:6 --phi 0,0.5 --quantity diffusion_constant --out fsim.csv

    jaxspread sweep --alpha 0:0.9:10 --quantity membrane_tension spectral_gap --velocity 0.1
    """

    files: Outputs
    alpha: str | None = None
    """Poisson gates."""
    lam: str | None = None
    """Brownian gates."""
    theta: str | None = None
    """With --phi: fSim between Haar single-qubit gates."""
    phi: str | None = None
    """See --theta."""
    a: str | None = None
    """With --b and --c: exp(i(aXX + bYY + cZZ)) between Haar single-qubit gates."""
    b: str | None = None
    """See --a."""
    c: str | None = None
    """See --a."""
    q: int = 2
    """Dimension of a site."""
    quantity: tuple[Quantity, ...] = ("butterfly_velocity",)
    """What to compute."""
    gradient: bool = False
    """Also compute the derivatives with respect to each parameter."""
    order: int | None = None
    """Order of the hierarchy; even (by cost if left out)."""

    first: str | None = None
    """With --second: real gates that rotate two random planes by these angles."""
    second: str | None = None
    """See --first."""
    zi: str | None = None
    """With --zz: exp(i(zi ZI + zz ZZ)) in a random symplectic basis."""
    zz: str | None = None
    """See --zi."""
    arguments: QuantityOptions = QuantityOptions()


@dataclasses.dataclass(frozen=True)
class Optimize:
    """Find the parameters that maximise, minimise or hit a target for a quantity.

    The exit status is 1 if the best start did not converge.

    Examples:

    jaxspread optimize --ensemble poisson --target 0.3

    jaxspread optimize --ensemble spectrum --goal maximize --starts 6
    """

    files: Outputs
    ensemble: Literal[
        "poisson", "brownian", "spectrum", "fsim", "canonical", "orthogonal", "symplectic"
    ] = "poisson"
    """The family to search; fsim and canonical are between Haar single-qubit gates."""
    q: int = 2
    """Dimension of a site."""
    quantity: Quantity = "butterfly_velocity"
    """What to optimise."""
    goal: Literal["maximize", "minimize"] | None = None
    """maximize, unless there is a target."""
    target: float | None = None
    """The value to reach."""
    starts: int = 4
    """Number of random starting points."""
    seed: int = 0
    """For the starting points."""
    steps: int = 200
    """The most steps for each start."""
    order: int | None = None
    """Order of the hierarchy; even (by cost if left out)."""
    json: bool = False
    """Print JSON."""
    arguments: QuantityOptions = QuantityOptions()


@dataclasses.dataclass(frozen=True)
class Loss:
    """Print the mean and the variance of a loss over the parameters of a circuit's file.

    The parameters are the inputs of an OpenQASM 3 file.

    Example:

    jaxspread loss --circuit ansatz.qasm --observable 'Z0 Z1' --gradients --plot plateau.png
    """

    circuit: Path
    """An OpenQASM or Stim file."""
    observable: str
    """A Pauli string such as 'Z0 Z1', or a sum such as 'Z0 + 0.5 X1'."""
    files: Outputs
    state: str = "0"
    """The first state: one of 0 1 + - r l ? for all qubits, or one for each."""
    gradients: bool = False
    """Also the variance of the derivative by each parameter."""
    method: Literal["auto", "exact", "mps", "sampling"] = "auto"
    """auto is exact if that fits in memory."""
    bond: int | None = None
    """The bond dimension of mps (as large as it takes, up to 96, if left out)."""
    samples: int | None = None
    """The paths of sampling (100,000 if left out)."""
    seed: int = 0
    """For the random numbers."""
    twirl: Literal["pauli"] | None = None
    """Random Paulis around each gate."""


@dataclasses.dataclass(frozen=True)
class Info:
    """Print versions, devices and the kernel in use.

    Example:

    jaxspread info
    """


@dataclasses.dataclass(frozen=True)
class Selftest:
    """Check a device's results against the CPU's.

    The reference is the XLA kernel on the CPU in float64. The last check evolves the largest
    dense state that fits, up to 2^32 entries, and a last line gives the speed. The exit status is
    1 on any failure.

    Example:

    jaxspread selftest --quick
    """

    device: str | None = None
    """cpu, gpu or gpu:N. By default a GPU, if JAX finds one."""
    quick: bool = False
    """Keep the last check small."""
