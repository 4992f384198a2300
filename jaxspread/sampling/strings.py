"""Samples of the binary process, with error bars."""

import collections
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..checks import integer, is_traced
from ..circuits.circuit import Circuit, as_circuit
from ..ensembles.empirical import Estimate
from ..front.process import binary_ensemble
from ..memory import default_device, require_memory
from ..paulis.parsing import String, parse_operator
from ..progress import progress_bar
from .bits import WORD, Wiring, run_words, thresholds

# Words in one state, and gates handled at once. A CPU wants both small enough for its cache.
_ON_CPU, _ELSEWHERE = (2**15, 4), (2**23, 2**20)


class StringSamples(eqx.Module):
    """Means over sampled strings, each of shape (steps + 1, sites) and with an ``_error`` twin.

    ``otoc`` is the binary form's: the occupation times q^2 / (q^2 - 1). ``velocity`` and
    ``diffusion`` come from the right end's motion between the two times in ``window``. That is
    the second half of the time before the end could reach the last site.
    """

    occupation: np.ndarray
    right_end: np.ndarray
    left_end: np.ndarray
    drift: tuple[Estimate, Estimate] | None
    window: tuple[int, int] = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    q: int = eqx.field(static=True)

    def _error(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean * (1 - mean) / (self.samples - 1))

    def _drift(self) -> tuple[Estimate, Estimate]:
        if self.drift is None:
            raise ValueError(
                "v_B and D need a chain on which the right end can move for at least 4 layers "
                "before it meets the last site; use more steps or a longer chain"
            )
        return self.drift

    otoc = property(lambda self: self.occupation * self.q**2 / (self.q**2 - 1))
    otoc_error = property(lambda self: self.occupation_error * self.q**2 / (self.q**2 - 1))
    occupation_error = property(lambda self: self._error(self.occupation))
    right_end_error = property(lambda self: self._error(self.right_end))
    left_end_error = property(lambda self: self._error(self.left_end))
    velocity = property(lambda self: self._drift()[0].value)
    velocity_error = property(lambda self: self._drift()[0].error)
    diffusion = property(lambda self: self._drift()[1].value)
    diffusion_error = property(lambda self: self._drift()[1].error)

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self, name)
        except AttributeError:
            raise KeyError(f"{name!r} is not among the sampled quantities") from None

    def __repr__(self) -> str:
        head = f"StringSamples: {self.samples:,} strings, {len(self.occupation) - 1} layers"
        if self.drift is None:
            return head
        v, d = self.drift
        return f"{head}\n  v_B = {v.value:.5f} ± {v.error:.5f}, D = {d.value:.4f} ± {d.error:.4f}"


def _light_cone(
    circuit: Circuit, strings: tuple[String, ...], steps: int
) -> tuple[np.ndarray, int]:
    """The sites that a run can reach, and for how many layers the right end feels no boundary."""
    reached = np.zeros(circuit.sites, bool)
    reached[[site for string in strings for site, _ in string]] = True
    pairs = [np.array([gate[1:] for gate in layer], int).reshape(-1, 2) for layer in circuit.bonds]
    free = steps if len(circuit.shape) == 1 and all(strings) else 0
    for time in range(steps):
        layer = pairs[time % circuit.period]
        live = layer[reached[layer].any(1)]
        if reached[-1] or (abs(live[:, 0] - live[:, 1]) > 1).any():
            free = min(free, time)
        reached[live] = True
        if reached.all() and free <= time:
            break
    return np.flatnonzero(reached), free


def _wiring(circuit: Circuit, sites: np.ndarray, block: int) -> Wiring:
    row = {site: k for k, site in enumerate(sites.tolist())}
    layers = [
        [(row[i], row[j], k) for k, i, j in layer if i in row and j in row]
        for layer in circuit.bonds
    ]
    width = max(1, *map(len, layers))
    block = min(block, width)
    width += -width % block
    table = np.array([layer + [(len(row), len(row), 0)] * (width - len(layer)) for layer in layers])
    source = np.tile(2 * width + np.arange(len(row)), (len(layers), 1))
    for phase, layer in enumerate(layers):
        for g, (i, j, _) in enumerate(layer):
            source[phase, [i, j]] = g, width + g
    first, second, ensemble = table.transpose(2, 0, 1).reshape(3, len(layers), -1, block)
    return Wiring(first, second, ensemble, source)


def _pack(bits: np.ndarray) -> np.ndarray:
    return np.packbits(bits, axis=-1, bitorder="little").view("<u4")


