"""Reads a gate, or its eigenphases, from a file."""

import re
import warnings
from pathlib import Path

import numpy as np

from ..checks import AccuracyWarning
from ..ensembles.foreign import check_legs, swap_legs
from ..ensembles.spectrum import local_dimension
from ..ensembles.unitaries import nearest_unitary, unitarity_error
from .atomic import PathLike
from .gate_formats.contents import BINARY_LIMIT, TEXT_LIMIT, Contents
from .gate_formats.json_file import parse_json, read_json
from .gate_formats.lines import check_nesting, decode
from .gate_formats.matlab_file import is_matlab, read_matlab
from .gate_formats.numpy_file import NPY, ZIP, read_npy, read_npz
from .gate_formats.octave_file import is_octave, read_octave
from .gate_formats.phases import as_phases
from .gate_text import read_table

_EXACT, _ROUNDED = 1e-12, 1e-3  # Bounds on the largest entry of |U†U - 1|.


def _bytes(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as stream:
        head = stream.read(128)
        limit = BINARY_LIMIT if head.startswith((NPY, ZIP)) or is_matlab(head) else TEXT_LIMIT
        if path.stat().st_size > limit:
            raise ValueError(
                f"it is too large: the limit for this kind of file is {limit >> 20} MiB"
            )
        return head + stream.read(limit)


def _from_qiskit(contents: Contents, text: str) -> Contents:
    """Qiskit's printed `Operator` says what it is, so its order of qubits is known."""
    found = re.search(r"(?s)Operator\(.*input_dims=\(([0-9, ]{1,40})\)", text)
    legs = [int(size) for size in re.findall(r"[0-9]+", found[1])] if found else []
    if len(legs) < 2 or contents.values.shape != (legs[0] * legs[1],) * 2 and len(legs) == 2:
        return contents
    check_legs(legs, "its Operator")
    notice = "it is a Qiskit Operator, so its legs are swapped to put qubit 0 first"
    return Contents(swap_legs(contents.values), contents.labels, (*contents.notices, notice))


def _from_text(text: str, name: str | None) -> Contents:
    check_nesting(text)
    if is_octave(text):
        return read_octave(text, name)
    if (data := parse_json(text)) is not None:
        return read_json(data, name if isinstance(data, dict) else None)
    return _from_qiskit(read_table(text), text)


def _is_vector(array: np.ndarray) -> bool:
    return array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)


def _as_matrix(contents: Contents) -> Contents:
    array = contents.values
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
        return contents._replace(values=gate)
    notice = f"U†U - 1 reaches {error:.2g}, so the nearest unitary is used"
    return Contents(nearest_unitary(gate), contents.labels, (*contents.notices, notice))


def _read(data: bytes, name: str | None) -> Contents:
    if data.startswith(NPY):
        contents = read_npy(data)
    elif data.startswith(ZIP):
        contents = read_npz(data, name)
    elif is_matlab(data):
        contents = read_matlab(data, name)
    else:
        contents = _from_text(decode(data), name)
    try:
        if not np.isfinite(contents.values).all():
            raise ValueError("it holds NaN or infinite entries")
        return as_phases(contents) if _is_vector(contents.values) else _as_matrix(contents)
    except ValueError as error:
        raise ValueError("; ".join([str(error), *contents.notices])) from None


def read_gate(path: PathLike, name: str | None = None) -> np.ndarray:
    """A unitary (2-d), a stack of them (3-d) or eigenphases in radians (1-d) from a file.

    The file may be .npy, .npz, .mat, JSON or text, and ``name`` picks one of several arrays. Text
    may be up to 1 MiB and arrays up to 64 MiB. An `AccuracyWarning` tells of anything that was
    converted, mended or open to doubt.

    >>> np.savetxt("gate.txt", js.gates.ISWAP)
    >>> bool((js.read_gate("gate.txt") == js.gates.ISWAP).all())
    True
    """
    try:
        contents = _read(_bytes(Path(path)), name)
    except OSError as error:
        raise ValueError(f"cannot read a gate from {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"cannot read a gate from {path}: {error}") from None
    for notice in contents.notices:
        warnings.warn(f"{path}: {notice}", AccuracyWarning, stacklevel=2)
    return contents.values
