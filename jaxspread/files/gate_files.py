"""Reads a gate, or its eigenphases, from a file."""

import io
import math
import warnings
import zipfile
from pathlib import Path

import numpy as np

from ..checks import AccuracyWarning
from ..ensembles.spectrum import local_dimension
from ..ensembles.unitaries import nearest_unitary, unitarity_error
from .atomic import PathLike
from .gate_text import decode, parse_table

TEXT_LIMIT, BINARY_LIMIT = 2**20, 2**26
_EXACT, _ROUNDED = 1e-12, 1e-3  # Bounds on the largest entry of |U†U - 1|.
_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


def _from_npy(data: bytes) -> np.ndarray:
    """Reads the header first, so nothing is unpickled and no claimed size is allocated."""
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            read = (
                npy.read_array_header_1_0
                if npy.read_magic(stream) == (1, 0)
                else npy.read_array_header_2_0
            )
            shape, fortran, dtype = read(stream)
    except Exception:  # NumPy parses the header as Python, with all the errors that allows.
        raise ValueError("its .npy header is damaged; save the array again") from None
    if dtype.kind not in "iufc":
        raise ValueError(f"it holds {dtype} data, and pickles are never loaded; save plain numbers")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"its length does not match its shape {shape}; it is cut short or damaged")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran else "C"
    )


def _from_npz(data: bytes, name: str | None) -> np.ndarray:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        member = (
            members.get(name or "") if name or len(members) != 1 else next(iter(members.values()))
        )
        with archive.open(member) if member else io.BytesIO() as stream:
            content = (
                stream.read(BINARY_LIMIT + 1)
                if member and member.file_size <= BINARY_LIMIT
                else None
            )
    except Exception:  # zipfile and each decompressor have their own errors.
        raise ValueError("the archive is damaged or cut short; save it again") from None
    if not members:
        raise ValueError("the archive has no NumPy arrays; export a spreadsheet as CSV")
    if member is None:
        raise ValueError(
            f"it holds {list(members)!r:.100}; save one array alone, or choose it by name"
        )
    if content is None:
        raise ValueError(f"its array unpacks to more than the limit of {BINARY_LIMIT >> 20} MiB")
    return _from_npy(content)


def _numbers(path: Path, name: str | None) -> np.ndarray:
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as stream:
        limit = BINARY_LIMIT if stream.read(6).startswith((_NPY, _ZIP)) else TEXT_LIMIT
        if path.stat().st_size > limit:
            raise ValueError(
                f"it is too large: the limit for this kind of file is {limit >> 20} MiB"
            )
        stream.seek(0)
        data = stream.read(limit)
    if data.startswith(_NPY):
        return _from_npy(data)
    return _from_npz(data, name) if data.startswith(_ZIP) else parse_table(decode(data))


def _as_gate(array: np.ndarray, path: PathLike) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError("it holds NaN or infinite entries")
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape):
        local_dimension(array.size, "eigenphases")
        if np.imag(array).any():
            raise ValueError("eigenphases are real angles in radians, but these are complex")
        return np.real(array).astype(float).ravel()
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or not array.size:
        raise ValueError(
            "a gate is q^2 x q^2 (4x4, 9x9, ...), got "
            f"{'x'.join(map(str, array.shape)) or 'one number'}"
        )
    local_dimension(array.shape[-1], "rows")
    with np.errstate(all="ignore"):
        gate = array.astype(complex)
        error = unitarity_error(gate.reshape(-1, *gate.shape[-2:]))
    if not error <= _ROUNDED:
        raise ValueError(
            f"the matrix is not unitary: U†U - 1 reaches {error:.2g}, and at most {_ROUNDED:g} "
            "counts as rounding; check the entries, and save at least four decimals"
        )
    if error <= _EXACT:
        return gate
    message = f"{path}: U†U - 1 reaches {error:.2g}, so the nearest unitary is used"
    warnings.warn(message, AccuracyWarning, stacklevel=3)
    return nearest_unitary(gate)


def read_gate(path: PathLike, name: str | None = None) -> np.ndarray:
    """A unitary (2-d), a stack of them (3-d) or eigenphases (1-d) from .npy, .npz or text.

    ``name`` picks an array from an .npz file that has several. Text may be up to 1 MiB and
    arrays up to 64 MiB. A rounded matrix is replaced by the nearest unitary, with a warning.

    >>> np.savetxt("gate.txt", js.gates.ISWAP)
    >>> bool((js.read_gate("gate.txt") == js.gates.ISWAP).all())
    True
    """
    try:
        return _as_gate(_numbers(Path(path), name), path)
    except OSError as error:
        raise ValueError(f"cannot read a gate from {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"cannot read a gate from {path}: {error}") from None
