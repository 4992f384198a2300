"""The sizes of strings when each layer pairs the sites at random.

Of the pairs that a string touches, k hold two of its sites and m hold one. With A and B the
generating polynomials of what one such pair holds afterwards, a layer gives the sum of A^m B^k.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import matmul
from ...circuits.circuit import Circuit
from ...circuits.noise import Depolarizing
from ...evolution.arguments import Job
from ...observables.base import Observables
from ...observables.records import Outcome, Records, joined, observe
from ...observables.scale import power_of_two, shortfall
from ...progress import progress_bar
from ...starts.terms import Operator
from .sizes import SizeWeights

State = tuple[Array, Array]
"""The weight of each size, and an exponent of two."""


def check_sizes(job: Job) -> None:
    """Refuse a run whose sizes do not follow a closed equation, and options that mean nothing."""
    circuit, noise = job.circuit, job.circuit.noise
    if job.method != "compact" or job.backend.mesh is not None:
        raise ValueError(
            "all_to_all has one exact method, on one device; leave method and devices out"
        )
    even = noise is None or (isinstance(noise, Depolarizing) and noise.rows(circuit.q) == 1)
    if not (
        even
        and circuit.ensembles[0].keeps_binary
        and isinstance(job.initial, Operator | SizeWeights)
    ):
        raise ValueError(
            "sizes under random pairings are exact for an operator, gates that keep weights binary "
            "and one Depolarizing rate; for the rest use sample_strings, or list pairs in a Circuit"
        )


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
def _layer(observables: Observables, q: int, tables: Any, state: State) -> tuple[State, Records]:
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
    state = sizes * power_of_two(-shift, sizes.dtype), exponent + shift
    return state, observe(
        observables, SizeWeights(values=state[0], exponent=state[1], dimension=q, time=0)
    )


def run_sizes(job: Job, progress: bool | None) -> Outcome:
    """The final weights and the records."""
    start, q, sites = job.initial, job.circuit.q, job.circuit.sites
    if isinstance(start, Operator):
        lengths = np.array(list(map(len, start.strings)))
        values = jnp.zeros(sites + 1, job.dtype).at[lengths].add(start.weights.astype(job.dtype))
        start = SizeWeights(values=values, exponent=jnp.zeros((), job.dtype), dimension=q, time=0)
    state = start.values.astype(job.dtype), start.exponent.astype(job.dtype)
    records = [
        eqx.filter_jit(observe)(
            job.observables, SizeWeights(values=state[0], exponent=state[1], dimension=q, time=0)
        )
    ]
    tables = *_tables(job.circuit, job.dtype), jnp.asarray(_splits(sites // 2), job.dtype)
    layer = functools.partial(_layer, job.observables, q, tables)
    if job.traced:
        state, rows = jax.lax.scan(jax.checkpoint(lambda x, _: layer(x)), state, length=job.steps)
        records.append({name: value[:, 0] for name, value in rows.items()})
    with progress_bar(job.steps, "layer", progress) as bar:
        for _ in range(0 if job.traced else job.steps):
            state, rows = layer(state)
            records.append(jax.device_get(rows))
            bar.update(1)
    weights = SizeWeights(
        values=state[0], exponent=state[1], dimension=q, time=start.time + job.steps
    )
    return Outcome(weights, joined(records))
