"""``method="mps"``: two chains with different bonds, sweep by sweep."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import constant_in, namespace
from ...checks import integer, on_host
from ...devices import default_device
from ...kernels.backend import Backend
from ...observables.base import Observables
from ...observables.records import Records, joined
from ...observables.scale import Scaled
from ...observables.store import Store
from ...precision import default_float
from ...starts.terms import Operator, Product
from ...threads import one_blas_thread
from ..base import Header, Method, Outcome
from ..exact.tensor import Weights
from ..problem import Plan, Problem
from . import errors
from .adjoint import Past, differentiable
from .archive import chain_numbers, describe_chain, restore_chain
from .chain import Chain, Sweep, Tables
from .contractions import Contraction
from .geometry import Geometry, operator_stretch, state_stretch
from .interval import Interval
from .queries import contractions_of, from_results
from .routing import Route, Router, chain_levels, first_site
from .snapshots import copies, grouping, noted, row
from .start import conversions, from_operator, from_product, from_weights, refitted
from .state import MatrixProduct
from .tables import make_tables

Start = Operator | Product | Weights | MatrixProduct
Pair = tuple[Chain, Chain]
"""The chain, and its coarse twin."""

DEFAULT_BOND = 32

# Layers times sites times the cubed bond, between checkpoints and between updates of the bar.
_SAVE_EVERY, _SHOW_EVERY = 2**32, 2**24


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
    interval: Interval, route: Route | None, chains: Pair, contractions: Sequence[list[Contraction]]
) -> Iterator[tuple[Pair, Any, float]]:
    """At each time the chains, their contractions, and the weight that the finer one discarded.

    Each chain takes a thread.
    """
    wide, device = default_float() == np.float64, default_device()

    def layer(chain: Chain, sweeps: range, wanted: list[Contraction]) -> tuple[Chain, Any, float]:
        discarded = []
        with jax.enable_x64(wide), jax.default_device(device):  # Each thread has its own.
            for k in sweeps:
                assert route is not None
                chain, lost = _swept(interval, chain, Sweep(*(x[k] for x in route.sweeps)))
                discarded.append(lost)
            results = jax.block_until_ready((_contract_all(chain, wanted), chain))[0]
            return chain, results, sum(map(float, discarded))

    pool = ThreadPoolExecutor(2)
    try:
        spans = itertools.pairwise([0, *([0] if route is None else route.ends)])
        for span, wanted in zip(spans, contractions, strict=True):
            fine, coarse = pool.map(layer, chains, [range(*span)] * 2, [wanted] * 2)
            yield (chains := (fine[0], coarse[0])), [fine[1], coarse[1]], fine[2]
    finally:
        pool.shutdown(wait=False)  # After Ctrl-C, a sweep may take long to finish.


@eqx.filter_jit
def _scan(
    interval: Interval, chains: Pair, contractions: list[Contraction], *, gradient: bool
) -> tuple[tuple[Pair, Chain | None], Any]:
    """The whole run as one loop, for when it is traced.

    It gives the last chains, the snapshots that a ``gradient`` needs, and for all times the results
    and the discarded weight.
    """
    route, bare = interval.route, dataclasses.replace(interval, chain=None, route=None)

    def advance(k: Array, state: Any) -> Any:
        assert route is not None
        (fine, coarse), kept, discarded, program = *state, row(route.sweeps, k)
        kept = kept and noted(kept, route, k, fine)
        fine, lost = bare.swept(fine, program)
        return (fine, bare.swept(coarse, program)[0]), kept, discarded + lost

    def layer(state: Any, span: Array) -> tuple[Any, Any]:
        state = *state, jnp.zeros((), chains[0].cores.dtype)
        state = state if route is None else jax.lax.fori_loop(span[0], span[1], advance, state)
        return state[:2], (*(_contract_all(chain, contractions) for chain in state[0]), state[2])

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


class Truncated(Method):
    """A matrix-product state, and its twin at a smaller bond, which gives the error."""

    truncates = True
    weights: MatrixProduct

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if self.backend.mesh is not None:
            raise ValueError("method='mps' runs on one device; give devices=1")
        usual = max(2, getattr(problem.start, "bond", DEFAULT_BOND))
        self.bond = integer("bond", usual if problem.bond is None else problem.bond, 2)
        self.observables = {**problem.observables, **errors.CHECKS}

    def _lay_out(self, start: Start) -> tuple[Geometry, tuple[int, int]]:
        """The chain, and its two bonds. Neither is larger than the chain can fill."""
        circuit, support = self.problem.circuit, np.flatnonzero([x.count > 1 for x in start.levels])
        levels = chain_levels(circuit, start.levels)
        first = (
            start.line.first if isinstance(start, MatrixProduct) else first_site(circuit, support)
        )
        stretch = (state_stretch if self.problem.small_strings_lead else operator_stretch)(
            circuit.q
        )
        geometry = Geometry(levels[first:] + levels[:first], first, stretch)
        enough = math.isqrt(math.prod(sorted(geometry.counts.tolist())[-64:]))
        bonds = self.bond, errors.coarse_bond(self.bond)
        return geometry, (enough, enough) if self.bond >= enough else bonds

    def plan(self) -> Plan:
        problem, (geometry, bonds) = self.problem, self._lay_out(self.problem.start)
        sites, depth, tracing = geometry.sites, geometry.depth, problem.tracing
        router = Router(problem.circuit, geometry, np.ones(sites, bool), reverse=False)
        passes = tuple(len(router.layer(time)) for time in range(problem.circuit.period))
        entries, sweeps = sites * depth * sum(b * b for b in bonds), problem.steps * max(passes)
        tables = sum(len(table) * math.prod(shape) ** 2 for shape, table in router.gates.items())
        small = 8 * tables + 16 * (depth * bonds[0]) ** 2 + 12 * sweeps * sites
        small += 4 * (problem.steps + 1) * (sites + 1) * (len(problem.observables) + depth)
        peak = entries * (3 + tracing.gradient * (2 * math.isqrt(sweeps) + 16)) + small
        peak_bytes = tracing.batch * peak * problem.dtype.itemsize
        return self._plan(entries=entries, peak_bytes=peak_bytes, passes=passes, bond=bonds[0])

    def ways_out(self, plan: Plan) -> tuple[list[str], dict[str, dict[str, Any]]]:
        bond = min(self.bond, plan.bond or self.bond)
        smaller = max(2, int(0.9 * bond * math.sqrt(plan.limit_bytes / plan.peak_bytes)))
        return [], {f"bond={smaller}": {"bond": smaller}}

    def stride(self, *, saving: bool) -> int:
        work = self.weights.sites * self.weights.bond**3
        return max(10, _SAVE_EVERY // work) if saving else max(1, _SHOW_EVERY // work)

    def start(self, origin: Start | None = None) -> MatrixProduct:
        """The start, or the weights ``origin`` from a checkpoint, on this run's chain."""
        problem, start = self.problem, self.problem.start if origin is None else origin
        dtype, (geometry, bonds) = problem.dtype, self._lay_out(start)
        chains, identity, maps = _begin(start, geometry, bonds, dtype)
        identity = namespace(identity).asarray(constant_in(on_host(identity)), dtype)
        reached = np.array([levels.count > 1 for levels in start.levels])
        reverse = start.reverse if isinstance(start, MatrixProduct) else True
        self._origin, self._router = start, Router(problem.circuit, geometry, reached, reverse)
        self._maps, self._identity = maps, identity
        self._contractions = contractions_of(self.observables, geometry, dtype)
        return self._state(chains, chains[0].exponent, start.time)

    def begin(self, saved: Store | None) -> None:
        assert saved is None or isinstance(saved, MatrixProduct)
        self.weights = self.start(saved)

    def _state(
        self, chains: Pair, unit: Array, time: int, past: Past | None = None
    ) -> MatrixProduct:
        """The chains as a store, at the time to which the router has come."""
        return MatrixProduct(
            chain=chains[0],
            companion=chains[1],
            exponent=unit,
            unit=unit,
            identity=self._identity,
            past=past,
            line=self._router.geometry,
            reached=tuple(self._router.reached.tolist()),
            reverse=self._router.reverse,
            time=time,
            projected=False,
            backend=Backend(self.backend.build),
        )

    @functools.cached_property
    def _tables(self) -> Tables:
        return make_tables(self._router, self.problem.dtype, traced=self.problem.tracing.traced)

    @one_blas_thread()
    def advance(self, stop: int, times: Sequence[int]) -> Records:
        problem, router, first = self.problem, self._router, self.weights.time
        geometry, contractions = router.geometry, self._contractions
        route = router.route(first, stop) if stop > first else None
        counts = tuple(placed.levels[0].count for placed in router.singles)
        spared = problem.circuit.is_noisy and problem.circuit.is_unital
        identity = self._identity if spared else None
        kinds, chains = tuple(router.kinds), (self.weights.chain, self.weights.companion)
        interval = Interval(
            None, self._tables, None, identity, None, geometry, kinds, counts, self.backend.build
        )
        if problem.tracing.traced:
            interval = dataclasses.replace(interval, chain=chains[0], route=route, maps=self._maps)
            fixed = dataclasses.replace(interval, tables=jax.lax.stop_gradient(self._tables))
            gradient = problem.tracing.gradient
            (chains, kept), (fine, coarse, lost) = _scan(
                fixed, chains, contractions, gradient=gradient
            )
            past = _past(self._origin, dataclasses.replace(interval, snapshots=kept))
            fine = differentiable(fine, contractions, past, each_time=True)
            self.weights = self._state(chains, fine[0].exponent[-1], stop, past)
            rows = [time - first for time in times] if problem.every > 1 else None
            records = _rows(self.observables, geometry, [fine, coarse]) | {errors.DISCARDED: lost}
            return joined([records], rows, traced=True)
        rows, results, asked = [], None, {*times, stop}
        each = [contractions if time in asked else [] for time in range(first, stop + 1)]
        steps = _in_step(jax.device_put(interval), route, jax.device_put(chains), each)
        for time, found in enumerate(steps, first):
            chains, results, lost = found
            if time in asked and (time < stop or stop in times):
                row = _row(self.observables, geometry, results) | {
                    errors.DISCARDED: problem.dtype.type(lost)
                }
                rows.append({name: np.asarray(value)[None] for name, value in row.items()})
        assert results is not None
        self.weights = self._state(chains, results[0][0].exponent, stop)
        return joined(rows)

    def finish(self, records: Records) -> Outcome:
        found = errors.of_records(self.problem, records, self.weights.bond)
        return Outcome(self.weights, {name: records[name][:, 0] for name in found}, found)

    def identity(self) -> dict[str, Any]:
        return {"bond": self.bond}

    def save(self, folder: Path) -> tuple[Header, dict[str, np.ndarray]]:
        header = {"format": 2, "chain": describe_chain(self.weights)}
        return header, {"state": chain_numbers(self.weights)}

    def load(self, header: Header, arrays: Mapping[str, np.ndarray], folder: Path) -> MatrixProduct:
        return restore_chain(header["chain"], arrays["state"], self.problem.circuit.q)
