"""Edges as lines of text. Where a line could mean two things, it is refused by its number."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..circuits.chips import Edges
from ..circuits.lattices import Edge, site_count

COUNT_NAMES = r"(?i)(?:n|num|number)?[_ ]?(?:of )?(?:qubits|sites|nodes|vertices)|n"
"""What files call their qubits, or the number of them."""

_SITE = r"[qQ]?([0-9]{1,9}(?:[.][0-9]*)?(?:[eE][+]?[0-9]{1,2})?)"
_NUMBER = r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)? ?%?"
_ARROW = re.compile(rf"^({_SITE})\s*(<?--?>?|[→←↔])\s*({_SITE})(?![0-9.-])")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_NODE = r"\((-?[0-9]+), ?(-?[0-9]+)\)"
_GRID_EDGE = re.compile(rf"{_NODE}[\s,;]+{_NODE}(?:[\s,;]+(\{{.*\}}|{_NUMBER}))?")
_SHEET_ERROR = re.compile(r"\s*#(?:N/A|[A-Z/0]+[!?])[\s,;]+[0-9#]")  # It is not a comment.
_COMMENT = re.compile(r"#|//|(?<![0-9])%|```")
_FIRST = r"source|src|from|control|ctrl|start|u|i|(?:q|qubit|node|site)[_ ]?a"
_SECOND = r"target|tgt|dst|dest|destination|to|end|v|j|(?:q|qubit|node|site)[_ ]?b"
_NUMBERED = r"(?:q|qubit|node|site|vertex)[_ ]?[0-9]"
_INDEX = r"|index|idx|id|no\.?|row|edge|unnamed: 0"
_SAY_EDGE = "if it is an edge, put the header 'source,target' above it"


class _Row(NamedTuple):
    number: int
    text: str
    cells: list[str]

    def refusal(self, why: str = "is not two site numbers; begin a comment with #") -> ValueError:
        return ValueError(f"line {self.number}, {self.text!r:.40}, {why}")


def _whole(cell: object) -> int | None:
    found = re.fullmatch(_SITE, re.sub(r",(?=0+$)", ".", str(cell)))
    return int(float(found[1])) if found and float(found[1]).is_integer() else None


def site_number(cell: object, where: str) -> int:
    """The site that a cell such as 3, 3.0 or "q3" names."""
    if (site := _whole(cell)) is None:
        raise ValueError(f"{cell!r:.40} in {where} is not a site number")
    return site


def declared_sites(count: int, edges: Sequence[Edge], where: str) -> Sequence[int]:
    """The qubits of a file that states their number. They are counted from 0, or else from 1."""
    named = {site for edge in edges for site in edge}
    if count == len(named):
        return sorted(named)
    for first in (0, 1):
        if first <= min(named) and max(named) < first + count:
            return range(first, first + site_count(count))
    raise ValueError(
        f"{where} gives {count} qubits, but the edges name {len(named)}, from {min(named)} to "
        f"{max(named)}; correct that number or remove it"
    )


def column_order(names: Sequence[str]) -> tuple[int, int] | None:
    """The columns of an edge's first and second site, if a header's names tell."""
    first, second, numbered = (
        [k for k, name in enumerate(names) if re.fullmatch(pattern, name.lower())]
        for pattern in (_FIRST, _SECOND, _NUMBERED)
    )
    if first and second:
        return first[0], second[0]
    if len(numbered) == 2:
        first, second = sorted(numbered, key=lambda k: names[k].lower())
        return first, second
    return None


def _cells(line: str) -> list[str]:
    """The line split at its strongest separator, so that a decimal comma stays in its cell."""
    line = re.sub(r"\s*\{.*\}\"?\s*$", "", line)  # NetworkX's attributes of an edge.
    if arrow := _ARROW.match(bare := re.sub("[\"']", "", line).strip()):
        ends = [arrow[1], arrow[4]][:: -1 if arrow[3] in ("<-", "<--", "←") else 1]
        return ends + re.findall(r"[^\s,;:]+", bare[arrow.end() :])
    line = re.sub(r'"([0-9]+),([0-9]+)"(?=.)|(?<=.)"([0-9]+),([0-9]+)"', r"\1\3.\2\4", line)
    line = re.sub("[\"']", "", line).rstrip(" \t,;|").removeprefix("|")
    separator = next((mark for mark in ";\t|," if mark in line), None)
    return [cell.strip() for cell in line.split(separator)]


def _grid_edges(lines: list[tuple[int, str]]) -> Edges | None:
    """NetworkX's list for a grid, whose nodes are pairs. They are numbered in ascending order."""
    found = [_GRID_EDGE.fullmatch(line.strip()) for _, line in lines]
    if not lines or None in found:
        return None
    pairs = [[(int(x[1]), int(x[2])), (int(x[3]), int(x[4]))] for x in found if x]
    if not all(x and x[5] for x in found):
        if not any(abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1 for a, b in pairs):
            return None
        raise _Row(*lines[0], []).refusal(
            "may be two edges, or one edge between two nodes of a grid; put one edge on each "
            "line, or end each line with {} as NetworkX does"
        )
    site = {node: k for k, node in enumerate(sorted({node for pair in pairs for node in pair}))}
    return Edges((site[a], site[b]) for a, b in pairs)


