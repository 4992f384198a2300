"""The sums over a chain from which every query is made.

Each gives a `Scaled`, and also its derivative by the weights as a `Functional` for the adjoint.
Tables run over (position, stored level). Every running product is kept near one by an exponent.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import enforce
from ...kernels import native
from ...kernels.twins import native_on_cpu
from ...observables.scale import Scaled, magnitude, normalised, power_of_two
from .chain import Chain, dot, einsum, rows

_MOMENTS = 8  # On a long chain, the highest moment of the size that has a derivative.


class Functional(NamedTuple):
    """A linear function of the stored numbers: ``left``, the product of ``cores``, ``right``.

    ``cores`` is (position, level, bond, bond) in ascending order, over the whole chain.
    """

    cores: Array
    left: Array
    right: Array
    exponent: Array


def _unit(size: int, index: int, dtype: Any) -> Array:
    return jnp.asarray(np.arange(size) == index % size, dtype)


def _rescaled(array: Array, exponent: Array) -> tuple[Array, Array]:
    """The carry of a loop: a running product near one, and its exponent."""
    array, shift = normalised(array)
    return array, exponent + shift


def _blocks(rows: list[list[Array]]) -> Array:
    return jnp.concatenate([jnp.concatenate(row, -1) for row in rows], -2)


def _around(cores: Array, window: Array, behind: Array, ahead: Array) -> list[Array]:
    """The sums of `Around` within the window, their exponents, and the sum over the whole window
    with its exponent, first with ``ahead`` and then with ``behind``."""
    (sites, depth, bond, _), real = cores.shape, cores.dtype
    chain, count = (
        Chain(cores, None, window[0], window[1], window[2] > 0),
        window[1] - window[0] + 1,
    )
    start = _unit(bond, 0, ahead.dtype), jnp.zeros((), real)

    def inwards(step: Array, state: Any) -> Any:
        (vector, exponent), vectors, exponents = state
        here = chain.along(count - 1 - step)
        opened = dot(rows(chain.cores[here]).astype(vector.dtype), vector).reshape(depth, bond)
        closed = _rescaled((opened * ahead[here][:, None]).sum(0), exponent)
        return closed, vectors.at[here].set(opened), exponents.at[here].set(exponent)

    blank = jnp.zeros((sites, depth, bond), ahead.dtype), jnp.zeros(sites, real)
    all_ahead, opened, exponents = jax.lax.fori_loop(0, count, inwards, (start, *blank))

    def outwards(step: Array, state: Any) -> Any:
        (vector, exponent), values, exponents = state
        here = chain.along(step)
        value = (opened[here] * vector[None, :]).sum(1)
        weighted = (behind[here][:, None] * vector[None, :]).ravel()
        vector = _rescaled(dot(weighted, rows(chain.cores[here]).astype(vector.dtype)), exponent)
        return vector, values.at[here].set(value), exponents.at[here].add(exponent)

    all_behind, values, exponents = jax.lax.fori_loop(
        0, count, outwards, (start, blank[0][:, :, 0], exponents)
    )
    ends = [jnp.stack([x[0], exponent.astype(x.dtype)]) for x, exponent in (all_ahead, all_behind)]
    return [values, exponents, jnp.stack(ends)]


class Around(eqx.Module):
    """For each position and level: the sum with ``before`` at the positions below it and ``after``
    at those above. This gives marginals, ends, products and their derivatives by the factors.
    If ``apart``, each position has an exponent of its own."""

    before: Any
    after: Any
    apart: bool = eqx.field(static=True, default=False)

    def result_type(self) -> tuple[tuple[int, ...], Any]:
        """The shape and the type of the value."""
        return self.before.shape, self.before.dtype

    def __call__(self, chain: Chain) -> Scaled:
        (sites, depth), real = chain.cores.shape[:2], chain.cores.dtype
        before, after = jnp.asarray(self.before), jnp.asarray(self.after)
        behind, ahead = (
            jnp.where(chain.reverse, after, before),
            jnp.where(chain.reverse, before, after),
        )
        arrays = chain.cores, chain.window, behind, ahead
        if native.instruction_sets() and before.dtype == real:
            values, exponents, ends = native_on_cpu(native.around, _around, *arrays)
        else:
            values, exponents, ends = _around(*arrays)
        # Outside the window each site holds the identity, and the whole window lies to one side.
        place = jnp.arange(sites)
        inside, first = (
            (place >= chain.low) & (place <= chain.high),
            (place < chain.low) != chain.reverse,
        )
        whole = jnp.where(first, ends[0, 0], ends[1, 0])[:, None] * _unit(depth, 0, real)[None]
        values = jnp.where(inside[:, None], values, whole)
        exponents = jnp.where(inside, exponents, jnp.where(first, ends[0, 1], ends[1, 1]).real)
        below, above = (jnp.where(inside, 1, table[:, 0]) for table in (before, after))
        below, above = (
            jnp.cumprod(jnp.append(1, below[:-1])),
            jnp.cumprod(jnp.append(above[1:], 1)[::-1]),
        )
        values = values * (below * above[::-1])[:, None]
        if self.apart:
            return Scaled(values, chain.exponent + exponents)
        largest = abs(values).max(1)
        common = jnp.where(largest > 0, exponents + magnitude(largest), -jnp.inf).max()
        common = jnp.where(common > -jnp.inf, common, 0)
        return Scaled(
            values * power_of_two(exponents - common, real)[:, None], chain.exponent + common
        )

    def source(self, chain: Chain, result: Scaled, cotangent: Array) -> Functional:
        """A walk that reads ``before``, then one cotangent, then ``after``."""
        if self.apart:
            sizes = abs(cotangent).max(1)
            top = jnp.where(
                sizes > 0, magnitude(sizes) - result.exponent, -result.exponent.max() - 2**20
            ).max()
            cotangent = jnp.where(
                sizes[:, None] > 0, Scaled(cotangent, -result.exponent - top).plain(), 0
            )
            result = result._replace(exponent=-top)
        cotangent, shift = normalised(cotangent)
        before, middle, after = (
            jnp.asarray(x)[:, :, None, None] for x in (self.before, cotangent, self.after)
        )
        cores = _blocks([[before, middle], [0 * middle, after]])
        if jnp.iscomplexobj(cores):
            cores = _blocks([[cores.real, cores.imag], [-cores.imag, cores.real]])
        left, right = (_unit(cores.shape[2], k, cores.dtype) for k in (0, 1))
        return Functional(cores, left, right * cotangent.any(), shift - result.exponent)


class Joint(eqx.Module):
    """The sum against ``factors`` at all positions but some, whose levels each get an axis."""

    factors: Any
    positions: tuple[int, ...] = eqx.field(static=True)

    def result_type(self) -> tuple[tuple[int, ...], Any]:
        """The shape and the type of the value."""
        return self.factors.shape[1:] * len(self.positions), self.factors.dtype

    def __call__(self, chain: Chain) -> Scaled:
        sites, depth, bond, _ = chain.cores.shape
        factors = jnp.asarray(self.factors)

        def across(here: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix = (chain.ascending(here) * factors[here][:, None, None]).sum(0)
            return _rescaled(einsum("xa,ab->xb", state[0], matrix), state[1])

        state, start = (_unit(bond, 0, factors.dtype)[None], chain.exponent), 0
        for stop in self.positions:
            vectors, exponent = jax.lax.fori_loop(start, stop, across, state)
            vectors = einsum("xa,sab->xsb", vectors, chain.ascending(stop)).reshape(-1, bond)
            state, start = (vectors, exponent), stop + 1
        vectors, exponent = jax.lax.fori_loop(start, sites, across, state)
        return Scaled(vectors[:, 0].reshape((depth,) * len(self.positions)), exponent)

    def source(self, chain: Chain, result: Scaled, cotangent: Array) -> Functional:
        """A walk that remembers the levels that it has met."""
        depth, size = self.factors.shape[1], cotangent.size
        cores = self.factors[:, :, None, None] * jnp.eye(size, dtype=cotangent.dtype)[None, None]
        level, old = np.indices((depth, size))
        remember = np.eye(size, dtype=cores.dtype)[(old * depth + level) % size]
        cores = cores.at[np.array(self.positions, int)].set(remember[None])
        return Functional(cores, _unit(size, 0, cores.dtype), cotangent.ravel(), -result.exponent)


class Strings(eqx.Module):
    """The sum over some strings of ``factors`` times the product of ``picks[position, string]``."""

    picks: Any
    factors: Any

    def result_type(self) -> tuple[tuple[int, ...], Any]:
        """The shape and the type of the value."""
        return (), self.factors.dtype

    def __call__(self, chain: Chain) -> Scaled:
        picks, bond = jnp.asarray(self.picks), chain.cores.shape[2]

        def across(here: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return _rescaled(
                einsum("ka,ks,sab->kb", state[0], picks[here], chain.ascending(here)), state[1]
            )

        start = self.factors[:, None] * _unit(bond, 0, picks.dtype)[None], chain.exponent
        vectors, exponent = jax.lax.fori_loop(0, len(picks), across, start)
        return Scaled(vectors[:, 0].sum(), exponent)

    def source(self, chain: Chain, result: Scaled, cotangent: Array) -> Functional:
        """A walk that keeps to one string."""
        same = jnp.eye(len(self.factors), dtype=cotangent.dtype)
        cores = jnp.asarray(self.picks).mT[:, :, :, None] * same[None, None]
        return Functional(cores, jnp.ones_like(same[0]), self.factors * cotangent, -result.exponent)


class Sizes(eqx.Module):
    """The sum against ``factors``, apart for each number of sites that are not the identity."""

    factors: Any

    def result_type(self) -> tuple[tuple[int, ...], Any]:
        """The shape and the type of the value."""
        return (len(self.factors) + 1,), self.factors.dtype

    def __call__(self, chain: Chain) -> Scaled:
        sites, _, bond, _ = chain.cores.shape
        factors = jnp.asarray(self.factors)

        def across(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            here = chain.along(step)
            core = chain.cores[here] * factors[here][:, None, None]
            stay, grow = einsum("xa,sab->sxb", state[0], jnp.stack([core[0], core[1:].sum(0)]))
            return _rescaled(stay + jnp.roll(grow, 1, 0), state[1])

        start = jnp.zeros((sites + 1, bond), factors.dtype).at[0, 0].set(1), chain.exponent
        vectors, exponent = jax.lax.fori_loop(0, chain.high - chain.low + 1, across, start)
        return Scaled(vectors[:, 0], exponent)

    def source(self, chain: Chain, result: Scaled, cotangent: Array) -> Functional:
        """A walk that counts; on a long chain, one that sums binomial coefficients of the size."""
        factors, sites = self.factors[:, :, None, None], len(self.factors)
        grows = np.arange(factors.shape[1])[None, :, None, None] > 0
        size = sites + 1 if sites <= 4 * _MOMENTS else _MOMENTS + 1
        stay, count = (np.eye(size, k=k, dtype=cotangent.dtype)[None, None] for k in (0, 1))
        if size == sites + 1:
            cores, right = factors * jnp.where(grows, count, stay), cotangent
        else:
            cores, right = factors * (stay + grows * count), self._differences(cotangent)
        return Functional(cores, _unit(size, 0, cores.dtype), right, -result.exponent)

    @staticmethod
    def _differences(values: Array) -> Array:
        """Newton's coefficients of a polynomial of low degree, which ``values`` must be."""
        sizes = np.arange(len(values))
        basis = np.array([[math.comb(n, k) for k in range(_MOMENTS + 1)] for n in sizes], float)
        inverse = np.linalg.pinv(basis / basis[-1]) / basis[-1][:, None]
        right = (inverse.astype(values.dtype) * values[None, :]).sum(1)
        misfit = abs((basis.astype(values.dtype) * right[None, :]).sum(1) - values).max()
        problem = (
            f"on a long chain the size distribution has derivatives only for its first {_MOMENTS} "
            "moments; differentiate those, or use an exact method"
        )
        return enforce(
            right, [(misfit > jnp.finfo(values.dtype).eps ** 0.5 * abs(values).max(), problem)]
        )


