import io
import warnings
import zipfile

import numpy as np
import pytest
from cases import assert_close, seeded, unitary
from hypothesis import given
from hypothesis import strategies as st

import jaxspread as js
from jaxspread.files.gate_text import parse_table

U, PHASES = unitary(2), np.array([0.5, -1.25, 2.75, 3.5])


def table(entry, between=" ", end="\n"):
    def text(z):
        return entry.format(re=repr(z.real), sign="-" if z.imag < 0 else "+", im=repr(abs(z.imag)))

    return end.join(between.join(map(text, row)) for row in U.tolist())


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


PLAIN = table("{re}{sign}{im}j")
MATRICES = {
    "plain": PLAIN,
    "savetxt": saved(lambda f: np.savetxt(f, U, header="my gate")),
    "savetxt csv": saved(lambda f: np.savetxt(f, U, delimiter=",")),
    "print": np.array2string(U, precision=17),
    "repr": np.array_repr(U, precision=17),
    "matlab": "U =\n\n" + table("{re} {sign} {im}i", "   "),
    "matlab literal": "% gate\nU = [" + table("{re}{sign}{im}i", ", ", "; ") + "];",
    "julia": "4×4 Matrix{ComplexF64}:\n" + table(" {re}{sign}{im}im"),
    "julia tabs": table("{re} {sign} {im}im", "\t"),
    "mathematica": "{{" + table("{re} {sign} {im}*I", ", ", "},\n {") + "}}",
    "mathematica display": "{{" + table("{re} {sign} {im} I", ", ", "}, {") + "}}",
    "mathematica csv": table('"{re} {sign} {im}*I"', ","),
    "decimal commas": table("{re}{sign}{im}i", ";", "\r\n").replace(".", ","),
    "decimal commas and tabs": table("{re}{sign}{im}i", "\t").replace(".", ","),
    "title": "Gate 3, calibrated\n\n" + PLAIN.replace("\n", "\n\n") + "\n# end\n",
    "fenced": f"```text\n{PLAIN}\n```",
    "old mac": PLAIN.replace("\n", "\r").replace("-", "\u2212"),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "npy": saved(lambda f: np.save(f, np.asfortranarray(U))),
    "npz": saved(lambda f: np.savez_compressed(f, gate=U)),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "gate").write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_gate(tmp_path / "gate", **options)

    return read


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name, read):
    assert_close(read(MATRICES[name]), U, 1e-16)


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -1.25 2.75 3.5",
        "phase\n0.5\n-1.25\n2.75\n3.5\n",
        "0,5;-1,25;2,75;3,5",
        "0,5\n-1,25\n2,75\n3,5",
        "{5.*^-1, -1.25, 2.75, 3.5}",
        "[0.5; -1.25; 2.75; 3.5]",
    ],
)
def test_eigenphases(text, read):
    assert_close(read(text), PHASES, 0)


def test_a_space_before_a_sign_may_or_may_not_part_two_entries(read):
    assert_close(read("1 0 0 0\n0 0 -1j 0\n0 -i 0 0\n0 0 0 1"), js.gates.ISWAP.conj())
    with pytest.warns(js.AccuracyWarning):
        assert_close(read(str(js.gates.SQRT_ISWAP)), js.gates.SQRT_ISWAP)


def test_rounding_is_mended_with_a_notice(read):
    with pytest.warns(js.AccuracyWarning, match="nearest unitary"):
        gate = read(np.array2string(U, precision=4))
    assert_close(gate.conj().T @ gate, np.eye(4))
    assert_close(gate, U, 1e-4)


def test_choosing_from_an_archive(read):
    archive = saved(lambda f: np.savez(f, a=U, b=PHASES))
    assert_close(read(archive, name="b"), PHASES, 0)
    with pytest.raises(ValueError, match="'a', 'b'"):
        read(archive)


def bomb(stream):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(2**26 + 1))


REFUSED = {
    "no numbers": "",
    "line 3: 'o' is not a number": "1 0 0 0\n0 1 0 0\n0 0 1 o\n0 0 0 1",
    "line 2 has 3 entries": "1 0 0 0\n0 1 0\n0 0 1 0\n0 0 0 1",
    "line 1: an entry is empty": "1,,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,1",
    "line 1: 'nan'": "nan 0 0 0",
    "brackets": "[[1, 0], [0",
    "line 3: .* negative number": "0.5\n1.25\n(2.75)\n3.5",
    "reaches 3": "2 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1",
    "got 3": "1 0 0\n0 1 0\n0 0 1",
    "got 2x4": "1 0 0 0\n0 1 0 0",
    "real angles": "1 1j -1 -1j",
    "pickles are never loaded": saved(lambda f: np.save(f, np.array([{}, 1]))),
    "cut short": MATRICES["npy"][:-8],
    "archive is damaged": MATRICES["npz"][:-30],
    "unpacks to more": saved(bomb),
    "neither text": bytes(range(256)),
    "limit for this kind of file is 1 MiB": "0 " * 2**20,
    "more than 10000 entries": "0 " * 2**18,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause, read):
    with pytest.raises(ValueError, match=cause):
        read(REFUSED[cause])


@seeded
@given(
    st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=16, max_size=16),
    st.sampled_from([" ", ",", "\t", "; ", ", "]),
    st.sampled_from(["j", "i", "im", "*I"]),
)
def test_any_numbers_read_back(values, between, unit):
    rows = np.reshape(values, (4, 4))
    text = "\n".join(between.join(repr(z).replace("j", unit) for z in row) for row in rows.tolist())
    assert (parse_table(text) == rows).all()


@seeded
@given(
    content=st.binary()
    | st.text().map(str.encode)
    | st.text("01.,;e+-ij* \n\t[]{}()").map(str.encode),
    cut=st.integers(0, 400),
    name=st.sampled_from(list(MATRICES)),
)
def test_any_bytes_give_a_gate_or_a_clear_error(content, cut, name, tmp_path_factory):
    good = MATRICES[name] if isinstance(MATRICES[name], bytes) else MATRICES[name].encode()
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    for data in (content, good[:cut] + content + good[cut + 1 :]):
        path.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore", category=js.AccuracyWarning):
                gate = js.read_gate(path)
        except ValueError as error:
            assert str(error).startswith("cannot read a gate from")
        else:
            assert js.FixedSpectrum(gate).q >= 2 if gate.ndim == 1 else js.LocalTwirl(gate).q >= 2


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_en_dash_is_a_minus_sign(encoding, tmp_path):
    (tmp_path / "cz").write_text("1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 \u20131", encoding)
    assert (js.read_gate(tmp_path / "cz") == js.gates.CZ).all()
