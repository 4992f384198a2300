"""Saving a run as it goes. docs/files.md describes the format.

A checkpoint is a folder. Replacing its ``checkpoint.npz`` is the one step that commits a write;
a sharded state goes to a new Orbax folder first, which that file then names.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..circuits.chips import drawing
from ..circuits.circuit import Circuit
from ..files.atomic import PathLike, check_writable, replacing
from ..files.description import describe
from ..methods.archive import fingerprint
from ..methods.base import Method
from ..methods.exact.saving import orbax
from ..observables.records import Records
from ..observables.store import Store

FORMAT_VERSION = 3
"""The newest format. A checkpoint is written in the oldest one that can hold it."""

_INDEX = "checkpoint.npz"

T = TypeVar("T")


class Saved(NamedTuple):
    """The weights in a checkpoint, the records so far, and the times of their rows."""

    weights: Store
    records: Records
    times: Sequence[int]


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(describe(data), sort_keys=True).encode()).hexdigest()


def _circuit_digests(circuit: Circuit) -> list[str]:
    """How sites are named changes no weight that the start does not show, so it is left out.

    The second digest is that of release 0.2.0, whose drawing of a graph had its absent sites too.
    """
    data = {k: v for k, v in describe(circuit).items() if k not in ("absent", "coordinates")}
    if not circuit.absent:
        return [_digest(data)]
    edges = [(edge[0], edge[1]) for edge in circuit.edges]
    return [_digest(data), _digest(data | {"positions": drawing(edges, [*range(circuit.sites)])})]


class Checkpoint:
    """The checkpoint of one method's run."""

    def __init__(self, folder: PathLike, method: Method) -> None:
        problem = method.problem
        if problem.tracing.traced:
            raise ValueError(
                "a run under jit, grad or vmap cannot checkpoint; leave checkpoint out"
            )
        self.folder, self.method = Path(folder).absolute(), method
        self._circuits = _circuit_digests(problem.circuit)
        self.identity = {
            "circuit": self._circuits[0],
            "operator": _digest(fingerprint(problem.start)),
            "set of observables": _digest(problem.observables),
            "method": problem.method,
            "precision": problem.dtype.name,
            **method.identity(),
        }
        self._shared = method.backend.mesh is not None
        if self._shared:
            orbax()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"cannot use {folder} as a checkpoint: {error.strerror}; it must be a "
                "writable folder"
            ) from None
        check_writable(self.folder / _INDEX)

    def _refuse(self, why: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self.folder} {why}; it is left as it is, so choose another "
            "folder for this run"
        )

    def _synchronise(self, name: str) -> None:
        if self._shared and jax.process_count() > 1:
            multihost_utils.sync_global_devices(f"jaxspread {name}")

    def write(self, weights: Store, records: Records, times: Sequence[int]) -> None:
        """Replace the checkpoint, atomically. ``weights`` are the method's present ones."""
        described, arrays = self.method.save(self.folder)
        header = {"identity": self.identity, "time": weights.time, "records": list(records)}
        header |= {"shards": None, **described}
        if self.method.problem.every > 1:
            header |= {"format": 3, "times": list(times)}
        rows: dict[str, Any] = {f"record{k}": values for k, values in enumerate(records.values())}
        rows.update(arrays)
        if not self._shared or jax.process_index() == 0:
            with replacing(self.folder / _INDEX) as temporary:
                np.savez(temporary, header=json.dumps(header), **rows)
            for stale in self.folder.glob(".checkpoint.*.partial.npz"):
                stale.unlink(missing_ok=True)
            for stale in self.folder.glob("shards-[0-9]*"):
                if stale.name != header["shards"]:
                    shutil.rmtree(stale, ignore_errors=True)
        self._synchronise("written")

    def _guarded(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and Orbax each report damage in their own way.
            cause = f"{type(error).__name__}: {str(error)[:80]}"
            raise self._refuse(f"could not be read, and may be damaged ({cause})") from None

    def _check(self, header: dict[str, Any]) -> Sequence[int]:
        """The times of the saved rows. It refuses the checkpoint of another run."""
        problem = self.method.problem
        if self._guarded(lambda: header["format"] > FORMAT_VERSION):
            raise ValueError(
                f"the checkpoint in {self.folder} has format {header['format']}, newer than "
                f"format {FORMAT_VERSION} that this release reads; upgrade jaxspread"
            )
        for what, mine in self.identity.items():
            theirs = self._guarded(lambda what=what: header["identity"][what])
            if theirs not in (self._circuits if what == "circuit" else [mine]):
                raise self._refuse(f"is from a run with another {what}")
        if (time := self._guarded(lambda: int(header["time"]))) > problem.stop:
            raise self._refuse(f"is at t = {time}, past the end of this run")
        times = header.get("times", range(problem.start.time, time + 1))
        if not set(times).issuperset(t for t in problem.times if t < time):
            raise self._refuse("is from a run that recorded other layers, by another every")
        return times

    def read(self) -> Saved | None:
        """What was saved, or None if nothing has been written yet."""
        self._synchronise("reading")
        if not (self.folder / _INDEX).exists():
            return None
        with open(self.folder / _INDEX, "rb") as stream:
            file = self._guarded(lambda: np.load(stream, allow_pickle=False))
            header = self._guarded(lambda: json.loads(file["header"].item()))
            times = self._check(header)
            if header["shards"] is not None:
                orbax()
            names = self._guarded(lambda: enumerate(header["records"]))
            records = self._guarded(lambda: {name: file[f"record{k}"] for k, name in names})
            weights = self._guarded(lambda: self.method.load(header, file, self.folder))
        return Saved(weights, records, times)
