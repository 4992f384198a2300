"""Rare fronts on the infinite chain, and the rates of entanglement that follow from them.

Each is a Legendre transform of `Tilted`'s growth rate, which is found on the host. At its optimum
the tilt needs no derivative, so the same call gives the exact gradient.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..arrays import Values, namespace
from ..checks import choice, enforce, is_traced, not_finite, on_host, parameter
from ..devices import prefers_host
from ..paulis.levels import Levels
from ..precision import default_float
from ..threads import one_blas_thread
from .convergence import is_slow, warn_if_slow
from .process import (
    cannot_grow,
    form_transition,
    front_ensemble,
    is_dual_unitary,
    mirrored,
    occupation_rates,
    rates_of,
    scrambles,
    total_rate,
)
from .stationary import NOT_SCRAMBLING
from .tilted import Tilted
from .transport import order_for

_STEEPEST = 20.0  # At this tilt, an end all but never steps the other way.


class _Question(NamedTuple):
    """The largest ``k v - Lambda(k)`` is sought over the tilts k from ``low`` to ``high``."""

    levels: Levels
    order: int
    low: float
    high: float


class _Answer(NamedTuple):
    """The rate at each velocity, its derivatives, and what is wrong with the gates."""

    rate: Values
    by_velocity: Values
    by_transition: Values
    frozen: Values
    confined: Values
    slow: Values


@one_blas_thread()
def _on_host(question: _Question, transition: Values, velocities: Values) -> _Answer:
    (levels, order, low, high), dtype = question, transition.dtype
    rates, velocities = rates_of(np.asarray(transition), "right"), np.asarray(velocities, float)
    coarse, shape = occupation_rates(rates, levels), velocities.shape
    trivial, frozen = total_rate(coarse) < 1e-13, cannot_grow(coarse)
    confined = not (trivial or levels.count == 2 or scrambles(rates, levels))
    slopes, slow = np.zeros((velocities.size, *rates.shape)), False
    if trivial or frozen or confined or not np.isfinite(rates).all():  # The end stays in its gate.
        tilts = np.where(velocities > 0, high, low)
        growth = np.zeros(shape)
    elif is_dual_unitary(coarse):  # Lambda is the larger of k and -k - 2 ln q.
        growth = tilts = np.full(shape, -math.log(levels.q))
    else:
        layer = Tilted(
            np.eye(len(rates)) + rates_of(transition.astype(float), "right"), levels, order
        )
        steady = layer.mode(0.0)
        slow = is_slow(steady.density, levels, steady.velocity)
        tilts, growth = np.zeros(shape), np.zeros(shape)
        for k, velocity in enumerate(np.nan_to_num(velocities).flat):
            mode = layer.mode(low) if low == high else layer.at_velocity(velocity, low, high)
            tilts.flat[k], growth.flat[k], slopes[k] = mode.tilt, mode.growth, -layer.slopes(mode)
    rate = np.maximum(tilts * velocities - growth, 0)
    if high == _STEEPEST:
        rate = np.where(abs(velocities) > (0 if trivial else 1), np.inf, rate)
    numbers = rate, tilts, slopes.reshape(*shape, *rates.shape)
    flags = frozen and not trivial, confined, slow
    return _Answer._make([*(np.asarray(x, dtype) for x in numbers), *map(np.bool_, flags)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(question: _Question, transition: Values, velocities: Values) -> _Answer:
    if not is_traced((transition, velocities)):
        return _on_host(question, np.asarray(transition), np.asarray(velocities))
    shapes = velocities.shape, velocities.shape, velocities.shape + transition.shape
    dtype = transition.dtype
    like = [jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8) for shape in shapes]
    like += [jax.ShapeDtypeStruct((), bool)] * 3

    # A callback's thread does not share this one's precision, so the numbers travel as bytes.
    def solve(*raw: Values) -> _Answer:
        found = _on_host(question, *(np.array(x).view(dtype)[..., 0] for x in raw))
        return _Answer._make([*(x[..., None].view(np.uint8) for x in found[:3]), *found[3:]])

    raw = (jax.lax.bitcast_convert_type(x, np.uint8) for x in (transition, velocities))
    found = jax.pure_callback(solve, _Answer._make(like), *raw, vmap_method="sequential")
    return _Answer._make([*(jax.lax.bitcast_convert_type(x, dtype) for x in found[:3]), *found[3:]])


@_answer.defjvp
def _(question: _Question, values: Any, tangents: Any) -> tuple[_Answer, _Answer]:
    found, (transition, velocities) = _answer(question, *_first_order(values)), tangents
    axes = ((found.rate.ndim, found.rate.ndim + 1), (0, 1)), ((), ())
    change = jax.lax.dot_general(found.by_transition, transition, axes, precision="highest")
    unused = [np.zeros(x.shape, x.dtype) for x in found[1:3]] + [
        np.zeros((), jax.dtypes.float0)
    ] * 3
    return found, _Answer._make([change + found.by_velocity * velocities, *unused])


@jax.custom_jvp
def _first_order(values: Any) -> Any:
    return values


@_first_order.defjvp
def _(values: Any, tangents: Any) -> Any:
    raise ValueError(
        "front_rate, membrane_tension and entanglement_velocity have first derivatives only; take "
        "finite differences of the gradient"
    )


def _rate(
    gates: Any,
    velocity: Any,
    order: int | None,
    side: str,
    q: int | None,
    tilts: tuple[float, float] | None,
) -> tuple[Values, Values, float]:
    """The rate, the velocities as an array, and ln q, which is the unit of ``tilts``."""
    gates, velocities = front_ensemble(gates, q), on_host(parameter("velocity", velocity, None))
    velocities = enforce(velocities, [(not_finite(velocities), "the velocity must be finite")])
    transition, unit = on_host(form_transition(gates)), math.log(gates.q)
    if choice("side", side, ("right", "left")) == "left":
        transition = mirrored(transition)
    low, high = (-_STEEPEST, _STEEPEST) if tilts is None else (tilt * unit for tilt in tilts)
    question = _Question(gates.form, order_for(gates, order), low, high)
    found = _answer(question, transition.astype(default_float()), velocities)
    frozen = (
        "these gates move operators but never grow them, so their front has no rates; use evolve"
    )
    rate = enforce(found.rate, [(found.frozen, frozen), (found.confined, NOT_SCRAMBLING)])
    warn_if_slow(found.slow, question.order)
    return rate, velocities, unit


@prefers_host
def front_rate(
    gates: Any,
    velocity: Any,
    order: int | None = None,
    *,
    side: str = "right",
    q: int | None = None,
) -> Array:
    """I(v): an operator's end is at ``velocity * t`` with a probability near ``exp(-I t)``.

    It is 0 at v_B, and infinite beyond the light cone, where ``|velocity| > 1``. Above v_B, the
    OTOC along the ray ``x = velocity * t`` falls at this rate. ``velocity`` may be an array. The
    other arguments are those of `butterfly_velocity`, and `with_order_error` gives the error.

    >>> print(js.front_rate(js.Haar(), [0.0, 0.6]).round(6))  # ln(5/4), and 0 at v_B.
    [0.223144 0.      ]
    """
    return jax.device_put(_rate(gates, velocity, order, side, q, None)[0])


@prefers_host
def membrane_tension(
    gates: Any,
    velocity: Any,
    order: int | None = None,
    *,
    side: str = "right",
    q: int | None = None,
) -> Array:
    """E(v) = v + I(v) / ln q: the annealed Renyi-2 entropy, in sites, that a cut of slope v costs
    in each layer. Beyond v_B it is ``|v|``. The arguments are those of `front_rate`.

    >>> print(js.membrane_tension(js.Haar(), [-0.6, 0.0, 0.6, 0.9]).round(3))
    [0.6   0.322 0.6   0.9  ]
    """
    rate, velocities, unit = _rate(gates, velocity, order, side, q, (-2, 0))
    tension = velocities + rate / unit
    return jax.device_put(namespace(tension).where(abs(velocities) > 1, abs(velocities), tension))


@prefers_host
def entanglement_velocity(gates: Any, order: int | None = None, *, q: int | None = None) -> Array:
    """v_E: from a product state, the mean purity of half a chain falls as ``q^(-v_E t)``.

    It is the least `membrane_tension`, which for gates with mirror symmetry is that at v = 0.

    >>> round(float(js.entanglement_velocity(js.Poisson(0.6))), 8)
    0.2104581
    """
    rate, _, unit = _rate(gates, 0.0, order, "right", q, (-1, -1))
    return jax.device_put(rate / unit)