class Distance(eqx.Module):
    """The squared norm, with ``weights`` for the levels, of the chain minus its ``projection``.

    That is a sum over the first site at which the two differ, so nothing large is subtracted.
    """

    projection: Any
    weights: Any

    def _parts(self, core: Array, here: Any) -> tuple[Array, Array]:
        even = einsum("...sab,...su->...uab", core, jnp.asarray(self.projection)[here])
        return even, core - even

    def result_type(self) -> tuple[tuple[int, ...], Any]:
        """The shape and the type of the value."""
        return (), self.weights.dtype

    def __call__(self, chain: Chain) -> Scaled:
        weights, bond = jnp.asarray(self.weights), chain.cores.shape[2]

        def across(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (alike, apart), here = state[0], chain.along(step)
            core = chain.cores[here]
            cores, sides = (
                jnp.stack([*self._parts(core, here), core]),
                jnp.stack([alike, alike, apart]),
            )
            weighted = cores * weights[here][None, :, None, None]
            both = einsum("kscb,kscd->kbd", einsum("kac,ksab->kscb", sides, weighted), cores)
            return _rescaled(jnp.stack([both[0], both[1] + both[2]]), state[1])

        start = jnp.zeros((2, bond, bond), weights.dtype).at[0, 0, 0].set(1), 2 * chain.exponent
        squares, exponent = jax.lax.fori_loop(0, chain.high - chain.low + 1, across, start)
        return Scaled(squares[1, 0, 0], exponent)

    def source(self, chain: Chain, result: Scaled, cotangent: Array) -> Functional:
        """Twice the difference, as a walk that leaves the projection once."""
        cores = jnp.where(chain.reverse, chain.cores.mT, chain.cores)
        even, excess = self._parts(cores, slice(None))
        both = _blocks([[even, excess], [0 * cores, cores]]) * self.weights[:, :, None, None]
        left, right = (_unit(both.shape[2], k, both.dtype) for k in (0, cores.shape[2]))
        return Functional(both, left, 2 * cotangent * right, chain.exponent - result.exponent)


Contraction = Around | Joint | Strings | Sizes | Distance
