"""Sums of strings as text, in the forms that Stim, Cirq, OpenFermion and Qiskit print."""

import re
from collections.abc import Iterator

from .strings import FORMS

Term = tuple[str, complex]
"""The text of a string alone, and its coefficient."""

MINUS_SIGNS = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d"), "-")
"""The hyphens and dashes that word processors and PDFs put for a minus, for `str.translate`."""

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_TERM = re.compile(
    rf"""(?P<signs>(?:\s*[+-])*)\s*
    (?:(?P<factor>\([-+0-9.ej ]+\)|{_NUMBER}j?)\s*\*?\s*)?
    (?:\[(?P<bracketed>[^\]]*)\]|(?P<bare>[^-+\[\s](?:\^-|[^-+\[])*))\s*""",
    re.VERBOSE,
)
_STIM = re.compile(r"""stim\.PauliString\(["'](.*)["']\)""")
_QISKIT = re.compile(r"(?s)(?:Pauli|SparsePauliOp)\((.*?)(?:,\s*coeffs=\[(.*)\])?\)")
_PHASES = {"": 1, "+": 1, "-": -1, "i": 1j, "+i": 1j, "-i": -1j}


def _complex(text: str, whole: str) -> complex:
    try:
        return complex("".join(text.split()))
    except ValueError:
        raise ValueError(
            f"cannot read the coefficient {text!r:.30} in {whole!r:.60}; write it as 0.5 or (1+2j)"
        ) from None


def qiskit_term(label: str, coefficient: complex = 1) -> Term:
    """The term for one of Qiskit's labels, whose last letter is qubit 0."""
    letters = label.lstrip("+-i")
    words = [f"{letter}{site}" for site, letter in enumerate(letters[::-1]) if letter != "I"]
    phase = _PHASES.get(label[: len(label) - len(letters)])
    if phase is None:
        raise ValueError(f"cannot read the sign of {label!r:.30}; {FORMS}")
    return " ".join(words) or "I", coefficient * phase


def _qiskit_terms(found: re.Match[str]) -> Iterator[Term]:
    labels = re.findall(r"'([^']*)'", found[1])
    values = ["1"] * len(labels) if found[2] is None else found[2].split(",")
    if "..." in found[0] or len(values) != len(labels):
        raise ValueError(f"{found[0]!r:.60} is cut short; pass the object itself, not its text")
    for label, value in zip(labels, values, strict=True):
        yield qiskit_term(label, _complex(value, found[0]))


def printed_terms(text: str, sites: int) -> Iterator[Term]:
    """The terms of a sum.

    >>> list(printed_terms("0.6 [X0] - 0.8 [Z1 Z2]", 3)), list(printed_terms("+iXZ", 2))
    ([('X0', (0.6+0j)), ('Z1 Z2', (-0.8-0j))], [('XZ', 1j)])
    """
    text = text.strip().translate(MINUS_SIGNS)
    if found := _QISKIT.fullmatch(text):
        yield from _qiskit_terms(found)
        return
    text, position = _STIM.sub(r"\1", text), 0
    if not text:
        yield text, 1
    while position < len(text):
        term = _TERM.match(text, position)
        # A number straight after a letter's minus sign was meant as a site.
        if term is None or (position and not term["signs"]) or (term["bare"] or " ")[0].isdigit():
            raise ValueError(f"cannot read {text[position:]!r:.30} in {text!r:.60}; {FORMS}")
        value = _complex(term["factor"], text) if term["factor"] else 1
        value = -value if term["signs"].count("-") % 2 else value
        string, position = (term["bare"] or term["bracketed"]).strip() or "I", term.end()
        # Case does not matter, so a small i is a phase only where it cannot be the identity.
        phased = term["signs"] or term["factor"] or len(string) != sites
        if phased and re.fullmatch(r"i\*?[A-Z_][^a-z]*", string):
            string, value = string[1:].lstrip("*"), value * 1j
        yield string, value
