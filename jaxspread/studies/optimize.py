"""Gradient-based search over ensemble parameters."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..checks import choice, integer, plain_errors
from ..files import netcdf
from ..files.atomic import PathLike
from ..precision import default_float
from ..progress import progress_bar
from .quantities import host_for, make_checked, read_quantity, warn_of_slow_points
from .ranges import Range

if TYPE_CHECKING:
    import xarray

_COLUMNS = ("start", "step", "steps", "loss", "value", "converged")

_Point = tuple[np.ndarray, float, np.ndarray]
"""Free variables, the loss there, and its gradient."""


class Optimization(eqx.Module):
    """The best of the starts, with its ``parameters`` and the quantity's ``value`` there.

    ``converged`` means that the gradient vanished and, for a single target number, that the
    target was met. ``history`` has the loss and parameters of every start at every step; a start
    that stopped early repeats its last row.
    """

    parameters: dict[str, np.ndarray]
    value: np.ndarray
    converged: bool
    history: "xarray.Dataset"

    def to_xarray(self) -> "xarray.Dataset":
        """The history, with the settings that made it."""
        return self.history

    def save(self, path: PathLike) -> None:
        """Write the history to netCDF, or to CSV if the name ends in .csv."""
        netcdf.save(self.history, path)

    def __repr__(self) -> str:
        done = self.history["converged"].values
        lines = [
            f"{'Converged' if self.converged else 'NOT converged'} ({done.sum()} of "
            f"{len(done)} starts did)"
        ]
        for name, value in (*self.parameters.items(), ("value", self.value)):
            text = np.array2string(value, precision=8, threshold=9, suppress_small=True)
            lines.append(f"  {name} = {text}")
        return "\n".join(lines)


def _descend(
    evaluate: Callable[[np.ndarray], _Point], start: np.ndarray, optimizer: Any
) -> Iterator[_Point]:
    """Points along a descent. It ends when no step lowers the loss."""
    transform, update, search = optimizer
    here = evaluate(start)
    state, fresh = transform.init(jnp.asarray(start)), True
    yield here
    while True:
        free, loss, slope = here
        with plain_errors():
            step, state = update(slope, state, free, loss)
            step = np.asarray(step)
        if not search:
            yield (here := evaluate(free + step))
            continue
        step = step / max(1.0, 2 * abs(step).max())  # The maps to bounded values are periodic.
        lengths = 0.5 ** np.arange(30 if slope @ step < 0 else 0)
        trials = ((t, evaluate((free + t * step).astype(free.dtype))) for t in lengths)
        better = next((p for t, p in trials if p[1] < loss + 1e-4 * t * (slope @ step)), None)
        if better is not None:
            here, fresh = better, False
            yield here
        elif fresh:
            return
        else:  # The curvature that L-BFGS remembers misleads it here.
            state, fresh = transform.init(jnp.asarray(free)), True


def _read_starts(
    make: Any, starts: Any, bounds: Any
) -> tuple[list[dict[str, Any]], dict[str, Range]]:
    listed = [starts] if isinstance(starts, Mapping) else starts
    if (
        not isinstance(listed, Sequence)
        or not listed
        or not all(isinstance(s, Mapping) and s for s in listed)
    ):
        raise ValueError(
            "starts must be parameters like {'alpha': 0.5}, or a list of such mappings"
        )
    arrays = [{name: np.asarray(value) for name, value in start.items()} for start in listed]
    if len({tuple(sorted((name, v.shape) for name, v in start.items())) for start in arrays}) > 1:
        raise ValueError("every start needs the same parameters, with the same shapes")
    if unknown := set(bounds) - set(arrays[0]):
        raise ValueError(
            f"there are bounds for {unknown.pop()!r}, which is not among the parameters"
        )
    for start in arrays:
        make_checked(make, start)
    return arrays, {name: Range.of(name, bounds) for name in arrays[0]}


def optimize(
    make: Callable[..., Any],
    starts: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    quantity: Any = "butterfly_velocity",
    *,
    goal: str | None = None,
    target: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    order: int | None = None,
    steps: int = 200,
    tol: float | None = None,
    optimizer: Any = None,
    progress: bool | None = None,
) -> Optimization:
    """Maximise or minimise ``quantity(make(**parameters))``, or bring it to a target.

    Args:
        make: An ensemble class, or any function of the parameters.
        starts: The starting value of each parameter, or a list of such mappings.
        quantity: A differentiable function, or a name such as "diffusion_constant".
        goal: "maximize" (the default without a target) or "minimize".
        target: A number or an array to fit by least squares.
        bounds: (low, high) by parameter. Those named alpha, lam, rate and weights stay in their
            valid ranges without this.
        order: Passed to a quantity that takes one.
        steps: The most steps for each start.
        tol: The gradient counts as zero below this; by default the root of the precision.
        optimizer: An Optax optimiser. By default L-BFGS with a backtracking line search.

    >>> best = js.optimize(js.Poisson, {"alpha": 0.5}, js.butterfly_velocity, target=0.3)
    >>> best.converged, round(float(best.value), 7)
    (True, 0.3)
    """
    import optax

    if goal is not None and target is not None:
        raise ValueError("give either goal or target, not both")
    sign = -1 if choice("goal", goal or "maximize", ("maximize", "minimize")) == "maximize" else 1
    function, steps = read_quantity(quantity, order), integer("steps", steps, 0)
    points, ranges = _read_starts(make, starts, bounds or {})
    tol = math.sqrt(np.finfo(default_float()).eps) if tol is None else tol
    if not tol > 0 or (target is not None and not np.isfinite(target).all()):
        raise ValueError("tol must be positive, and the target finite")
    flat = [
        ravel_pytree({name: ranges[name].free(name, p[name]) for name in ranges}) for p in points
    ]

    def loss(free: Array) -> tuple[Array, tuple[Array, dict[str, Array]]]:
        parameters = {name: ranges[name].value(x) for name, x in flat[0][1](free).items()}
        value = jnp.asarray(function(make(**parameters)))
        if value.shape != np.asarray(target).shape:
            raise ValueError(
                f"the quantity has shape {value.shape}, so it needs a target of that shape"
            )
        return sign * value if target is None else ((value - target) ** 2).sum(), (
            value,
            parameters,
        )

    program, details = jax.jit(jax.value_and_grad(loss, has_aux=True)), {}

    host = host_for([function])
    place = contextlib.nullcontext if host is None else functools.partial(jax.default_device, host)

    def evaluate(free: np.ndarray) -> _Point:
        with plain_errors(), place():
            (value, details[free.tobytes()]), slope = jax.device_get(program(free))
        return free, float(value), slope

    transform = optimizer or optax.lbfgs(linesearch=None)
    if not hasattr(transform, "update"):
        raise ValueError(f"optimizer must be made by Optax, as optax.adam(0.1); got {optimizer!r}")

    @jax.jit
    def update(slope: Array, state: Any, free: Array, value: Array) -> Any:
        """Line searches and Polyak's step ask for the loss as well as its gradient."""
        extras = {"value": jnp.asarray(value, free.dtype), "grad": slope}
        return optax.with_extra_args_support(transform).update(
            slope, state, free, value_fn=lambda x: loss(x)[0], **extras
        )

    stepper = (transform, update, optimizer is None)
    paths, converged = [], []
    with progress_bar(len(points), "start", progress) as bar:
        for free, _ in flat:
            path = []
            for point in _descend(evaluate, np.asarray(free), stepper):
                if not np.isfinite(point[1]) or not np.isfinite(point[2]).all():
                    raise ValueError(
                        "the quantity or its gradient is not finite at "
                        f"{details[point[0].tobytes()][1]}; set bounds"
                    )
                path.append(point)
                if _settled(point, tol, target is not None) or len(path) > steps:
                    break
            # Where rounding stops the line search, the gradient is near the root of the precision.
            flat_enough = abs(path[-1][2]).max() <= tol * (30 if len(path) <= steps else 1)
            missed = target is not None and np.ndim(target) == 0 and path[-1][1] > (30 * tol) ** 2
            converged.append(bool(flat_enough and not missed))
            paths.append([(value, *details[x.tobytes()]) for x, value, _ in path])
            details.clear()
            bar.update(1)
    settings = {
        "make": make,
        "starts": points,
        "quantity": function,
        "goal": goal,
        "target": target,
    }
    settings |= {"bounds": bounds, "steps": steps, "tol": tol, "optimizer": optimizer and "custom"}
    best = _collect(paths, converged, settings | {"dtype": default_float().name})
    warn_of_slow_points(make, {k: x[None] for k, x in best.parameters.items()}, [function])
    return best


