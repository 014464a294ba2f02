"""Line meshes in VTK's formats (vtp, vtu and legacy vtk), read by the VTK library."""

import io
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.resources import machine_memory
from dolfinx_netms.io import names, vtk_child
from dolfinx_netms.io.columns import Column, Contents, Table
from dolfinx_netms.io.limits import require_bytes, require_items
from dolfinx_netms.io.text import read_text
from dolfinx_netms.io.vtk_writer import VERSION
from dolfinx_netms.network.data import checked_coordinates, checked_edges

_LINE_TYPES = (3, 4)
_OPENPNM_NAME = re.compile(r"(?:^| \| )(pore|throat)(?:\.| \| )(.+)")
#: No compressor that VTK knows packs numbers tighter.
_BEST_COMPRESSION = 10_000
#: Seconds for any file, besides one for each megabyte.
_PATIENCE = 60
_CLAIM = re.compile(
    rb"NumberOf\w+\s*=\s*[\"']\s*(-?\d{1,30})|^(?:POINTS|LINES|CELLS) +(-?\d{1,30})", re.MULTILINE
)


def _load(path: Path) -> dict[str, Column]:
    """What VTK finds in the file, once the sizes that it claims are plausible."""
    if find_spec("vtkmodules") is None:
        raise InputError("reading VTK files needs the package vtk: pip install vtk")
    tag = re.search(r"<VTKFile[^>]*\stype\s*=\s*[\"'](\w*)", read_text(path, 2**16))
    if tag and tag[1] not in ("PolyData", "UnstructuredGrid"):
        raise InputError(f"this VTK file holds a {tag[1]}; give one vtp or vtu file of lines")
    raw = path.read_bytes()
    binary = b"<AppendedData" in raw or b"BINARY" in raw[:400]
    if not binary:
        # What an editor saved in another encoding is handed over as UTF-8.
        raw = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path)).replace("\0", "?").encode()
    for match in _CLAIM.finditer(raw):
        count = require_items(str(path), int(match[1] or match[2]), "points or cells")
        if count > len(raw) * (_BEST_COMPRESSION if b"compressor" in raw[:1000] else 1):
            raise InputError(f"the file claims {count:,} points or cells, but is cut short of them")
        require_bytes(path, 24 * count)
    memory = min(machine_memory(), 10**9 + len(raw) * _BEST_COMPRESSION)
    arguments = [tag[1] if tag else "legacy", str(path) if binary else "", str(memory)]
    try:
        child = subprocess.run(
            [sys.executable, "-P", vtk_child.__file__, *arguments],
            input=b"" if binary else raw,
            capture_output=True,
            timeout=_PATIENCE + len(raw) / 1e6,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise InputError("VTK's reader did not finish; the file is probably damaged") from None
    if child.returncode == vtk_child.REFUSED:
        raise InputError(child.stdout.decode(errors="replace"))
    if child.returncode:
        last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2].strip()[:200]
        cause = last or f"status {child.returncode}"
        raise InputError(f"VTK's reader failed ({cause}); the file is probably damaged")
    return dict(np.load(io.BytesIO(child.stdout)))


def _group(mesh: dict[str, Column], group: str) -> dict[str, Column]:
    """The named arrays of the points, of the cells, or of all the file."""
    titles = (title.partition(" ") for title in mesh["titles"].tolist())
    return {name: mesh[f"data{k}"] for k, (owner, _, name) in enumerate(titles) if owner == group}


def _point_and_cell_data(mesh: dict[str, Column]) -> tuple[dict[str, Column], dict[str, Column]]:
    at_points, at_cells = _group(mesh, "point"), _group(mesh, "cell")
    # OpenPNM files an array by its size, so some land on the wrong side.
    for here, there, stray, count in (
        (at_points, at_cells, "throat", mesh["cell_count"]),
        (at_cells, at_points, "pore", len(mesh["points"])),
    ):
        for name in list(here):
            if (match := _OPENPNM_NAME.search(name)) and match[1] == stray:
                values = here.pop(name)
                there |= {name: values} if len(values) == count else {}
    return _columns(at_points), _columns(at_cells)


