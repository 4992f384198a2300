"""From the text of a row to its cells. Commas and spaces each have more than one meaning."""

import re
from typing import Literal, NamedTuple

from .contents import MOST_ENTRIES
from .lines import Row
from .numbers import DIGITS

_REAL = re.compile(rf"[+-]?{DIGITS}")
_SIGNED_IMAGINARY = re.compile(rf"[+-](?:{DIGITS}\*?)?(?:im|i|j)")
_PAIR = re.compile(rf"\([+-]?{DIGITS}, ?[+-]?{DIGITS}\)")


class Reading(NamedTuple):
    """One way to read a table.

    A space parts two entries, except around an operator. With ``spaces="padded"``, "1 -2j" is one
    entry, as NumPy pads it. With "product", so are "0.5 I" and "2 Pi", as in Mathematica.
    """

    decimal_comma: bool
    spaces: Literal["tight", "padded", "product"]


def _split(text: str, separators: str) -> list[str]:
    """Split outside round brackets."""
    if "(" not in text:
        return re.split(f"[{separators}]", text)
    pieces, depth, start = [], 0, 0
    for mark in re.finditer(f"[(){separators}]", text):
        depth = max(0, depth + (mark[0] == "(") - (mark[0] == ")"))
        if depth == 0 and mark[0] != ")":
            pieces.append(text[start : mark.start()])
            start = mark.end()
    return [*pieces, text[start:]]


def _joins(before: str, word: str, spaces: str) -> bool:
    if before[-1] in "+-*/^" or word in "+-" or word[0] in "*/^°":
        return True
    if spaces == "padded":
        return bool(_REAL.fullmatch(before) and _SIGNED_IMAGINARY.fullmatch(word))
    return spaces == "product" and word in ("i", "deg", "rad")


def _entries(field: str, spaces: str) -> list[str]:
    words = [word for word in _split(field, " ") if word]
    if len(words) > 3 * MOST_ENTRIES:
        return words
    if spaces == "product" and words[1:] and not any(_REAL.fullmatch(w) for w in words[1:]):
        return [" ".join(words)]
    entries = words[:1]
    for word in words[1:]:
        if len(entries[-1]) < 200 and _joins(entries[-1], word, spaces):
            entries[-1] += f" {word}"
        else:
            entries.append(word)
    return entries


def cells_of(row: Row, reading: Reading) -> list[str]:
    """The text of each entry. An empty one stands as "", except at the end of the row."""
    number, text = row
    if text.count(",") + text.count(";") + text.count("\t") > 2 * MOST_ENTRIES:
        raise ValueError(f"line {number}: more than {MOST_ENTRIES} entries")
    text = text.strip(" ").rstrip(" \t,;")
    text = text.replace(",", ".") if reading.decimal_comma else text
    cells = []
    for field in _split(text, ",;"):
        parts = [part for part in field.split("\t") if part.strip()]
        cells += [entry for part in parts for entry in _entries(part, reading.spaces)] or [""]
    if len(cells) > MOST_ENTRIES:
        raise ValueError(f"line {number}: more than {MOST_ENTRIES} entries")
    return cells


def readings(rows: list[Row]) -> list[Reading]:
    """The ways in which these rows could be meant, the likeliest first."""
    body = _PAIR.sub("0", "\n".join(text for _, text in rows))
    commas = [False]
    if re.search(r"[0-9],[0-9]", body):
        # A writer uses one separator. If it is not the comma, the commas are decimal ones.
        bare = re.sub(r"(?m)(^|,)\s+", "", body)
        if re.search(r"[;\t] ?[^\s,;]", bare):
            commas = [True]
        elif re.search(r"[0-9] +[+-]?[0-9]", bare) and not re.search(r"[ij.]", bare):
            commas = [True, False]
        else:
            commas = [False, True]
    spaces = ("tight", "padded", "product") if re.search(r"[a-z(]", body) else ("tight",)
    return [Reading(comma, space) for comma in commas for space in spaces]