def _settled(point: _Point, tol: float, fitting: bool) -> bool:
    """For a fit the gradient is measured against the misfit, which shrinks along with it."""
    _, loss, slope = point
    return abs(slope).max() <= tol * (min(1.0, loss**0.5) if fitting else 1) or (
        fitting and loss <= (tol / 100) ** 2
    )


def _collect(
    paths: list[list[Any]], converged: list[bool], settings: dict[str, Any]
) -> Optimization:
    import xarray

    length = max(map(len, paths))
    padded = [path + path[-1:] * (length - len(path)) for path in paths]
    best = min(range(len(paths)), key=lambda k: paths[k][-1][0])
    _, value, parameters = paths[best][-1]
    columns = {
        netcdf.free_name(name, _COLUMNS): [[row[2][name] for row in path] for path in padded]
        for name in parameters
    }
    columns["loss"] = [[row[0] for row in path] for path in padded]
    if value.ndim == 0:
        columns["value"] = [[row[1] for row in path] for path in padded]
    variables: dict[str, Any] = {
        name: (
            ("start", "step", *(f"{name}_axis{k}" for k in range(1, np.ndim(rows) - 1))),
            np.array(rows),
        )
        for name, rows in columns.items()
    }
    variables |= {
        "converged": ("start", converged),
        "steps": ("start", [len(p) - 1 for p in paths]),
    }
    axes = {"start": np.arange(len(paths)), "step": np.arange(length)}
    history = xarray.Dataset(
        variables, axes, netcdf.attributes("optimization", settings) | {"best": best}
    )
    return Optimization(parameters, value, converged[best], history)
