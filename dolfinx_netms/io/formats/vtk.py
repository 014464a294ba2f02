"""Line meshes in VTK's formats (vtp, vtu and legacy vtk), read by the VTK library."""

import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats import vtk_child
from dolfinx_netms.io.interpretation import polylines
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.child import BEST_COMPRESSION, read_in_child
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.limits import require_bytes, require_items
from dolfinx_netms.io.parsing.text import read_text
from dolfinx_netms.io.stored.facts import VTK_VERSION, read_facts
from dolfinx_netms.network.data import checked_coordinates, checked_edges

_LINE_TYPES = (3, 4)
#: Quadratic, cubic and Lagrange curves, which list their two ends before their inner points.
_CURVE_TYPES = (21, 35, 68)
_OPENPNM_NAME = re.compile(r"(?:^| \| )(pore|throat)(?:\.| \| )(.+)")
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
        if count > len(raw) * (BEST_COMPRESSION if b"compressor" in raw[:1000] else 1):
            raise InputError(f"the file claims {count:,} points or cells, but is cut short of them")
        require_bytes(path, 24 * count)
    arguments = [tag[1] if tag else "legacy", str(path) if binary else ""]
    return read_in_child(vtk_child, arguments, size=len(raw), piped=b"" if binary else raw)


def _group(mesh: dict[str, Column], group: str) -> dict[str, Column]:
    """The named arrays of the points, of the cells, or of all the file."""
    titles = (title.partition(" ") for title in mesh["titles"].tolist())
    return {name: mesh[f"data{k}"] for k, (owner, _, name) in enumerate(titles) if owner == group}


def _point_and_cell_data(mesh: dict[str, Column]) -> tuple[Table, Table]:
    at_points, at_cells = _group(mesh, "point"), _group(mesh, "cell")
    at_points.pop("vtkGhostType", None)
    at_cells.pop("vtkGhostType", None)
    # OpenPNM files an array by its size, so some land on the wrong side.
    for here, there, stray, count in (
        (at_points, at_cells, "throat", mesh["cell_count"]),
        (at_cells, at_points, "pore", len(mesh["points"])),
    ):
        for name in list(here):
            if (match := _OPENPNM_NAME.search(name)) and match[1] == stray:
                values = here.pop(name)
                there |= {name: values} if len(values) == count else {}
    return _table("node", at_points), _table("edge", at_cells)


def _table(item: str, arrays: dict[str, Column]) -> Table:
    """Arrays by short name. Of OpenPNM's "network | labels | pore | left", that is "left"."""
    table = Table(item, {})
    for full, values in arrays.items():
        match = _OPENPNM_NAME.search(full)
        name = match[2].replace(" | ", ".") if match else full
        flags = values.dtype == np.uint8 and values.max(initial=0) <= 1
        if name == "all" and name != full:
            continue
        name = full if name in table.columns else name
        table.columns[name] = values != 0 if flags or "| labels |" in full else values
        if match:
            table.owners[name] = full[: match.start()]
    return table


def _segments(mesh: dict[str, Column], notes: list[str]) -> tuple[Indices, Indices]:
    """The two points of each piece of a line, and the cell that it belongs to."""
    points = mesh["connectivity"].copy()
    sizes = np.diff(mesh["offsets"])
    types = mesh.get("types", np.full(len(sizes), _LINE_TYPES[0]))
    is_line = np.isin(types, _LINE_TYPES + _CURVE_TYPES)
    if (sizes < 0).any() or sizes.sum() != len(points) or len(is_line) != len(sizes):
        raise InputError("the VTK file is damaged: its offsets do not fit its connectivity")
    if others := int(mesh["cell_count"] - is_line.sum()):
        if not is_line.any():
            raise InputError(f"none of the {others:,} cells is a line, so this is no network")
        notes.append(f"dropped {others:,} cells that are not lines")
    is_curve = np.isin(types, _CURVE_TYPES)
    for size in np.unique(sizes[is_curve & (sizes > 2)]):
        places = mesh["offsets"][:-1][is_curve & (sizes == size), None] + np.arange(1, size)
        points[places] = np.roll(points[places], -1, axis=1)
    pieces, cell = polylines.pieces_of(points, sizes)
    return pieces[is_line[cell]], cell[is_line[cell]] + mesh["first_cell"]


