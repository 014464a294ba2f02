"""The four files of the Statoil (Imperial College) format."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.headers import header_parameters
from dolfinx_netms.io.parsing.limits import require_file, require_items
from dolfinx_netms.io.parsing.text import Line, filled_lines, number_rows, read_text, to_number

_PARTS = ("node1", "node2", "link1", "link2")
_NAME = re.compile(r"(.*)(?:node|link)[12](\.\w+)?", re.IGNORECASE)
_INLET, _OUTLET = -1, 0


def statoil_files(path: Path) -> list[Path] | None:
    """The four files, if the path is one of them or their prefix."""
    if match := _NAME.fullmatch(path.name):
        prefixes, suffix = [match[1]], match[2] or ""
    elif not path.is_file():
        prefixes, suffix = [f"{path.name}_", path.name], ".dat"
    else:
        return None
    present = {file.name.lower(): file for file in path.parent.glob("*[12]*")}
    for prefix in prefixes:
        files = [path.parent / f"{prefix}{part}{suffix}" for part in _PARTS]
        files = [file if file.exists() else present.get(file.name.lower(), file) for file in files]
        found = sum(file.exists() for file in files)
        if found > (0 if suffix.lower() == ".dat" else 2):
            return files
    return None


@dataclass(frozen=True)
class _Rows:
    """The records of one file, which follow line ``start``, and where each stood if they moved."""

    path: Path
    start: int
    values: Floats
    order: Indices | None = None

    def reject(self, bad: Mask, fault: str) -> None:
        def describe(row: int) -> str:
            row = row if self.order is None else self.order[row]
            return f"{self.path}, line {_body(self.path, self.start)[row][0]}: {fault}"

        reject_any(bad, "lines", describe)


def _body(path: Path, start: int) -> list[Line]:
    lines = filled_lines(read_text(path))
    return [line for line in lines if line[0] > start and not line[1].lstrip().startswith("#")]


def _first_numbers(path: Path) -> Line:
    """The first line that starts with a number; titles may stand above it."""
    for number, line in filled_lines(read_text(path, 2**16)):
        if to_number(line.split()[0]) is not None:
            return number, line
    raise InputError(f"{path}, line 1: expected numbers, found none")


def _header(path: Path, width: int, plural: str) -> tuple[int, int, Floats]:
    number, line = _first_numbers(path)
    place = f"{path}, line {number}"
    values = number_rows(path, [(number, line)], width, ragged=True)[0]
    count = require_items(place, values[0], plural)
    if count > path.stat().st_size:
        raise InputError(f"{place}: claims {count:,} {plural}, but the file is cut short of them")
    return number, count, values[1:]


def _records(
    path: Path, count: int, width: int, *, start: int | None = None, ragged: bool = False
) -> _Rows:
    start = _first_numbers(path)[0] - 1 if start is None else start
    try:
        # NumPy reads a clean file directly. Anything else goes line by line.
        with warnings.catch_warnings(action="ignore"):
            columns = range(width) if ragged else None
            values = np.loadtxt(path, skiprows=start, ndmin=2, usecols=columns, encoding="ascii")
    except ValueError:
        values = np.empty((0, 0))
    if values.shape[1] < width:
        values = number_rows(path, _body(path, start), width, ragged=ragged)
    rows = _Rows(path, start, values)
    if len(values) < count:
        last = max((number for number, _ in _body(path, start)), default=start)
        raise InputError(
            f"{path}, line {last}: the file is cut short, with {len(values):,} of the "
            f"{count:,} records that the header claims"
        )
    rows.reject(np.arange(len(values)) >= count, f"the header claims only {count:,} records")
    if not np.isfinite(values).all():
        rows.reject(~np.isfinite(values).all(axis=1), "a number is not finite")
    numbers = np.arange(1, count + 1)
    if (values[:, 0] != numbers).any():
        order = np.argsort(values[:, 0], kind="stable")
        rows = _Rows(path, start, values[order], order)
        rows.reject(
            rows.values[:, 0] != numbers, f"records must be numbered 1 to {count}, each once"
        )
    return rows


def _require_whole_last_line(path: Path) -> None:
    """A pore's line lists its neighbours and throats. They are not read, but they show a cut."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        last = file.read().replace(b"\0", b"").rstrip().splitlines()[-1:]
    words = b"".join(last).split()
    if len(words) > 4 and words[4].isdigit() and len(words) < 7 + 2 * float(words[4]):
        raise InputError(f"{path}, line {_body(path, 0)[-1][0]}: the last pore's line is cut short")


