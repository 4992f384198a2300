"""The commands sweep and optimize."""

import dataclasses
import functools
import json
import math
from typing import Any, Literal

import numpy as np

from .. import plot
from ..checks import integer
from ..digits import with_error
from ..front.transport import DEFAULT_ORDER
from ..studies.families import FAMILIES
from ..studies.optimize import optimize
from ..studies.quantities import read_quantity
from ..studies.sweep import sweep
from ..studies.theory import json_safe
from .outputs import Outputs

Quantity = Literal[
    "butterfly_velocity", "diffusion_constant", "relaxation_time", "mean_depth", "mean_delta"
]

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


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Evaluate front quantities over a grid of parameters.

    Each parameter takes FIRST:LAST:COUNT or a list with commas. The parameters select the
    ensemble. A sweep with --out FILE.nc saves as it goes, and resumes from that file.

    Examples:

    jaxspread sweep --alpha 0:1:21 --gradient --out sweep.nc --plot sweep.png

    jaxspread sweep --theta 0.2:1.2:6 --phi 0,0.5 --quantity diffusion_constant --out fsim.csv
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
    """Order of the hierarchy; even (12 if left out)."""

    def run(self) -> None:
        given = {
            n for _, names in FAMILIES.values() for n in names if getattr(self, n, None) is not None
        }
        family = next((name for name, (_, names) in FAMILIES.items() if set(names) == given), None)
        if family is None:
            raise ValueError(
                "give --alpha, or --lam, or --theta and --phi, or --a, --b and --c; such as "
                "--alpha 0:1:21"
            )
        make, names = _family(family, self.q)
        grid = {name: _values(name, getattr(self, name)) for name in names}
        varied = [name for name in names if len(grid[name]) > 1] or names[:1]
        if self.files.plot is not None and len(varied) > 2:
            raise ValueError(
                "--plot can show two varying parameters at most; give the third one value"
            )
        with self.files.prepared():
            out = self.files.out
            path = out if out is not None and out.suffix.lower() != ".csv" else None
            table = sweep(
                make, grid, list(self.quantity), gradient=self.gradient, order=self.order, path=path
            )
            self.files.write(
                lambda: table,
                lambda: plot.sweep(table.squeeze([n for n in names if n not in varied])),
            )
            errors = self._errors(make, grid, table)
        frame = table.drop_vars("finished").to_dataframe()
        for name, error in errors.items():
            frame[f"{name}_error"] = [f"{x:.0e}" for x in error.values.ravel()]
        options: dict[str, Any] = {"max_rows": _TABLE_ROWS, "float_format": "{:.10g}".format}
        print(frame.reset_index().to_string(index=False, **options))

    def _errors(self, make: Any, grid: dict[str, np.ndarray], table: Any) -> Any:
        """Twice the change of each number from two orders less."""
        order, table = (
            DEFAULT_ORDER if self.order is None else self.order,
            table.drop_vars("finished"),
        )
        if order < 2:
            return table * 0 + np.inf
        lower = sweep(make, grid, list(self.quantity), gradient=self.gradient, order=order - 2)
        return (2 * abs(table - lower)).fillna(0)


@dataclasses.dataclass(frozen=True)
class Optimize:
    """Find the parameters that maximise, minimise or hit a target for a quantity.

    The exit status is 1 if the best start did not converge.

    Examples:

    jaxspread optimize --ensemble poisson --target 0.3

    jaxspread optimize --ensemble spectrum --goal maximize --starts 6
    """

    files: Outputs
    ensemble: Literal["poisson", "brownian", "spectrum", "fsim", "canonical"] = "poisson"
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
    """Order of the hierarchy; even (12 if left out)."""
    json: bool = False
    """Print JSON."""

    def run(self) -> int:
        make, names = _family(self.ensemble, self.q)
        random = np.random.default_rng(integer("--seed", self.seed, 0))
        starts = [
            {
                n: random.uniform(*_STARTS.get(n, (0.1, 0.7)), self.q**2 if n == "phases" else ())
                for n in names
            }
            for _ in range(integer("--starts", self.starts, 1))
        ]
        with self.files.prepared():
            options: dict[str, Any] = {
                "goal": self.goal,
                "target": self.target,
                "order": self.order,
            }
            bounds = {"alpha": (0.0, 1.0)} if "alpha" in names else None
            best = optimize(make, starts, self.quantity, bounds=bounds, steps=self.steps, **options)
            self.files.write(best.to_xarray, lambda: plot.history(best))
            order, error = DEFAULT_ORDER if self.order is None else self.order, math.inf
            if order >= 2:
                lower = read_quantity(self.quantity, order - 2)(make(**best.parameters))
                error = 2 * abs(float(lower) - float(best.value))
        found = {name: value.tolist() for name, value in best.parameters.items()}
        data = {
            "parameters": found,
            self.quantity: best.value.tolist(),
            f"{self.quantity}_error": error,
            "converged": best.converged,
        }
        limit = f"  without the hierarchy's truncation: {with_error(float(best.value), error)}"
        print(json.dumps(json_safe(data), indent=2) if self.json else f"{best}\n{limit}")
        return 0 if best.converged else 1
