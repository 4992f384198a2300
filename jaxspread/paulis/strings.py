"""One Pauli string written as text."""

import operator
import re

from .labels import label_of

String = tuple[tuple[int, int], ...]
"""The (site, label) pairs of a string's non-identity sites, in ascending order."""


class Strings(tuple[String, ...]):
    """A tuple that JAX and Equinox take as one leaf, so that they do not walk a long one."""


FORMS = "write one letter per site ('IXZI') or letters with sites ('X1 Z2')"

_SHORT = 256  # Up to this many sites, each gets a table of its letters.
_FACTOR = re.compile(r"([A-Z_])([0-9]{1,12})(?:\^(-?[0-9]{1,12}))?(?![0-9])\s*(\*\s*)?")
_SITE = re.compile(r"(?<=[A-Z])(?:\s*\((?:Q\()?([0-9]+)\)?\)|\s+(?=[0-9]))")
_POWERS = {"I": (0, 0), "_": (0, 0), "X": (1, 0), "Y": (1, 1), "Z": (0, 1)}


def _powers(letter: str, q: int, text: str) -> tuple[int, int]:
    if letter not in _POWERS or (letter == "Y" and q > 2):
        letters = "I, X, Y and Z" if q == 2 else f"I, X and Z for q = {q}, as in 'X3^2 Z3'"
        raise ValueError(f"unknown letter {letter!r} in {text!r:.60}; the letters are {letters}")
    return _POWERS[letter]


def _with_sites(text: str, sites: int, q: int) -> dict[int, tuple[int, int]]:
    found: dict[int, dict[str, int]] = {}
    upper, position = _SITE.sub(r"\1", text.upper()), 0
    while position < len(upper):
        match = _FACTOR.match(upper, position)
        if match is None or (match[4] and match.end() == len(upper)):
            raise ValueError(f"cannot read {upper[position:]!r:.30} in {text!r:.60}; {FORMS}")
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


class StringReader:
    """Reads strings for one chain. It remembers single factors, which a long sum repeats."""

    def __init__(self, sites: int, q: int) -> None:
        self.sites, self.q = sites, q
        letters = (letter for letter in _POWERS if q == 2 or letter != "Y")
        labels = {letter: label_of(*_POWERS[letter], q) for letter in letters}
        self._by_site = [
            {letter: label and (site, label) for letter, label in labels.items()}
            for site in range(sites if sites <= _SHORT else 0)
        ]
        self._factors: dict[str, tuple[int, int]] = {}

    def __call__(self, text: str) -> String:
        """The string for text with no sign or coefficient."""
        words, factors = text.split(), self._factors
        try:
            if len(text) == len(self._by_site) > 0 and text.isalpha():
                return tuple(filter(None, map(operator.getitem, self._by_site, text)))
            string = sorted(map(factors.__getitem__, words))
            if words and len(dict(string)) == len(words):
                return tuple(string)
        except KeyError:
            pass
        string = self._read(text.strip())
        for site, label in string if self.q == 2 else ():
            factors[f"{'IXYZ'[label]}{site}"] = site, label
        return string

    def _read(self, text: str) -> String:
        sites, q = self.sites, self.q
        if not text:
            raise ValueError(f"the Pauli string is empty; {FORMS}")
        if not text.isascii():
            stranger = next(c for c in text if not c.isascii())
            raise ValueError(f"unknown character {stranger!r} in {text!r:.60}; {FORMS}")
        if any(c.isdigit() for c in text):
            found = _with_sites(text, sites, q)
        else:
            found = dict(enumerate(_powers(c, q, text) for c in "".join(text.upper().split())))
            if len(found) != sites and text.upper() != "I":
                raise ValueError(
                    f"{text!r:.60} has length {len(found)} but there are {sites} sites; {FORMS}"
                )
        labels = ((site, label_of(x, z, q)) for site, (x, z) in sorted(found.items()))
        return tuple((site, label) for site, label in labels if label)
