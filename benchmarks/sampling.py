"""Monte Carlo against vectorised NumPy."""

import numpy as np

import jaxspread as js

from .measure import say, timed

SITES, STEPS, SAMPLES, CHUNK = 320, 100, 200_000, 2000


def numpy_strings(transition: np.ndarray) -> np.ndarray:
    """The same counts, inside the light cone only, in chunks that stay in the cache."""
    random, origin = np.random.default_rng(0), SITES // 2
    to_xi, to_ix = transition[:, 2].astype("float32"), transition[:, 1].astype("float32")
    counts = np.zeros((STEPS + 1, 3, SITES))
    for _ in range(SAMPLES // CHUNK):
        state = np.zeros((SITES, CHUNK), np.uint8)
        state[origin] = 1
        for time in range(1, STEPS + 1):
            cone = state[origin - time : origin + time]
            pair = 2 * cone[::2] + cone[1::2]
            noise, alive = random.random(pair.shape, np.float32), pair > 0
            low = noise < to_xi.take(pair)
            cone[::2], cone[1::2] = (
                alive & (low | (noise >= (to_xi + to_ix).take(pair))),
                alive & ~low,
            )
            rank = np.arange(1, 2 * time + 1, dtype=np.uint8)[:, None]
            right, left = (cone * rank).max(0) - 1, 2 * time - (cone * rank[::-1]).max(0)
            tallies = [
                cone.sum(1, np.uint16),
                *(np.bincount(end, minlength=2 * time) for end in (right, left)),
            ]
            counts[time, :, origin - time : origin + time] += tallies
    return counts / SAMPLES


def strings() -> None:
    """200,000 strings on 320 sites through 100 layers"""
    gates = js.Poisson(0.6)

    def sample() -> js.StringSamples:
        return js.sample_strings(
            js.brickwork(gates, SITES), f"X{SITES // 2}", STEPS, SAMPLES, key=0
        )

    (first, _), (ours, found) = timed(sample), timed(sample)
    peer, means = timed(lambda: numpy_strings(np.asarray(gates.binary_transition())))
    np.testing.assert_allclose(
        means[-1], [found.occupation[-1], found.right_end[-1], found.left_end[-1]], atol=0.008
    )
    say(
        f"ours {ours:.1f} s (first call {first:.1f} s), NumPy {peer:.1f} s, ratio {peer / ours:.1f}"
    )
