"""The butterfly velocity and the diffusion constant."""

from typing import Any, NamedTuple

import jax
from jax import Array

from ..arrays import Values
from ..checks import choice, enforce, known, quietly, warn
from ..devices import prefers_host
from ..ensembles.base import Ensemble
from ..kernels import native
from .convergence import orders_below, series_error
from .eager_slope import eager_velocity
from .hierarchy import DEFAULT_ORDER as DEFAULT_ORDER
from .hierarchy import check_order
from .process import front_ensemble
from .stationary import COPIES, Front, solve_front


def order_for(gates: Ensemble, order: int | None) -> int:
    """``order``, checked, or else the default for the levels of these gates."""
    return check_order(order, COPIES, gates.form.diagonal.count)


def checked_front(
    gates: Any, order: int | None, side: str, q: int | None, diffusion: bool, profile: bool = False
) -> Front:
    """The stationary front for a user's arguments; it raises where the result would be wrong."""
    side = choice("side", side, ("right", "left"))
    return _checked(front_ensemble(gates, q), order, side, diffusion, profile)


def _checked(
    gates: Ensemble, order: int | None, side: str, diffusion: bool, profile: bool = False
) -> Front:
    front = solve_front(
        gates, order_for(gates, order), side, diffusion, bool(native.instruction_sets())
    )
    front = enforce(front, front.problems(profile))
    if known(front.swap):
        warn(
            "SWAP gates carry an operator along unchanged: v_B = 1 and D = 0, but the front has "
            "no unique steady state"
        )
    front.warn_if_inaccurate(gates.form)
    return front


@prefers_host
def butterfly_velocity(
    gates: Any, order: int | None = None, *, side: str = "right", q: int | None = None
) -> Array:
    """v_B: the mean outward speed of an operator's end, in sites per layer.

    Args:
        gates: An ensemble that scrambles, or a 4x4 binary transition with its ``q``.
        order: How many sites behind the end are followed exactly; even. By default 12
            for binary levels, 8 for three and 6 for four.
        side: "right" or "left". They differ only for an asymmetric transition.

    >>> round(float(js.butterfly_velocity(js.Poisson(0.6))), 10)
    0.4169853373
    >>> round(float(jax.grad(lambda a: js.butterfly_velocity(js.Poisson(a)))(0.6)), 4)
    -0.9636
    """
    gates, side = front_ensemble(gates, q), choice("side", side, ("right", "left"))
    if (velocity := eager_velocity(gates, order_for(gates, order), side)) is not None:
        return velocity
    return jax.device_put(_checked(gates, order, side, False).velocity)


@prefers_host
def diffusion_constant(
    gates: Any, order: int | None = None, *, side: str = "right", q: int | None = None
) -> Array:
    """D in ``Var(end) = D t``. The arguments are those of `butterfly_velocity`.

    >>> round(float(js.diffusion_constant(js.Haar())), 10)
    0.64
    """
    diffusion = checked_front(gates, order, side, q, diffusion=True).diffusion
    assert diffusion is not None
    return jax.device_put(diffusion)


class Transport(NamedTuple):
    """v_B and D, each with an estimate of its truncation error."""

    velocity: Array
    diffusion: Array
    velocity_error: Array
    diffusion_error: Array


@prefers_host
def front_transport(
    gates: Any, order: int | None = None, *, side: str = "right", q: int | None = None
) -> Transport:
    """v_B and D with error estimates, which sum the rest of the series in the order.

    It warns if that series converges so slowly that the estimates may fail.

    >>> bool(js.front_transport(js.Poisson(0.6)).velocity_error < 1e-10)
    True
    """
    *lower, order = orders_below(order_for(front_ensemble(gates, q), order))
    with quietly():
        fronts = [checked_front(gates, n, side, q, diffusion=True) for n in lower]
    fronts.append(checked_front(gates, order, side, q, diffusion=True))
    series: tuple[list[Values], ...] = [x.velocity for x in fronts], [x.diffusion for x in fronts]
    return jax.device_put(Transport(*(x[-1] for x in series), *map(series_error, series)))
