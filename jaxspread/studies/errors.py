"""Errors of results that are one call away: by the order of the hierarchy, and by the bond."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..arrays import namespace
from ..checks import integer, known, quietly, warn
from ..ensembles.empirical import Estimate
from ..front.convergence import orders_below, series_error
from ..front.process import front_ensemble
from ..front.transport import order_for
from ..methods.mps.errors import coarse_bond
from ..methods.mps.method import DEFAULT_BOND

_LARGE = 0.01


def with_order_error(
    quantity: Callable[..., Array],
    gates: Any,
    *arguments: Any,
    order: int | None = None,
    **options: Any,
) -> Estimate:
    """``quantity(gates, *arguments, order=order)``, and how far it may be from its limit.

    It serves every function that takes an ``order``. The error sums the rest of the series, as it
    continues the last three orders.

    >>> value, error = js.with_order_error(js.front_rate, js.Poisson(0.6), 0.2)
    >>> round(float(value), 8), bool(error < 1e-8)
    (0.03998791, True)
    """
    *lower, order = orders_below(order_for(front_ensemble(gates, options.get("q")), order))
    with quietly():
        values = [quantity(gates, *arguments, order=n, **options) for n in lower]
    values.append(quantity(gates, *arguments, order=order, **options))
    return Estimate(values[-1], jax.device_put(series_error(values)))


def gradient_with_error(
    function: Callable[[Any, int], Array], parameters: Any, bond: int = DEFAULT_BOND
) -> Estimate:
    """The gradient of ``function(parameters, bond)``, and an estimate of its truncation error.

    ``function`` passes the bond to `evolve`, and returns one number. The gradient is taken at three
    bonds, since two can agree by chance. Both results have the structure of ``parameters``.

    >>> def otoc(alpha, bond):
    ...     chain = js.brickwork(js.Poisson(alpha), 24, "open")
    ...     return js.evolve(chain, "X12", 8, method="mps", bond=bond)["otoc"][-1, 15]
    >>> slope, error = js.gradient_with_error(otoc, 0.6, bond=12)
    >>> bool(error < 1e-3 * abs(slope))
    True
    """
    bonds = [integer("bond", bond, 4), coarse_bond(bond), coarse_bond(coarse_bond(bond))]
    found = [jax.grad(function)(parameters, bond)]
    with quietly():
        found += [jax.grad(function)(parameters, smaller) for smaller in bonds[1:]]

    def error(fine: Array, middle: Array, coarse: Array) -> Array:
        change = namespace(fine).maximum(abs(fine - middle), abs(middle - coarse) / 4).max()
        return change + 64 * np.finfo(fine.dtype).eps * abs(fine).max() + 0 * abs(fine)

    errors = jax.tree.map(error, *found)
    slopes, sizes = (sum(abs(x).max() for x in jax.tree.leaves(t)) for t in (found[0], errors))
    if known(sizes > _LARGE * slopes):
        warn(
            f"at bond {bond} the error of the gradient may reach {float(sizes):.1g}; raise the bond"
        )
    return Estimate(found[0], errors)
