"""Families of ensembles with real parameters, by name."""

from collections.abc import Callable
from typing import Any

from .. import gates
from ..ensembles.base import Ensemble
from ..ensembles.brownian import Brownian
from ..ensembles.poisson import Poisson
from ..ensembles.spectrum import FixedSpectrum
from ..ensembles.twirls import LocalTwirl


def twirled_fsim(theta: Any, phi: Any) -> Ensemble:
    """The fSim gate between Haar-random single-qubit gates."""
    return LocalTwirl(gates.fsim(theta, phi))


def twirled_canonical(a: Any, b: Any, c: Any) -> Ensemble:
    """The canonical gate between Haar-random single-qubit gates."""
    return LocalTwirl(gates.canonical(a, b, c))


FAMILIES: dict[str, tuple[Callable[..., Ensemble], tuple[str, ...]]] = {
    "poisson": (Poisson, ("alpha",)),
    "brownian": (Brownian, ("lam",)),
    "spectrum": (FixedSpectrum, ("phases",)),
    "fsim": (twirled_fsim, ("theta", "phi")),
    "canonical": (twirled_canonical, ("a", "b", "c")),
}
