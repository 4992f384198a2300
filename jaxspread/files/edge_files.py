"""Reads a coupling map from a file. docs/files.md lists the forms."""

import json
import re
from pathlib import Path
from typing import IO, Any

from ..circuits.chips import Edges
from .atomic import PathLike
from .edge_tables import COUNT_NAMES, column_order, declared_sites, read_table, site_number
from .gate_formats.contents import TEXT_LIMIT
from .gate_formats.lines import check_nesting, decode

_LISTS = ("coupling_map", "edges", "links")


def _json_edge(entry: Any, number: int) -> tuple[int, int]:
    cells = entry
    if isinstance(entry, dict) and (order := column_order(list(entry))):
        cells = [list(entry.values())[column] for column in order]
    weighted = isinstance(cells, list) and len(cells) == 3 and isinstance(cells[2], float | dict)
    if not weighted and (not isinstance(cells, list) or len(cells) != 2):
        raise ValueError(f"the entry {entry!r:.40} is not two site numbers")
    return site_number(cells[0], f"entry {number}"), site_number(cells[1], f"entry {number}")


def _from_json(data: list[Any] | dict[str, Any]) -> Edges:
    whole = data if isinstance(data, dict) else {"edges": data}
    keys = [key for key in _LISTS if isinstance(whole.get(key), list)]
    if len(keys) != 1:
        raise ValueError("its object needs one list named coupling_map, edges or links")
    edges, sites = Edges(_json_edge(x, k) for k, x in enumerate(whole[keys[0]], 1)), set()
    for key, value in whole.items() if edges else ():
        if re.fullmatch(COUNT_NAMES, key) and isinstance(value, list):
            nodes = (x.get("id") if isinstance(x, dict) else x for x in value)
            if key == "nodes" or not any(isinstance(x, list | dict) for x in value):
                sites.update(site_number(node, repr(key)) for node in nodes)
        elif re.fullmatch(COUNT_NAMES, key) and value is not None:
            sites.update(declared_sites(site_number(value, repr(key)), edges, repr(key)))
    edges.sites = sorted(sites)
    return edges


def _parsed(text: str) -> Edges:
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        if re.search(rf'"(?:{"|".join(_LISTS)})"\s*:\s*\[', text):
            raise ValueError(
                f"it is not valid JSON at line {error.lineno}, column {error.colno}; remove any "
                "comment, code fence or trailing comma"
            ) from None
        return read_table(text)
    listed = isinstance(data, list) and data and not isinstance(data[0], int)
    return _from_json(data) if listed or isinstance(data, dict) else read_table(text)


def _text(source: PathLike | IO[Any]) -> str:
    if isinstance(source, str) or not hasattr(source, "read"):
        with Path(source).open("rb") as stream:  # pyright: ignore[reportArgumentType]
            return _text(stream)
    data = source.read(TEXT_LIMIT + 1)  # pyright: ignore[reportAttributeAccessIssue]
    if len(data) > TEXT_LIMIT:
        raise ValueError(f"it must be a file of at most {TEXT_LIMIT >> 20} MiB")
    return decode(data.encode() if isinstance(data, str) else data)


def read_edges(path: PathLike | IO[Any]) -> list[Any]:
    r"""The pairs in a text, CSV or JSON file, for `from_coupling_map`.

    ``path`` may be a pipe or an open file. The list remembers any idle qubits that the file
    declares. Weights and errors beside the edges are not read.

    >>> np.savetxt("line.csv", [[0, 1], [1, 2]], "%d", ",", header="source,target")
    >>> js.read_edges("line.csv")
    [(0, 1), (1, 2)]
    """
    try:
        check_nesting(text := _text(path))
        if not (edges := _parsed(text)):
            raise ValueError("it has none; put two site numbers on each line")
        return edges
    except (OSError, ValueError) as error:
        name = getattr(path, "name", "the stream") if hasattr(path, "read") else path
        raise ValueError(f"cannot read edges from {name}: {error}") from None
