"""Quantities that sweeps and optimisations know by name."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
from jax import Array

from ..checks import forget_failed_checks
from ..devices import Device, spare_host
from ..front.relaxation import relaxation_time
from ..front.transport import butterfly_velocity, diffusion_constant
from ..front.wall import domain_wall

Quantity = Callable[[Any], Array]


def mean_depth(gates: Any, order: int | None = None) -> Array:
    """The mean depth of the domain wall."""
    return domain_wall(gates, order).mean_depth


def mean_delta(gates: Any, order: int | None = None) -> Array:
    """The long-time OTOC correction, averaged over both parities."""
    return domain_wall(gates, order).mean_delta


QUANTITIES: dict[str, Callable[..., Array]] = {
    function.__name__: function
    for function in (
        butterfly_velocity,
        diffusion_constant,
        relaxation_time,
        mean_depth,
        mean_delta,
    )
}


def read_quantity(quantity: Any, order: int | None) -> Quantity:
    """A function of the ensemble. ``order`` goes to one that has such an argument."""
    function = QUANTITIES.get(quantity) if isinstance(quantity, str) else quantity
    if not callable(function):
        raise ValueError(
            f"a quantity is a function or one of {', '.join(QUANTITIES)}; got {quantity!r}"
        )
    if order is not None and "order" in inspect.signature(function).parameters:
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
    known = all(getattr(x, "func", x) in QUANTITIES.values() for x in quantities)
    return spare_host() if known else None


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


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Turn a check that failed inside a compiled program into the ValueError it stands for."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _, found, message = str(error).rpartition("EquinoxRuntimeError: ")
        if not found:
            raise
        forget_failed_checks()
        raise ValueError(message.splitlines()[0]) from None
