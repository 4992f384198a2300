"""The loop of ``method="mps"``: two chains with different bonds, sweep by sweep."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import constant_in, namespace
from ...checks import AccuracyWarning, is_traced, known, on_host
from ...evolution.arguments import Job, line_of
from ...evolution.checkpoint import Checkpoint
from ...memory import default_device
from ...observables.base import Normalized, Observables
from ...observables.operators import LogTotalWeight, TotalWeight
from ...observables.records import Outcome, Records, joined
from ...observables.scale import Scaled
from ...observables.store import Store
from ...precision import default_float
from ...progress import progress_bar
from ...starts.terms import Operator, Product
from ..exact.tensor import Weights
from . import errors
from .adjoint import Past, differentiable
from .chain import Chain, Sweep
from .contractions import Contraction
from .geometry import Geometry
from .interval import Interval
from .queries import contractions_of, from_results
from .routing import Route, Router
from .snapshots import copies, grouping, noted, row
from .start import conversions, from_operator, from_product, from_weights, refitted
from .state import MatrixProduct
from .tables import make_tables

Start = Operator | Product | Weights | MatrixProduct
Pair = tuple[Chain, Chain]
"""The chain, and its coarse twin."""

_TOTAL, _ONE = "\0total", "\0one"  # The keys of two records that every run keeps for its errors.
_SAVE_EVERY = 2**32  # Between checkpoints by default: layers times sites times the cubed bond.


def _begin(
    start: Start, geometry: Geometry, bonds: tuple[int, int], dtype: np.dtype
) -> tuple[Pair, Any, Any]:
    """The first chains, the weight of the identity string, and the maps from an earlier chain."""
    if isinstance(start, Operator):
        fine, coarse = (from_operator(start, geometry, bond, dtype) for bond in bonds)
        weights = start.weights
        return (
            (fine, coarse),
            weights[start.strings.index(())] if () in start.strings else 0.0,
            None,
        )
    if isinstance(start, Product):
        fine, coarse = (from_product(start, geometry, bond, dtype) for bond in bonds)
        return (fine, coarse), 1.0, None
    if isinstance(start, Weights):
        fine, coarse = (from_weights(start, geometry, bond, dtype) for bond in bonds)
        return (fine, coarse), start["I"], None
    old = jax.lax.stop_gradient(start.chains)
    same = (start.line, start.projected, start.dtype) == (geometry, False, dtype)
    if same and tuple(chain.cores.shape[-1] for chain in old) == bonds:
        return jax.tree.map(jnp.copy, old), start.identity, None
    maps = conversions(start.line, geometry, start.projected).astype(dtype)
    fine, coarse = (
        refitted(x, maps, geometry, bond, dtype) for x, bond in zip(old, bonds, strict=True)
    )
    return (fine, coarse), start.identity, maps


@jax.jit
def _contract_all(chain: Chain, contractions: list[Contraction]) -> list[Scaled]:
    return [contraction(chain) for contraction in contractions]


@eqx.filter_jit
def _row(observables: Observables, geometry: Geometry, results: Any) -> Records:
    """One time's records, with an axis for the two chains."""
    rows = [from_results(observables, geometry, part) for part in results]
    return {name: jnp.stack([row[name] for row in rows]) for name in observables}


_swept = jax.jit(Interval.swept, donate_argnums=1)


def _in_step(
    interval: Interval, route: Route | None, chains: Pair, contractions: list[Contraction]
) -> Iterator[tuple[Pair, Any]]:
    """The chains and their results at each time. The two are small, so each takes a thread."""
    wide, device = default_float() == np.float64, default_device()

    def layer(chain: Chain, sweeps: range) -> tuple[Chain, Any]:
        with jax.enable_x64(wide), jax.default_device(device):  # Each thread has its own.
            for k in sweeps:
                assert route is not None
                chain = _swept(interval, chain, Sweep(*(x[k] for x in route.sweeps)))
            return chain, jax.block_until_ready(_contract_all(chain, contractions))

    with ThreadPoolExecutor(1) as pool:
        for span in itertools.pairwise([0, *([0] if route is None else route.ends)]):
            other = pool.submit(layer, chains[1], range(*span))
            (fine, first), (coarse, second) = layer(chains[0], range(*span)), other.result()
            yield (chains := (fine, coarse)), [first, second]


@eqx.filter_jit
def _scan(
    interval: Interval, chains: Pair, contractions: list[Contraction], gradient: bool
) -> tuple[tuple[Pair, Chain | None], Any]:
    """The whole run as one loop, for when it is traced.

    It gives the last chains, the snapshots that a ``gradient`` needs, and all times' results.
    """
    route, bare = interval.route, dataclasses.replace(interval, chain=None, route=None)

    def advance(k: Array, state: Any) -> Any:
        assert route is not None
        (fine, coarse), kept, program = *state, row(route.sweeps, k)
        kept = kept and noted(kept, route, k, fine)
        return (bare.swept(fine, program), bare.swept(coarse, program)), kept

    def layer(state: Any, span: Array) -> tuple[Any, Any]:
        state = state if route is None else jax.lax.fori_loop(span[0], span[1], advance, state)
        return state, [_contract_all(chain, contractions) for chain in state[0]]

    ends = jnp.zeros(1, int) if route is None else route.ends
    kept = copies(chains[0], grouping(route)[1]) if gradient and route is not None else None
    spans = jnp.stack([jnp.append(ends[:1], ends[:-1]), ends], 1)
    return jax.lax.scan(layer, (chains, kept), spans)


