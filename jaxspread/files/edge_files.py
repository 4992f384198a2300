"""Reads a coupling map from a file."""

import json
import re
from pathlib import Path
from typing import Any

from .atomic import PathLike
from .gate_formats.contents import TEXT_LIMIT
from .gate_formats.lines import check_nesting, decode

_SITE = r"""["']?[qQ]?([0-9]{1,9}(?:[.][0-9]*)?(?:[eE][+]?[0-9]{1,2})?)["']?"""
_PAIR = rf"{_SITE}(?:\s*(?:[,;|]|<?--?>?)\s*|\s+){_SITE}"
_BARE = re.compile(rf"{_PAIR}(?:\s*\{{\}})?[\s,;]*")  # NetworkX writes {} for no attributes.
_ERROR_CELL = re.compile(
    r"\s*#(?:N/A|[A-Z/0]+[!?])[\s,;]+[0-9#]"
)  # A spreadsheet's, not a comment.
_BRACKETED = re.compile(rf"[(\[]\s*{_PAIR}\s*[)\]]")


def _site(value: Any, where: str) -> int:
    found = re.fullmatch(_SITE, str(value))
    if not found or not float(found[1]).is_integer():
        raise ValueError(f"{value!r:.40} in {where} is not a site number")
    return int(float(found[1]))


def _from_json(data: Any) -> list[Any]:
    if isinstance(data, dict):
        keys = [
            key for key in ("coupling_map", "edges", "links") if isinstance(data.get(key), list)
        ]
        if len(keys) != 1:
            raise ValueError("its object needs one list named coupling_map, edges or links")
        data = data[keys[0]]
    pairs = [[x.get("source"), x.get("target")] if isinstance(x, dict) else x for x in data]
    for pair in pairs:
        if not isinstance(pair, list) or len(pair) != 2:
            raise ValueError(f"the entry {pair!r:.40} is not two site numbers")
    return [tuple(_site(site, f"entry {k}") for site in pair) for k, pair in enumerate(pairs, 1)]


def _from_lines(text: str) -> list[tuple[int, int]]:
    edges: list[tuple[int, int]] = []
    for number, whole in enumerate(text.splitlines(), 1):
        line = whole if _ERROR_CELL.match(whole) else re.split(r"#|//|%|```", whole)[0]
        line = line.strip(" \t\xa0,;")
        if found := _BARE.fullmatch(line):
            pairs = [found.groups()]
        elif not _BRACKETED.sub("", line).strip(" \t[]{},;"):
            pairs = _BRACKETED.findall(line)
        elif not edges and not re.search(r"(?<![\w.])[qQ]?[0-9]+\b", line):
            continue  # A title or a header, with no number in it.
        else:
            raise ValueError(
                f"line {number}, {whole.strip()!r:.40}, is not two site numbers; begin a "
                "comment with #"
            )
        edges += [(_site(a, f"line {number}"), _site(b, f"line {number}")) for a, b in pairs]
    return edges


def read_edges(path: PathLike) -> list[Any]:
    r"""The pairs in a text, CSV or JSON file, for `from_coupling_map`.

    >>> np.savetxt("line.csv", [[0, 1], [1, 2]], "%d", ",", header="source,target")
    >>> js.read_edges("line.csv")
    [(0, 1), (1, 2)]
    """
    try:
        if not Path(path).is_file() or Path(path).stat().st_size > TEXT_LIMIT:
            raise ValueError(f"it must be a file of at most {TEXT_LIMIT >> 20} MiB")
        check_nesting(text := decode(Path(path).read_bytes()))
        try:
            data = json.loads(text)
        except ValueError:
            data = None
        is_json = isinstance(data, dict) or (
            isinstance(data, list) and data and not isinstance(data[0], int)
        )
        if not (edges := _from_json(data) if is_json else _from_lines(text)):
            raise ValueError("it has none; put two site numbers on each line")
        return edges
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read edges from {path}: {error}") from None
