"""Runs a saved result again."""

import json
from typing import Any

from ..circuits.noise import Noise
from ..ensembles.base import Ensemble
from ..evolution.evolve import evolve
from ..files import netcdf
from ..files.description import rebuild
from ..losses.moments import loss_moments
from ..methods.archive import restore_start
from ..methods.sampling.strings import sample_strings
from ..observables.base import Observable
from ..precision import float_type
from .families import FAMILIES
from .optimize import optimize
from .quantities import QUANTITIES
from .sweep import sweep
from .validate import validate


def _family(base: type) -> dict[str, Any]:
    found = {base.__name__: base} if base.__module__.startswith("jaxspread.") else {}
    for child in base.__subclasses__():
        found |= _family(child)
    return found


def repeat(result: Any) -> Any:
    """Compute any saved result afresh, from its file or dataset.

    A file holds no code, so a result that used your own functions or classes is refused.

    >>> js.evolve(js.brickwork(js.Poisson(0.6), 6), "X3", steps=4).save("run.nc")
    >>> bool(np.allclose(js.repeat("run.nc")["otoc"], js.load("run.nc")["otoc"]))
    True
    """
    dataset = result if hasattr(result, "attrs") else netcdf.load(result)
    known = _family(Ensemble) | _family(Noise) | _family(Observable) | QUANTITIES
    known |= {make.__name__: make for make, _ in FAMILIES.values()}
    settings = rebuild(json.loads(dataset.attrs["settings"]), known)
    kind, dtype = dataset.attrs["kind"], float_type(settings.pop("dtype"))
    if kind == "validation":
        return validate(**{"distance": 0} | settings, dtype=dtype)
    if kind == "loss":
        return loss_moments(**settings)
    if kind not in ("run", "samples"):
        if settings.get("optimizer"):
            raise ValueError("this search used your own optimiser, which a file does not hold")
        return (sweep if kind == "sweep" else optimize)(**settings)
    saved = dataset.get(netcdf.free_name("initial_weights", settings.get("observe", ())))
    numbers = None if saved is None else saved.values
    start = restore_start(settings.pop("start"), numbers, settings["circuit"].q)
    if kind == "samples":
        return sample_strings(operator=start, **settings)
    return evolve(operator=start, dtype=dtype, **settings)
