"""A table's cells as numbers, booleans or text."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.parsing.text import shown, to_number
from dolfinx_netms.io.tables.cells import MISSING, Sheet, unguarded

_TRUE = {"true", "yes", "wahr", "vrai", "verdadero"}
_FALSE = {"false", "no", "falsch", "faux", "falso"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_COMPONENT = re.compile(r"(.*)\[(\d{1,4})\]", re.DOTALL)


def _text(cells: list[str]) -> Column:
    return np.array([unguarded(cell) for cell in cells], dtype=object)


def _values(cells: list[str]) -> Column:
    if "_" not in "".join(cells):
        for dtype in (np.int64, np.float64):
            try:
                return np.array(cells, dtype=dtype)
            except (ValueError, OverflowError):
                pass
    kinds = {cell.lower() for cell in set(cells)} - MISSING
    if kinds and kinds <= _TRUE | _FALSE:
        return np.array([cell.lower() in _TRUE for cell in cells])
    numbers = []
    for cell in cells:
        numbers.append(np.nan if cell.lower() in MISSING else to_number(cell))
        if numbers[-1] is None:
            return _text(cells)
    return np.array(numbers, dtype=np.float64)


def parse_cells(sheet: Sheet, *, as_text: Collection[str] = ()) -> dict[str, Column]:
    """Each column as numbers, booleans or text. ``name[0]``, ``name[1]``, ... become one."""
    columns = {}
    for name, cells in sheet.cells.items():
        if isinstance(cells, list):
            cells = _text(cells) if name in as_text else _values(cells)
        columns[name] = cells
    _check_decimal_mark(sheet, [name for name in columns if columns[name].dtype.kind == "f"])
    parts: dict[str, list[str]] = {}
    for name in columns:
        if match := _COMPONENT.fullmatch(name):
            parts.setdefault(match[1], []).append(name)
    for stem, found in parts.items():
        wanted = [f"{stem}[{k}]" for k in range(len(found))]
        if set(found) == set(wanted) and stem not in columns:
            columns[stem] = np.column_stack([columns.pop(name) for name in wanted])
    units = {name.removesuffix("[0]"): unit for name, unit in sheet.units.items()}
    named = {}
    for name, values in columns.items():
        takes_unit = name in units and name not in as_text and not names.split_unit(name)[1]
        named[f"{name} ({units[name]})" if takes_unit else name] = values
    return named


def _check_decimal_mark(sheet: Sheet, numeric: list[str]) -> None:
    """Refuse a mark that could as well group thousands."""

    def holding(mark: str) -> Iterator[tuple[int, str]]:
        for name in numeric:
            if isinstance(cells := sheet.cells[name], list) and mark in "".join(cells):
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
