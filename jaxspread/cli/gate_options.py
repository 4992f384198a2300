"""The flags that choose an ensemble."""

import dataclasses
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .. import gates as named
from ..ensembles.base import Ensemble
from ..ensembles.brownian import Brownian
from ..ensembles.empirical import FromSamples
from ..ensembles.haar import Haar
from ..ensembles.moments import FromMoments
from ..ensembles.poisson import Poisson
from ..ensembles.spectrum import FixedSpectrum, local_dimension
from ..ensembles.twirls import LocalTwirl, PauliTwirl
from ..files.gate_files import read_gate
from ..files.gate_formats.numbers import read_number

_FIXED = {"cz": named.CZ, "cnot": named.CNOT, "cx": named.CNOT, "swap": named.SWAP}
_FIXED |= {"iswap": named.ISWAP, "sqrtiswap": named.SQRT_ISWAP}
_FAMILIES = {"fsim": (named.fsim, 2), "canonical": (named.canonical, 3)}
_TWIRLS = {"local": LocalTwirl, "pauli": PauliTwirl, "invariant": FromSamples}
_OWNERS = {
    "alpha": "poisson",
    "lam": "brownian",
    "phases": "spectrum",
    "moments": "moments",
    "gate": "gate",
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
            "fsim(theta,phi), canonical(a,b,c)"
        )
    return read_gate(text, array)


@dataclasses.dataclass(frozen=True)
class GateOptions:
    """The gate ensemble. A parameter alone selects its ensemble; the default is Poisson 0.6."""

    ensemble: Literal["haar", "poisson", "brownian", "spectrum", "moments"] | None = None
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
    """cz, cnot, swap, iswap, sqrt-iswap, 'fsim(theta,phi)', 'canonical(a,b,c)', or a file with a
    matrix or eigenphases."""
    gate_name: str | None = None
    """Which array to take from a file that has several."""
    twirl: Literal["local", "pauli", "invariant"] | None = None
    """What surrounds --gate: Haar single-site gates (the default), random Paulis, or a random
    change of basis."""
    q: int | None = None
    """Dimension of a site (2, unless the data say otherwise)."""

    def build(self) -> Ensemble:
        """The ensemble that the flags describe."""
        asked = {
            owner: f"--{flag}" for flag, owner in _OWNERS.items() if getattr(self, flag) is not None
        }
        asked |= {self.ensemble: f"--ensemble {self.ensemble}"} if self.ensemble else {}
        if len(asked) > 1:
            raise ValueError(f"{' and '.join(asked.values())} choose different ensembles; give one")
        if self.twirl and not self.gate:
            raise ValueError("--twirl says what surrounds a gate, so it needs --gate")
        if self.gate_name and not self.gate:
            raise ValueError("--gate-name picks an array from a file, so it needs --gate")
        kind, q = next(iter(asked), "poisson"), 2 if self.q is None else self.q
        if kind == "haar":
            return Haar(q)
        if kind == "poisson":
            return Poisson(0.6 if self.alpha is None else _number("--alpha", self.alpha), q)
        if kind == "brownian":
            return Brownian(0.5 if self.lam is None else self.lam, q)
        if self.moments is not None:
            r11, r22, r1111, r112 = (_number("--moments", text) for text in self.moments)
            return FromMoments(r11, r22, r1111, r112, q)
        if self.phases is not None:
            return FixedSpectrum(self.phases, self.q)
        if self.gate is None:
            raise ValueError(
                f"--ensemble {kind} needs --{'phases' if kind == 'spectrum' else kind}"
            )
        gate = _find_gate(self.gate, self.gate_name)
        if np.ndim(gate) == 1:
            if self.twirl not in (None, "invariant"):
                raise ValueError(
                    f"{self.gate} holds eigenphases, but --twirl {self.twirl} needs a matrix"
                )
            return FixedSpectrum(gate, self.q)
        local_dimension(gate.shape[-1], "rows", self.q)
        return _TWIRLS[self.twirl or "local"](gate)
