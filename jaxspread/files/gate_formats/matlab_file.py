"""MATLAB's .mat files: versions 5 to 7 through SciPy, and 7.3, which is HDF5."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...ensembles.unitaries import unitarity_error
from .contents import BINARY_LIMIT, Contents, is_gate_shaped, pick

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "function_handle", "opaque")


def is_matlab(head: bytes) -> bool:
    """Whether a file starts with MATLAB's 128-byte header."""
    return head.startswith(b"MATLAB") and head[124:128] in (b"\0\1IM", b"\0\2IM", b"\1\0MI")


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception:  # SciPy, zlib and HDF5 each report damage in their own way.
        raise ValueError("the .mat file is damaged or cut short; save it again") from None


def _choose(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    name = pick(shapes, name)
    if 16 * math.prod(shapes[name]) > BINARY_LIMIT:
        raise ValueError(f"its array unpacks to more than the limit of {BINARY_LIMIT >> 20} MiB")
    return name


def _classic(data: bytes, name: str | None) -> tuple[str, np.ndarray]:
    import scipy.io

    with _guarded():
        listed = scipy.io.whosmat(io.BytesIO(data))
    name = _choose({key: shape for key, shape, kind in listed if kind not in _NOT_NUMBERS}, name)
    with _guarded():
        array = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
        return name, array.toarray() if hasattr(array, "toarray") else array


def _hdf5(data: bytes, name: str | None) -> tuple[str, np.ndarray]:
    import h5py

    def numeric(item: Any) -> bool:
        if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_class") == b"char":
            return False
        return item.dtype.kind in "iuf" or item.dtype.names == ("real", "imag")

    with _guarded(), h5py.File(io.BytesIO(data)) as file:
        shapes = {key: item.shape for key, item in file.items() if numeric(item)}
    name = _choose(shapes, name)
    with _guarded(), h5py.File(io.BytesIO(data)) as file:
        array: Any = np.asarray(file[name])
    # HDF5 lists MATLAB's axes in reverse.
    return name, (array["real"] + 1j * array["imag"] if array.dtype.names else array).T


def pages_first(array: np.ndarray) -> np.ndarray:
    """A stack with its gates along the first axis. MATLAB has them last; SciPy's users, first."""
    if array.ndim != 3 or not is_gate_shaped(array.shape[:2]):
        return array
    pages = np.moveaxis(array, 2, 0)
    with np.errstate(all="ignore"):
        if len(set(array.shape)) == 1 and unitarity_error(array) < unitarity_error(pages) - 1e-3:
            return array
    return pages


def read_matlab(data: bytes, name: str | None) -> Contents:
    """One numeric variable."""
    name, array = (_hdf5 if data[124:126] == b"\0\2" else _classic)(data, name)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"its variable {name!r} is not a plain matrix; save one that is")
    return Contents(pages_first(array + 0.0), (name,))
