"""Pauli strings and operators written as text."""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..checks import enforce, is_traced, not_finite, on_host, parameter
from .labels import label_of, string_name

String = tuple[tuple[int, int], ...]
"""The (site, label) pairs of a string's non-identity sites, in ascending order."""

_FACTOR = re.compile(r"([A-Z_])([0-9]{1,12})(?:\^(-?[0-9]{1,12}))?(?![0-9])\s*(\*\s*)?")
_POWERS = {"I": (0, 0), "_": (0, 0), "X": (1, 0), "Y": (1, 1), "Z": (0, 1)}
_FORMS = "write one letter per site ('IXZI') or letters with sites ('X1 Z2')"


def _powers(letter: str, q: int, text: str) -> tuple[int, int]:
    if letter not in _POWERS or (letter == "Y" and q > 2):
        letters = "I, X, Y and Z" if q == 2 else f"I, X and Z for q = {q}, as in 'X3^2 Z3'"
        raise ValueError(f"unknown letter {letter!r} in {text!r:.60}; the letters are {letters}")
    return _POWERS[letter]


def _with_sites(text: str, sites: int, q: int) -> dict[int, tuple[int, int]]:
    found: dict[int, dict[str, int]] = {}
    upper, position = text.upper(), 0
    while position < len(upper):
        match = _FACTOR.match(upper, position)
        if match is None or (match[4] and match.end() == len(upper)):
            raise ValueError(f"cannot read {upper[position:]!r:.30} in {text!r:.60}; {_FORMS}")
        letter, site, position = match[1], int(match[2]), match.end()
        _powers(letter, q, text)
        if site >= sites:
            raise ValueError(f"site {site} in {text!r:.60} is out of range; use 0 to {sites - 1}")
        here = found.setdefault(site, {})
        if here and (q == 2 or {letter, *here} != {"X", "Z"} or letter in here):
            raise ValueError(f"site {site} appears twice in {text!r:.60}; give each site once")
        here[letter] = int(match[3] or 1)
    return {
        site: (
            sum(_POWERS[letter][0] * power for letter, power in here.items()),
            sum(_POWERS[letter][1] * power for letter, power in here.items()),
        )
        for site, here in found.items()
    }


def parse_string(text: Any, sites: int, q: int = 2) -> String:
    """Read one Pauli string. A lone "I" is the identity on any number of sites.

    >>> parse_string("IXZ_", 4) == parse_string(" z2*x1 ", 4) == ((1, 1), (2, 3))
    True
    """
    if not isinstance(text, str):
        raise ValueError(f"a Pauli string must be text, got {text!r:.60}; {_FORMS}")
    text = text.strip()
    if not text:
        raise ValueError(f"the Pauli string is empty; {_FORMS}")
    if not text.isascii():
        stranger = next(c for c in text if not c.isascii())
        raise ValueError(f"unknown character {stranger!r} in {text!r:.60}; {_FORMS}")
    if any(c.isdigit() for c in text):
        found = _with_sites(text, sites, q)
    else:
        found = dict(enumerate(_powers(c, q, text) for c in "".join(text.upper().split())))
        if len(found) != sites and text.upper() != "I":
            raise ValueError(
                f"{text!r:.60} has length {len(found)} but there are {sites} sites; {_FORMS}"
            )
    labels = ((site, label_of(x, z, q)) for site, (x, z) in sorted(found.items()))
    return tuple((site, label) for site, label in labels if label)


def parse_probe(text: Any, q: int) -> int:
    """The label of a one-site Pauli operator such as "Z" or, for qudits, "X^2 Z"."""
    if not isinstance(text, str) or not re.fullmatch(r"(?i)([\s*]*[A-Z](\^-?[0-9]+)?)+\s*", text):
        raise ValueError(
            f"a probe is a one-site operator with no site number, such as 'Z', got {text!r:.60}"
        )
    try:
        string = parse_string(re.sub(r"([A-Za-z])", r"\g<1>0", text), 1, q)
    except ValueError:
        letters = "X, Y or Z" if q == 2 else "a product of powers of X and Z, such as 'X^2 Z'"
        raise ValueError(f"unknown probe {text!r:.60}; for q = {q} it is {letters}") from None
    return string[0][1] if string else 0


def parse_operator(operator: Any, sites: int, q: int) -> tuple[tuple[String, ...], Any]:
    """The distinct strings of an operator and their weights, which sum to one.

    Coefficients of two spellings of one string are added before they are squared.
    """
    if isinstance(operator, str):
        operator = {operator: 1.0}
    if not isinstance(operator, Mapping):
        raise ValueError(
            f"an operator is text such as 'X3' or a mapping such as {{'X3': 0.6, 'Z4': 0.8}}, "
            f"got {operator!r:.60}"
        )
    if not operator:
        raise ValueError("the operator is empty; give at least one string, such as 'X0'")
    terms: dict[String, Any] = {}
    for text, value in operator.items():
        string = parse_string(text, sites, q)
        value = on_host(parameter(f"the coefficient of {text!r}", value, complex_ok=True))
        terms[string] = terms.get(string, 0) + value
    xp: Any = jnp if is_traced(terms) else np
    values = xp.stack(list(terms.values()))
    largest = abs(values).max()
    values = enforce(
        values,
        [
            (not_finite(values), "the operator's coefficients must be finite, not NaN or infinite"),
            (largest == 0, "the operator is zero; give a coefficient that is not"),
        ],
    )
    values = values / largest
    weights = values.real**2 + values.imag**2
    return tuple(terms), weights / weights.sum()


def operator_text(strings: tuple[String, ...], q: int) -> tuple[str, ...]:
    """The canonical spelling of each string."""
    return tuple(string_name(string, q) for string in strings)