def _rows(lines: list[tuple[int, str]]) -> list[_Row]:
    """A row for each line, or for each pair in brackets."""
    rows = []
    for number, line in lines:
        inner = re.sub(r"^(?:[A-Za-z_][\w. ]*)?(?:[=:]\s*)?(?:[\w.]+\()?(?=\s*[(\[{])", "", line)
        if not _BRACKETED.sub("", inner).strip(" \t()[]{},;\"'"):
            rows += [_Row(number, line.strip(), _cells(x)) for x in _BRACKETED.findall(inner)]
        else:
            rows.append(_Row(number, line.strip(), _cells(line)))
    return [row for row in rows if row.cells]


def _is_title(row: _Row, following: Sequence[_Row]) -> bool:
    """Whether a row above the edges is words, or the names that pandas gives to columns."""
    cells, below = [cell for cell in row.cells if cell], following[0].cells if following else []
    if cells == list(map(str, range(len(cells)))) and len(cells) > 1 and below:
        weighted = len(cells) > 2 and any(_whole(x.cells[-1]) is None for x in following)
        indexed = len(below) > len(cells) and all(_whole(x) is not None for x in below[:3])
        return weighted or (indexed and (not row.cells[0] or below[0] == "0"))
    if column_order(cells) and all(re.fullmatch(_NUMBERED, x.lower()) for x in cells[:2]):
        prefixed = any(_whole(x) is not None and x[0] in "qQ" for x in below)
        return _whole(cells[0]) is None or bool(below) and not prefixed
    if column_order(cells):
        return True
    return not re.search(r"(?<![\w.])[qQ]?[0-9]+\b", row.text)


def _pairs(rows: Sequence[_Row], columns: Sequence[int]) -> Edges:
    return Edges(
        (site_number(row.cells[columns[0]], where), site_number(row.cells[columns[1]], where))
        for row in rows
        for where in [f"line {row.number}"]
    )


def _columns(header: _Row | None, rows: Sequence[_Row]) -> tuple[int, int]:
    """The two columns that hold the sites, beside any index and any weights."""
    width, names = len(rows[0].cells), header.cells if header else []
    blank = next(k for k, cell in enumerate(rows[0].cells) if cell)  # A spreadsheet's margin.
    firsts = [_whole(row.cells[blank]) for row in rows]
    counts = any(firsts == list(range(start, start + len(rows))) for start in (0, 1))
    if len(names) == width - 1 >= 2 and all(_whole(x) is not None for x in rows[0].cells[:3]):
        names = ["", *names] if counts else names  # A printed table has no name for its index.
    if (order := column_order(names)) and len(names) <= width:
        return order
    if len(names) == width > blank + 2 and re.fullmatch(_INDEX, names[blank].lower()):
        return blank + 1, blank + 2
    if width == blank + 2:
        return blank, blank + 1
    for row in rows:
        if width != blank + 3 or not re.fullmatch(f"{_NUMBER}|{_SITE}", row.cells[-1]):
            raise row.refusal("is not two site numbers and a weight; name the columns in a header")
    table = [list(map(_whole, row.cells[blank:])) for row in rows]
    if len(rows) == 3 and table == list(map(list, zip(*table, strict=True))) and not table[0][0]:
        raise rows[0].refusal("may begin an adjacency matrix; put one edge on each line")
    indexed = counts and all(c is not None and b != c for _, b, c in table)
    if indexed and all(a != b for a, b, _ in table):
        raise rows[0].refusal(
            "may have an index first or a weight last; put the header 'index,source,target' or "
            "'source,target,weight' above it"
        )
    return blank + indexed, blank + indexed + 1


