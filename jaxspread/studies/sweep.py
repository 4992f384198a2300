"""Quantities over a grid of parameters."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from ..checks import integer, plain_errors
from ..devices import default_device
from ..files import netcdf
from ..files.atomic import PathLike
from ..kernels import sharded
from ..memory import format_bytes, memory_limit
from ..precision import default_float
from ..progress import progress_bar
from .quantities import Quantity, host_for, make_checked, read_quantities, warn_of_slow_points

if TYPE_CHECKING:
    import xarray

_CHUNK = {"cpu": 64, "other": 2048}  # Points on one device at a time, if they fit.


def _read_grid(make: Any, grid: Any) -> dict[str, np.ndarray]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("grid must map parameter names to values, like {'alpha': [0.1, 0.5]}")
    axes = {name: np.atleast_1d(np.asarray(values)) for name, values in grid.items()}
    for name, values in axes.items():
        if (
            values.ndim != 1
            or not values.size
            or values.dtype.kind not in "iuf"
            or not np.isfinite(values).all()
        ):
            raise ValueError(f"the values of {name} must be a list of finite real numbers")
    if "q" in axes:
        raise ValueError(
            "q sets shapes and cannot be swept; use functools.partial(js.Poisson, q=3)"
        )
    axes = {name: values.astype(float) for name, values in axes.items()}
    for corner in itertools.product(*({v.min(), v.max()} for v in axes.values())):
        make_checked(make, dict(zip(axes, corner, strict=True)))  # Refuses bad ranges at once.
    return axes


def point_function(
    make: Callable[..., Any],
    names: Sequence[str],
    quantities: Mapping[str, Quantity],
    gradient: bool,
) -> Callable[[Array], dict[str, Array]]:
    """All results at one point, from its parameters as a vector."""

    def evaluate(point: Array) -> dict[str, Array]:
        results = {}
        for name, quantity in quantities.items():

            def value(point: Array, quantity: Quantity = quantity) -> Array:
                return jnp.asarray(quantity(make(**dict(zip(names, point, strict=True)))))

            if not gradient:
                results[name] = value(point)
                continue
            shape = jax.eval_shape(value, point)
            if shape.dtype.kind != "f":
                raise ValueError(f"{name} has type {shape.dtype}, so it has no gradient")
            twice = lambda x, f=value: (f(x),) * 2  # noqa: E731
            jacobian = jax.jacrev if shape.size <= len(names) else jax.jacfwd
            try:
                slopes, results[name] = jacobian(twice, has_aux=True)(point)
            except TypeError:  # A matrix-product state has derivatives in reverse mode only.
                slopes, results[name] = jax.jacrev(twice, has_aux=True)(point)
            results |= {f"d_{name}_d_{axis}": slopes[..., k] for k, axis in enumerate(names)}
        return results

    return evaluate


def _compile(
    evaluate: Callable[[Array], Any],
    shape: tuple[int, int],
    devices: Sequence[Any],
    chunk: int | None,
) -> tuple[Any, int, Any]:
    """The program for one chunk, the chunk's size, and where its points go."""
    most = chunk or len(devices) * _CHUNK.get(devices[0].platform, _CHUNK["other"])
    each = -(-(min(chunk, shape[0]) if chunk else shape[0] / -(-shape[0] // most)) // len(devices))
    mesh = Mesh(np.array(devices), (sharded.AXIS,))
    batched, place = jax.vmap(evaluate), NamedSharding(mesh, sharded.ROWS)
    program = jax.jit(
        sharded.over_rows(batched, mesh, sharded.ROWS) if len(devices) > 1 else batched
    )
    limit = memory_limit(devices[0]) // (len(devices) if devices[0].platform == "cpu" else 1)
    while True:
        size = int(each) * len(devices)
        try:
            points = jax.ShapeDtypeStruct((size, shape[1]), default_float(), sharding=place)
            compiled = program.lower(points).compile()
        except MemoryError:  # From the check in evolve, which comes before any compilation.
            if each == 1 or chunk:
                raise
            each //= 2
            continue
        usage = compiled.memory_analysis()
        needed = usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
        if needed <= (limit if each == 1 or chunk else limit // 2):
            return compiled, size, place
        if each == 1 or chunk:
            raise MemoryError(
                f"{int(each)} point(s) at a time need {format_bytes(needed)}, but the limit is "
                f"{format_bytes(limit)}; lower the order, the size or chunk"
            )
        each = max(1, each * limit // (2 * needed))


def _resume(path: Path, attrs: dict[str, Any]) -> "xarray.Dataset | None":
    if not path.exists():
        return None
    saved = netcdf.load(path)
    if (saved.attrs["kind"], saved.attrs["settings"]) != ("sweep", attrs["settings"]):
        raise ValueError(f"{path} holds a different sweep or result; choose another file")
    return saved


def sweep(
    make: Callable[..., Any],
    grid: Mapping[str, Any],
    quantities: Any = "butterfly_velocity",
    *,
    gradient: bool = False,
    order: int | None = None,
    path: PathLike | None = None,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Evaluate ``quantity(make(**parameters))`` at every point of a grid.

    Args:
        make: An ensemble class, or any function of the parameters.
        grid: The values of each parameter.
        quantities: Functions written with JAX, or names such as "diffusion_constant"; one, a
            list, or a mapping from the names of the results.
        gradient: Also give each derivative, as ``d_<quantity>_d_<parameter>``.
        order: Passed to the quantities that take one.
        path: A netCDF file that is saved after each chunk, and resumed if it exists.
        chunk: Points per batch. By default as many as suit the device and fit its memory.
        devices: By default all those of this host, or the one that ``jax.default_device`` set.
        progress: Show a progress bar; None means only on a terminal or in a notebook.

    >>> table = js.sweep(js.Poisson, {"alpha": [0.0, 0.6]}, js.butterfly_velocity, gradient=True)
    >>> table["d_butterfly_velocity_d_alpha"].sel(alpha=0.6).round(4).item()
    -0.9636
    """
    import xarray

    axes, functions = _read_grid(make, grid), read_quantities(quantities, order)
    slopes = {f"d_{name}_d_{axis}" for name in functions for axis in axes if gradient}
    if clash := set(functions) & {*axes, "finished", *slopes}:
        raise ValueError(f"a quantity cannot be named {clash.pop()!r}; that name is taken")
    chunk = None if chunk is None else integer("chunk", chunk, 1)
    settings = {"make": make, "grid": axes, "quantities": functions, "gradient": bool(gradient)}
    attrs = netcdf.attributes("sweep", settings | {"dtype": default_float().name})
    if path is not None and netcdf.check_output(path).suffix.lower() == ".csv":
        raise ValueError("a sweep resumes from netCDF: end path in .nc, and use js.save for a CSV")
    saved = None if path is None else _resume(Path(path), attrs)

    shape = tuple(map(len, axes.values()))
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))
    evaluate = point_function(make, list(axes), functions, gradient)
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if not devices and hasattr(chosen, "platform"):
        devices = [chosen]
    platform = (host_for(functions.values()) or default_device()).platform
    devices = devices or jax.local_devices(backend=platform)
    program, size, place = _compile(
        evaluate, (len(points), len(axes)), devices[: len(points)], chunk
    )

    def run(indices: np.ndarray) -> dict[str, np.ndarray]:
        padded = points[np.resize(indices, size)].astype(default_float())
        with plain_errors():
            return {
                k: np.asarray(v)[: len(indices)]
                for k, v in program(jax.device_put(padded, place)).items()
            }

    finished = (
        np.zeros(len(points), bool) if saved is None else saved["finished"].values.ravel() > 0
    )
    results = {
        name: np.full(
            (len(points), *info.shape[1:]), np.nan if info.dtype.kind in "fc" else 0, info.dtype
        )
        for name, info in program.out_info.items()
    }
    if saved is not None:
        # A function's name does not prove what it computes, so some saved points are redone.
        done = np.flatnonzero(finished)
        again = done[:: math.ceil(len(done) / size)]
        for name, fresh in run(again).items():
            same = name in saved and saved[name].size == results[name].size
            if same:
                results[name] = saved[name].values.reshape(results[name].shape).copy()
            tolerance = 1e5 * float(np.finfo(default_float()).eps)
            if not same or not np.allclose(
                results[name][again], fresh, tolerance, tolerance, equal_nan=True
            ):
                raise ValueError(
                    f"{path} holds a different sweep: its {name} differs; choose another file"
                )

    def dataset() -> "xarray.Dataset":
        variables = {"finished": (tuple(axes), finished.reshape(shape))}
        for name, values in results.items():
            owner = (
                name
                if name in functions
                else max((f for f in functions if name.startswith(f"d_{f}_d_")), key=len)
            )
            extra = tuple(f"{owner}_axis{k}" for k in range(1, values.ndim))
            variables[name] = ((*axes, *extra), values.reshape(*shape, *values.shape[1:]))
        return xarray.Dataset(variables, axes, attrs)

    waiting = np.flatnonzero(~finished)
    with progress_bar(len(points), "point", progress, int(finished.sum())) as bar:
        for start in range(0, len(waiting), size):
            indices = waiting[start : start + size]
            for name, values in run(indices).items():
                results[name][indices] = values
            finished[indices] = True
            if path is not None:
                netcdf.save(dataset(), path)
            bar.update(len(indices))
    warn_of_slow_points(make, dict(zip(axes, points.T, strict=True)), functions.values())
    return dataset()
