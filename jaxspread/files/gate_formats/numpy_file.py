"""NumPy's .npy and .npz files."""

import io
import math
import warnings
import zipfile
from typing import IO

import numpy as np

from .contents import BINARY_LIMIT, Contents, pick

NPY, ZIP = b"\x93NUMPY", b"PK\x03\x04"
_DAMAGED = "the archive is damaged or cut short; save it again"


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(stream) == (1, 0)
            return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except Exception:  # NumPy parses the header as Python, with all the errors that allows.
        raise ValueError("its .npy header is damaged; save the array again") from None


def read_npy(data: bytes) -> Contents:
    """Reads the header first, so nothing is unpickled and no claimed size is allocated."""
    stream = io.BytesIO(data)
    shape, fortran, dtype = _header(stream)
    if dtype.kind not in "iufc":
        raise ValueError(f"it holds {dtype} data, and pickles are never loaded; save plain numbers")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"its length does not match its shape {shape}; it is cut short or damaged")
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    return Contents(flat.reshape(shape, order="F" if fortran else "C"))


def read_npz(data: bytes, name: str | None) -> Contents:
    """One array of an archive. The others are not unpacked."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        shapes = {}
        for key, member in members.items():
            with archive.open(member) as stream:
                shapes[key] = _header(stream)[0] if len(members) > 1 else ()
    except Exception:  # zipfile and each decompressor have their own errors.
        raise ValueError(_DAMAGED) from None
    if not members:
        raise ValueError("the archive has no NumPy arrays; export a spreadsheet as CSV")
    name = pick(shapes, name)
    if members[name].file_size > BINARY_LIMIT:
        raise ValueError(f"its array unpacks to more than the limit of {BINARY_LIMIT >> 20} MiB")
    try:
        with archive.open(members[name]) as stream:
            content = stream.read(BINARY_LIMIT + 1)
    except Exception:
        raise ValueError(_DAMAGED) from None
    return read_npy(content)._replace(labels=(name,))
