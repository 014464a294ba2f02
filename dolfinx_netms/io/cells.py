"""Splitting a delimited text file into named columns, and its cells into values."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import how_to_choose
from dolfinx_netms.io.columns import Column
from dolfinx_netms.io.limits import require_columns
from dolfinx_netms.io.text import read_text, shown, to_number

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 100
_BLOCK_ROWS = 500
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_TRUE = {"true", "yes", "wahr", "vrai", "verdadero"}
_FALSE = {"false", "no", "falsch", "faux", "falso"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_COMPONENT = re.compile(r"(.*)\[(\d{1,4})\]", re.DOTALL)
#: How text starts that a spreadsheet would run as a formula, or turn into a number or a date.
RISKY_START = re.compile(r"\s*[-=+@'.\d]|[\t\r]")


@dataclass(frozen=True)
class Sheet:
    """A table's cells as text, column by column, and the line of each row."""

    path: Path
    cells: dict[str, list[str]]
    lines: Indices
    delimiter: str
    notes: list[str]


def _rows(text: str, delimiter: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each row after line ``start`` that holds anything, with its line."""
    spaced = text.replace("\t", " ") if delimiter == " " else text
    lines = (match[0] for match in islice(re.finditer(r".*\n?", spaced), start, None))
    source = map(str.lstrip, lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if "".join(row).strip():
                yield start + reader.line_num, row
    except csv.Error as error:
        place = f"line {start + reader.line_num}"
        raise InputError(f"{place}: {error}; is a quote left open?") from None


def _unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and RISKY_START.match(text, 1) else text


def _header_names(row: list[str], delimiter: str) -> list[str]:
    found = [cell.strip() for cell in row]
    found[0] = found[0].lstrip("#% ")
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        found = re.sub(r"\0(?=[(\[])", " ", "\0".join(filter(None, found))).split("\0")
    return [_unguarded(name) or f"column{k}" for k, name in enumerate(found, 1)]


def _splits(line: str) -> list[tuple[list[str], str]]:
    """The line's cells by each delimiter."""
    rows = [(next(_rows(line, mark), (0, []))[1], mark) for mark in _DELIMITERS]
    require_columns(max(len(row) for row, _ in rows))
    return [(row, mark) for row, mark in rows if row]


def _all_numbers(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return len(cells) > 1 and all(to_number(cell) is not None for cell in cells)


def _find_header(text: str, score: Callable[[list[str]], int]) -> tuple[int, str, list[str]]:
    """The line before the data, the delimiter and the names. Titles may stand above them."""
    best: tuple[int, int, str, list[str]] = (0, 0, "", [])
    previous, shape = (0, ""), None
    for number, line in enumerate(text[: 2**20].split("\n")[:_HEADER_LINES], 1):
        splits = _splits(line)
        if numeric := [(row, mark) for row, mark in splits if _all_numbers(row)]:
            if best[0]:
                break
            row, mark = numeric[0]
            width = len(line.split()) if mark == " " else len(row)
            for above, same in _splits(previous[1]):
                if same == mark and len(header := _header_names(above, mark)) == width:
                    return previous[0], mark, header
            return number - 1, mark, [f"column{k + 1}" for k in range(width)]
        # Below a header, a line of its shape is data, even if its ids are "a" and "b".
        if shape in [(mark, len(row)) for row, mark in splits]:
            break
        for row, mark in splits:
            header = _header_names(row, mark)
            # Of two lines that name as much, prose is the one that splits at blanks.
            if (points := 2 * score(header)) and points + (mark != " ") > best[0]:
                best = (points + (mark != " "), number, mark, header)
                filled = sum(bool(cell.strip()) for cell in row)
                shape = (mark, len(row)) if filled > 1 else None
        previous = (number, line) if splits else previous
    if not best[0]:
        raise InputError(
            "the format is not recognised. It is not npz, Statoil, VTK, DGF, PerGeos or JSON, and "
            "no line names a table's columns as x, y, z or as source, target. Name other columns "
            f"with {how_to_choose('x')}"
        )
    return best[1:]


def read_sheet(path: Path, score: Callable[[list[str]], int]) -> Sheet:
    """Read a table. ``score`` counts the names that it knows in a possible header."""
    notes: list[str] = []
    text = read_text(path, notes=notes)
    start, delimiter, header = _find_header(text, score)
    require_columns(len(header))
    if len(set(header)) < len(header):
        twice = next(name for name in header if header.count(name) > 1)
        raise InputError(f"line {start}: the column {shown(twice)} is named twice")
    columns: list[list[str]] = [[] for _ in header]
    lines: list[int] = []
    body = _body(text, start, delimiter, header)
    # Short-lived blocks of rows keep Python's garbage collector out of it.
    while block := list(islice(body, _BLOCK_ROWS)):
        numbers, rows = zip(*block, strict=True)
        lines += numbers
        for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
            column += map(str.strip, cells)
    cells_by_name = {
        name: column
        for k, (name, column) in enumerate(zip(header, columns, strict=True), 1)
        if name != f"column{k}" or any(column)
    }
    return Sheet(path, cells_by_name, np.array(lines, dtype=np.int64), delimiter, notes)


def _body(
    text: str, start: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    named = max((k for k, name in enumerate(header, 1) if name != f"column{k}"), default=width)
    for number, row in _rows(text, delimiter, start):
        if row[0][:1] == "#" and (len(row) != width or not row[0][1:2].isalnum()):
            continue
        if len(row) != width:
            while len(row) > named and not row[-1].strip():
                row.pop()
            if not named <= len(row) <= width:
                hint = "; decimal commas need another delimiter" if delimiter == "," else ""
                raise InputError(
                    f"line {number}: expected {width} cells as in the header, found "
                    f"{len(row)}{hint if len(row) > width else '; is the file cut short?'}"
                )
            row += [""] * (width - len(row))
        if row[0] != header[0] or row != header:
            yield number, row


def text_column(cells: list[str]) -> Column:
    """Cells as text, without the apostrophe that guards text from a spreadsheet."""
    return np.array([_unguarded(cell) for cell in cells], dtype=object)


def _values(cells: list[str]) -> Column:
    if "_" not in "".join(cells):
        for dtype in (np.int64, np.float64):
            try:
                return np.array(cells, dtype=dtype)
            except (ValueError, OverflowError):
                pass
    kinds = {cell.lower() for cell in set(cells)} - _MISSING
    if kinds and kinds <= _TRUE | _FALSE:
        return np.array([cell.lower() in _TRUE for cell in cells])
    numbers = []
    for cell in cells:
        numbers.append(np.nan if cell.lower() in _MISSING else to_number(cell))
        if numbers[-1] is None:
            return text_column(cells)
    return np.array(numbers, dtype=np.float64)


def parse_cells(sheet: Sheet, *, as_text: Collection[str] = ()) -> dict[str, Column]:
    """Each column as numbers, booleans or text. ``name[0]``, ``name[1]``, ... become one."""
    columns = {
        name: text_column(cells) if name in as_text else _values(cells)
        for name, cells in sheet.cells.items()
    }
    _check_decimal_mark(sheet, [name for name in columns if columns[name].dtype.kind == "f"])
    parts: dict[str, list[str]] = {}
    for name in columns:
        if match := _COMPONENT.fullmatch(name):
            parts.setdefault(match[1], []).append(name)
    for stem, found in parts.items():
        wanted = [f"{stem}[{k}]" for k in range(len(found))]
        if set(found) == set(wanted) and stem not in columns:
            columns[stem] = np.column_stack([columns.pop(name) for name in wanted])
    return columns


def _check_decimal_mark(sheet: Sheet, numeric: list[str]) -> None:
    """Refuse a mark that could as well group thousands."""

    def holding(mark: str) -> Iterator[tuple[int, str]]:
        for name in numeric:
            if mark in "".join(cells := sheet.cells[name]):
                yield from ((sheet.lines[i], cell) for i, cell in enumerate(cells) if mark in cell)

    if (comma := next(holding(","), None)) is None:
        return
    point = next(holding("."), None)
    if point and (
        grouped := [c for c in (*holding(","), *holding(".")) if _GROUPED.fullmatch(c[1])]
    ):
        comma, point = (grouped[0], point) if "," in grouped[0][1] else (comma, grouped[0])
        raise InputError(
            f"line {comma[0]} has {shown(comma[1])} and line {point[0]} has {shown(point[1])}: "
            "use one decimal mark throughout, and no mark between thousands"
        )
    if sheet.delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in holding(",")):
        raise InputError(
            f"line {comma[0]}: the comma in {shown(comma[1])} could mark decimals or thousands; "
            "write decimal points, and no mark between thousands"
        )
