"""The sizes of strings when each layer pairs the sites at random.

Of the pairs that a string touches, k hold two of its sites and m hold one. With A and B the
generating polynomials of what one such pair holds afterwards, a layer gives the sum of A^m B^k.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import matmul, namespace
from ...checks import known, on_host
from ...circuits.circuit import Circuit
from ...observables.base import Normalized, Observable, Observables
from ...observables.operators import SizeDistribution, TotalWeight
from ...observables.records import Records, joined, observe
from ...observables.scale import Scaled, power_of_two, shortfall
from ...paulis.levels import Levels
from ...starts.terms import Operator, Product
from ..base import Header, Method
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


def _times(polynomial: Array, factor: Array) -> Array:
    """A polynomial times ``factor[0] z + factor[1] z^2``."""
    return factor[0] * jnp.roll(polynomial, 1, -1) + factor[1] * jnp.roll(polynomial, 2, -1)


@eqx.filter_jit
def _tables(circuit: Circuit, dtype: Any) -> tuple[Array, Array, Array]:
    """The powers of A, the coefficients of B, and the noise on each size."""
    transition, sites = circuit.ensembles[0].binary_transition().astype(dtype), circuit.sites
    rows = jnp.stack([(transition[1] + transition[2]) / 2, transition[3]])
    kept = rows.sum(1) if circuit.ensembles[0].is_noisy else 1
    single, double = jnp.stack([kept - rows[:, 3], rows[:, 3]], 1)
    one = jnp.zeros(sites + 1, dtype).at[0].set(1)
    powers = jax.lax.scan(lambda x, _: (_times(x, single), x), one, length=sites // 2 + 1)[1]
    factor = 1.0 if circuit.noise is None else circuit.noise.survival(circuit.q)[0, 1]
    return powers, double, jnp.cumprod(jnp.where(one > 0, 1, factor)).astype(dtype)


@eqx.filter_jit
def _layer(tables: Sequence[Array], state: Scaled) -> Scaled:
    (powers, double, damping, splits), (sizes, exponent) = tables, state
    sites, pairs = len(sizes) - 1, len(powers) - 1
    # With an odd number of sites, the idle one is occupied in the second row.
    idle = sizes * (np.arange(sites + 1) / sites * (sites % 2)).astype(sizes.dtype)
    rows = jnp.stack([sizes - idle, jnp.roll(idle, -1)][: 1 + sites % 2], 0)
    index = jnp.minimum(2 * jnp.arange(pairs + 1)[:, None] + jnp.arange(pairs + 1)[None, :], sites)
    terms = matmul(rows[:, index] * splits[None], powers[None]).swapaxes(0, 1)
    horner = jax.lax.scan(
        lambda x, term: (_times(x, double) + term, None), 0 * rows, terms, reverse=True
    )[0]
    sizes = (horner[0] + jnp.roll(horner[1:].sum(0), 1)) * damping
    shift = shortfall(sizes.sum())
    return Scaled(sizes * power_of_two(-shift, sizes.dtype), exponent + shift)


def _weights(state: Scaled, like: SizeWeights, time: int = 0) -> SizeWeights:
    return dataclasses.replace(like, values=state.value, exponent=state.exponent, time=time)


@eqx.filter_jit
def _observe(observables: Observables, weights: SizeWeights) -> Records:
    return observe(observables, weights)


def _from_product(start: Product, q: int, dtype: np.dtype) -> SizeWeights:
    """The sizes are a product of one binomial for each site."""
    tables = on_host(start.tables)[:, : q * q]
    xp, rest = namespace(tables), tables[:, 1:].sum(1)
    exponent = xp.log2(1 + rest).sum()
    if known(exponent > (most := -0.9 * np.log2(np.finfo(dtype).tiny))):
        raise ValueError(
            f"the weights of this state span 2^{exponent:.0f}, beyond the 2^{most:.0f} that random "
            f"pairings hold in {dtype}; use fewer sites, float64, or sample_strings"
        )
    values = xp.eye(1, len(rest) + 1)[0]
    for other in rest:
        values = (values + other * xp.roll(values, 1)) / (1 + other)
    state = jax.device_put(
        Scaled((values * 2 ** (exponent % 1)).astype(dtype), (exponent // 1).astype(dtype))
    )
    alike = len(set(start.levels)) == 1 and bool(known((tables == tables[:1]).all()))
    table = jax.device_put(tables[0].astype(dtype)) if alike else None
    return SizeWeights(
        values=state.value, exponent=state.exponent, dimension=q, time=0, alike=alike, table=table
    )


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
        binary, gates = Levels.binary(circuit.q), circuit.ensembles[0]
        even = noise is None or (
            noise.levels_after(binary) == binary and noise.rows(circuit.q) == 1
        )
        sized = isinstance(problem.start, Operator | Product | SizeWeights)
        if not (even and sized and gates.keeps_binary and circuit.is_unital):
            raise ValueError(
                "sizes under random pairings are exact for an operator or a product state, gates "
                "that keep weights binary and one Depolarizing rate; for the rest use "
                "sample_strings, or list pairs in a Circuit"
            )
        # One layer evens out the labels of every site if none idles.
        self._evens_out = gates.is_twirled and circuit.sites % 2 == 0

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
        if isinstance(start, Product):
            return _from_product(start, circuit.q, dtype)
        lengths = np.array(list(map(len, start.strings)))
        values = jnp.zeros(circuit.sites + 1, dtype).at[lengths].add(start.weights.astype(dtype))
        return SizeWeights(
            values=values, exponent=jnp.zeros((), dtype), dimension=circuit.q, time=0
        )

    @functools.cached_property
    def _tables(self) -> list[Array]:
        circuit, dtype = self.problem.circuit, self.problem.dtype
        return [*_tables(circuit, dtype), jnp.asarray(_splits(circuit.sites // 2), dtype)]

    def _later(self, weights: SizeWeights) -> SizeWeights:
        """What is known of the sites after any layer."""
        even = weights.even or (weights.alike and self._evens_out)
        return dataclasses.replace(weights, even=even, table=None)

    def load(self, header: Header, arrays: Mapping[str, np.ndarray], folder: Path) -> SizeWeights:
        start = self.start()
        state = jax.device_put(Scaled(arrays["array0"], arrays["array1"]))
        return _weights(
            state, self._later(start) if header["time"] > start.time else start, header["time"]
        )

    def advance(self, stop: int, times: Sequence[int]) -> Records:
        problem, first, tables = self.problem, self.weights.time, self._tables
        state, later = Scaled(self.weights.values, self.weights.exponent), self.weights
        if stop > first:
            later = self._later(later)

        def step(state: Scaled, _: None = None) -> tuple[Scaled, Records]:
            state = _layer(tables, state)
            return state, _observe(problem.observables, _weights(state, later))

        parts = [_observe(problem.observables, _weights(state, self.weights))]
        if problem.tracing.traced and stop > first:
            state, rows = jax.lax.scan(jax.checkpoint(step), state, length=stop - first)
            parts.append({name: value[:, 0] for name, value in rows.items()})
        else:
            for _ in range(first, stop):
                state, rows = step(state)
                parts.append(jax.device_get(rows))
        self.weights = _weights(state, later, stop)
        return joined(parts, [time - first for time in times], traced=problem.tracing.traced)
