"""Our own pair of CSV files, where they hold names or text that must be taken literally."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.format import Format, Head
from dolfinx_netms.io.parsing.limits import require_columns, require_file
from dolfinx_netms.io.stored.tables import (
    MARKER,
    OWN_COLUMNS,
    VERSION,
    edges_path,
    unescaped_name,
    unescaped_text,
)


def _item_of(path: Path) -> str | None:
    """ "node" or "edge", if the file has our first columns, and the marker as its last."""
    with path.open("rb") as file:
        start = file.read(2**20).decode("utf-8-sig", errors="replace")
    for item, own in OWN_COLUMNS.items():
        if start.startswith(",".join([*own, ""])):
            try:
                return (
                    item if next(csv.reader(io.StringIO(start, newline="")))[-1] == MARKER else None
                )
            except csv.Error:
                return None
    return None


def _paths(path: Path, choices: Choices) -> tuple[Path, Path]:
    if _item_of(path) == "edge":
        return path.with_stem(path.stem.removesuffix("_edges")), path
    return path, edges_path(path) if choices.edges is None else Path(choices.edges)


def _is_ours(head: Head, choices: Choices) -> bool:
    """Whether both files are still as we wrote them. If not, they are tables like any others."""
    if not head.raw or _item_of(head.path) is None:
        return False
    return [path.is_file() and _item_of(path) for path in _paths(head.path, choices)] == [
        "node",
        "edge",
    ]


def read_literal_tables(path: Path, choices: Choices) -> Contents:
    """The tables of nodes and of edges, given either."""
    paths = _paths(path, choices)
    nodes, edges = (_table(*each, path) for each in zip(paths, OWN_COLUMNS, strict=True))
    notes = [f"nodes from {paths[0].name}, edges from {paths[1].name}"]
    return Contents(nodes, edges, notes=notes, finished=True, own_columns=OWN_COLUMNS)


def _table(path: Path, item: str, given: Path) -> Table:
    import pandas as pd

    require_file(path)
    try:
        cells = pd.read_csv(path, header=None, dtype=object, na_filter=False, encoding="utf-8-sig")
    except ValueError as error:
        raise InputError(f"{path}: the table is damaged or cut short: {error}".strip()) from None
    require_columns(cells.shape[1])
    # A spreadsheet may leave rows of commas alone.
    cells = cells[(cells != "").any(axis=1)]
    *titles, _ = cells.iloc[0]
    versions = cells.iloc[1:, -1].to_numpy()
    table = Table(item, {}, file="" if path == given else path.name)
    reject_any(
        (versions != str(VERSION)) & (versions != f"{VERSION}.0"),
        "rows",
        lambda i: (
            f"{table.place(i)} has format version {versions[i]!r}, and this release reads "
            f"{VERSION}; is the file cut short, or from a later release?"
        ),
    )
    parts: dict[str, list[Column]] = {}
    for k, title in enumerate(titles):
        values = _values(cells.iloc[1:, k].to_numpy())
        if component := re.fullmatch(r"(?s)(.*)\[\d+\]", title):
            parts.setdefault(unescaped_name(component[1]), []).append(values)
        else:
            table.columns[unescaped_name(title)] = values
    table.columns |= {name: np.column_stack(each) for name, each in parts.items()}
    return table


def _values(cells: Column) -> Column:
    """Text that would pass for anything else was escaped."""
    for kind in (np.int64, np.uint64, np.float64):
        try:
            return cells.astype(kind)
        except (ValueError, OverflowError):
            pass
    kinds = {cell.lower() for cell in set(cells)}
    if kinds <= {"true", "false"}:
        return np.array([cell.lower() == "true" for cell in cells])
    return np.array([unescaped_text(cell) for cell in cells], dtype=str)


FORMAT = Format("tables such as CSV", _is_ours, read_literal_tables, second_source="edges")
