"""The binary process on 32 samples at once: bit k of a word belongs to sample k."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

WORD = 32
_DIGITS = 32  # Binary digits to which a probability is compared.


class Wiring(NamedTuple):
    """The gates of each layer, padded to one length with gates on an empty spare row.

    ``first``, ``second`` and ``ensemble`` have shape (period, blocks, gates in a block).
    ``source[phase, site]`` is the site's row among the first legs, second legs and old state.
    """

    first: np.ndarray
    second: np.ndarray
    ensemble: np.ndarray
    source: np.ndarray


def thresholds(transitions: np.ndarray) -> np.ndarray:
    """Masks of shape (ensemble, digit, input, 2): the digits of P(XI) and of P(XI) + P(IX)."""
    limits = np.cumsum(np.asarray(transitions, float)[:, 1:, [2, 1]], axis=2)
    fixed = np.clip(np.round(limits * 2.0**_DIGITS), 0, 2.0**_DIGITS - 1).astype(np.uint64)
    digits = np.stack(
        [fixed >> np.uint64(_DIGITS - 1 - k) & np.uint64(1) for k in range(_DIGITS)], 1
    )
    return (digits * np.uint64(2**WORD - 1)).astype(np.uint32)


def random_words(key: Array, counter: Array, shape: tuple[int, ...]) -> Array:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011) of a counter and each position.

    JAX's own version runs its rounds as a loop on a CPU, several times slower than this.
    """
    keys = [key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)]
    position = jnp.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)
    x, y = counter.astype(np.uint32) + keys[0], position + keys[1]
    for group in range(5):
        for turn in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            x = x + y
            y = x ^ (y << turn | y >> (WORD - turn))
        x, y = x + keys[(group + 1) % 3], y + keys[(group + 2) % 3] + (group + 1)
    return x ^ y


def _gates(key: Array, left: Array, right: Array, masks: Array) -> tuple[Array, Array]:
    """Compare a uniform number with each sample's two thresholds, one binary digit at a time.

    Each digit settles half of the open comparisons, so the loop ends long before the last one,
    and at once for gates that no string has reached. ``masks`` is (gate, digit, input, 2).
    """
    kinds = (~left & right, left & ~right, left & right)
    alive, zero = left | right, jnp.zeros_like(left)

    def digit(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, noise, undecided, below = state
        limits = masks[:, k].transpose(1, 2, 0)[..., None]
        bits = functools.reduce(jnp.bitwise_or, (x[None] & limits[i] for i, x in enumerate(kinds)))
        below = below | (undecided & bits & ~noise[None])
        # Carrying the noise makes XLA store it, where it would compute it once for each use.
        return k + 1, random_words(key, k + 1, left.shape), undecided & ~(bits ^ noise[None]), below

    def unsettled(state: tuple[Array, Array, Array, Array]) -> Array:
        return (state[0] < _DIGITS) & (state[2].max() > 0)

    first = jnp.zeros((), np.int32)
    start = (
        first,
        random_words(key, first, left.shape),
        jnp.stack([alive, alive]),
        jnp.stack([zero, zero]),
    )
    low, high = jax.lax.while_loop(unsettled, digit, start)[3]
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
    return (
        (bits.astype(np.int32) * jnp.arange(len(ends), dtype=np.int32)[:, None, None])
        .sum(0)
        .ravel()
    )


@eqx.filter_jit
def run_words(
    key: Array, state: Any, used: Any, wiring: Wiring, masks: Any, marks: Any, steps: int
) -> tuple[Array, Array]:
    """Counts of shape (steps + 1, 3, sites) of occupied sites, right ends and left ends; and
    each sample's right end at the two times in ``marks``. ``used`` masks the real samples."""

    def tally(state: Array, marked: Array, time: Array) -> tuple[Array, Array]:
        right = _ends(state, right=True)
        counts = jnp.stack(
            [_count(words, used) for words in (state, right, _ends(state, right=False))]
        )
        return jnp.where((marks == time)[:, None, None], right[None], marked), counts

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        state, marked = carry
        marked, counts = tally(state, marked, time)
        first, second, ensemble, source = (table[time % len(table)] for table in wiring)
        padded = jnp.pad(state, ((0, 1), (0, 0)))
        keys = jax.random.bits(jax.random.fold_in(key, time), (len(first), 2), np.uint32)
        legs = jax.lax.map(
            lambda block: _gates(*block), (keys, padded[first], padded[second], masks[ensemble])
        )
        legs = [leg.reshape(-1, state.shape[1]) for leg in legs]
        return (jnp.concatenate([*legs, state])[source], marked), counts

    start = (state, jnp.zeros((2, *state.shape), state.dtype))
    (_, marked), counts = jax.lax.scan(step, start, jnp.arange(steps + 1))
    return counts, jax.vmap(_positions)(marked)
