"""The flags that choose an ensemble."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import gates as named
from ..ensembles.base import Ensemble
from ..ensembles.brownian import Brownian
from ..ensembles.coherent import ChargeConserving, GateSet, PhaseTwirl
from ..ensembles.empirical import FromSamples
from ..ensembles.haar import Haar
from ..ensembles.moments import FromMoments
from ..ensembles.poisson import Poisson
from ..ensembles.spectrum import FixedSpectrum, local_dimension
from ..ensembles.symmetry_classes import (
    COE,
    CSE,
    Orthogonal,
    OrthogonalInvariant,
    Symplectic,
    SymplecticInvariant,
)
from ..ensembles.twirls import LocalTwirl, PauliTwirl
from ..files.gate_files import read_gate
from ..files.gate_formats.numbers import read_number
from .options import GateOptions

_FIXED = {"cz": named.CZ, "cnot": named.CNOT, "cx": named.CNOT, "swap": named.SWAP}
_FIXED |= {"iswap": named.ISWAP, "sqrtiswap": named.SQRT_ISWAP}
_FAMILIES = {"fsim": (named.fsim, 2), "canonical": (named.canonical, 3)}
_FAMILIES |= {"rotations": (named.rotations, 2), "zphases": (named.z_phases, 2)}
_TWIRLS = {
    "local": LocalTwirl,
    "pauli": PauliTwirl,
    "invariant": FromSamples,
    "orthogonal": OrthogonalInvariant,
    "symplectic": SymplecticInvariant,
    "phase": PhaseTwirl,
    "none": GateSet,
}
_PLAIN = {
    "haar": Haar,
    "symplectic": Symplectic,
    "coe": COE,
    "cse": CSE,
    "charge": ChargeConserving,
}
_OWNERS = {
    "alpha": "poisson",
    "lam": "brownian",
    "phases": "spectrum",
    "moments": "moments",
    "gate": "gate",
    "det": "orthogonal",
}


def _number(flag: str, text: str) -> float | complex:
    try:
        value = complex(re.sub(r"i$", "j", text.replace(" ", "")))
    except ValueError:
        raise ValueError(f"{flag} needs a number such as 0.6 or 0.3+0.4j, got {text!r}") from None
    return value if value.imag else value.real


def _angle(text: str) -> complex:
    try:
        return read_number(text)
    except ValueError as error:
        raise ValueError(f"in the angles of --gate, {error}") from None


def _find_gate(text: str, array: str | None) -> Any:
    name, _, angles = text.strip().lower().removesuffix(")").partition("(")
    name = re.sub(r"[-_ ]", "", name)
    if name in _FIXED and not angles:
        return _FIXED[name]
    if name in _FAMILIES:
        function, count = _FAMILIES[name]
        if not angles or angles.count(",") != count - 1:
            raise ValueError(
                f"{name} needs {count} angles, as in '{name}({','.join(['0.5'] * count)})'"
            )
        return function(*map(_angle, angles.split(",")))
    if not Path(text).exists():
        raise ValueError(
            f"--gate {text!r} is neither a file nor one of cz, cnot, swap, iswap, sqrt-iswap, "
            "fsim(theta,phi), canonical(a,b,c), rotations(a,b), z-phases(a,b)"
        )
    return read_gate(text, array)


def build_gates(flags: GateOptions) -> Ensemble:
    """The ensemble that the flags describe."""
    asked = {
        owner: f"--{flag}" for flag, owner in _OWNERS.items() if getattr(flags, flag) is not None
    }
    asked |= {flags.ensemble: f"--ensemble {flags.ensemble}"} if flags.ensemble else {}
    if len(asked) > 1:
        raise ValueError(f"{' and '.join(asked.values())} choose different ensembles; give one")
    if flags.twirl and not flags.gate:
        raise ValueError("--twirl says what surrounds a gate, so it needs --gate")
    if flags.gate_name and not flags.gate:
        raise ValueError("--gate-name picks an array from a file, so it needs --gate")
    kind, q = next(iter(asked), "poisson"), 2 if flags.q is None else flags.q
    if kind in _PLAIN:
        return _PLAIN[kind](q)
    if kind == "orthogonal":
        return Orthogonal(det=flags.det, q=q)
    if kind == "poisson":
        return Poisson(0.6 if flags.alpha is None else _number("--alpha", flags.alpha), q)
    if kind == "brownian":
        return Brownian(0.5 if flags.lam is None else flags.lam, q)
    if flags.moments is not None:
        r11, r22, r1111, r112 = (_number("--moments", text) for text in flags.moments)
        return FromMoments(r11, r22, r1111, r112, q)
    if flags.phases is not None:
        return FixedSpectrum(flags.phases, flags.q)
    if flags.gate is None:
        raise ValueError(f"--ensemble {kind} needs --{'phases' if kind == 'spectrum' else kind}")
    gate = _find_gate(flags.gate, flags.gate_name)
    if np.ndim(gate) == 1:
        if flags.twirl not in (None, "invariant"):
            raise ValueError(
                f"{flags.gate} holds eigenphases, but --twirl {flags.twirl} needs a matrix"
            )
        return FixedSpectrum(gate, flags.q)
    local_dimension(gate.shape[-1], "rows", flags.q)
    return _TWIRLS[flags.twirl or "local"](gate)
