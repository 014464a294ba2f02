"""Splitting a delimited text file into named columns."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import how_to_choose
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.parsing.headers import header_parameters
from dolfinx_netms.io.parsing.limits import require_columns
from dolfinx_netms.io.parsing.text import read_text, shown, to_number
from dolfinx_netms.io.stored.tables import RISKY_START

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 100
_BLOCK_ROWS = 500
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_RECORD = re.compile(r'((?:(?<![^,;\t|\n ])"(?:[^"]|""){0,500}"(?![^,;\t|\n ])|[^\n])*+)\n?')
_UNIT = re.compile(r"[(\[].*[)\]]|px|pixels?|voxels?|.*/.*|Pa.?s|mPa.?s|cP")

#: A column as text, or as the numbers or booleans that pandas found in it.
Cells = list[str] | Column


class NoTableError(InputError):
    """A file that does not look like a table at all."""


@dataclass(frozen=True)
class Sheet:
    """A table's cells, column by column, with the line of each row and any units it states."""

    path: Path
    cells: dict[str, Cells]
    lines: Indices
    delimiter: str
    notes: list[str]
    units: dict[str, str]
    parameters: dict[str, Any]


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


def unguarded(text: str) -> str:
    """Text without the apostrophe that guards it from a spreadsheet."""
    return text[1:] if text[:1] == "'" and RISKY_START.match(text, 1) else text


def _header_names(row: list[str], delimiter: str) -> list[str]:
    found = [cell.strip() for cell in row]
    found[0] = found[0].lstrip("#% ")
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        found = re.sub(r"\0(?=[(\[])", " ", "\0".join(filter(None, found))).split("\0")
    return [unguarded(name) or f"column{k}" for k, name in enumerate(found, 1)]


def _splits(line: str) -> list[tuple[list[str], str]]:
    """The line's cells by each delimiter."""
    rows = [(next(_rows(line, mark), (0, []))[1], mark) for mark in _DELIMITERS]
    require_columns(max(len(row) for row, _ in rows))
    return [(row, mark) for row, mark in rows if row]


