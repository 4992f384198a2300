"""Saving a run as it goes. docs/files.md describes the format.

A checkpoint is a folder. Replacing its ``checkpoint.npz`` is the one step that commits a write;
a sharded state goes to a new Orbax folder first, which that file then names.
"""

import dataclasses
import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from ..files.atomic import PathLike, check_writable, replacing
from ..files.description import describe
from ..methods.exact.layout import Layout
from ..methods.exact.saving import read_state
from ..methods.exact.tensor import Weights
from ..methods.mps.archive import chain_numbers, describe_chain, restore_chain
from ..methods.mps.state import MatrixProduct
from ..paulis.levels import Levels
from .arguments import Job
from .start_data import describe_start

FORMAT_VERSION = 2
"""The newest format. A checkpoint is written in the oldest one that can hold it."""

_INDEX = "checkpoint.npz"

Saved = tuple[Weights | MatrixProduct, dict[str, np.ndarray]]


def _orbax() -> Any:
    try:
        import orbax.checkpoint
    except ImportError:
        raise ValueError(
            "checkpoints on several devices need Orbax; install the extra 'orbax' of jaxspread"
        ) from None
    return orbax.checkpoint


@jax.jit
def _bit_sum(values: Array) -> Array:
    """A checksum that does not depend on how the state is split, since its sums wrap exactly."""
    bits = jax.lax.bitcast_convert_type(values, f"uint{8 * values.dtype.itemsize}")
    rows, columns = (jax.lax.broadcasted_iota(bits.dtype, bits.shape, axis) for axis in (0, 1))
    return (bits * (2 * (rows * values.shape[1] + columns) + 1)).sum(dtype=bits.dtype)


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(describe(data), sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """The checkpoint of one job."""

    def __init__(self, folder: PathLike, job: Job) -> None:
        if job.traced:
            raise ValueError(
                "a run under jit, grad or vmap cannot checkpoint; leave checkpoint out"
            )
        self.folder, self.job = Path(folder).absolute(), job
        start = describe_start(job.initial)
        if isinstance(job.initial, Weights):
            start["sum"] = int(_bit_sum(job.initial.values))
        if isinstance(job.initial, MatrixProduct):
            start["sum"] = hashlib.sha256(chain_numbers(job.initial).data).hexdigest()
        # How sites are named changes no weight that the start does not show.
        gates = {
            k: v for k, v in describe(job.circuit).items() if k not in ("absent", "coordinates")
        }
        self.identity = {
            "circuit": _digest(gates),
            "operator": _digest(start),
            "set of observables": _digest(job.observables),
            "method": job.method,
            "precision": job.dtype.name,
        } | ({} if job.bond is None else {"bond": job.bond})
        if job.backend.mesh is not None:
            _orbax()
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
        if self.job.backend.mesh is not None and jax.process_count() > 1:
            multihost_utils.sync_global_devices(f"jaxspread {name}")

    def write(self, weights: Weights | MatrixProduct, records: dict[str, np.ndarray]) -> None:
        """Replace the checkpoint, atomically."""
        header = {
            "format": 1,
            "identity": self.identity,
            "time": weights.time,
            "records": list(records),
            "shards": None,
        }
        arrays: dict[str, Any] = {f"record{k}": values for k, values in enumerate(records.values())}
        if isinstance(weights, Weights):
            header |= {"levels": [x.group for x in weights.levels], "split": weights.layout.split}
            header |= {"format": 2, "exponent": int(weights.exponent)} if weights.exponent else {}
            header |= {"format": 2} if weights.layout.diagonal is not weights.layout else {}
        if isinstance(weights, MatrixProduct):
            header |= {"format": 2, "chain": describe_chain(weights)}
            arrays["state"] = chain_numbers(weights)
        elif weights.backend.mesh is None:
            arrays["state"] = np.asarray(weights.values)
        else:
            header |= {"shards": f"shards-{weights.time}", "sum": int(_bit_sum(weights.values))}
            with _orbax().StandardCheckpointer() as writer:
                writer.save(self.folder / header["shards"], {"state": weights.values}, force=True)
        if weights.backend.mesh is None or jax.process_index() == 0:
            with replacing(self.folder / _INDEX) as temporary:
                np.savez(temporary, header=json.dumps(header), **arrays)
            for stale in self.folder.glob(".checkpoint.*.partial.npz"):
                stale.unlink(missing_ok=True)
            for stale in self.folder.glob("shards-[0-9]*"):
                if stale.name != header["shards"]:
                    shutil.rmtree(stale, ignore_errors=True)
        self._synchronise("written")

    def _guarded(self, read: Any) -> Any:
        try:
            return read()
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and Orbax each report damage in their own way.
            raise self._refuse(
                f"could not be read, and may be damaged ({type(error).__name__}: {str(error)[:80]})"
            ) from None

    def read(self) -> Saved | None:
        """The saved state and records, or None if nothing has been written yet."""
        self._synchronise("reading")
        if not (self.folder / _INDEX).exists():
            return None
        with open(self.folder / _INDEX, "rb") as stream:
            file = self._guarded(lambda: np.load(stream, allow_pickle=False))
            header = self._guarded(lambda: json.loads(file["header"].item()))
            if self._guarded(lambda: header["format"] > FORMAT_VERSION):
                raise ValueError(
                    f"the checkpoint in {self.folder} has format {header['format']}, newer than "
                    f"format {FORMAT_VERSION} that this release reads; upgrade jaxspread"
                )
            for what, mine in self.identity.items():
                if self._guarded(lambda what=what: header["identity"][what]) != mine:
                    raise self._refuse(f"is from a run with another {what}")
            if header["time"] > self.job.initial.time + self.job.steps:
                raise self._refuse(f"is at t = {header['time']}, past the end of this run")
            if header["shards"] is not None:
                _orbax()
            return self._guarded(lambda: self._contents(header, file))

    def _contents(self, header: dict[str, Any], file: Any) -> Saved:
        records = {name: file[f"record{k}"] for k, name in enumerate(header["records"])}
        if "chain" in header:
            return restore_chain(header["chain"], file["state"], self.job.circuit.q), records
        levels = tuple(Levels(self.job.circuit.q, tuple(group)) for group in header["levels"])
        layout, backend = Layout(levels, header["split"]), self.job.backend
        if layout.shape[0] % backend.devices:
            backend = dataclasses.replace(backend, mesh=None)
        place = backend.placement(layout.shape[0], self.job.device)
        if header["shards"] is None:
            with file.zip.open("state.npy") as stream:
                values = read_state(
                    stream, layout.shape, self.job.dtype, None if self.job.on_host else place
                )
        else:
            wanted = {"state": jax.ShapeDtypeStruct(layout.shape, self.job.dtype, sharding=place)}
            with _orbax().StandardCheckpointer() as reader:
                values = reader.restore(self.folder / header["shards"], wanted)["state"]
            if int(_bit_sum(values)) != header["sum"]:
                raise ValueError("the checksum of the state does not match")
        exponent = np.asarray(header["exponent"], self.job.dtype) if "exponent" in header else None
        return Weights(values, layout, backend, header["time"], exponent), records
