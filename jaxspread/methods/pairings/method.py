"""The sizes of strings when each layer pairs the sites at random.

Of the pairs that a string touches, k hold two of its sites and m hold one. With A and B the
generating polynomials of what one such pair holds afterwards, a layer gives the sum of A^m B^k.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import matmul
from ...circuits.circuit import Circuit
from ...circuits.noise import Depolarizing
from ...observables.base import Normalized, Observable, Observables
from ...observables.operators import SizeDistribution, TotalWeight
from ...observables.records import Records, joined, observe
from ...observables.scale import Scaled, power_of_two, shortfall
from ...starts.terms import Operator
from ..base import Method
from ..problem import Plan, Problem
from .sizes import SizeWeights


@functools.lru_cache(4)
def _splits(pairs: int) -> np.ndarray:
    """The chance of k double and m single pairs, for a string of size 2 k + m."""
    from scipy.special import gammaln

    k, m = np.indices((pairs + 1, pairs + 1))
    ways = (
        m * np.log(2) - gammaln(k + 1) - gammaln(m + 1) - gammaln(np.maximum(pairs - k - m, 0) + 1)
    )
    size, valid = np.minimum(2 * k + m, 2 * pairs), k + m <= pairs
    ways += (
        gammaln(pairs + 1)
        + gammaln(size + 1)
        + gammaln(2 * pairs - size + 1)
        - gammaln(2 * pairs + 1)
    )
    chances = np.exp(np.where(valid, ways, -np.inf))
    return chances / np.bincount(size.ravel(), chances.ravel())[size]


def _times(polynomial: Array, two: Array) -> Array:
    """A polynomial times ``(1 - two) z + two z^2``."""
    return (1 - two) * jnp.roll(polynomial, 1, -1) + two * jnp.roll(polynomial, 2, -1)


@eqx.filter_jit
def _tables(circuit: Circuit, dtype: Any) -> tuple[Array, Array, Array]:
    """The powers of A, the chance that a double pair stays one, and the noise on each size."""
    transition, sites = circuit.ensembles[0].binary_transition().astype(dtype), circuit.sites
    grow, one = (transition[1, 3] + transition[2, 3]) / 2, jnp.zeros(sites + 1, dtype).at[0].set(1)
    powers = jax.lax.scan(lambda x, _: (_times(x, grow), x), one, length=sites // 2 + 1)[1]
    factor = 1.0 if circuit.noise is None else circuit.noise.survival(circuit.q)[0, 1]
    return powers, transition[3, 3], jnp.cumprod(jnp.where(one > 0, 1, factor)).astype(dtype)


@eqx.filter_jit
def _layer(tables: Sequence[Array], state: Scaled) -> Scaled:
    (powers, stay, damping, splits), (sizes, exponent) = tables, state
    sites, pairs = len(sizes) - 1, len(powers) - 1
    # With an odd number of sites, the idle one is occupied in the second row.
    idle = sizes * (np.arange(sites + 1) / sites * (sites % 2)).astype(sizes.dtype)
    rows = jnp.stack([sizes - idle, jnp.roll(idle, -1)][: 1 + sites % 2], 0)
    index = jnp.minimum(2 * jnp.arange(pairs + 1)[:, None] + jnp.arange(pairs + 1)[None, :], sites)
    terms = matmul(rows[:, index] * splits[None], powers[None]).swapaxes(0, 1)
    horner = jax.lax.scan(
        lambda x, term: (_times(x, stay) + term, None), 0 * rows, terms, reverse=True
    )[0]
    sizes = (horner[0] + jnp.roll(horner[1:].sum(0), 1)) * damping
    shift = shortfall(sizes.sum())
    return Scaled(sizes * power_of_two(-shift, sizes.dtype), exponent + shift)


def _weights(state: Scaled, q: int, time: int = 0) -> SizeWeights:
    return SizeWeights(values=state.value, exponent=state.exponent, dimension=q, time=time)


@eqx.filter_jit
def _observe(observables: Observables, state: Scaled, q: int) -> Records:
    return observe(observables, _weights(state, q))


class Pairings(Method):
    """The weight of each size, which obeys a closed equation at a cost of L^3 a layer."""

    weights: SizeWeights

    def __init__(self, problem: Problem) -> None:
        circuit, noise = problem.circuit, problem.circuit.noise
        if problem.method != "compact" or len(problem.devices) > 1:
            raise ValueError(
                "all_to_all has one exact method, on one device; leave method and devices out"
            )
        super().__init__(problem)
        even = noise is None or (isinstance(noise, Depolarizing) and noise.rows(circuit.q) == 1)
        sized = isinstance(problem.start, Operator | SizeWeights)
        if not (even and sized and circuit.ensembles[0].keeps_binary):
            raise ValueError(
                "sizes under random pairings are exact for an operator, gates that keep weights "
                "binary and one Depolarizing rate; for the rest use sample_strings, or list pairs "
                "in a Circuit"
            )

    @classmethod
    def default_observables(cls, *, noisy: bool) -> list[Observable]:
        return [SizeDistribution(), TotalWeight(), *[Normalized(SizeDistribution())] * noisy]

    def plan(self) -> Plan:
        entries, tracing = self.problem.circuit.sites + 1, self.problem.tracing
        numbers = entries**2 * (6 + 6 * tracing.gradient) + 4 * entries * self.problem.steps
        return self._plan(entries=entries, peak_bytes=tracing.batch * 8 * numbers)

    def start(self) -> SizeWeights:
        start, circuit, dtype = self.problem.start, self.problem.circuit, self.problem.dtype
        if isinstance(start, SizeWeights):
            return jax.tree.map(lambda x: x.astype(dtype), start)
        lengths = np.array(list(map(len, start.strings)))
        values = jnp.zeros(circuit.sites + 1, dtype).at[lengths].add(start.weights.astype(dtype))
        return _weights(Scaled(values, jnp.zeros((), dtype)), circuit.q)

    @functools.cached_property
    def _tables(self) -> list[Array]:
        circuit, dtype = self.problem.circuit, self.problem.dtype
        return [*_tables(circuit, dtype), jnp.asarray(_splits(circuit.sites // 2), dtype)]

    def advance(self, stop: int, times: Sequence[int]) -> Records:
        problem, first, tables = self.problem, self.weights.time, self._tables
        state, q = Scaled(self.weights.values, self.weights.exponent), problem.circuit.q

        def step(state: Scaled, _: None = None) -> tuple[Scaled, Records]:
            state = _layer(tables, state)
            return state, _observe(problem.observables, state, q)

        parts = [_observe(problem.observables, state, q)]
        if problem.tracing.traced:
            state, rows = jax.lax.scan(jax.checkpoint(step), state, length=stop - first)
            parts.append({name: value[:, 0] for name, value in rows.items()})
        else:
            for _ in range(first, stop):
                state, rows = step(state)
                parts.append(jax.device_get(rows))
        self.weights = _weights(state, q, stop)
        return joined(parts, [time - first for time in times], traced=problem.tracing.traced)
