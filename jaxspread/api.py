"""Every public name. `jaxspread` offers them all."""

from . import gates, plot
from .checks import AccuracyWarning
from .circuits.chips import from_coupling_map, heavy_hex, sycamore
from .circuits.circuit import Circuit
from .circuits.damping import AmplitudeDamping
from .circuits.imported import ImportedCircuit
from .circuits.lattices import all_to_all, brickwork, grid, staircase
from .circuits.noise import Depolarizing, PauliChannel
from .ensembles.base import Ensemble
from .ensembles.binary import FromBinaryTransition
from .ensembles.brownian import Brownian
from .ensembles.coherent import ChargeConserving, GateSet, PhaseTwirl, TwoCopy
from .ensembles.empirical import FromSamples
from .ensembles.haar import Haar
from .ensembles.invariant import Coefficients, Moments, UnitaryInvariant
from .ensembles.mixture import Mixture
from .ensembles.moments import FromMoments
from .ensembles.noisy import Noisy
from .ensembles.poisson import Poisson
from .ensembles.single_site import SiteGate
from .ensembles.spectrum import FixedSpectrum
from .ensembles.symmetry_classes import (
    COE,
    CSE,
    Orthogonal,
    OrthogonalInvariant,
    Symplectic,
    SymplecticInvariant,
)
from .ensembles.twirls import LocalTwirl, PauliTwirl
from .ensembles.unitaries import nearest_unitary
from .evolution.evolve import evolve
from .evolution.plan import plan
from .evolution.result import Run
from .exporting import export
from .files.edge_files import read_edges
from .files.gate_files import read_gate
from .files.netcdf import load, save
from .front.closed_forms import continuous_limit, large_q_limit, order_zero
from .front.otoc import front_otoc
from .front.rare import entanglement_velocity, front_rate, membrane_tension
from .front.relaxation import measured_decay, relaxation_time, singular_values
from .front.transport import butterfly_velocity, diffusion_constant, front_transport
from .front.wall import DomainWall, domain_wall
from .importing.source import from_circuit
from .losses.moments import loss_moments
from .losses.result import LossMoments
from .methods.base import Method
from .methods.choice import METHODS
from .methods.exact.tensor import Weights
from .methods.mps.state import MatrixProduct
from .methods.pairings.sizes import SizeWeights
from .methods.problem import Plan
from .methods.sampling.strings import StringSamples, sample_strings
from .observables.base import Normalized, Observable
from .observables.operators import (
    OTOC,
    BinaryDistance,
    ChargeWeight,
    FormDistance,
    LeftEnd,
    LogTotalWeight,
    Occupation,
    RightEnd,
    ShadowEigenvalue,
    SizeDistribution,
    TotalWeight,
)
from .observables.state_weights import StateWeights
from .observables.states import XEB, AnnealedEntropy, Collision, Fidelity, MeanSquare, Purity
from .observables.store import Store
from .paulis.labels import pauli_matrices
from .paulis.levels import Levels
from .starts.product_state import ProductState
from .studies.design import design_error
from .studies.errors import gradient_with_error, with_order_error
from .studies.gap import decay_time, spectral_gap
from .studies.optimize import Optimization, optimize
from .studies.repeat import repeat
from .studies.report import Validation
from .studies.sweep import sweep
from .studies.validate import validate
from .version import __version__

__all__ = [
    "AccuracyWarning",
    "AmplitudeDamping",
    "AnnealedEntropy",
    "BinaryDistance",
    "Brownian",
    "COE",
    "CSE",
    "ChargeConserving",
    "ChargeWeight",
    "Circuit",
    "Coefficients",
    "Collision",
    "Depolarizing",
    "DomainWall",
    "Ensemble",
    "Fidelity",
    "FixedSpectrum",
    "FormDistance",
    "FromBinaryTransition",
    "FromMoments",
    "FromSamples",
    "GateSet",
    "Haar",
    "ImportedCircuit",
    "LeftEnd",
    "Levels",
    "LocalTwirl",
    "LogTotalWeight",
    "LossMoments",
    "METHODS",
    "MatrixProduct",
    "MeanSquare",
    "Method",
    "Mixture",
    "Moments",
    "Noisy",
    "Normalized",
    "OTOC",
    "Observable",
    "Occupation",
    "Optimization",
    "Orthogonal",
    "OrthogonalInvariant",
    "PauliChannel",
    "PauliTwirl",
    "PhaseTwirl",
    "Plan",
    "Poisson",
    "ProductState",
    "Purity",
    "RightEnd",
    "Run",
    "ShadowEigenvalue",
    "SiteGate",
    "SizeDistribution",
    "SizeWeights",
    "StateWeights",
    "Store",
    "StringSamples",
    "Symplectic",
    "SymplecticInvariant",
    "TotalWeight",
    "TwoCopy",
    "UnitaryInvariant",
    "Validation",
    "Weights",
    "XEB",
    "__version__",
    "all_to_all",
    "brickwork",
    "butterfly_velocity",
    "continuous_limit",
    "decay_time",
    "design_error",
    "diffusion_constant",
    "domain_wall",
    "entanglement_velocity",
    "evolve",
    "export",
    "from_circuit",
    "from_coupling_map",
    "front_otoc",
    "front_rate",
    "front_transport",
    "gates",
    "gradient_with_error",
    "grid",
    "heavy_hex",
    "large_q_limit",
    "load",
    "loss_moments",
    "measured_decay",
    "membrane_tension",
    "nearest_unitary",
    "optimize",
    "order_zero",
    "pauli_matrices",
    "plan",
    "plot",
    "read_edges",
    "read_gate",
    "relaxation_time",
    "repeat",
    "sample_strings",
    "save",
    "singular_values",
    "spectral_gap",
    "staircase",
    "sweep",
    "sycamore",
    "validate",
    "with_order_error",
]
