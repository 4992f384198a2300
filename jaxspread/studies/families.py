"""Families of ensembles with real parameters, by name."""

from collections.abc import Callable
from typing import Any

from .. import gates
from ..ensembles.base import Ensemble
from ..ensembles.brownian import Brownian
from ..ensembles.poisson import Poisson
from ..ensembles.spectrum import FixedSpectrum
from ..ensembles.symmetry_classes import OrthogonalInvariant, SymplecticInvariant
from ..ensembles.twirls import LocalTwirl


def twirled_fsim(theta: Any, phi: Any) -> Ensemble:
    """The fSim gate between Haar-random single-qubit gates."""
    return LocalTwirl(gates.fsim(theta, phi))


def twirled_canonical(a: Any, b: Any, c: Any) -> Ensemble:
    """The canonical gate between Haar-random single-qubit gates."""
    return LocalTwirl(gates.canonical(a, b, c))


def orthogonal_invariant(first: Any, second: Any) -> Ensemble:
    """Real gates that rotate two random planes by these angles."""
    return OrthogonalInvariant(gates.rotations(first, second))


def symplectic_invariant(zi: Any, zz: Any) -> Ensemble:
    """``exp(i (zi ZI + zz ZZ))`` in a random symplectic basis."""
    return SymplecticInvariant(gates.z_phases(zi, zz))


FAMILIES: dict[str, tuple[Callable[..., Ensemble], tuple[str, ...]]] = {
    "poisson": (Poisson, ("alpha",)),
    "brownian": (Brownian, ("lam",)),
    "spectrum": (FixedSpectrum, ("phases",)),
    "fsim": (twirled_fsim, ("theta", "phi")),
    "canonical": (twirled_canonical, ("a", "b", "c")),
    "orthogonal": (orthogonal_invariant, ("first", "second")),
    "symplectic": (symplectic_invariant, ("zi", "zz")),
}