def _without_false_edge(first: _Row, edges: Edges) -> Edges:
    """With no header, the first pair may be the counts of sites and edges, or pandas' header."""
    (a, b), rest = edges[0], edges[1:]
    named = {site for edge in rest for site in edge}
    if not rest or not re.fullmatch(r"[0-9]+[\s,;]+[0-9]+", first.text):
        return edges
    if b == len(rest) and a >= max(len(named), *named):
        raise first.refusal(
            f"may be an edge or the numbers of sites and edges; {_SAY_EDGE}, and if not, write "
            f"'sites = {a}' in its place"
        )
    if (a, b) == (0, 1) and re.search("[,;\t]", first.text):
        if (0, 1) in rest:
            return Edges(rest)
        two_way = all((d, c) in edges for c, d in edges)
        apart = not named & {0, 1} and len(named) < 2 * len(rest)
        if apart or ((1, 0) in rest and not two_way):
            raise first.refusal(
                f"may be an edge or pandas' header; {_SAY_EDGE}, and if not, in its place"
            )
    return edges


def _counted_sites(row: _Row, edges: Edges) -> Sequence[int]:
    """The qubits that a line of counts declares. A lone count may be that of the edges."""
    count, *others = (site_number(cell, f"line {row.number}") for cell in row.cells if cell)
    if others not in ([], [len(edges)]):
        raise row.refusal(f"counts {others[0]} edges, but {len(edges)} follow")
    if others or count != len(edges):
        return declared_sites(count, edges, f"line {row.number}")
    if count > max(map(max, edges)) and count > len({site for edge in edges for site in edge}):
        raise row.refusal(
            f"may count the edges or the sites; remove it, or write 'sites = {count}' in its place"
        )
    return ()


def read_table(text: str) -> Edges:
    """The edges in lines of text, below any titles, counts and header."""
    lines, header, stated = [], None, None
    for number, whole in enumerate(text.replace("\xa0", " ").splitlines(), 1):
        line, *comment = [whole] if _SHEET_ERROR.match(whole) else _COMMENT.split(whole, 1)
        count = re.fullmatch(r"([A-Za-z_ ]+?)\s*[=:,;\s]\s*([0-9]+)", line.strip(" \t,;"))
        if count and re.fullmatch(COUNT_NAMES, count[1]):
            stated = int(count[2]), f"line {number}"
        elif line.strip(" \t,;|\"'-="):
            lines.append((number, line))
        elif comment and not lines and column_order(names := _cells(comment[0])):
            header = _Row(number, whole, names)  # As np.savetxt writes one.
    if (grid := _grid_edges(lines)) is not None:
        return grid
    rows, counts = _rows(lines), None
    if header and rows and len(header.cells) != len(rows[-1].cells):
        header = None
    while rows:
        filled = [cell for cell in rows[0].cells if cell]
        shorter = len(rows) > 1 and len(filled) < len(list(filter(None, rows[1].cells)))
        if _is_title(rows[0], rows[1:]):
            header = rows[0] if len(filled) > 1 else header
        elif header and column_order(header.cells):  # Below the columns' names, it is an edge.
            break
        elif counts is None and all(map(str.isdigit, filled)) and shorter and filled[0] != "0":
            counts = rows[0]
        else:
            break
        rows = rows[1:]
    if not rows:
        return Edges()
    for row in rows:
        if len(row.cells) != len(rows[0].cells) or len(list(filter(None, row.cells))) < 2:
            raise row.refusal()
    edges = _pairs(rows, _columns(header, rows))
    if not (header or counts or stated):
        return _without_false_edge(rows[0], edges)
    if stated:
        edges.sites = declared_sites(stated[0], edges, stated[1])
    elif counts:
        edges.sites = _counted_sites(counts, edges)
    return edges
