"""T. Secomb's ``network.dat``: microvessels with their haematocrit and boundary conditions."""

import re
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import HOW_TO_GIVE_UNIT, IN_VIVO, Choices
from dolfinx_netms.io.conditions import INFLOW_COLUMN, PRESSURE_COLUMN
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.ids import positions
from dolfinx_netms.io.parsing.limits import require_items
from dolfinx_netms.io.parsing.text import Line, filled_lines, number_rows, read_text, to_number
from dolfinx_netms.io.units import unit_size

#: In pascals, as Secomb's programs round it.
_MMHG = 133.3
_NANOLITRE_PER_MINUTE = 1e-12 / 60
#: His programs leave out segments of other types.
_FLOWING_TYPES = (4, 5)
_PRESSURE, _INFLOWS = 0, (1, 2)
#: The numbers at the start of each line from the box's size to the segments' heading.
_HEADER = [3, 3, 1, 1, 1, 1, 0]


def _leading_numbers(line: str) -> list[float | None]:
    return list(takewhile(lambda value: value is not None, map(to_number, line.split())))


def _box_line(lines: list[Line]) -> int | None:
    counts = [len(_leading_numbers(line)) for _, line in lines[:16]]
    return next((k for k in range(9) if counts[k : k + len(_HEADER)] == _HEADER), None)


def _section(
    path: Path, lines: list[Line], width: int, plural: str, cautions: list[str]
) -> tuple[Floats, Indices]:
    """Take a count, a heading and that many rows from the start of the lines."""
    if not lines:
        raise InputError(f"{path}: the file is cut short before the {plural}")
    heading = lines[0][0]
    place = f"{path}, line {heading}"
    count = require_items(place, number_rows(path, lines[:1], 1, ragged=True)[0, 0], plural)
    rows = lines[2 : 2 + count]
    if len(rows) < count:
        raise InputError(f"{place}: claims {count:,} {plural}, but the file is cut short of them")
    del lines[: 2 + count]
    # The next section starts with one number, so a line of more is still a row of this one.
    if surplus := list(takewhile(lambda line: len(_leading_numbers(line[1])) >= 3, lines)):
        cautions.append(
            f"line {surplus[0][0]}: {len(surplus):,} {plural} from here on are not read, as line "
            f"{heading} claims only {count:,}; raise that count if they belong to the network"
        )
        del lines[: len(surplus)]
    return number_rows(path, rows, width, ragged=True), np.array([n for n, _ in rows], dtype=int)


def _names(values: Floats) -> Any:
    return values.astype(np.int64) if (values == values.astype(np.int64)).all() else values


def read_secomb(path: Path, choices: Choices) -> Contents:
    """Read the segments, the nodes and the boundary nodes. Flows and pressures become SI."""
    cautions: list[str] = []
    try:
        contents = _contents(path, choices, cautions)
    except InputError as error:
        raise InputError("; ".join([str(error), *cautions])) from None
    for caution in cautions:
        contents.warn(caution)
    return contents


def _contents(path: Path, choices: Choices, cautions: list[str]) -> Contents:
    lines = filled_lines(read_text(path))
    start = _box_line(lines) or 0
    stated = re.search(r"(?i)\bin\s+([^\W\d]+)\W*$", lines[start][1])
    if stated and unit_size(stated[1]) != 1e-6 and choices.length_unit is None:
        cautions.append(
            f"line {lines[start][0]}: the box is said to be in {stated[1]!r}, but this format's "
            f"lengths are micrometres; if they are not, give their unit with {HOW_TO_GIVE_UNIT}"
        )
    size = number_rows(path, lines[start : start + 1], 3, ragged=True)[0]
    del lines[: start + len(_HEADER) - 2]
    segments, segment_lines = _section(path, lines, 7, "segments", cautions)
    points, node_lines = _section(path, lines, 4, "nodes", cautions)
    x = points[:, 1:]
    at_edges = {
        "id": _names(segments[:, 0]),
        "type": _names(segments[:, 1]),
        "diameter": segments[:, 4],
        "flow": segments[:, 5] * _NANOLITRE_PER_MINUTE,
        "hematocrit": segments[:, 6],
    }
    contents = Contents(
        Table("node", {"coords": x}, node_lines),
        Table("edge", at_edges, segment_lines),
        kind="tubes",
        unit=1e-6,
        fluids={"viscosity": IN_VIVO},
    )
    ids = _names(points[:, 0])
    contents.ends = positions(contents, ids, _names(segments[:, 2]), _names(segments[:, 3]))
    # What is left are the boundary nodes, whose fourth number is optional.
    rows = [_leading_numbers(line) for _, line in lines[2:]]
    if entering := {row[0]: row[3] for row in rows if len(row) > 3}:
        hematocrits = [entering.get(name, np.nan) for name in ids.tolist()]
        contents.nodes.columns["boundary_hematocrit"] = np.array(hematocrits)
    if ((x >= 0) & (x <= size)).all():
        contents.box = np.array([np.zeros(3), size])
    if (closed := ~np.isin(segments[:, 1], _FLOWING_TYPES)).any():
        contents.closed = closed
        contents.warn(f"{closed.sum():,} segments are not of type 4 or 5, so they carry nothing")
    if lines:
        _add_conditions(contents, ids, *_section(path, lines, 3, "boundary nodes", cautions))
    if stray := [number for number, line in lines if len(_leading_numbers(line)) >= 3]:
        cautions.append(f"line {stray[0]}: {len(stray):,} rows after the last section are not read")
    return contents


def _add_conditions(contents: Contents, ids: Indices, rows: Floats, lines: Indices) -> None:
    row_of = {name: row for row, name in enumerate(ids.tolist())}
    nodes = np.array([row_of.get(name, -1) for name in rows[:, 0].tolist()], dtype=int)
    reject_any(
        (nodes < 0) | (np.bincount(nodes + 1)[nodes + 1] > 1) | ~np.isfinite(rows[:, 2]),
        "boundary nodes",
        lambda i: f"line {lines[i]}: node {rows[i, 0]:g} is unknown, listed twice, or has no value",
    )
    is_pressure = rows[:, 1] == _PRESSURE
    is_inflow = np.isin(rows[:, 1], _INFLOWS)
    pressure = np.full(len(ids), np.nan)
    pressure[nodes[is_pressure]] = rows[is_pressure, 2] * _MMHG
    inflow = np.zeros(len(ids))
    inflow[nodes[is_inflow]] = rows[is_inflow, 2] * _NANOLITRE_PER_MINUTE
    contents.nodes.columns |= {
        PRESSURE_COLUMN: pressure,
        INFLOW_COLUMN: inflow,
        "pressure_nodes": ~np.isnan(pressure),
        "flow_nodes": np.isin(np.arange(len(ids)), nodes[is_inflow]),
    }
    contents.notes.append(
        f"boundary conditions: {is_pressure.sum():,} pressures and {is_inflow.sum():,} inflows"
    )
    if unknown := np.count_nonzero(~is_pressure & ~is_inflow):
        contents.warn(
            f"{unknown:,} boundary nodes have neither a pressure nor a flow, and are closed"
        )


FORMAT = Format(
    "Secomb's network.dat",
    lambda head, _: _box_line(filled_lines(head.text[:4096])) is not None,
    read_secomb,
)