def read_statoil(path: Path, choices: Choices) -> Contents:
    """The file's pores in order, then one node on the box's face for each reservoir throat."""
    files = statoil_files(path) or []
    for file in files:
        require_file(file)
    start, num_pores, size = _header(files[0], 4, "pores")
    if not num_pores or not ((size > 0) & np.isfinite(size)).all():
        raise InputError(f"{files[0]}, line {start}: expected a count and three sides, above zero")
    link_start, num_throats, _ = _header(files[2], 1, "throats")
    node1 = _records(files[0], num_pores, 7, start=start, ragged=True)
    _require_whole_last_line(files[0])
    node2 = _records(files[1], num_pores, 4)
    link1 = _records(files[2], num_throats, 6, start=link_start)
    link2 = _records(files[3], num_throats, 7)

    ends = link1.values[:, 1:3]
    unknown = (ends < _INLET) | (ends > num_pores) | (ends != np.floor(ends))
    link1.reject(unknown[:, 0] | unknown[:, 1], f"a pore is outside the range -1 to {num_pores}")
    differ = ends != link2.values[:, 1:3]
    link2.reject(differ[:, 0] | differ[:, 1], f"the pores are not those of {files[2].name}")
    for rows, span, names in (
        (node2, slice(1, 4), "volume, radius or shape factor"),
        (link1, slice(3, 5), "radius or shape factor"),
        (link2, slice(3, 7), "length or volume"),
    ):
        if rows.values[:, span].min(initial=0.0) < 0:
            rows.reject((rows.values[:, span] < 0).any(axis=1), f"a {names} is negative")
    if choices.law != "hagen-poiseuille":
        for rows, radius in ((node2, 2), (link1, 3)):
            shapeless = (rows.values[:, radius + 1] == 0) & (rows.values[:, radius] > 0)
            rows.reject(shapeless, "the shape factor is zero")
    contents = _assemble(node1, node2, link1, link2, size)
    titles = read_text(files[0], 2**16).split("\n")[: start - 1]
    contents.parameters = header_parameters("\n".join(titles))
    return contents


def _assemble(node1: _Rows, node2: _Rows, link1: _Rows, link2: _Rows, size: Floats) -> Contents:
    num_pores = len(node1.values)
    ends = link1.values[:, 1:3].astype(np.int64)
    reservoir = ends <= _OUTLET
    throats, sides = np.nonzero(reservoir)
    is_inlet = ends[throats, sides] == _INLET
    edges = ends - 1
    edges[throats, sides] = num_pores + np.arange(len(throats))

    pores = node1.values[:, 1:4]
    neighbour = ends[throats, 1 - sides]
    added = np.where(neighbour[:, None] > 0, pores[np.maximum(neighbour, 1) - 1], size / 2)
    added[:, 0] = np.where(is_inlet, 0.0, size[0])

    # A reservoir has no resistance.
    lengths = link2.values[:, [3, 5, 4]]
    lengths[throats, 2 * sides] = 0.0
    link2.reject(~lengths.any(axis=1), "the edge has length zero, and the law divides by length")

    at_nodes = {
        name: np.pad(node2.values[:, column], (0, len(added)))
        for column, name in enumerate(("volume", "radius", "shape_factor"), 1)
    }
    at_nodes["coords"] = np.concatenate([pores, added])
    at_nodes["inlet"] = np.pad(is_inlet, (num_pores, 0))
    at_nodes["outlet"] = np.pad(~is_inlet, (num_pores, 0))
    at_edges = {
        "radius": link1.values[:, 3].copy(),
        "length": lengths[:, 1],
        "shape_factor": link1.values[:, 4].copy(),
        "volume": link2.values[:, 6].copy(),
        "conduit_lengths": lengths,
    }
    note = (
        f"Statoil network of {num_pores:,} pores; {len(added):,} nodes were added on the box's "
        "faces, where throats reach the inlet or the outlet. Clay is left out"
    )
    return Contents(
        Table("node", at_nodes),
        Table("edge", at_edges),
        edges,
        box=np.array([np.zeros(3), size]),
        notes=[note],
        kind="pores",
        has_conduits=True,
    )


FORMAT = Format("Statoil", lambda head, _: statoil_files(head.path) is not None, read_statoil)
