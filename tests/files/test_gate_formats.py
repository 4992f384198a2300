"""Files as other programs write them, each with its right value or its right refusal."""

import io
import json
import warnings

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
from cases import assert_close, seeded, unitary
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Operator

import jaxspread as js
from jaxspread.files.gate_formats.numbers import read_number

U, PHASES, NINE = unitary(2, 5), np.array([0.25, -1.5, 2.125, 0.75]), np.arange(9) / 2 - 1.87499999
STACK = np.stack([unitary(2, seed) for seed in range(4)])
QUARTERS = np.pi * np.array([0, 0.5, 1, 1.5])
CYCLE = np.eye(4)[[1, 2, 0, 3]]


@pytest.fixture
def read(tmp_path):
    def read(content, name=None):
        (tmp_path / "gate").write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_gate(tmp_path / "gate", name)

    return read


def written(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def octave(name, kind, size, numbers):
    return f"# Created by Octave\n# name: {name}\n# type: {kind}\n{size}\n{numbers}\n\n\n"


def matlab_73():
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        file["U"] = np.rec.fromarrays([U.T.real, U.T.imag], names="real,imag")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


def rows(matrix, entry, between=" ", end="\n"):
    return end.join(between.join(entry.format(z) for z in row) for row in matrix.tolist())


def printed(array, **options):
    with np.printoptions(precision=17, **options):
        return repr(array)


SQUARE, MATLAB = "# rows: 4\n# columns: 4", "{0.real:.17f} {0.imag:+.17f}i"
CZ_FILE = octave("CZ", "diagonal matrix", SQUARE, "1\n1\n1\n-1")
PAIRS = np.stack([U.real, U.imag], -1).tolist()
READ = {
    "octave diagonal": (CZ_FILE, js.gates.CZ),
    "octave rows": (octave("P", "permutation matrix", "# size: 4\n# orient: r", "2 3 1 4"), CYCLE),
    "octave columns": (
        octave("P", "permutation matrix", "# size: 4\n# orient: c", "2 3 1 4"),
        CYCLE.T,
    ),
    "octave complex": (
        octave("U", "complex matrix", SQUARE, rows(U, "({0.real!r},{0.imag!r})")),
        U,
    ),
    "c++ pairs": (rows(U, "({0.real!r},{0.imag!r})"), U),
    "matlab columns": (
        f"U =\n\n  Columns 1 through 3\n\n{rows(U[:, :3], MATLAB)}\n\n  Column 4\n\n"
        + rows(U[:, 3:], MATLAB),
        U,
    ),
    "matlab scale": ("  1.0e-03 *\n\n 250 -1500 2125 750", PHASES),
    "mat": (written(scipy.io.savemat, {"U": U, "n": 3, "note": "text"}, do_compression=True), U),
    "mat pages": (written(scipy.io.savemat, {"U": np.moveaxis(STACK, 0, 2)}), STACK),
    "mat stack from scipy": (written(scipy.io.savemat, {"U": STACK}), STACK),
    "mat sparse": (written(scipy.io.savemat, {"U": scipy.sparse.csc_array(CYCLE)}), CYCLE),
    "mat 7.3": (matlab_73(), U),
    "json pairs": (json.dumps(PAIRS), U),
    "json object": (json.dumps({"meta": {"qubits": [3, 4]}, "gate": PAIRS}, indent=1), U),
    "json parts": (json.dumps({"real": U.real.tolist(), "imag": U.imag.tolist()}), U),
    "json text": (json.dumps({"u": [[str(z) for z in row] for row in U.tolist()]}), U),
    "pandas frame": (pandas.DataFrame(U).to_csv(), U),
    "pandas no index": (pandas.DataFrame(U).to_csv(index=False), U),
    "pandas no header": (pandas.DataFrame(U).to_csv(header=False), U),
    "pandas tabs": (pandas.DataFrame(U, list("abcd"), list("wxyz")).to_csv(sep="\t"), U),
    "pandas series": (pandas.Series(PHASES).to_csv(), PHASES),
    "pandas printed": (str(pandas.Series(PHASES, name="phi")), PHASES),
    "pandas printed frame": (str(pandas.DataFrame(CYCLE)), CYCLE),
    "numpy wrapped": (np.array2string(NINE), NINE),
    "numpy wrapped repr": (printed(NINE, linewidth=50), NINE),
    "numpy stack": (printed(STACK), STACK),
    "numpy scalars": (str(list(PHASES)), PHASES),
    "mathematica": ("Out[3]//InputForm= {{" + rows(U, MATLAB, ", ", "}, {") + "}}", U),
    "roots": (
        '1,0,0,0\n0,"1/Sqrt[2]","I/Sqrt[2]",0\n0,i/sqrt(2),2^(-1/2),0\n0,0,0,1',
        js.gates.SQRT_ISWAP,
    ),
    "angles": ("{0, Pi/2, Pi, (3 Pi)/2}", QUARTERS),
    "degree signs": ("angle (degrees)\n0°\n90°\n180°\n270°", QUARTERS),
    "lone i": ("1 0 0 0\n0 0 i 0\n0 i 0 0\n0 0 0 1", js.gates.ISWAP),
    "decimal commas": (
        "0 0 0,5 1,5 2,5 -0,5 -1,5 -2,5 0,25",
        [0, 0, 0.5, 1.5, 2.5, -0.5, -1.5, -2.5, 0.25],
    ),
    "quoted commas": ('"0,25","-1,5","2,125","0,75"', PHASES),
    "no unit": (
        "Rotation by 90 degrees, from -pi to pi\ntheta/pi = 0.5\n0.25 -1.5 2.125 0.75",
        PHASES,
    ),
}


@pytest.mark.parametrize("name", READ)
def test_read_without_a_notice(name, read):
    found = read(READ[name][0])
    assert found.shape == np.shape(READ[name][1])
    assert_close(found, READ[name][1], 1e-14)


NOTICED = [
    ("phase (degrees)\n0\n90\n180\n270", "degrees", QUARTERS),
    ("# phase_deg\n0 90 180 270", "degrees", QUARTERS),
    ('{"phases": [0, 90, 180, 270], "unit": "degrees"}', "degrees", QUARTERS),
    ("phase/pi\n0\n0.5\n1\n1.5", "units of pi", QUARTERS),
    ("φ (π)\n0\n0.5\n1\n1.5", "units of pi", QUARTERS),
    ("phi / 2pi\n0\n0.25\n0.5\n0.75", "turns", QUARTERS),
    ("0 90 180 270", "if they are degrees", [0, 90, 180, 270]),
    ("1 1 1 -1", "np.angle", [1, 1, 1, -1]),
    (",".join(map(str, CYCLE.astype(int).ravel())), "unitary 4x4", CYCLE.ravel()),
    ("0,0\n1,1\n2,2\n3,3", "index column", [0, 1.1, 2.2, 3.3]),
    (printed(U.astype(np.complex64)), "nearest unitary", U),
    (printed(Operator(U)), "Qiskit", js.gates.SWAP @ U @ js.gates.SWAP),
]


@pytest.mark.parametrize(("text", "notice", "expected"), NOTICED, ids=lambda x: str(x)[:12])
def test_read_with_a_notice(text, notice, expected, read):
    with pytest.warns(js.AccuracyWarning, match=notice):
        assert_close(read(text), expected, 1e-7)


REFUSED = [
    ("cos(t) 0 0 sin(t)\nsin(t) 0 0 -cos(t)\nexp(it) 0 1 0\n0 0 0 1", r"line 1: 'cos\(t\)'"),
    ("a b c d\ne f g h\nk l m n\n0 0 0 1", "line 1: 'a'"),
    ("#DIV/0!,0,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,1", "line 1: '#div/0!'"),
    ("1,0,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,#N/A", "line 4: '#n/a'"),
    ("l 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", "line 1: 'l'"),
    ("oops\n1\n2\n3", "line 1 was taken as a title"),
    ("0\n1/2pi\n1\n2", "line 2"),
    ("0\n01/02/2024\n1\n2", "line 2"),
    ("0 1 2 __import__('os')", "not a number"),
    ("0 1 2 9^9^9^9", "not a number"),
    ("[" * 500_000 + "]" * 500_000, "nest more than 16"),
    (written(np.save, np.array([1, 1, 1, -1], complex)), "np.angle"),
    ("eigenvalues\n1\n1\n1\n-1", "np.angle"),
    (CZ_FILE[:-6], "needs 4 numbers but has 3"),
    (repr(Operator(np.eye(16))), r"\(2, 2, 2, 2\)"),
    (READ["mat"][0][:200], "damaged"),
    ('{"gate": [[1, 0], [0, null]], "other": 1}', "null is not a number"),
    ('{"a": [1, 2, 3, 4], "a": [4, 3, 2, 1]}', "same key twice"),
    ('{"gate": [1, 2,\n 3 4]}', "line 2: the JSON"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=lambda x: ascii(x)[:14])
def test_refusals(content, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"CZ": js.gates.CZ.real.tolist(), "P": CYCLE.tolist()}),
        written(scipy.io.savemat, {"CZ": js.gates.CZ, "P": CYCLE}),
        CZ_FILE + READ["octave rows"][0],
    ],
    ids=["json", "mat", "octave"],
)
def test_name_picks_among_several(content, read):
    assert_close(read(content, "P"), CYCLE)
    with pytest.raises(ValueError, match="'CZ', 'P'.*name"):
        read(content)
    with pytest.raises(ValueError, match="no array 'Q'"):
        read(content, "Q")


@pytest.mark.parametrize(
    ("text", "value"),
    [("e^(i pi/2)", 1j), ("-2^2", -4), ("1/2 i", 0.5j), ("√2/2", 0.5**0.5), ("1.5d-1", 0.15)],
)
def test_arithmetic(text, value):
    assert_close(read_number(text), value, 1e-15)


@seeded
@given(
    name=st.sampled_from([name for name in READ if isinstance(READ[name][0], str)]),
    cut=st.integers(0, 300),
    insert=st.text('01.,;e+-ipx/^*#: \n\t[]{}()"', max_size=4),
)
def test_edits_give_a_gate_or_a_clear_error(name, cut, insert, tmp_path_factory):
    text, path = READ[name][0], tmp_path_factory.getbasetemp() / "edited"
    cut %= len(text)
    path.write_text(text[:cut] + insert + text[cut + 1 :], encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore", category=js.AccuracyWarning):
            gate = js.read_gate(path)
    except ValueError as error:
        assert str(error).startswith("cannot read a gate from")
    else:
        assert (js.FixedSpectrum if gate.ndim == 1 else js.LocalTwirl)(gate).q >= 2
