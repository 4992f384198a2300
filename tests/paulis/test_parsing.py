import numpy as np
import pytest
import reference
from cases import assert_close, seeded
from hypothesis import given
from hypothesis import strategies as st

import jaxspread as js
from jaxspread.paulis.labels import commutation_phases, string_name
from jaxspread.paulis.parsing import parse_operator, parse_string


@pytest.mark.parametrize("q", [2, 3, 4])
def test_matrices_and_phases(q):
    p = reference.paulis(q)
    assert_close(js.pauli_matrices(q), p)
    assert_close(
        p[:, None] @ p[None], commutation_phases(q)[:, :, None, None] * (p[None] @ p[:, None])
    )


@pytest.mark.parametrize(
    "text", ["IXZI", "_xz_", " X1 Z2\n", "z2*x1", "X1 * Z2", "X1Z2", "I0 X1 Z2"]
)
def test_spellings(text):
    assert parse_string(text, 4) == ((1, 1), (2, 3))


def test_qudit_powers():
    assert parse_string("X3^2 Z3", 4, 3) == parse_string("X3^-1*Z3^4", 4, 3) == ((3, 7),)


@pytest.mark.parametrize(
    ("operator", "cause"),
    [
        ("X4", "out of range"),
        ("X-1", "cannot read"),
        ("Q1", "unknown letter 'Q'"),
        ("IXAI", "unknown letter 'A'"),
        ("IXZ", "length 3"),
        ("X1 Z1", "twice"),
        ("X1*", "cannot read"),
        ("X" + "9" * 5000, "cannot read"),
        ("X²", "unknown character"),
        ("  ", "empty"),
        ({}, "empty"),
        ({"X1": 0}, "zero"),
        ({"X1": 1, "IXII": -1}, "zero"),
        ({"X1": np.nan}, "finite"),
        ({"X1": "big"}, "numeric"),
        (3, "text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(operator, cause):
    with pytest.raises(ValueError, match=cause):
        parse_operator(operator, 4, 2)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_coefficients_are_normalised(scale):
    assert_close(parse_operator({"X1": 3 * scale, "Z0 Z1": 4j * scale}, 4, 2)[1], [0.36, 0.64])


@seeded
@given(st.integers(2, 5), st.lists(st.integers(0, 24), min_size=2, max_size=12))
def test_names_read_back(q, labels):
    string = tuple((site, a % q**2) for site, a in enumerate(labels) if a % q**2)
    assert parse_string(string_name(string, q), len(labels), q) == string


@seeded
@given(st.text() | st.text("IXYZxz_0123^-* ", max_size=12), st.integers(2, 3))
def test_any_text_gives_a_string_or_a_clear_error(text, q):
    try:
        string = parse_string(text, 4, q)
    except ValueError as error:
        assert ";" in str(error)
    else:
        assert all(0 <= site < 4 and 0 < label < q * q for site, label in string)
        assert len(string) <= sum(map(text.upper().count, "XYZ"))
