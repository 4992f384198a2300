"""What the loop of `evolve` asks of a method."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..kernels.backend import Backend
from ..memory import memory_limit
from ..observables.base import Observable
from ..observables.operators import OTOC, Occupation, TotalWeight
from ..observables.records import Records, joined, observe
from ..observables.store import Store
from .problem import Plan, Problem

Header = dict[str, Any]
"""JSON data that describes saved weights. Its "format" is the oldest that can hold them."""


class Outcome(NamedTuple):
    """What a method returns. ``errors`` is None if it is exact."""

    weights: Any
    records: Records
    errors: Records | None = None


class Method(abc.ABC):
    """A way to carry weights through a circuit. `evolve` makes one object for each run.

    A subclass needs `start` and `layer`, and an entry in `METHODS`. Records, ``every``, the
    progress bar, Ctrl-C and checkpoints then come from the loop. ``problem`` holds the run's
    ``circuit``, ``start``, ``dtype`` and other arguments, and ``weights`` is the present state.
    """

    truncates: ClassVar[bool] = False
    """Whether it takes a bond, and drops what its metric calls small."""

    weights: Any

    def __init__(self, problem: Problem) -> None:
        if problem.bond is not None and not self.truncates:
            raise ValueError(
                f"method={problem.method!r} never truncates; a bond needs method='mps'"
            )
        self.problem, self.backend = problem, Backend.choose(problem.kernel, problem.devices)

    @abc.abstractmethod
    def start(self) -> Store:
        """The weights before the first layer."""

    def layer(self, weights: Any) -> Store:
        """The weights one layer later. A method that overrides `advance` needs none."""
        raise NotImplementedError(f"{type(self).__name__} needs a method layer")

    @classmethod
    def default_observables(cls, *, noisy: bool) -> list[Observable]:
        """What a run from an operator records, unless the user chooses."""
        return [OTOC(), Occupation(), TotalWeight()]

    def begin(self, saved: Store | None) -> None:
        """Take up the start, or the weights from a checkpoint."""
        self.weights = self.start() if saved is None else saved

    def advance(self, stop: int, times: Sequence[int]) -> Records:
        """Go on until ``stop``, and record at ``times``, of which the present may be the first."""
        rows, wanted = [], set(times)
        while True:
            if self.weights.time in wanted:
                rows.append(observe(self.problem.observables, self.weights))
            if self.weights.time == stop:
                return joined(rows, traced=self.problem.tracing.traced)
            self.weights = self.layer(self.weights)

    def finish(self, records: Records) -> Outcome:
        """The result, from the records of the whole run."""
        return Outcome(self.weights, records)

    def stride(self, *, saving: bool) -> int:
        """The layers between two updates of a progress bar, or between two checkpoints."""
        return 10 if saving else 1

    def plan(self) -> Plan:
        """The cost, found before anything is allocated. By default nothing is known of it."""
        return self._plan(entries=0, peak_bytes=0)

    def explain(self, plan: Plan) -> Plan:
        """The plan with what only a user wants to know, and what takes longer to find."""
        return plan

    def _plan(self, **cost: Any) -> Plan:
        problem, count = self.problem, self.backend.devices
        device = problem.device.device_kind + f" x {count}" * (count > 1)
        usual = {"stages": (), "passes": (1,), "limit_bytes": memory_limit(problem.device)}
        return Plan(problem.method, problem.dtype, self.backend, device=device, **usual | cost)

    def suits_host(self) -> bool:
        """Whether a CPU does this run sooner than a card, on which each step is a launch."""
        return True

    def ways_out(self, plan: Plan) -> tuple[list[str], dict[str, dict[str, Any]]]:
        """For a run that does not fit: advice, and by name the changes to try on its problem."""
        return [], {}

    def identity(self) -> dict[str, Any]:
        """Its own settings, which a checkpoint must share."""
        return {}

    def save(self, folder: Path) -> tuple[Header, dict[str, np.ndarray]]:
        """The present weights, for a checkpoint. By default that is all their arrays."""
        leaves = jax.tree.leaves(eqx.filter(self.weights, eqx.is_array))
        return {"format": 3}, {f"array{k}": np.asarray(x) for k, x in enumerate(leaves)}

    def load(self, header: Header, arrays: Mapping[str, np.ndarray], folder: Path) -> Store:
        """Undo `save`. By default the weights must have the structure of the start."""
        like, rest = eqx.partition(self.start(), eqx.is_array)
        structure = jax.tree.structure(like)
        leaves = [jax.device_put(arrays[f"array{k}"]) for k in range(structure.num_leaves)]
        weights = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
        return dataclasses.replace(weights, time=header["time"])
