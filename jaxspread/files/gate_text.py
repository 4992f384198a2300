"""Tables of numbers as NumPy, pandas, MATLAB, Julia, Mathematica and spreadsheets write them."""

import math
import re

import numpy as np

from .gate_formats.cells import Reading, cells_of, readings
from .gate_formats.contents import MOST_ENTRIES, Contents, is_gate_shaped
from .gate_formats.lines import Lines, Row, decode, is_one_list, rows_of, sort_lines, words_of
from .gate_formats.numbers import has_unit, is_number, read_number

__all__ = ["decode", "parse_table", "read_table"]

Cells = list[tuple[int, list[str]]]
"""The line number and the entries of each row."""


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1, as an index does."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _distinct(cells: list[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


def _without_index(table: Cells, tabbed: bool) -> tuple[Cells, list[str]]:
    """The table without empty leading columns, a header and an index; and that header."""
    while all(cells[0] == "" and cells[1:] for _, cells in table):
        table = [(number, cells[1:]) for number, cells in table]
    head, rest = table[0][1], table[1:]
    index, widths = [cells[0] for _, cells in rest], {len(cells) for _, cells in rest}
    if widths == {len(head) + 1} and tabbed:  # Its first cell is empty.
        head = ["", *head]
    if head[0] == "" and widths == {len(head)} and _distinct(head[1:]) and _distinct(index):
        return [(number, cells[1:]) for number, cells in rest], head[1:]
    if len(head) > 1 and _counts(head) and len(rest) in (1, len(head)):
        table = rest
    widths = {len(cells) for _, cells in table}
    indexed = len(table) > 3 and widths in ({2}, {len(table) + 1})
    if indexed and _counts([cells[0] for _, cells in table]):
        table = [(number, cells[1:]) for number, cells in table]
    return table, []


def _value(number: int, cell: str) -> complex:
    if not cell:
        raise ValueError(f"line {number}: an entry is empty; write 0 for zero")
    try:
        return read_number(cell)
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None


def _block(rows: list[Row], reading: Reading, one_list: bool) -> Contents:
    table: Cells = []
    entries = 0
    for row in rows:
        table.append((row[0], cells_of(row, reading)))
        if (entries := entries + len(table[-1][1])) > MOST_ENTRIES + 201:  # Room for an index.
            raise ValueError(f"line {row[0]}: more than {MOST_ENTRIES} entries")
    header = []
    if not one_list:
        table, header = _without_index(table, rows[0][1].startswith("\t"))
        index = [cells[0] for _, cells in table if len(cells) == 1]
        if index[3:] and _counts(index) and all(text[-1] in ",;\t" for _, text in rows):
            raise ValueError(f"line {rows[0][0]}: an index, but no value after it")
    values = [[_value(number, cell) for cell in cells] for number, cells in table]
    widths = [len(row) for row in values]
    # NumPy wraps a long list into full lines and a last one. MATLAB's lines are rows.
    commas = len(rows) > 1 and all(text.rstrip().endswith(",") for _, text in rows[:-1])
    wrapped = len(set(widths[:-1])) == 1 and widths[-1] <= widths[0] != len(widths)
    if one_list and (commas or wrapped) and is_gate_shaped((entries,)):
        return Contents(np.array([[value for row in values for value in row]]))
    for (number, _), width in zip(table, widths, strict=True):
        if width != widths[0]:
            raise ValueError(
                f"line {number} has {width} entries, but line {table[0][0]} has {widths[0]}"
            )
    return Contents(np.array(values), tuple(header))


def _table(lines: Lines, blocks: list[list[Row]], reading: Reading) -> Contents:
    parts = [_block(rows, reading, is_one_list(lines.blocks[0])) for rows in blocks]
    for rows, part in zip(blocks, parts, strict=True):
        if len(part.values) != len(parts[0].values):
            raise ValueError(f"line {rows[0][0]}: these columns differ in height from the first")
    values = np.hstack([part.values for part in parts])
    height, width = values.shape
    start = "".join(text for _, text in lines.blocks[0][:3])
    if re.match(r"(?:[\[{] ?){3}", start):  # A stack, or a matrix of [real, imaginary].
        side = math.isqrt(height)
        if width == 2 and side * side == height and values.dtype.kind == "f":
            values = (values[:, 0] + 1j * values[:, 1]).reshape(side, side)
        elif height % width == 0:
            values = values.reshape(-1, width, width)
    scaled = values if lines.scale == 1 else values * lines.scale
    body = blocks[0][bool(parts[0].labels) :]
    in_radians = any(has_unit(text) for _, text in body)
    return Contents(scaled, (*lines.labels, *parts[0].labels), (), in_radians)


def _check_titles(lines: Lines, values: np.ndarray | None, width: int) -> None:
    """Refuse a title that may be a row, since a matrix that loses rows can pass for phases."""
    as_wide = [(n, words) for n, text in lines.titles if len(words := words_of(text)) == width > 1]
    rows_missing = values is not None and len(as_wide) + len(values) == width
    phases = values is None or 1 in values.shape or not is_gate_shaped(values.shape)
    for number, text in lines.titles:
        words = words_of(text)
        numeric = sum(map(is_number, words))
        wide = (number, words) in as_wide and (rows_missing or (phases and numeric))
        mostly = numeric > max(1, len(words) / 2) and (phases or len(words) == width)
        if wide or mostly:
            bad = next((word for word in words if not is_number(word)), text)
            raise ValueError(
                f"line {number}: {bad!r:.30} is not a number, but the line looks like a row; "
                "mend it, or put # before a title"
            )


def _index_notice(found: dict[Reading, Contents]) -> tuple[str, ...]:
    """Two gate-shaped readings of a column such as "0,0  1,1  2,2  3,3"."""
    shapes = {reading.decimal_comma: contents.values.shape for reading, contents in found.items()}
    if len(shapes) == 1 or shapes[True] != shapes[False]:
        return ()
    return (
        "the commas are read as decimal commas, but they may instead follow an index column; "
        "write decimal points to settle it",
    )


def read_table(text: str) -> Contents:
    """The numbers in a text. Where it has several readings, the one shaped like a gate wins."""
    lines = sort_lines(text)
    blocks = [rows for rows in map(rows_of, lines.blocks) if rows]
    if not blocks:
        _check_titles(lines, None, 0)
        raise ValueError("there are no numbers in it")
    outcomes: dict[Reading, Contents | ValueError] = {}
    for reading in readings([row for rows in blocks for row in rows]):
        try:
            outcomes[reading] = _table(lines, blocks, reading)
        except ValueError as error:
            outcomes[reading] = error
    tables = {k: v for k, v in outcomes.items() if isinstance(v, Contents)}
    fitting = {k: v for k, v in tables.items() if is_gate_shaped(v.values.shape)}
    notices = _index_notice(fitting) if fitting else ()
    if notices:
        fitting = {k: v for k, v in fitting.items() if k.decimal_comma}
    chosen = next(iter((fitting or outcomes).values()))
    if isinstance(chosen, ValueError):
        _check_titles(lines, np.zeros((len(blocks[0]), 0)), len(words_of(blocks[0][0][1])))
        raise chosen
    _check_titles(lines, chosen.values, chosen.values.shape[-1])
    if not fitting and lines.titles:
        notices = (f"line {lines.titles[-1][0]} was taken as a title",)
    return chosen._replace(notices=notices)


def parse_table(text: str) -> np.ndarray:
    """The numbers of `read_table`, as a complex matrix."""
    return read_table(text).values.astype(complex)
