"""From bytes to the rows of a table: encodings, comments, titles, wrappers and brackets."""

import codecs
import re
from typing import NamedTuple

import numpy as np

from ...paulis.printed import MINUS_SIGNS
from .contents import MOST_NESTING
from .numbers import DIGITS, FUNCTIONS, is_number

Row = tuple[int, str]
"""A line number and the text of one row."""

_SHEET_ERROR = r"#(?:div/0|n/a|name\?|num!|ref!|null!|value!|spill!|wert!|zahl!|#+(?=[,;\t]))"
_COMMENT = re.compile(rf"(?!{_SHEET_ERROR})(?<!#)#|(?<![0-9])%|//|\(\*|```")
_WRAPPER = r"(?:np\.|jnp\.)?(?:array|matrix|tensor|operator)\((?=\s*\[)|complexf64(?=\[)"
_PREFIX = re.compile(rf"^(?:([^\W0-9][\w. /()°]{{0,40}}?) ?(?:=|:(?= ?[\[{{])) ?)?({_WRAPPER})?")
_SUFFIX = re.compile(r"(?:^|, ?)(?:dtype ?[=:]|input_dims=|name: (?=.*dtype)).*$|(?<=\])\)(?=;?$)")
_BLOCK = re.compile(r"columns? [0-9]+(?: (?:through|and) [0-9]+)?:?")
_SCALE = re.compile(rf"({DIGITS}) \*")
_JULIA_TITLE = re.compile(r"[0-9]+(?:[x×][0-9]+|-element) ")
_NOT_WORDS = re.compile(rf"nan\b|inf\b|{_SHEET_ERROR}|[\[{{(+.-]* ?[0-9]")


class Lines(NamedTuple):
    """A text sorted by what each line does.

    ``blocks`` has the data, in several parts if MATLAB printed a few columns at a time.
    """

    blocks: list[list[Row]]
    titles: list[Row]
    labels: list[str]
    scale: float


def decode(data: bytes) -> str:
    """Text in UTF-8, -16 or -32, with or without a byte-order mark, or else in Windows-1252."""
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
        text = data.decode("cp1252", "replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError("this is neither text nor a .npy, .npz or .mat file; save it as one")
    return re.sub(r"\r\n?", "\n", re.sub(r"[\ufeff\x1a]", "", text)).translate(MINUS_SIGNS)


def check_nesting(text: str) -> None:
    """Refuse deep brackets before any parser meets them."""
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)
    depth = np.cumsum(np.isin(codes, list(b"[{")).astype(int) - np.isin(codes, list(b"]}")))
    if depth.max(initial=0) > MOST_NESTING:
        line = np.count_nonzero(codes[: (depth > MOST_NESTING).argmax()] == ord("\n")) + 1
        raise ValueError(
            f"line {line}: brackets nest more than {MOST_NESTING} deep, which is the limit; "
            "a gate needs 2"
        )


def _tidy(line: str) -> str:
    """One spelling for the many ways in which programs write the same number."""
    line = re.sub(r'"([^"]*)"', _unquoted, line)
    line = re.sub(r"(?<=[0-9.])`[0-9.]*|[\"']|\b(?:np|numpy|math|cmath)\.", "", line)
    line = re.sub(r"[^\S\t]+", " ", line.replace("*^", "e").replace("⋅", "0")).strip(" ")
    call, count = rf"\b({'|'.join(FUNCTIONS)})\[([^\[\]]*)\]", 1
    while count:
        line, count = re.subn(call, r"\1(\2)", line)
    return line


def _unquoted(cell: re.Match[str]) -> str:
    """Quotes around one number show that its comma is a decimal one."""
    pointed = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", cell[1])
    return pointed if is_number(pointed) else cell[1]


def words_of(line: str) -> list[str]:
    """The pieces of a line between any separators."""
    return re.findall(r"[^ \t,;]+", line)


def _is_title(line: str) -> bool:
    """A title starts with a word. `gate_text` still asks whether it might be a damaged row."""
    if _JULIA_TITLE.match(line) or not line.strip("-=*_ "):
        return True
    if re.match(r"[,;\t]", line) or re.match(r"[\[{] ?[\[{(+.0-9-]|[\[{]+$", line):
        return False
    first = re.split(r"[ \t,;]", line.lstrip("[{"), maxsplit=1)[0]
    if re.match(r"[0-9]+[-/.][0-9]+[-/.][0-9]+ .*[a-z]{2}", line):  # A date, then words.
        return True
    known = is_number(first) or is_number(re.split(r"[\t,;]", line, maxsplit=1)[0])
    return not known and not _NOT_WORDS.match(first)


def sort_lines(text: str) -> Lines:
    """Part the data from the titles and comments, all in lower case."""
    blocks: list[list[Row]] = [[]]
    titles, labels, scale = [], [], 1.0
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.lower()), 1):
        line = re.sub(r"^\s*out\[[0-9]+\](?://\w+)?[=:]", "", line)
        line, *comment = _COMMENT.split(line, maxsplit=1)
        line = _SUFFIX.sub("", _tidy(line))
        prefix = _PREFIX.match(line)
        assert prefix is not None
        rest = line[prefix.end() :]
        started = any(blocks)
        # "theta = 0.5" above the data describes them; "U = [" begins them.
        if prefix[1] and len(words_of(rest)) == 1 and not re.search(r"[\[{]", rest):
            if not started:
                titles.append((number, line))
                continue
        else:
            labels += [prefix[1]] if prefix[1] else []
            line = rest
        labels += comment
        if not line.strip(" \t,;"):
            continue
        if _BLOCK.fullmatch(line):
            blocks.append([])
        elif not started and (factor := _SCALE.fullmatch(line)):
            scale = float(factor[1].replace("d", "e"))
        elif not started and _is_title(line):
            titles.append((number, line))
        else:
            blocks[-1].append((number, line))
    labels += [title for _, title in titles]
    return Lines([block for block in blocks if block], titles, labels, scale)


def rows_of(lines: list[Row]) -> list[Row]:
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


def is_one_list(lines: list[Row]) -> bool:
    """Whether one pair of brackets holds everything, so that a line break may mean nothing."""
    whole = "".join(line for _, line in lines)
    return len(re.findall(r"[\[{]", whole)) == 1 and ";" not in whole.rstrip(";")