def _all_numbers(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return len(cells) > 1 and all(to_number(cell) is not None for cell in cells)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The first lines, each with the number of its last. A quoted cell may wrap over several."""
    number = 0
    for match in islice(_RECORD.finditer(text[: 2**20]), _HEADER_LINES):
        number += 1 + match[1].count("\n")
        yield number, match[1]


def _find_header(text: str, score: Callable[[list[str]], int]) -> tuple[int, str, list[str]]:
    """The line before the data, the delimiter and the names. Titles may stand above them."""
    best: tuple[int, int, str, list[str]] = (0, 0, "", [])
    previous, shape = (0, ""), None
    for number, line in _records(text):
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
        raise NoTableError(
            "it has no line that names columns as x, y, z or as source, target; name other "
            f"columns with {how_to_choose('x')}"
        )
    return best[1:]


def read_sheet(path: Path, score: Callable[[list[str]], int], *, as_text: bool = False) -> Sheet:
    """Read a table. ``score`` counts the names that it knows in a possible header."""
    notes: list[str] = []
    text = read_text(path, notes=notes)
    if (nul := text.find("\0")) >= 0:
        line = text.count("\n", 0, nul) + 1
        raise InputError(f"line {line}: remove the NUL character (byte 0), which text cannot hold")
    start, delimiter, header = _find_header(text, score)
    try:
        require_columns(len(header))
        if len(set(header)) < len(header):
            twice = next(name for name in header if header.count(name) > 1)
            raise InputError(f"line {start}: the column {shown(twice)} is named twice")
        titles = [line for number, line in _records(text) if number <= start]
        # A header such as "x unit" names a column, and states nothing.
        is_named = any(name != f"column{k}" for k, name in enumerate(header, 1))
        parameters = header_parameters("\n".join(titles[: len(titles) - is_named]))
        start, units = _row_of_units(text, start, delimiter, header)
        parsed = None if as_text else _by_pandas(text, start, delimiter, header)
        columns, lines = parsed or _by_rows(text, start, delimiter, header)
    except InputError as error:
        if score(header) > 1:
            raise
        fault = str(error).partition(";")[0].replace(" as in the header", "")
        raise NoTableError(f"it fails at {fault}") from None
    cells = {
        name: column
        for k, (name, column) in enumerate(zip(header, columns, strict=True), 1)
        if name != f"column{k}" or filled_rows(column)
    }
    return Sheet(path, cells, lines, delimiter, notes, units, parameters)


def filled_rows(cells: Cells) -> int:
    """The number of rows up to the last that is not blank."""
    if isinstance(cells, list):
        return next((row for row in range(len(cells), 0, -1) if cells[row - 1]), 0)
    return int(np.flatnonzero(~np.isnan(cells)).max(initial=-1)) + 1


def _row_of_units(
    text: str, start: int, delimiter: str, header: list[str]
) -> tuple[int, dict[str, str]]:
    """The line before the data, and each column's unit, if a row of units follows the header."""
    rows = list(islice(_rows(text[: 2**20], delimiter, start), 2))
    if len(rows) < 2:
        return start, {}
    (number, first), (_, second) = rows
    cells = [cell.strip().lstrip("#%").strip() for cell in first]
    if delimiter == " " and not cells[0]:
        del cells[0]
    # What stands above a number can be a unit. Above a name it could be another name.
    above_numbers = {
        name: cell
        for name, cell, below in zip(header, cells, second, strict=False)
        if to_number(below) is not None and cell.strip("([])").lower() not in {*MISSING, "1"}
    }
    units = [
        cell
        for cell in above_numbers.values()
        if _UNIT.fullmatch(cell) or names.stated_metres(f"x ({cell})")
    ]
    is_blank = {cell.strip("([])") for cell in cells} <= {"", "-"}
    has_numbers = any(to_number(cell) is not None for cell in cells if cell != "1")
    if has_numbers or not (units or is_blank) or (len(cells) < len(header) and delimiter == " "):
        return start, {}
    return number, {name: cell.strip("([])") for name, cell in above_numbers.items()}


def _by_pandas(
    text: str, start: int, delimiter: str, header: list[str]
) -> tuple[list[Cells], Indices] | None:
    """The columns and lines of a regular table. In any other, pandas would hide the fault."""
    import pandas as pd

    body = text.split("\n", start)[-1].rstrip("\n") if text.count("\n") >= start else ""
    count = body.count("\n") + 1
    has_commas = delimiter != "," and "," in body
    if (
        (delimiter != " " and body.count(delimiter) != count * (len(header) - 1))
        or (has_commas and (delimiter != ";" or "." in body))
        or "#" in body
    ):
        return None
    # Before 3.1, pandas' default conversion can be off in the last digit.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if is_old else {}
    try:
        # A column of numbers with text far down would come out as a mixture.
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(body.encode()),
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal="," if has_commas else ".",
                header=None,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                **exact,
            )
    except (ValueError, pd.errors.DtypeWarning):
        return None
    blank = frame.isna()
    has_gaps = (blank.any(axis=1) if delimiter == " " else blank.all(axis=1)).any()
    if frame.shape != (count, len(header)) or has_gaps or frame[0].eq(header[0]).any():
        return None
    columns: list[Cells] = [
        column.to_numpy(copy=True)
        if column.dtype.kind in "bif"
        else [str(cell).strip() for cell in column.astype(object).where(column.notna(), "")]
        for _, column in frame.items()
    ]
    return columns, start + 1 + np.arange(count)


def _by_rows(
    text: str, start: int, delimiter: str, header: list[str]
) -> tuple[list[Cells], Indices]:
    """The same for a table with comments, blank rows or faults."""
    columns: list[list[str]] = [[] for _ in header]
    lines: list[int] = []
    body = _body(text, start, delimiter, header)
    # Short-lived blocks of rows keep Python's garbage collector out of it.
    while block := list(islice(body, _BLOCK_ROWS)):
        numbers, rows = zip(*block, strict=True)
        lines += numbers
        for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
            column += map(str.strip, cells)
    return [*columns], np.array(lines, dtype=np.int64)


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
                if len(row) < width:
                    is_last = number > text.rstrip().count("\n")
                    hint = "; is the file cut short?" if is_last else ""
                raise InputError(
                    f"line {number}: expected {width} cells as in the header, "
                    f"found {len(row)}{hint}"
                )
            row += [""] * (width - len(row))
        if row[0] != header[0] or row != header:
            yield number, row
