"""Tables of complex numbers as NumPy, MATLAB, Julia, Mathematica and spreadsheets write them."""

import codecs
import math
import re
from collections.abc import Iterator

import numpy as np

Row = tuple[int, str]
"""A line number and the text of one row."""

_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_IMAGINARY = rf"(?:{_NUMBER}(?: ?\* ?)?)?(?:im|i|j)"
_TERM = re.compile(rf"([+-]?)({_NUMBER})?(?: ?\* ?)?(im|i|j)?")
_END = r"(?![^ ])"
# "1 -2j" is one entry where NumPy pads its columns, and two in a table written by hand.
_LONE = rf"([+-]?(?:{_IMAGINARY}|{_NUMBER})){_END}"
_PADDED = re.compile(rf"([+-]?{_NUMBER}) ?([+-]) ?({_IMAGINARY}){_END}|{_LONE}")
_TIGHT = re.compile(rf"([+-]?{_NUMBER})(?: (?=. ))?([+-]) ?({_IMAGINARY}){_END}|{_LONE}")
_JULIA_TITLE = re.compile(r"[0-9]+(?:[x×][0-9]+|-element) ")
_PREFIX = re.compile(
    r"^(?:[a-z_][\w.]{0,40} ?= ?)?(?:(?:np\.|jnp\.)?(?:array|matrix)\(|complexf64(?=\[))?"
)
_WORD = re.compile(r"(?<![0-9.a-z])(?!(?:im|i|j|nan|inf)\b)[^\W0-9_]")
_MOST_ENTRIES = 100**2


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else in Latin-1."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) // 3:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"the text is cut short or is not valid {encoding.upper()}") from None
        text = data.decode("latin-1")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError(
            "this is neither text nor a .npy or .npz file; save it in one of those forms"
        )
    return text


def _lines(text: str) -> Iterator[Row]:
    """The lines that hold data, in lower case, without comments, titles and wrappers."""
    started = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = re.split(r"#|(?<![0-9])%|//|\(\*|```", line, maxsplit=1)[0].lower()
        line = re.sub(r"[\"'\ufeff\x1a]", "", line.replace("\u2212", "-").replace("*^", "e"))
        line = re.sub(r"[^\S\t]+", " ", line).strip(" ")
        line = re.sub(r", ?dtype=\w+\)$", "", _PREFIX.sub("", line))
        if not line.strip(" \t,;"):
            continue
        first = re.split(r"[ \t,;]", line.lstrip(" \t,;[{("), maxsplit=1)[0]
        wordy = _WORD.match(first.lstrip("-=*< ")) or (
            _WORD.search(line) and not _TIGHT.match(first.rstrip(")"))
        )
        if not started and (_JULIA_TITLE.match(line) or wordy or not line.strip("-=*")):
            continue
        started = True
        yield number, line


def _rows(lines: list[Row]) -> list[Row]:
    """Rows end with their bracket if brackets nest, else with the line or a MATLAB semicolon."""
    whole = "".join(line for _, line in lines)
    opened, closed = len(re.findall(r"[\[{]", whole)), len(re.findall(r"[\]}]", whole))
    if opened != closed:
        raise ValueError(f"line {lines[-1][0]}: the brackets do not match; is the file cut short?")
    if opened > 1:
        rows: list[tuple[int, list[str]]] = [(lines[0][0], [])]
        for number, line in lines:
            for k, piece in enumerate(re.split(r"[\[\]{}]", line)):
                if k:
                    rows.append((number, []))
                rows[-1][1].append(piece)
        joined = [(number, " ".join(pieces)) for number, pieces in rows]
        return [(number, text) for number, text in joined if text.strip(" \t,;)")]
    if opened or (
        len(lines) == 1 and re.search(r";[^;]*[0-9j](?: |,[^;]*,)[^;]*[0-9]", whole[:4096])
    ):
        parts = [
            (n, part) for n, line in lines for part in re.sub(r"[\[\]{}]", " ", line).split(";")
        ]
        return [(number, text) for number, text in parts if text.strip(" \t,)")]
    return lines


def _value(term: str) -> complex:
    match = _TERM.fullmatch(term)
    assert match is not None
    size = float(match[1] + (match[2] or "1"))
    return complex(0, size) if match[3] else complex(size)


def _entries(row: Row, decimal_comma: bool, entry: re.Pattern[str]) -> list[complex]:
    number, text = row
    text = text.replace(",", ".") if decimal_comma else text
    if unsigned := re.search(rf"\( ?{_NUMBER} ?\)", text):
        raise ValueError(
            f"line {number}: {unsigned[0]!r:.30} may be a spreadsheet's negative number; write it "
            "with its sign and no brackets"
        )
    text = re.sub(r"(?<=[0-9.]) (?=i\b)", "*", re.sub(r"[()]", " ", text))
    values = []
    for field in re.split(r"[,;]", text.strip(" \t").rstrip(" \t,;")):
        if not field.strip():
            raise ValueError(f"line {number}: an entry is empty; write 0 for zero")
        for cell in filter(None, (" ".join(cell.split()) for cell in field.split("\t"))):
            position = 0
            while position < len(cell):
                match = entry.match(cell, position)
                if match is None:
                    word = cell[position:].split()[0]
                    raise ValueError(
                        f"line {number}: {word!r:.30} is not a number like 0.5 or 1+2j"
                    )
                values.append(
                    _value(match[4]) if match[4] else _value(match[1]) + _value(match[2] + match[3])
                )
                position = match.end() + 1
                if len(values) > _MOST_ENTRIES:
                    raise ValueError(f"line {number}: more than {_MOST_ENTRIES} entries")
    if not np.isfinite(values).all():
        raise ValueError(f"line {number}: a number is too large")
    return values


def _table(rows: list[Row], decimal_comma: bool, entry: re.Pattern[str]) -> np.ndarray:
    table: list[list[complex]] = []
    for row in rows:
        table.append(_entries(row, decimal_comma, entry))
        if len(table[-1]) != len(table[0]):
            raise ValueError(
                f"line {row[0]} has {len(table[-1])} entries, but line {rows[0][0]} has "
                f"{len(table[0])}"
            )
        if len(table) * len(table[0]) > _MOST_ENTRIES:
            raise ValueError(f"line {row[0]}: more than {_MOST_ENTRIES} entries")
    return np.array(table)


def _plausible(table: np.ndarray) -> bool:
    size = max(table.shape)
    return min(table.shape) in (1, size) and size > 1 and math.isqrt(size) ** 2 == size


def parse_table(text: str) -> np.ndarray:
    """A complex matrix. Where the text has several readings, the one shaped like a gate wins."""
    lines = list(_lines(text))
    rows = _rows(lines) if lines else []
    if not rows:
        raise ValueError("there are no numbers in it")
    body = "\n".join(text for _, text in rows)
    commas = [False]
    if re.search(r"[0-9],[0-9]", body):
        commas = (
            [True]
            if re.search(r"[;\t] ?[^\s,;]", re.sub(r"(?m)(^|,)\s+", "", body))
            else [False, True]
        )
    outcomes: list[np.ndarray | ValueError] = []
    for decimal_comma in commas:
        for entry in (_TIGHT, _PADDED):
            try:
                table = _table(rows, decimal_comma, entry)
            except ValueError as error:
                outcomes.append(error)
                continue
            if _plausible(table):
                return table
            outcomes.append(table)
    if isinstance(outcomes[0], ValueError):
        raise outcomes[0]
    return outcomes[0]
