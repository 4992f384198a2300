"""Monte Carlo over strings, with error bars."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from ...arrays import is_staging
from ...checks import integer, is_traced, warn
from ...circuits.circuit import Circuit, as_circuit
from ...devices import default_device
from ...ensembles.base import require_weights
from ...kernels import host, native
from ...kernels.backend import Backend
from ...memory import require_memory
from ...observables.operators import OTOC
from ...paulis.labels import commutation_phases
from ...paulis.parsing import parse_operator, parse_probe
from ...precision import default_float, require_float64_if_sent
from ...progress import progress_bar
from ...starts.product_state import ProductState
from ...starts.terms import Operator
from ..archive import describe_start
from .estimates import EndPairs, Independent, Populations, Sums
from .result import StringSamples
from .setup import Setup, is_chain, set_up
from .small_strings import ExactPart, SmallStrings, largest_size
from .walk import Tallies, walk_in_xla, walk_natively

_POPULATIONS = 64  # Under noise. Fewer would make the errors themselves too uncertain.

# Sites times strings in one population: what suits a CPU's cache, and the most anywhere.
_CACHED, _LARGEST = 2**19, 2**25


def _sizes(samples: int, sites: int, noisy: bool, native: bool) -> list[int]:
    """Resampling works best in large populations, and independent strings are fastest in small."""
    largest = max(1024, (_CACHED if native and not noisy else _LARGEST) // max(sites, 64))
    count = max(-(-samples // largest), min(max(2, samples // 8), _POPULATIONS) if noisy else 1)
    # Under noise a population needs room for a string that is newly born and for an older one.
    return [max(1 + noisy, samples // count + (k < samples % count)) for k in range(count)]


def _walks(
    setup: Setup, exact: ExactPart | None, steps: int, samples: int, seed: list[int]
) -> Iterator[tuple[int, Tallies]]:
    """The size and the tallies of each population, in a fixed order."""
    build, device = Backend.choose().build, default_device()
    if build is None and exact is not None:  # Resampling is many small steps, which suit the host.
        build = (None, *native.instruction_sets())[-1]
    sizes = _sizes(samples, len(setup.sites), exact is not None, build is not None)

    def run(number: int) -> tuple[int, Tallies]:
        random = np.random.default_rng([*seed, number])
        if exact is None:
            state, weighting = setup.first.draw(random, sizes[number]), None
        else:
            state, weights = setup.first.draw_weighted(random, sizes[number])
            weights[(state > 0).sum(0) <= exact.size] = -np.inf
            weighting = exact.weighting(weights, random)
        arguments = setup.walk, state, weighting, steps, int(random.integers(2**63))
        if build is not None:
            return sizes[number], walk_natively(*arguments, build, stop)
        with jax.default_device(device):
            return sizes[number], walk_in_xla(*arguments, stop)

    workers, stop = host.cores() if build is not None else 1, np.zeros(1, np.int64)
    with ThreadPoolExecutor(workers) as pool:
        try:
            for first in range(0, len(sizes), 8 * workers):  # Waiting tallies take memory.
                yield from pool.map(run, range(len(sizes))[first : first + 8 * workers])
        finally:
            stop[0] = 1


def _sums(setup: Setup, probe: OTOC | None, q: int) -> Callable[[Tallies], Sums]:
    """The function from tallies to each quantity's sum over the strings, and that of its square."""
    begins = np.cumsum(setup.walk.counts) - setup.walk.counts
    label = (
        0 if probe is not None and probe.placed else parse_probe(probe.probe if probe else "Z", q)
    )
    by_label = 1 - commutation_phases(q, np.array([label]))[0].real
    by_level = {site: site.averages() @ by_label for site in set(setup.levels)}
    table = np.concatenate([by_level[site] for site in setup.levels])

    def sums(found: Tallies) -> Sums:
        counted = {
            "occupation": found.sizes.sum(1, keepdims=True) - found.levels[:, begins],
            "right_end": found.right,
            "left_end": found.left,
            "size_distribution": found.sizes,
        }
        if probe is not None and probe.placed:
            otoc = found.probe[:, :1], found.probe[:, 1:]
        else:
            otoc = tuple(np.add.reduceat(found.levels * x, begins, 1) for x in (table, table**2))
        sizes = np.arange(found.sizes.shape[1])[:, None]
        moments = {"otoc": otoc, "mean_size": (found.sizes @ sizes, found.sizes @ sizes**2)}
        return moments | {name: (x, x) for name, x in counted.items()}  # pyright: ignore

    return sums


