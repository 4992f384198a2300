"""The domain wall: what lies between the end of a string and the scrambled bulk."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..arrays import constant_in, namespace, trailing
from ..checks import AccuracyWarning, is_traced, known, on_host, quietly
from ..devices import prefers_host
from ..digits import with_error
from ..paulis.levels import Levels
from .hierarchy import as_levels, bulk, excess_by_row
from .process import front_ensemble
from .transport import checked_front, order_for


class DomainWall(eqx.Module):
    """The stationary profile behind the end.

    Attributes:
        excess: ``excess[k - 1]`` is the probability that the site k places behind the end is not
            the identity, minus the bulk's ``1 - 1/q^2``, for k = 1 to the order.
        mean_depth: ``sum k |excess_k| / sum |excess_k|``, or 0 if there is no excess.
        norm: The 2-norm of the density minus that of two orders less with two scrambled sites
            added. It shrinks with the order whether or not anything converges, so it is no width.
        delta: The long-time OTOC correction for even and for odd ``s - t``. One is infinite if
            no end has that parity but sites behind an end do, as for iSWAP. Where weights
            are not binary, it is the mean over all probes.
        mean_delta: Their mean over the density of ends, ``q^2 sum excess_k``.
        error: A wall that holds an estimate of the error of each of these: twice its change from
            two orders less. None at order 0.
    """

    excess: Float[Array, " order"]
    mean_depth: Array
    norm: Array
    delta: Float[Array, " 2"]
    mean_delta: Array
    error: "DomainWall | None" = None

    @property
    def order(self) -> int:
        """The number of sites in the profile."""
        return self.excess.shape[-1]

    def resolves(self, tol: float = 1e-3) -> Array:
        """Whether the profile is below ``tol`` on its last two sites, one of each parity."""
        if not tol > 0:
            raise ValueError(f"tol must be positive, got {tol}")
        return jax.device_put(
            (abs(on_host(self.excess)[..., -2:]) <= tol).all(-1) & (self.order > 0)
        )

    def width(self, tol: float = 1e-3) -> Any:
        """n_DW: the largest k with ``|excess_k| > tol``, or 0. Warns if the order is too low."""
        if known(on_host(self.resolves(tol)).all()) is False:
            warnings.warn(
                f"order {self.order} is too low to resolve n_DW at tol = {tol:g}, so the width is "
                "only a lower bound; raise the order",
                AccuracyWarning,
                stacklevel=2,
            )
        above = abs(on_host(self.excess)) > tol
        width = (above * trailing(np.arange(1, self.order + 1), above)).max(-1, initial=0)
        return jax.device_put(width) if is_traced(width) or width.ndim else int(width)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.excess) != 1:
            return f"DomainWall(excess of shape {np.shape(self.excess)})"
        error = self.error or jax.tree.map(lambda x: np.full(x.shape, np.inf), self)
        head, depth, delta = (
            list(map(with_error, np.ravel(x).tolist()[:4], np.ravel(dx).tolist()))
            for x, dx in zip(_printed(self), _printed(error), strict=True)
        )
        return (
            f"DomainWall at order {self.order}: excess {', '.join(head)}, ...\n"
            f"  mean depth {depth[0]}, delta {delta[0]} (even), {delta[1]} (odd)"
        )


def _printed(wall: DomainWall) -> tuple[Array, Array, Array]:
    return wall.excess, wall.mean_depth, wall.delta


def _profile(density: Any, lower: Any, levels: Levels) -> DomainWall:
    xp, q = namespace(density), levels.q
    noise = 1000 * np.finfo(density.dtype).eps
    by_row = excess_by_row(density, levels)
    excess, depths = by_row.sum(0), np.arange(1, by_row.shape[1] + 1)
    total = abs(excess).sum()
    depth = xp.where(total > noise, (depths * abs(excess)).sum() / xp.maximum(total, noise), 0)

    norm = xp.zeros_like(total)
    if len(depths) and lower is not None:
        far = density.reshape(-1, levels.count**2)
        square = ((far - lower.reshape(-1, 1) * bulk(levels, 2, far.dtype)[None, :]) ** 2).sum()
        norm = xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)

    # An end with s - t even has just fallen back. The ends k places ahead of s alternate in kind.
    odd = (depths % 2 == 1)[None, :]
    behind_ends = q**2 * xp.where(odd, by_row, by_row[::-1]).sum(1)
    ends = density.sum(1)[::-1]
    undefined = xp.where(abs(behind_ends) > noise, xp.copysign(np.inf, behind_ends), 0)
    absent = ends < noise
    delta = xp.where(absent, constant_in(undefined), behind_ends / xp.where(absent, 1, ends))
    return DomainWall(excess, depth, norm, delta, q**2 * excess.sum())


def _with_error(density: Any, lower: Any, levels: Levels) -> DomainWall:
    xp, wall = namespace(density), _profile(density, lower, levels)
    if not wall.order:
        return wall
    coarse = _profile(lower, None, levels)
    coarse = dataclasses.replace(coarse, excess=xp.pad(coarse.excess, (0, 2)), norm=wall.norm)
    floor = 16 * np.finfo(density.dtype).eps

    def error(high: Array, low: Array) -> Array:
        return constant_in(xp.where(high == low, 0, 2 * abs(high - low)) + floor)

    return dataclasses.replace(wall, error=jax.tree.map(error, wall, coarse))


def profile_of(density: Any, lower: Any, q: Levels | int) -> DomainWall:
    """The wall of a stationary density. ``lower`` is that of two orders less."""
    if not isinstance(density, np.ndarray):
        return eqx.filter_jit(_with_error)(density, lower, as_levels(q))
    with np.errstate(invalid="ignore"):
        wall = _with_error(density, lower, as_levels(q))
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x, density.dtype), wall))


@prefers_host
def domain_wall(
    gates: Any, order: int | None = None, *, side: str = "right", q: int | None = None
) -> DomainWall:
    """The stationary profile behind the end. The arguments are those of `butterfly_velocity`.

    >>> wall = js.domain_wall(js.Poisson(0.6), order=14)
    >>> wall.width(tol=1e-3), round(float(wall.mean_depth), 4)
    (3, 1.8125)
    """
    gates = front_ensemble(gates, q)
    order = order_for(gates, order)
    front = checked_front(gates, order, side, None, diffusion=False, profile=True)
    with quietly():
        lower = checked_front(gates, max(order - 2, 0), side, None, diffusion=False)
    return profile_of(front.density, lower.density, gates.form)
