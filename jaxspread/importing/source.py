"""`from_circuit`, and the files that it reads."""

import contextlib
import importlib
import os
import re
from pathlib import Path
from types import ModuleType

from ..checks import choice, comes_from
from ..circuits.imported import ImportedCircuit
from ..circuits.lattices import site_count
from .listing import Listing, Refusal
from .merging import merged

MOST_BYTES = 2**23

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_REGISTER = re.compile(r"\b(?:[qc]reg\s+\w+|(?:qu)?bit)\s*\[\s*([0-9]{1,30})")
_MEANS_OTHERWISE = re.compile(r"\^|[0-9)]\s*/\s*[-(0-9]")  # XOR, and division of whole numbers.
_DECLARATIONS = {
    r"OPENQASM\s+3(\.0)?": "OPENQASM 2.0",
    r"stdgates\.inc": "qelib1.inc",
    r"\bqubit\s*(\[\s*[0-9]+\s*\])\s*(\w+)": r"qreg \2\1",
    r"\bbit\s*(\[\s*[0-9]+\s*\])\s*(\w+)": r"creg \2\1",
    r"(?<=;)(\s*)([\w\[\]]+)\s*=\s*measure\s+([\w\[\]]+)": r"\1measure \3 -> \2",
    r"\b_(?=\w)": "inner_",
}
_INPUT = re.compile(r"\binput\s+\w+\s*(?:\[[^\]]*\])?\s*(\w+)")


def _library(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module, __package__)
    except ImportError as error:
        raise ImportError(
            f"reading this circuit needs {error.name or module}; install jaxspread's extra "
            f"{extra!r}, as in: pip install 'jaxspread[{extra}]'"
        ) from None


def _text(path: Path) -> str:
    try:
        with open(path, "rb") as stream:
            data = stream.read(MOST_BYTES + 1)
    except OSError as error:
        hint = "; from_circuit takes a file's path, not its text" * ("\n" in str(path))
        raise ValueError(f"cannot read {str(path)!r:.80}: {error.strerror}{hint}") from None
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"{path} is larger than {MOST_BYTES >> 20} MiB, the limit for a circuit's file; load "
            "it with its own library, and give from_circuit the circuit"
        )
    wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return re.sub("\r\n?", "\n", text).replace("\xa0", " ")


def _as_version_2(text: str, folder: Path) -> object:
    qasm = _library("qiskit.qasm2", "qiskit")
    known = [
        x for x in qasm.LEGACY_CUSTOM_INSTRUCTIONS if not re.search(rf"\bgate\s+{x.name}\b", text)
    ]
    known = known if "qelib1.inc" in text else []
    options = {"custom_instructions": known, "custom_classical": qasm.LEGACY_CUSTOM_CLASSICAL}
    return qasm.loads(text, include_path=[folder], **options)


def _as_version_3(text: str, folder: Path) -> object:
    """The parser of version 2 is far faster. It gets the files that differ from that
    version only in their declarations."""
    older = _COMMENT.sub("", text)
    if not _MEANS_OTHERWISE.search(older):
        for newer, replacement in _DECLARATIONS.items():
            older = re.sub(newer, replacement, older)
        with contextlib.suppress(_library("qiskit.qasm2", "qiskit").QASM2Error):
            return _as_version_2(older, folder)
    _library("qiskit_qasm3_import", "qiskit")
    return _library("qiskit.qasm3", "qiskit").loads(text)


def _from_qasm(text: str, folder: Path) -> Listing:
    bare = _COMMENT.sub("", text)
    site_count(max(2, sum(map(int, _REGISTER.findall(bare)))))
    older = re.match(r"\s*OPENQASM\s+2", bare) or ("qelib1.inc" in bare and "OPENQASM" not in bare)
    circuit = (_as_version_2 if older else _as_version_3)(text, folder)
    listing = _library(".from_qiskit", "qiskit").read(circuit, by_name=True)
    inputs = _INPUT.findall(bare)  # Qiskit sorts them by name.
    return listing._replace(
        parameters=inputs if set(inputs) >= set(listing.parameters) else listing.parameters
    )


def _from_file(path: Path) -> Listing:
    text, suffix = _text(path), path.suffix.lower()
    is_qasm = suffix.startswith(".qasm") or bool(re.search(r"(?m)^\s*OPENQASM\b", text))
    if not is_qasm and suffix != ".stim":
        raise ValueError(f"cannot tell the format of {path}; end the name in .qasm or .stim")
    try:
        if is_qasm:
            return _from_qasm(text, path.parent)
        return _library(".from_stim", "stim").read(_library("stim", "stim").Circuit(text))
    except (Refusal, ImportError, MemoryError):
        raise
    except Exception as error:  # Each parser has error types of its own.
        cause = " ".join(str(error).split())[:200] or "a syntax error"
        raise ValueError(
            f"cannot read {path} as {'OpenQASM' if is_qasm else 'Stim'}: {cause}"
        ) from None


def _listing(source: object) -> Listing:
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source))
    for library, kind in (
        ("qiskit", "QuantumCircuit"),
        ("cirq", "AbstractCircuit"),
        ("stim", "Circuit"),
    ):
        if comes_from(source, library) and isinstance(
            source, getattr(_library(library, library), kind)
        ):
            return _library(f".from_{library}", library).read(source)
    raise ValueError(
        "from_circuit takes a circuit from Qiskit, Cirq or Stim, or the path of a .qasm or .stim "
        f"file; got {type(source).__name__}"
    )


def from_circuit(source: object, twirl: str | None = None) -> ImportedCircuit:
    """A circuit from Qiskit, Cirq or Stim, or from the path of an OpenQASM 2 or 3 or Stim file.

    Each free parameter becomes a random angle, uniform over its gate's period. Gates and channels
    stay as they are, and final measurements are dropped. An operator goes to ``U† O U``, and so
    meets the last gate first; a state meets the first gate first. A file may have 8 MiB, and a
    circuit a million operations once its repeats are written out.

    Args:
        twirl: "pauli" puts independent random Paulis around each gate and channel of the source.
            That is another circuit, for which weights alone are exact: `sample_strings` takes it.

    >>> from qiskit.circuit.library import efficient_su2
    >>> js.from_circuit(efficient_su2(4, reps=2, entanglement="linear"))
    Imported circuit: 4 qubits, 30 gates, 0 channels, 24 parameters, 5 layers
    """
    if twirl is not None:
        choice("twirl", twirl, ("pauli",))
    return merged(_listing(source), twirl=twirl is not None)