def _records(
    means: Independent | Populations, names: list[str], setup: Setup, sites: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The means and their errors on the whole lattice."""

    def whole(name: str, values: np.ndarray) -> np.ndarray:
        if name == "size_distribution":
            return np.pad(values, ((0, 0), (0, sites + 1 - values.shape[1])))
        table = np.zeros((len(values), sites))
        table[:, setup.sites] = values
        return table

    logarithm, relative = means.log_total()
    times = np.arange(len(logarithm))[:, None]
    by_chance = (times > 0) | setup.first.is_random
    reached = by_chance & (setup.arrival <= times)
    sizes = by_chance & (np.arange(len(setup.sites) + 1) <= reached.sum(1, keepdims=True))
    possible = {
        "size_distribution": sizes,
        "otoc": by_chance if len(setup.walk.probed) else reached,
    }
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.exp(logarithm)
        records = {"total_weight": total, "log_total_weight": logarithm}
        errors = {
            "total_weight": np.where(relative > 0, total * relative, 0),
            "log_total_weight": relative,
        }
        for name in names:
            mean, error, raw = (
                whole(name, x) for x in means.mean(name, possible.get(name, reached))
            )
            records |= {
                name: np.where(mean > 0, mean * total[:, None], 0),
                f"{name}_normalized": mean,
            }
            errors |= {
                name: np.where(raw > 0, raw * total[:, None], 0),
                f"{name}_normalized": error,
            }
    records["mean_size"], errors["mean_size"] = (
        x[:, 0] for x in means.mean("mean_size", by_chance)[:2]
    )
    return records, errors


def _warn(means: Independent | Populations, records: dict[str, Any]) -> None:
    if len(times := means.doubtful_times()):
        warn(
            f"too few samples count at {len(times)} of the times from {times[0]} to {times[-1]}: "
            "there the echo is likely too low and all errors too small; use more samples"
        )
    if (abs(records["log_total_weight"]) > 708).any():
        warn(
            "the total weight is beyond the range of float64; use log_total_weight and the "
            "normalized quantities"
        )


def seed_of(key: Any) -> list[int]:
    """The words of a JAX key. A whole number stands for ``jax.random.key`` of it."""
    typed = isinstance(key, Array) and jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key)
    listed = isinstance(key, list | tuple) and any(isinstance(part, Array) for part in key)
    if listed or (np.size(key) > 1 if typed else np.ndim(key) > 1):
        raise ValueError(
            "sample_strings takes one key, not a batch; loop over the keys, or give one key and "
            "more samples"
        )
    if typed or (np.ndim(key) == 1 and np.size(key) > 1):
        return np.ravel(jax.random.key_data(jax.numpy.asarray(key)) if typed else key).tolist()
    return list(divmod(integer("key (a JAX random key or a seed)", key, 0), 2**32))


def _why_no_drift(circuit: Circuit, start: Any) -> str | None:
    if not is_chain(circuit):
        return "this lattice is not a chain, so a string has no end and there is no v_B or D"
    if circuit.is_noisy or isinstance(start, ProductState):
        return "v_B and D belong to an operator with no noise; right_end has the ends of this run"
    return None


def sample_strings(
    circuit: Circuit,
    operator: Any,
    steps: int | None = None,
    samples: int = 10_000,
    *,
    key: Array | int,
    probe: str | None = None,
    progress: bool | None = False,
) -> StringSamples:
    """Follow ``samples`` random strings through a circuit of any size, in bounded memory.

    Every mean is exact up to its error bar. The result has no derivatives.

    Args:
        operator: As for `evolve`, or a `ProductState`, which has no OTOC.
        key: A JAX random key or a whole-number seed.
        probe: As for `OTOC`. By default Z; but with no noise and gates that keep weights binary,
            the default is the binary form's OTOC, which differs only where the operator began.

    >>> circuit = js.brickwork(js.Haar(), sites=80)
    >>> found = js.sample_strings(circuit, "X40", steps=30, samples=20_000, key=jax.random.key(0))
    >>> bool(abs(found.velocity - 0.6) < 4 * found.velocity_error)
    True
    """
    circuit, steps = as_circuit(circuit), as_circuit(circuit).whole(steps)
    samples, sites, q = integer("samples", samples, 2), circuit.sites, circuit.q
    if is_traced((circuit, key, operator)) or is_staging():
        raise ValueError("sample_strings cannot run under jit, grad or vmap; evolve can")
    for gates in circuit.checked().ensembles:
        require_weights(gates, "sample_strings")
    if not circuit.is_pauli_symmetric:
        raise ValueError(
            "sample_strings follows weights alone, but damping makes cross terms; use evolve"
        )
    require_memory(400 * (steps + 1) * sites, "the table of results", "use fewer steps or sites")
    seed, walked, asked = seed_of(key), circuit, OTOC("Z" if probe is None else probe)
    asked = asked._on_lattice(circuit.site_names, sites, q)
    require_float64_if_sent(operator)
    if isinstance(start := operator, ProductState):
        if probe is not None:
            raise ValueError("a state has no OTOC; leave probe out")
        walked = circuit.on_states()
        first = start.to_product(sites, q, [False] * sites, circuit.absent)
        first = first.with_room(circuit.qubits * (not circuit.is_unital))
    else:
        strings, weights = parse_operator(operator, sites, q, circuit.operator_sites)
        first = start = Operator(weights, strings, sites, q)
        if (
            probe is None
            and not circuit.is_noisy
            and all(g.keeps_binary for g in circuit.ensembles)
        ):
            asked = None
    setup = set_up(walked, first, steps, asked)
    sums, (early, late), ends = _sums(setup, asked, q), setup.walk.marks, EndPairs()
    means, exact = Independent(setup.first.log_total), None
    if setup.walk.survival is not None:
        small = SmallStrings(setup.walk, largest_size(setup.walk, steps, samples))
        exact = ExactPart(small, setup.first.on_small(small), steps)
        means = Populations(
            found := exact.tallies(), sums(found), quiet_region=exact.has_quiet_region
        )
    with progress_bar(samples, "string", progress) as bar:
        for count, found in _walks(setup, exact, steps, samples, seed):
            means.add(found, sums(found))
            if late > early:
                ends.add(*setup.sites[found.marked])
            bar.update(count)
    names = ["otoc"] * isinstance(start, Operator) + [
        "occupation",
        "right_end",
        "left_end",
        "size_distribution",
    ]
    records, errors = _records(means, names, setup, sites)
    for table in (records, errors) if asked is not None and asked.placed else ():
        table |= {name: table[name][:, setup.sites[0]] for name in ("otoc", "otoc_normalized")}
    _warn(means, records)
    settings = {
        "circuit": circuit,
        "start": describe_start(start),
        "steps": steps,
        "samples": samples,
    }
    return StringSamples(
        *(records[name] for name in ("occupation", "right_end", "left_end")),
        drift=ends.drift(late - early) if late > early else None,
        window=(early, late),
        samples=samples,
        q=q,
        records=records,
        errors=errors,
        settings=settings | {"key": seed, "probe": probe, "dtype": default_float().name},
        no_drift=_why_no_drift(circuit, start),
    )  # pyright: ignore[reportCallIssue]