def _repeats(contents: Contents, ends: Indices, is_doubtful: Mask) -> Mask:
    """Pieces that an earlier line has too, as each of VMTK's centrelines has the trunk."""
    columns = contents.edges.columns
    sizes = [
        columns[name]
        for name in (
            *names.containing(("radius", "diameter"), columns),
            *names.usual("radius", columns),
        )
        if columns[name].dtype.kind in "iuf"
    ]
    doubtful = np.flatnonzero(is_doubtful)
    rows = np.column_stack([np.sort(ends, axis=1), *sizes])[doubtful]
    repeats = is_doubtful.copy()
    repeats[doubtful[np.unique(rows, axis=0, return_index=True)[1]]] = False
    return repeats


def _join_lines(
    contents: Contents, x: Floats, ends: Indices, cell: Indices, choices: Choices
) -> None:
    """Merge the points at which lines meet or overlap, and then share out each line's values."""
    length = polylines.lengths_of(x, ends)
    first = polylines.coincident(x)
    joined = first[ends]
    empty = joined[:, 0] == joined[:, 1]
    in_polyline = np.bincount(cell)[cell] > 1
    columns = contents.edges.columns
    has_values = (
        names.containing(("conductance", "length"), columns) or "conductance" in choices.columns
    )
    if has_values and (empty & ~in_polyline & (ends[:, 0] != ends[:, 1])).any():
        contents.notes.append("some points coincide, but are kept apart: edges join them")
        first = np.arange(len(x))
        joined = ends
        empty &= in_polyline
    if in_polyline.any():
        polylines.share_out(contents, polylines.shares_of(length, cell), choices)
        starts = np.append(True, cell[1:] != cell[:-1])
        outer = np.concatenate([ends[starts, 0], ends[np.roll(starts, -1), 1]])
        contents.line_ends = np.bincount(outer, minlength=len(x)) > 0
    is_shared = np.bincount(first)[joined].min(axis=1) > 1
    repeats = _repeats(contents, joined, ~empty & (in_polyline | is_shared))
    is_loop = (ends[:, 0] == ends[:, 1]) & ~in_polyline
    polylines.merge(contents, first, is_loop | ~(empty | repeats))


def read_vtk(path: Path, choices: Choices) -> Contents:
    """Read the points and lines with their data. A polyline becomes one edge for each piece."""
    mesh = _load(path)
    x, notes = checked_coordinates(mesh["points"]), list[str]()
    pieces, cell = _segments(mesh, notes)
    ends = checked_edges(pieces, len(x))
    nodes, edges = _point_and_cell_data(mesh)
    for name, values in edges.columns.items():
        if len(values) != mesh["cell_count"]:
            raise InputError(f"{name!r} has {len(values)} values, not one for each cell")
        edges.columns[name] = values[cell]
    for name in names.usual("coords", nodes.columns):
        nodes.columns[f"{name}_data"] = nodes.columns.pop(name)
    nodes.columns["coords"] = x
    contents = Contents(nodes, edges, ends, typed=False, notes=notes)
    extra = _group(mesh, "all")
    if "netms_version" in extra:
        if extra["netms_version"].tolist() != [VTK_VERSION]:
            found = extra["netms_version"]
            raise InputError(
                f"the file has format version {found}; this release reads {VTK_VERSION}"
            )
        # A filter may have moved the points since, and left the box behind.
        box = extra.get("box", np.empty(0))
        if box.shape == (2, 3) and ((box[0] <= x) & (x <= box[1])).all():
            contents.box = box
        contents.notes += map(str, extra.get("notes", []))
        contents.typed = contents.finished = True
        read_facts(contents, extra)
    else:
        contents.read_unit(extra)

    has_polylines = bool((cell[1:] == cell[:-1]).any())
    if nodes.owners or edges.owners or contents.speaks_of_pores():
        contents.kind = "pores"
    if choices.legacy or contents.finished or contents.kind == "pores" or not len(ends):
        if has_polylines:
            share = polylines.shares_of(polylines.lengths_of(x, ends), cell)
            polylines.share_out(contents, share, choices)
        return contents
    marks = ("radius", "diameter", "conductance")
    if has_polylines or not names.containing(marks, edges.columns):
        contents.kind = "tubes"
    _join_lines(contents, x, ends, cell, choices)
    return contents
