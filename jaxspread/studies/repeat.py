"""Runs a saved result again."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import float_type
from ..circuits.noise import Noise
from ..ensembles.base import Ensemble
from ..evolution.evolve import evolve
from ..files import netcdf
from ..files.description import rebuild
from ..mps.archive import restore_chain
from ..paulis.levels import Levels
from ..weights.layout import Layout
from ..weights.observables import Observable
from ..weights.tensor import Weights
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
    """Compute a saved run, validation, sweep or optimisation afresh, from its file or dataset.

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
    if kind != "run":
        if settings.get("optimizer"):
            raise ValueError("this search used your own optimiser, which a file does not hold")
        return (sweep if kind == "sweep" else optimize)(**settings)
    start, q = settings.pop("start"), settings["circuit"].q
    if "weights" in start:
        operator = {text: np.sqrt(weight) for text, weight in start["weights"].items()}
    elif (name := netcdf.free_name("initial_weights", settings["observe"])) and "bonds" in start:
        operator = restore_chain(start, dataset[name].values, q)
    elif name in dataset:
        layout = Layout.balanced([Levels(q, tuple(group)) for group in start["levels"]])
        values = jax.device_put(dataset[name].values.reshape(layout.shape))
        exponent = jnp.asarray(start["exponent"], values.dtype) if "exponent" in start else None
        operator = Weights(values, layout, time=start["time"], exponent=exponent)
    else:
        raise ValueError(
            "this run began from weights spread over several hosts, which were not saved"
        )
    return evolve(operator=operator, dtype=dtype, **settings)
