"""Records of known states. On the host the built-in observables are NumPy, and compile nothing."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from ...arrays import Values
from ...kernels import host, xla
from ...kernels.backend import Backend
from ...observables.base import Observables, reading
from ...observables.records import Records, joined, observe
from ...observables.scale import Scaled
from ..problem import Problem
from . import reductions
from .history import History
from .layout import Layout, entry_count
from .tensor import Weights

_COPIED_ENTRIES = 2**19  # Small states are kept for several times, to be observed together.
_COMPILED_TIMES, _SUMMED_TIMES = 16, 1024


def observed(observables: Observables, state: Scaled, layout: Layout, backend: Backend) -> Records:
    """One row of records, within a program."""
    weights = Weights(state.value, layout, backend, exponent=state.exponent)
    return backend.replicate(observe(observables, weights))


@eqx.filter_jit
def _each_time(
    observables: Observables, states: Scaled, layout: Layout, backend: Backend
) -> Records:
    if len(states.value) == 1:
        return observed(observables, jax.tree.map(lambda x: x[0], states), layout, backend)
    rows = jax.lax.map(lambda state: observed(observables, state, layout, backend), states)
    return {name: value[:, 0] for name, value in rows.items()}


def _with_total(
    observables: Observables, state: Scaled, layout: Layout, backend: Backend
) -> tuple[Records, Values]:
    total = Weights(state.value, layout, backend).total()
    return observed(observables, state, layout, backend), total


class Recorder:
    """Looks at one state after another, all in one layout."""

    def __init__(
        self, problem: Problem, layout: Layout, backend: Backend, *, alone: bool = False
    ) -> None:
        """``alone`` says that only one state will come."""
        observables, self.dtype = problem.observables, problem.dtype
        self.observables, self.layout, self.backend = observables, layout, backend
        self.own = {name: f for name, f in observables.items() if reading(f) == "weights"}
        self.keeps_states = any(reading(f) != "marginals" for f in observables.values())
        batch = (
            _COPIED_ENTRIES // entry_count(layout.levels) if self.keeps_states else _SUMMED_TIMES
        )
        self.batch = 1 if alone else max(1, min(batch, _COMPILED_TIMES if self.own else batch))
        self._margins: list[np.ndarray] | None = None
        self._parts: list[Records] = []
        self._waiting: list[tuple[np.ndarray, Scaled]] = []
        self._summing: tuple[np.ndarray | None, Callable[[], np.ndarray]] = (
            None,
            lambda: np.empty(0),
        )

    def look(self, state: Scaled, *, record: bool) -> float:
        """The sum of the stored numbers. With ``record``, the observables are taken too."""
        values, layout = state.value, self.layout
        if self.backend.platform != "cpu" and not isinstance(values, np.ndarray):
            look = xla.compiled(_with_total, autotune=self.backend.autotune)
            rows, total = look(self.observables if record else {}, state, layout, self.backend)
            self.add(rows)
            return float(total)
        if not isinstance(values, np.ndarray) or values.shape != layout.shape:
            values = np.asarray(values).reshape(layout.shape)
        sums = self._site_sums(values)
        if record and self.observables:
            kept = (values.copy() if self.batch > 1 else values) if self.keeps_states else None
            self._waiting.append((sums, state._replace(value=kept)))
            if len(self._waiting) == self.batch:
                self._observe_waiting()
        return sums[0]

    def add(self, rows: Records) -> None:
        """Take records that were made elsewhere."""
        self._observe_waiting()
        self._parts.append(rows)

    def records(self) -> Records:
        """All rows so far."""
        self.add({})
        return joined(self._parts)

    def _site_sums(self, values: np.ndarray) -> np.ndarray:
        layout, build = self.layout.diagonal, self.backend.build
        if self.keeps_states and entry_count(layout.levels) > _COPIED_ENTRIES:
            margins = self.backend.margins(self.layout.strip(values))
            self._margins = [x[None] for x in margins]  # The ends need them too.
            return reductions.from_margins(margins, layout)
        if build is None:
            return reductions.site_sums(self.layout.strip(values), layout, self.backend)
        if values is not self._summing[0] or layout is not self.layout:
            weights = np.ascontiguousarray(self.layout.strip(values))
            self._summing = values, host.summing(weights, layout.counts, build)
        return self._summing[1]()

    def _observe_waiting(self) -> None:
        if not self._waiting:
            return
        (sums, states), self._waiting = zip(*self._waiting, strict=True), []
        values, exponents = (
            None
            if column[0] is None
            else np.stack(column)
            if column[1:]
            else np.asarray(column[0])[None]
            for column in zip(*states, strict=True)
        )
        history = History(
            sums=np.array(sums),
            states=values,
            layout=self.layout,
            backend=self.backend,
            exponent=exponents,
            margins=self._margins,
        )
        built_in = (item for item in self.observables.items() if item[0] not in self.own)
        with np.errstate(over="ignore"):
            rows = {name: np.asarray(f(history)).astype(self.dtype) for name, f in built_in}
        if self.own:  # They are compiled for a full batch, so that one program serves every depth.
            times = slice(None) if len(sums) == self.batch else np.arange(self.batch) % len(sums)
            padded = jax.tree.map(lambda x: x[times], Scaled(values, exponents))
            padded = jax.device_put(padded, may_alias=True)
            found = _each_time(self.own, padded, self.layout, self.backend)
            rows |= {name: np.array(value)[: len(sums)] for name, value in found.items()}
        self._parts.append(rows)