def _columns(arrays: dict[str, Column]) -> dict[str, Column]:
    """Arrays by short name. Of OpenPNM's "network | labels | pore | left", that is "left"."""
    columns: dict[str, Column] = {}
    for full, values in arrays.items():
        match = _OPENPNM_NAME.search(full)
        name = match[2].replace(" | ", ".") if match else full
        flags = values.dtype == np.uint8 and values.max(initial=0) <= 1
        if name != "all" or name == full:
            columns[full if name in columns else name] = (
                values != 0 if flags or "| labels |" in full else values
            )
    return columns


def _segments(mesh: dict[str, Column], notes: list[str]) -> tuple[Indices, Indices]:
    """The two points of each piece of a line, and the cell that it belongs to."""
    points, sizes = mesh["connectivity"], np.diff(mesh["offsets"])
    is_line = np.isin(mesh["types"], _LINE_TYPES) if "types" in mesh else np.ones(len(sizes), bool)
    if (sizes < 0).any() or sizes.sum() != len(points) or len(is_line) != len(sizes):
        raise InputError("the VTK file is damaged: its offsets do not fit its connectivity")
    if others := int(mesh["cell_count"] - is_line.sum()):
        if not is_line.any():
            raise InputError(f"none of the {others:,} cells is a line, so this is no network")
        notes.append(f"dropped {others:,} cells that are not lines")
    cell = np.repeat(np.arange(len(sizes)), sizes)
    first = np.flatnonzero((cell[:-1] == cell[1:]) & is_line[cell[:-1]])
    return np.column_stack([points[first], points[first + 1]]), cell[first] + mesh["first_cell"]


def _share_out(columns: dict[str, Column], x: Floats, ends: Indices, cell: Indices) -> None:
    """Give each piece of a polyline its part of the line's length and resistance."""
    distance = np.linalg.norm(x[ends[:, 0]] - x[ends[:, 1]], axis=1)
    share = distance / sum_by(cell, distance, 0)[cell]
    share[np.bincount(cell)[cell] == 1] = 1.0
    for power, marks in ((1, ("length", "volume")), (-1, ("conductance",))):
        for name in {*names.containing(marks, columns), *names.usual(marks[0], columns)}:
            if columns[name].ndim == 1 and columns[name].dtype.kind in "iuf":
                columns[name] = columns[name] * share**power


def read_vtk(path: Path) -> Contents:
    """Read the points and lines with their data. A polyline becomes one edge for each piece."""
    mesh = _load(path)
    x, notes = checked_coordinates(mesh["points"]), list[str]()
    pieces, cell = _segments(mesh, notes)
    ends = checked_edges(pieces, len(x))
    nodes, edges = _point_and_cell_data(mesh)
    for name, values in edges.items():
        if len(values) != mesh["cell_count"]:
            raise InputError(f"{name!r} has {len(values)} values, not one for each cell")
        edges[name] = values[cell]
    if (cell[1:] == cell[:-1]).any():
        _share_out(edges, x, ends, cell)
        notes.append("polylines are cut into edges, which share their length and resistance")
    for name in names.usual("coords", nodes):
        nodes[f"{name}_data"] = nodes.pop(name)
    contents = Contents(Table("node", nodes | {"coords": x}), Table("edge", edges), ends, False)
    contents.notes = notes
    extra = _group(mesh, "all")
    if "netms_version" in extra:
        if extra["netms_version"].tolist() != [VERSION]:
            found = extra["netms_version"]
            raise InputError(f"the file has format version {found}; this release reads {VERSION}")
        # A filter may have moved the points since, and left the box behind.
        box = extra.get("box", np.empty(0))
        if box.shape == (2, 3) and ((box[0] <= x) & (x <= box[1])).all():
            contents.box = box
        contents.notes += map(str, extra.get("notes", []))
        contents.typed = contents.finished = True
    return contents
