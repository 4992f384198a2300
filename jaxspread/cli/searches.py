"""The commands sweep and optimize."""

import functools
import json
import math
from typing import Any

import numpy as np

from .. import plot
from ..checks import integer, quietly
from ..digits import with_error
from ..front.convergence import orders_below, series_error
from ..front.rare import front_rate, membrane_tension
from ..front.transport import order_for
from ..studies.errors import with_order_error
from ..studies.families import FAMILIES
from ..studies.gap import decay_time
from ..studies.optimize import optimize
from ..studies.quantities import brickwork_design_error, brickwork_gap, read_quantity, takes_order
from ..studies.sweep import sweep
from ..studies.theory import json_safe
from .commands import Optimize, Sweep
from .options import QuantityOptions
from .outputs import prepared, write

_TABLE_ROWS = 50
_STARTS = {"alpha": (0.1, 0.9), "lam": (0.05, 2.0), "phases": (-np.pi, np.pi)}


def _family(name: str, q: int) -> tuple[Any, tuple[str, ...]]:
    make, parameters = FAMILIES[name]
    if isinstance(make, type):
        return functools.partial(make, q=integer("--q", q, 2)), parameters
    if q != 2:
        raise ValueError(f"{name} gates act on qubits; leave --q out")
    return make, parameters


def _values(flag: str, text: str) -> np.ndarray:
    try:
        if ":" not in text:
            return np.array([float(value) for value in text.split(",")])
        first, last, count = text.split(":")
        return np.linspace(float(first), float(last), integer("count", int(count), 1))
    except ValueError:
        raise ValueError(
            f"--{flag} needs FIRST:LAST:COUNT or a list like 0.1,0.5; got {text!r}"
        ) from None


def _quantity(name: str, given: QuantityOptions) -> Any:
    """A quantity as a function of the gates alone."""
    chain = {"sites": given.sites, "boundary": given.boundary}
    return {
        "front_rate": functools.partial(front_rate, velocity=given.velocity),
        "membrane_tension": functools.partial(membrane_tension, velocity=given.velocity),
        "decay_time": functools.partial(decay_time, sites=given.sites),
        "spectral_gap": functools.partial(brickwork_gap, **chain),
        "design_error": functools.partial(brickwork_design_error, steps=given.layers, **chain),
    }.get(name, name)


def run_sweep(flags: Sweep) -> None:
    given = {
        n for _, names in FAMILIES.values() for n in names if getattr(flags, n, None) is not None
    }
    family = next((name for name, (_, names) in FAMILIES.items() if set(names) == given), None)
    if family is None:
        raise ValueError(
            "give --alpha, or --lam, or --theta and --phi, or --a, --b and --c, or --first "
            "and --second, or --zi and --zz; such as "
            "--alpha 0:1:21"
        )
    make, names = _family(family, flags.q)
    grid = {name: _values(name, getattr(flags, name)) for name in names}
    varied = [name for name in names if len(grid[name]) > 1] or names[:1]
    if flags.files.plot is not None and len(varied) > 2:
        raise ValueError("--plot can show two varying parameters at most; give the third one value")
    quantities = {name: _quantity(name, flags.arguments) for name in flags.quantity}
    with prepared(flags.files):
        out = flags.files.out
        path = out if out is not None and out.suffix.lower() != ".csv" else None
        table = sweep(make, grid, quantities, gradient=flags.gradient, order=flags.order, path=path)
        write(
            flags.files,
            lambda: table,
            lambda: plot.sweep(table.squeeze([n for n in names if n not in varied])),
        )
        errors = _errors(flags, make, grid, quantities, table)
    frame = table.drop_vars("finished").to_dataframe()
    for name, error in errors.items():
        frame[f"{name}_error"] = [f"{x:.0e}" for x in error.values.ravel()]
    options: dict[str, Any] = {"max_rows": _TABLE_ROWS, "float_format": "{:.10g}".format}
    print(frame.reset_index().to_string(index=False, **options))


def _errors(
    flags: Sweep, make: Any, grid: dict[str, np.ndarray], quantities: dict[str, Any], table: Any
) -> Any:
    """The error of each number from the hierarchy's order."""
    order = order_for(make(**{name: values[0] for name, values in grid.items()}), flags.order)
    table = table.drop_vars("finished")
    if order < 2:
        return table * 0 + np.inf
    ordered = {k: x for k, x in quantities.items() if takes_order(read_quantity(x, None))}
    with quietly():
        lower = [
            sweep(make, grid, ordered, gradient=flags.gradient, order=n)
            for n in orders_below(order)[:-1]
            if ordered
        ]
    errors = {
        name: series_error([x.get(name, table[name]).values for x in (*(lower or [table]), table)])
        for name in table
    }
    return table.copy(data=errors)


def run_optimize(flags: Optimize) -> int:
    make, names = _family(flags.ensemble, flags.q)
    random = np.random.default_rng(integer("--seed", flags.seed, 0))
    starts = [
        {
            n: random.uniform(*_STARTS.get(n, (0.1, 0.7)), flags.q**2 if n == "phases" else ())
            for n in names
        }
        for _ in range(integer("--starts", flags.starts, 1))
    ]
    quantity = _quantity(flags.quantity, flags.arguments)
    with prepared(flags.files):
        options: dict[str, Any] = {
            "goal": flags.goal,
            "target": flags.target,
            "order": flags.order,
        }
        bounds = {"alpha": (0.0, 1.0)} if "alpha" in names else None
        best = optimize(make, starts, quantity, bounds=bounds, steps=flags.steps, **options)
        write(flags.files, best.to_xarray, lambda: plot.history(best))
        gates, function = make(**best.parameters), read_quantity(quantity, None)
        order, error = order_for(gates, flags.order), math.inf if takes_order(function) else 0.0
        if order >= 2 and takes_order(function):
            with quietly():
                error = float(with_order_error(function, gates, order=order).error)
    found = {name: value.tolist() for name, value in best.parameters.items()}
    data = {
        "parameters": found,
        flags.quantity: best.value.tolist(),
        f"{flags.quantity}_error": error,
        "converged": best.converged,
    }
    limit = f"  without the hierarchy's truncation: {with_error(float(best.value), error)}"
    print(json.dumps(json_safe(data), indent=2) if flags.json else f"{best}\n{limit}")
    return 0 if best.converged else 1
