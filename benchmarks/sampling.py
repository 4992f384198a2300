"""Monte Carlo against vectorised NumPy."""

import numpy as np

import jaxspread as js

from .measure import best, say, timed
from .release import both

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


def numpy_chip(chip: js.Circuit, steps: int, samples: int) -> np.ndarray:
    """The same counts on a lattice with no noise, in chunks that stay in the cache."""
    random, transition = np.random.default_rng(0), np.asarray(chip.ensembles[0].binary_transition())
    low, high = np.cumsum(transition[:, [2, 1]], 1).T.astype("float32")
    pairs = [np.array(layer)[:, 1:].T for layer in chip.bonds]
    counts = np.zeros((steps + 1, 2, chip.sites + 1))
    for _ in range(samples // CHUNK):
        state = np.zeros((chip.sites, CHUNK), np.uint8)
        state[26] = 1
        for time in range(1, steps + 1):
            first, second = pairs[(time - 1) % len(pairs)]
            pair = 2 * state[first] + state[second]
            noise, alive = random.random(pair.shape, np.float32), pair > 0
            below = noise < low.take(pair)
            state[first], state[second] = (
                alive & (below | (noise >= high.take(pair))),
                alive & ~below,
            )
            counts[time, 0, :-1] += state.sum(1, np.uint16)
            counts[time, 1] += np.bincount(state.sum(0, np.uint8), minlength=chip.sites + 1)
    return counts / samples


def chip() -> None:
    """100,000 strings on Sycamore through 40 layers, with sqrt-iSWAP"""
    gates = js.LocalTwirl(js.gates.SQRT_ISWAP)

    def sample(noise: js.Depolarizing | None) -> js.StringSamples:
        return js.sample_strings(js.sycamore(gates, noise), "X26", 40, 100_000, key=0)

    quiet, noisy = (best(lambda x=x: sample(x)) for x in (None, js.Depolarizing(0.01)))
    peer, means = timed(lambda: numpy_chip(js.sycamore(gates), 40, 100_000))
    np.testing.assert_allclose(means[-1, 0, :-1], sample(None).occupation[-1], atol=0.01)
    found = sample(js.Depolarizing(0.01))
    say(
        f"ours {quiet:.2f} s, NumPy {peer:.2f} s, ratio {peer / quiet:.1f}; p = 0.01 takes "
        f"{noisy / quiet:.1f} times as long, and the echo is good to "
        f"{found.total_weight_error[-1] / found.total_weight[-1]:.1%}"
    )


def echo() -> None:
    """the echo of Sycamore with p = 0.01, from each of its 53 sites, against the release"""
    setup = """
def run(site, noise):
    chip = js.sycamore(js.LocalTwirl(js.gates.SQRT_ISWAP), noise)
    return js.sample_strings(chip, f"X{site}", 40, 100_000, key=0)

noise, errors = js.Depolarizing(0.01), []
run(0, noise)
seconds = timed(lambda: errors.extend(run(k, noise).log_total_weight_error[-1] for k in range(53)))
quiet = min(timed(lambda: run(26, None)) for _ in range(7))
"""
    found = both("[seconds / 53, min(errors), max(errors), quiet]", setup)
    for name, (seconds, least, most, quiet) in zip(("release", "now"), found, strict=True):
        say(
            f"{name}: {seconds:.2f} s each, errors {least:.1%} to {most:.1%}; "
            f"no noise {quiet:.3f} s"
        )
