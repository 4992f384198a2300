"""The commands sweep and optimize."""

import functools
import json
import math
from typing import Any

import numpy as np

from .. import plot
from ..checks import integer
from ..digits import with_error
from ..front.transport import order_for
from ..studies.families import FAMILIES
from ..studies.optimize import optimize
from ..studies.quantities import read_quantity
from ..studies.sweep import sweep
from ..studies.theory import json_safe
from .commands import Optimize, Sweep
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
    with prepared(flags.files):
        out = flags.files.out
        path = out if out is not None and out.suffix.lower() != ".csv" else None
        table = sweep(
            make, grid, list(flags.quantity), gradient=flags.gradient, order=flags.order, path=path
        )
        write(
            flags.files,
            lambda: table,
            lambda: plot.sweep(table.squeeze([n for n in names if n not in varied])),
        )
        errors = _errors(flags, make, grid, table)
    frame = table.drop_vars("finished").to_dataframe()
    for name, error in errors.items():
        frame[f"{name}_error"] = [f"{x:.0e}" for x in error.values.ravel()]
    options: dict[str, Any] = {"max_rows": _TABLE_ROWS, "float_format": "{:.10g}".format}
    print(frame.reset_index().to_string(index=False, **options))


def _errors(flags: Sweep, make: Any, grid: dict[str, np.ndarray], table: Any) -> Any:
    """Twice the change of each number from two orders less."""
    order, table = (
        order_for(make(**{name: values[0] for name, values in grid.items()}), flags.order),
        table.drop_vars("finished"),
    )
    if order < 2:
        return table * 0 + np.inf
    lower = sweep(make, grid, list(flags.quantity), gradient=flags.gradient, order=order - 2)
    return (2 * abs(table - lower)).fillna(0)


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
    with prepared(flags.files):
        options: dict[str, Any] = {
            "goal": flags.goal,
            "target": flags.target,
            "order": flags.order,
        }
        bounds = {"alpha": (0.0, 1.0)} if "alpha" in names else None
        best = optimize(make, starts, flags.quantity, bounds=bounds, steps=flags.steps, **options)
        write(flags.files, best.to_xarray, lambda: plot.history(best))
        order, error = order_for(make(**best.parameters), flags.order), math.inf
        if order >= 2:
            lower = read_quantity(flags.quantity, order - 2)(make(**best.parameters))
            error = 2 * abs(float(lower) - float(best.value))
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