@eqx.filter_jit
def _rows(observables: Observables, geometry: Geometry, results: Any) -> Records:
    return jax.vmap(lambda each: _row(observables, geometry, each))(results)


def _past(start: Start, interval: Interval) -> Past:
    if not isinstance(start, MatrixProduct):
        return Past(start, (interval,))
    return (
        Past(None, (interval,))
        if start.past is None
        else Past(start.past.origin, (*start.past.intervals, interval))
    )


def _split(job: Job, both: Any, bond: int) -> tuple[Records, Records]:
    """The records of the finer chain and their errors, with a warning if those are large."""
    xp, fixed, start = namespace(both), constant_in(both), job.initial
    drift, least = 0.0, 0.0
    if job.stretch is None:  # Only in the metric of operators is the total a check, and a scale.
        logarithms = fixed[_TOTAL][:, 0]
        expected = constant_in(on_host(start.log_total())) if isinstance(start, Store) else 0.0
        # Without noise the total is known at every time, and else at the first.
        known_until = None if job.circuit.noise is None else 1
        drift = xp.nan_to_num(abs(xp.expm1(logarithms[:known_until] - expected)), nan=1.0)
        least = xp.exp(xp.nan_to_num(logarithms, nan=-np.inf))
    if known(xp.isnan(fixed[_ONE]).any()):
        raise FloatingPointError(
            f"the chain overflowed in {job.dtype}; use float64 or another bond"
        )
    found, poor = {}, []
    for name, observable in job.observables.items():
        fine, logarithmic = fixed[name][:, 0], getattr(observable, "log", False) is True
        if logarithmic and known(xp.isnan(fine).any()):
            raise FloatingPointError(
                f"at bond {bond} the value behind {name!r} is smaller than its error, and came out "
                "negative; raise the bond, or use an exact method"
            )
        found[name] = errors.estimate(fine, fixed[name][:, 1], drift)
        if known(errors.is_large(fine, found[name], 1.0 if logarithmic else least)):
            poor.append(name)
    for name in poor[:1]:
        warnings.warn(
            f"at bond {bond} the error of {name!r} may reach {float(found[name].max()):.1g}; raise "
            "the bond, or use an exact method or sample_strings. Gates near SWAP, a conserved "
            "charge, wrapped rings and grids need large bonds",
            AccuracyWarning,
            stacklevel=6,
        )
    return {name: both[name][:, 0] for name in job.observables}, found


def run_truncated(
    job: Job, gradient: bool, store: Checkpoint | None, every: int | None, progress: bool | None
) -> Outcome:
    """The final weights, the records and their errors."""
    circuit, start, stop = job.circuit, job.initial, job.initial.time + job.steps
    records: list[Any] = []
    if saved := store and store.read():
        start, records = saved[0], [saved[1]]
    geometry, bonds = line_of(job, start)
    chains, identity, maps = _begin(start, geometry, bonds, job.dtype)
    identity = (
        jax.lax.stop_gradient(identity).astype(job.dtype)
        if is_traced(identity)
        else np.asarray(identity, job.dtype)
    )
    reached = np.array([levels.count > 1 for levels in start.levels])
    reverse = start.reverse if isinstance(start, MatrixProduct) else True
    router = Router(circuit, geometry, reached.copy(), reverse)
    route = router.route(start.time, stop) if stop > start.time else None
    tables = make_tables(router, job.dtype)
    counts = tuple(placed.levels[0].count for placed in router.singles)
    noisy = None if circuit.noise is None else identity
    interval = Interval(None, tables, None, noisy, None, geometry, tuple(router.kinds), counts)
    observables = {**job.observables, _TOTAL: LogTotalWeight(), _ONE: Normalized(TotalWeight())}
    contractions = contractions_of(observables, geometry, job.dtype)

    def state(chains: Pair, unit: Array, time: int, past: Past | None = None) -> MatrixProduct:
        done = 0 if route is None else int(route.ends[time - start.time])
        cone = reached if route is None else route.reached[time - start.time]
        flipped = reverse != bool(done % 2)
        return MatrixProduct(
            chain=chains[0],
            companion=chains[1],
            exponent=unit,
            unit=unit,
            identity=identity,
            past=past,
            line=geometry,
            reached=tuple(cone.tolist()),
            reverse=flipped,
            time=time,
            projected=False,
        )

    if job.traced:
        interval = dataclasses.replace(interval, chain=chains[0], route=route, maps=maps)
        fixed = dataclasses.replace(interval, tables=jax.lax.stop_gradient(tables))
        (chains, kept), (fine, coarse) = _scan(fixed, chains, contractions, gradient)
        past = _past(start, dataclasses.replace(interval, snapshots=kept))
        fine = differentiable(fine, contractions, past, True)
        return Outcome(
            state(chains, fine[0].exponent[-1], stop, past),
            *_split(job, _rows(observables, geometry, [fine, coarse]), bonds[0]),
        )
    every = every or max(10, _SAVE_EVERY // (geometry.sites * bonds[0] ** 3))
    steps = _in_step(jax.device_put(interval), route, jax.device_put(chains), contractions)
    weights = None
    with progress_bar(job.steps, "layer", progress, start.time - job.initial.time) as bar:
        for time, (chains, results) in enumerate(steps, start.time):
            weights = state(chains, results[0][0].exponent, time)
            if time > start.time or not records:
                found = _row(observables, geometry, results)
                records.append({name: np.asarray(value)[None] for name, value in found.items()})
            if store and time > start.time and (time % every == 0 or time == stop):
                store.write(weights, joined(records))
            bar.update(int(time > start.time))
    return Outcome(weights, *_split(job, joined(records), bonds[0]))