def _estimates(pairs: dict[tuple[int, int], int], duration: int) -> tuple[Estimate, Estimate]:
    """v_B and D from how often each (earlier, later) pair of end positions occurred."""
    early, late = np.array(list(pairs), float).T
    counts = np.array(list(pairs.values()))
    total = counts.sum()

    def estimate(values: np.ndarray) -> Any:
        mean = counts @ values / total
        error = np.sqrt(counts @ (values - mean) ** 2 / (total * (total - 1)))
        return Estimate(mean / duration, error / duration)

    before, after = ((x - counts @ x / total) ** 2 for x in (early, late))
    return estimate(late - early), estimate((after - before) * total / (total - 1))


def sample_strings(
    circuit: Circuit,
    operator: Any,
    steps: int,
    samples: int = 10_000,
    *,
    key: Array | int,
    progress: bool | None = False,
) -> StringSamples:
    """Follow ``samples`` random strings through the binary process, in bounded memory.

    Ends and occupations are exact on average for any gates that keep weights binary. ``key`` is a
    JAX random key or a whole-number seed. The result has no derivatives.

    >>> circuit = js.brickwork(js.Haar(), sites=80)
    >>> found = js.sample_strings(circuit, "X40", steps=30, samples=20_000, key=jax.random.key(0))
    >>> bool(abs(found.velocity - 0.6) < 4 * found.velocity_error)
    True
    """
    circuit, steps, samples = (
        as_circuit(circuit),
        integer("steps", steps, 0),
        integer("samples", samples, 2),
    )
    if is_traced((circuit, key, operator)):
        raise ValueError("sample_strings cannot run under jit, grad or vmap; evolve can")
    if circuit.noise is not None:
        raise ValueError("sample_strings follows noiseless circuits only; use evolve for noise")
    if not isinstance(key, Array):
        key = jax.random.key(integer("key (a JAX random key or a seed)", key, 0))
    masks = thresholds(
        np.stack([_transition(binary_ensemble(gates)) for gates in circuit.ensembles])
    )
    strings, weights = parse_operator(operator, circuit.sites, circuit.q, circuit.shape)
    require_memory(
        80 * (steps + 1) * circuit.sites, "the table of results", "use fewer steps or sites"
    )
    sites, free = _light_cone(circuit, strings, steps)
    sites = sites if len(sites) else np.zeros(1, int)
    duration = free // 2 // circuit.period * circuit.period
    window = (free - duration, free)

    device = default_device()
    budget, block = _ON_CPU if device.platform == "cpu" else _ELSEWHERE
    chunks = -(-samples // (WORD * max(8, budget // len(sites))))
    size = WORD * -(-samples // (WORD * chunks))
    starts = np.array([np.isin(sites, [site for site, _ in string]) for string in strings]).T
    seed = np.asarray(jax.random.bits(key, (4,), np.uint32)).tolist()
    chances = np.asarray(weights, float) / np.asarray(weights, float).sum()
    wiring, counts = (
        _wiring(circuit, sites, block),
        np.zeros((steps + 1, 3, circuit.sites), np.int64),
    )

    def run(done: int) -> tuple[np.ndarray, np.ndarray]:
        count = min(size, samples - done)
        chosen = np.random.default_rng([*seed, done]).choice(len(strings), size, p=chances)
        state, used = _pack(np.take(starts, chosen, axis=1)), _pack(np.arange(size) < count)
        with jax.default_device(device):
            subkey = jax.random.fold_in(key, done // size + 1)
            tally, ends = run_words(subkey, state, used, wiring, masks, np.array(window), steps)
        early, late = sites[np.asarray(ends)[:, :count]]
        return np.asarray(tally), early * circuit.sites + late

    pairs: collections.Counter[tuple[int, int]] = collections.Counter()
    # A chunk is too small for XLA to share among a CPU's cores, so chunks run side by side.
    workers = min(os.cpu_count() or 1, 8) if device.platform == "cpu" else 1
    with progress_bar(samples, "string", progress) as bar, ThreadPoolExecutor(workers) as pool:
        firsts = range(0, samples, size)
        groups = [firsts[:1], *(firsts[k : k + workers] for k in range(1, len(firsts), workers))]
        for tally, codes in (result for group in groups for result in pool.map(run, group)):
            counts[:, :, sites] += tally
            for code, n in zip(*np.unique(codes, return_counts=True), strict=True):
                pairs[divmod(int(code), circuit.sites)] += int(n)
            bar.update(len(codes))
    occupation, right, left = counts.transpose(1, 0, 2) / samples
    drift = _estimates(pairs, duration) if duration else None
    return StringSamples(occupation, right, left, drift, window, samples, circuit.q)


@eqx.filter_jit
def _transition(gates: Any) -> Array:
    return gates.binary_transition()
