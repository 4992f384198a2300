"""Operators, strings and probes, from text or from other libraries' objects."""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..checks import enforce, is_traced, not_finite, on_host, parameter
from ..precision import default_float
from .foreign import foreign_terms
from .labels import string_name
from .printed import printed_terms
from .sites import SiteNames
from .strings import FORMS, String, StringReader, Strings

_UNADORNED = re.compile(r"[A-Z_][A-Z_0-9 ]*")
_NUMBERS = (float, complex, np.number)
_KINDS = (
    "text such as 'X3', a mapping such as {'X3': 0.6, 'Z4': 0.8}, or a Pauli operator from "
    "Qiskit, Cirq, Stim or OpenFermion"
)


def _terms(operator: Any, names: SiteNames, read: StringReader) -> list[tuple[String, Any]]:
    if isinstance(operator, str):
        if _UNADORNED.fullmatch(operator):
            return [(read(operator), 1)]
        terms = list(printed_terms(names.numbered(operator), read.sites))
    elif (terms := foreign_terms(operator)) is None:
        raise ValueError(f"an operator is {_KINDS}; got {operator!r:.60}")
    elif read.q != 2:
        raise ValueError(f"a {type(operator).__name__} is for qubits, but q = {read.q}; use text")
    return [(read(names.numbered(text)), value) for text, value in terms]


def parse_string(text: Any, sites: int, q: int = 2) -> String:
    """Read one Pauli string. A lone "I" is the identity on any number of sites.

    >>> parse_string("IXZ_", 4) == parse_string(" z2*x1 ", 4) == ((1, 1), (2, 3))
    True
    """
    terms = _terms(text, SiteNames(), StringReader(sites, q))
    if len(terms) != 1 or not np.isclose(abs(terms[0][1]), 1):
        raise ValueError(
            f"expected one Pauli string with no coefficient, got {text!r:.60}; {FORMS}"
        )
    return terms[0][0]


def parse_probe(text: Any, q: int) -> int:
    """The label of a one-site Pauli operator such as "Z" or, for qudits, "X^2 Z"."""
    if not isinstance(text, str) or not re.fullmatch(r"(?i)([\s*]*[A-Z](\^-?[0-9]+)?)+\s*", text):
        raise ValueError(
            f"a probe is a one-site operator with no site number, such as 'Z', got {text!r:.60}"
        )
    try:
        string = StringReader(1, q)(re.sub(r"([A-Za-z])", r"\g<1>0", text))
    except ValueError:
        letters = "X, Y or Z" if q == 2 else "a product of powers of X and Z, such as 'X^2 Z'"
        raise ValueError(f"unknown probe {text!r:.60}; for q = {q} it is {letters}") from None
    return string[0][1] if string else 0


def _coefficient(text: Any, value: Any) -> Any:
    if isinstance(value, _NUMBERS) or (type(value) is int and abs(value) < 2**63):
        return value
    return on_host(parameter(f"the coefficient of {text!r:.60}", value, complex_ok=True))


def _summed(places: np.ndarray, values: list[Any]) -> tuple[Any, Any]:
    """For each string, the sum of its coefficients and the rounding error of that sum."""
    count = int(places.max()) + 1
    arrays = [
        value for value in values if not isinstance(value, _NUMBERS) and type(value) is not int
    ]
    types = {*map(type, values), *(array.dtype.type for array in arrays)}
    single = bool(types & {np.float32, np.complex64})
    eps = np.finfo(np.float32 if single else default_float()).eps
    if is_traced(arrays):
        array = jnp.stack([jnp.asarray(value) + 0j for value in values])
        sums, sizes = (jnp.zeros(count, x.dtype).at[places].add(x) for x in (array, abs(array)))
    else:
        array, sums = np.array(values, complex), np.zeros(count, complex)
        with np.errstate(all="ignore"):
            np.add.at(sums, places, array)
        sizes, eps = np.bincount(places, abs(array)), np.finfo(np.float32 if single else float).eps
    return sums, sizes * eps * (np.bincount(places) - 1)


def parse_operator(
    operator: Any, sites: int, q: int, names: SiteNames | None = None
) -> tuple[tuple[String, ...], Any]:
    """The distinct strings of an operator and their weights, which sum to one."""
    strings, coefficients = parse_terms(operator, sites, q, names)
    return strings, normalise(coefficients)[0]


def normalise(coefficients: Any) -> tuple[Any, Any]:
    """The weights of some coefficients, and the amplitudes whose squares those are."""
    coefficients = coefficients / abs(coefficients).max()
    weights = coefficients.real**2 + coefficients.imag**2
    amplitudes = (coefficients / weights.sum() ** 0.5).astype(np.result_type(default_float(), 1j))
    return (weights / weights.sum()).astype(default_float()), amplitudes


def parse_terms(
    operator: Any, sites: int, q: int, names: SiteNames | None = None
) -> tuple[tuple[String, ...], Any]:
    """The distinct strings of an operator and their coefficients.

    Coefficients of two spellings of one string are added. A string whose coefficient is known to
    be zero, or to cancel to rounding error, is left out.
    """
    read, names = StringReader(sites, q), names or SiteNames()
    given = operator if isinstance(operator, Mapping) else None
    index: dict[String, int] = {}
    places, values = [], []
    for text, value in [(operator, 1)] if given is None else given.items():
        value = _coefficient(text, value)
        for string, factor in _terms(text, names, read):
            places.append(index.setdefault(string, len(index)))
            values.append(
                value if type(factor) is int and factor == 1 else value * _coefficient(text, factor)
            )
    if not values:
        raise ValueError("the operator is empty; give at least one string, such as 'X0'")
    strings, numbers = tuple(index), np.array(places)
    sums, rounding = _summed(numbers, values)
    traced = is_traced(sums)
    xp: Any = jnp if traced else np
    kept = abs(sums) > rounding
    sums = enforce(
        sums,
        [
            (not_finite(sums), "the operator's coefficients must be finite, not NaN or infinite"),
            (
                ~kept.any(),
                "the operator is zero, or cancels to rounding; give a term that does not",
            ),
        ],
    )
    sums = xp.where(kept, sums, 0)
    if traced:  # Only the terms that are plain zeros are known to be absent.
        present = [is_traced(value) or value != 0 for value in values]
        kept = np.bincount(numbers, present) > 0
    strings = Strings(string for string, keep in zip(strings, kept.tolist(), strict=True) if keep)
    names.require_present((site for string in strings for site, _ in string), "the operator")
    return strings, sums[np.flatnonzero(kept)]


def operator_text(strings: tuple[String, ...], q: int) -> tuple[str, ...]:
    """The canonical spelling of each string."""
    return tuple(string_name(string, q) for string in strings)
