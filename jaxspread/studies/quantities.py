"""Quantities that sweeps and optimisations know by name."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from ..circuits.lattices import brickwork
from ..devices import Device, spare_host
from ..front.convergence import warn_if_slow
from ..front.process import IX, XI, XX, form_transition, front_ensemble, occupation_rates, rates_of
from ..front.rare import entanglement_velocity, front_rate, membrane_tension
from ..front.relaxation import relaxation_time
from ..front.stationary import runs_on_host, solve_front
from ..front.transport import butterfly_velocity, diffusion_constant, order_for
from ..front.wall import domain_wall
from .design import design_error
from .gap import decay_time, spectral_gap

Quantity = Callable[[Any], Array]


def mean_depth(gates: Any, order: int | None = None) -> Array:
    """The mean depth of the domain wall."""
    return domain_wall(gates, order).mean_depth


def mean_delta(gates: Any, order: int | None = None) -> Array:
    """The long-time OTOC correction, averaged over both parities."""
    return domain_wall(gates, order).mean_delta


def brickwork_gap(gates: Any, sites: int, boundary: str = "periodic") -> Array:
    """The `spectral_gap` of a brickwork of these gates."""
    return spectral_gap(brickwork(gates, sites, boundary))


def brickwork_design_error(gates: Any, sites: int, steps: int, boundary: str = "periodic") -> Array:
    """The last `design_error` of a brickwork of these gates."""
    return design_error(brickwork(gates, sites, boundary), steps)[-1]


_ON_CIRCUITS = spectral_gap, design_error, brickwork_gap, brickwork_design_error

QUANTITIES: dict[str, Callable[..., Array]] = {
    function.__name__: function
    for function in (
        butterfly_velocity,
        diffusion_constant,
        relaxation_time,
        mean_depth,
        mean_delta,
        front_rate,
        membrane_tension,
        entanglement_velocity,
        decay_time,
        *_ON_CIRCUITS,
    )
}


def takes_order(function: Callable[..., Any]) -> bool:
    """Whether a quantity comes from the hierarchy."""
    return "order" in inspect.signature(function).parameters


def read_quantity(quantity: Any, order: int | None) -> Quantity:
    """A function of the ensemble. ``order`` goes to one that has such an argument."""
    function = QUANTITIES.get(quantity) if isinstance(quantity, str) else quantity
    if not callable(function):
        raise ValueError(
            f"a quantity is a function or one of {', '.join(QUANTITIES)}; got {quantity!r}"
        )
    needed = (
        [
            p.name
            for p in list(inspect.signature(function).parameters.values())[1:]
            if p.default is p.empty
        ]
        if function in QUANTITIES.values()
        else []
    )
    if needed:
        raise ValueError(
            f"{function.__name__} needs its {needed[0]}; give "
            f"functools.partial(js.{function.__name__}, {needed[0]}=...)"
        )
    if order is not None and takes_order(function):
        function = functools.partial(function, order=order)
    return function  # pyright: ignore[reportReturnType]


def read_quantities(quantities: Any, order: int | None) -> dict[str, Quantity]:
    """One quantity, a list or a mapping of them, by name."""
    if not isinstance(quantities, Mapping):
        listed = quantities if isinstance(quantities, list | tuple) else [quantities]
        names = [getattr(getattr(x, "func", x), "__name__", str(x)) for x in listed]
        quantities = dict(
            zip((n if n.isidentifier() else "value" for n in names), listed, strict=True)
        )
        if len(quantities) < len(listed):
            raise ValueError(
                "two quantities have the same name; give a mapping from names to functions"
            )
    if not quantities:
        raise ValueError("give at least one quantity")
    return {name: read_quantity(quantity, order) for name, quantity in quantities.items()}


def host_for(quantities: Iterable[Quantity]) -> Device | None:
    """The `spare_host`, if all these are built-in quantities, which take many tiny steps."""
    small = set(QUANTITIES.values()) - set(_ON_CIRCUITS)
    known = all(any(getattr(x, "func", x) is y for y in small) for x in quantities)
    return spare_host() if known else None


def warn_of_slow_points(
    make: Callable[..., Any], points: Mapping[str, np.ndarray], quantities: Iterable[Quantity]
) -> None:
    """The warning of `butterfly_velocity`, which compiled programs cannot give, for many points.

    Only gates that move an operator more often than they grow it can converge slowly.
    """
    ordered = [
        x for x in quantities if takes_order(x) and getattr(x, "func", x) in QUANTITIES.values()
    ]
    if not ordered:
        return

    @jax.jit
    @jax.vmap
    def suspect(point: Mapping[str, Array]) -> Array:
        gates = front_ensemble(make(**point), getattr(ordered[0], "keywords", {}).get("q"))
        rates = occupation_rates(rates_of(form_transition(gates), "right"), gates.form)
        return rates[IX, XI] + rates[XI, IX] > rates[IX, XX] + rates[XI, XX]

    slow, order, options = [], 0, getattr(ordered[0], "keywords", {})
    for k in np.flatnonzero(suspect(points)):
        point = {name: values[k] for name, values in points.items()}
        gates = front_ensemble(make(**point), options.get("q"))
        order = order_for(gates, options.get("order"))
        front = solve_front(gates, order, options.get("side", "right"), False, runs_on_host())
        slow += [point] * front.converges_slowly(gates.form)
    if slow:
        first = ", ".join(f"{name} = {np.round(value, 6)}" for name, value in slow[0].items())
        warn_if_slow(True, order, f" at {len(slow)} point(s), such as {first}")


def make_checked(make: Callable[..., Any], parameters: Mapping[str, Any]) -> Any:
    """``make(**parameters)``, with a clear error if the names do not suit it."""
    try:
        signature = inspect.signature(make.__init__ if isinstance(make, type) else make)
        signature.bind(*[None] * isinstance(make, type), **parameters)
    except TypeError as error:
        raise ValueError(
            f"expected an ensemble class or a function that takes {', '.join(parameters)} ({error})"
        ) from None
    return make(**parameters)
