"""The binary process on 32 samples at once: bit k of a word belongs to sample k."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

WORD = 32
_DIGITS = 32  # Binary digits to which a probability is compared.


class Wiring(NamedTuple):
    """The gates of each layer, padded to one length with gates on an empty spare row.

    ``first``, ``second`` and ``ensemble`` have shape (period, gates). ``source[phase, site]`` is
    the site's row in the stack of first legs, second legs and the old state.
    """

    first: np.ndarray
    second: np.ndarray
    ensemble: np.ndarray
    source: np.ndarray


def thresholds(transitions: np.ndarray) -> np.ndarray:
    """Masks of shape (digit, ensemble, input, 2): the digits of P(XI) and of P(XI) + P(IX)."""
    limits = np.cumsum(np.asarray(transitions, float)[:, 1:, [2, 1]], axis=2)
    fixed = np.clip(np.round(limits * 2.0**_DIGITS), 0, 2.0**_DIGITS - 1).astype(np.uint64)
    digits = np.stack([fixed >> np.uint64(_DIGITS - 1 - k) & np.uint64(1) for k in range(_DIGITS)])
    return (digits * np.uint64(2**WORD - 1)).astype(np.uint32)


def _gates(key: Array, left: Array, right: Array, masks: Array) -> tuple[Array, Array]:
    """Compare a uniform number with each sample's two thresholds, one binary digit at a time.

    Half of the open comparisons are settled by each digit, so the loop ends long before the last.
    """
    kinds = (~left & right, left & ~right, left & right)
    alive = left | right

    def digit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, open_low, open_high, low, high = state
        noise = jax.random.bits(jax.random.fold_in(key, k), left.shape, np.uint32)
        a, b = (
            functools.reduce(jnp.bitwise_or, (x & masks[k, :, i, j, None] for i, x in enumerate(kinds)))
            for j in (0, 1)
        )
        low, high = low | (open_low & a & ~noise), high | (open_high & b & ~noise)
        return k + 1, open_low & ~(a ^ noise), open_high & ~(b ^ noise), low, high

    def unsettled(state: tuple[Array, ...]) -> Array:
        return (state[0] < _DIGITS) & ((state[1] | state[2]).max() > 0)

    zero = jnp.zeros_like(alive)
    *_, low, high = jax.lax.while_loop(unsettled, digit, (jnp.zeros((), int), alive, alive, zero, zero))
    return alive & (low | ~high), alive & ~low


def _ends(state: Array, right: bool) -> Array:
    """Keep only the last (or first) set bit of each sample."""

    def sweep(seen: Array, row: Array) -> tuple[Array, Array]:
        return seen | row, row & ~seen

    return jax.lax.scan(sweep, jnp.zeros_like(state[0]), state, reverse=right)[1]


def _count(words: Array, used: Array) -> Array:
    return jax.lax.population_count(words & used[None, :]).astype(np.int32).sum(1)


def _positions(ends: Array) -> Array:
    """The site of each sample's end."""
    bits = ends[:, :, None] >> jnp.arange(WORD, dtype=np.uint32)[None, None, :] & 1
    return (bits.astype(np.int32) * jnp.arange(len(ends), dtype=np.int32)[:, None, None]).sum(0).ravel()


@eqx.filter_jit
def run_words(
    key: Array, state: Array, used: Array, wiring: Wiring, masks: Array, marks: Array, steps: int
) -> tuple[Array, Array]:
    """Counts of shape (steps + 1, 3, sites) of occupied sites, right ends and left ends; and
    each sample's right end at the two times in ``marks``. ``used`` masks the real samples."""

    def tally(state: Array, marked: Array, time: Array) -> tuple[Array, Array]:
        right = _ends(state, right=True)
        counts = jnp.stack([_count(words, used) for words in (state, right, _ends(state, right=False))])
        return jnp.where((marks == time)[:, None, None], right[None], marked), counts

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        state, marked = carry
        marked, counts = tally(state, marked, time)
        first, second, ensemble, source = (table[time % len(table)] for table in wiring)
        padded = jnp.pad(state, ((0, 1), (0, 0)))
        legs = _gates(jax.random.fold_in(key, time), padded[first], padded[second], masks[:, ensemble])
        return (jnp.concatenate([*legs, state])[source], marked), counts

    start = (state, jnp.zeros((2, *state.shape), state.dtype))
    (_, marked), counts = jax.lax.scan(step, start, jnp.arange(steps + 1))
    return counts, jax.vmap(_positions)(marked)
