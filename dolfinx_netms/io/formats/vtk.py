"""Line meshes in VTK's formats (vtp, vtu and legacy vtk), read by the VTK library."""

import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats import vtk_child
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.child import BEST_COMPRESSION, read_in_child
from dolfinx_netms.io.parsing.contents import Column, Contents, Table, pieces_of
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.headers import header_parameters
from dolfinx_netms.io.parsing.limits import require_bytes, require_items
from dolfinx_netms.io.parsing.text import read_text, without_declaration
from dolfinx_netms.io.stored.facts import VTK_VERSION, read_facts
from dolfinx_netms.network.data import checked_coordinates, checked_edges

_LINE_TYPES = (3, 4)
#: Quadratic, cubic and Lagrange curves, which list their two ends before their inner points.
_CURVE_TYPES = (21, 35, 68)
_OPENPNM_NAME = re.compile(r"(?:^| \| )(pore|throat)(?:\.| \| )(.+)")
_OUR_START = b"<?xml version='1.0' encoding='utf-8'?>\n<VTKFile"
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
    appended = re.search(rb"<AppendedData\b[^>]*", raw)
    binary = b"base64" not in appended[0] if appended else b"BINARY" in raw[:400] and not tag
    # The names in a file of ours stay as they are, letter for letter.
    if not binary and not raw.startswith(_OUR_START):
        # What an editor saved in another encoding is handed over as UTF-8.
        raw = without_declaration(read_text(path)).lstrip().replace("\0", "?").encode()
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


def _point_and_cell_data(mesh: dict[str, Column], *, is_ours: bool) -> tuple[Table, Table]:
    at_points, at_cells = _group(mesh, "point"), _group(mesh, "cell")
    if is_ours:
        return Table("node", _with_flags(at_points)), Table("edge", _with_flags(at_cells))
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


def _with_flags(arrays: dict[str, Column]) -> dict[str, Column]:
    """VTK has no booleans, so bytes of 0 and 1 stand for them."""
    return {
        name: values != 0 if values.dtype == np.uint8 and values.max(initial=0) <= 1 else values
        for name, values in arrays.items()
    }


def _table(item: str, arrays: dict[str, Column]) -> Table:
    """Arrays by short name. Of OpenPNM's "network | labels | pore | left", that is "left"."""
    table = Table(item, {})
    for full, values in _with_flags(arrays).items():
        match = _OPENPNM_NAME.search(full)
        name = match[2].replace(" | ", ".") if match else full
        if name == "all" and name != full:
            continue
        name = full if name in table.columns else name
        table.columns[name] = values != 0 if "| labels |" in full else values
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
    pieces, cell = pieces_of(points, sizes)
    return pieces[is_line[cell]], cell[is_line[cell]] + mesh["first_cell"]


def read_vtk(path: Path, choices: Choices) -> Contents:
    """Read the points and lines with their data. A polyline becomes one edge for each piece."""
    mesh = _load(path)
    x, notes = checked_coordinates(mesh["points"]), list[str]()
    pieces, cell = _segments(mesh, notes)
    ends = checked_edges(pieces, len(x))
    extra = _group(mesh, "all")
    is_ours = "netms_version" in extra
    nodes, edges = _point_and_cell_data(mesh, is_ours=is_ours)
    for name, values in edges.columns.items():
        if len(values) != mesh["cell_count"]:
            raise InputError(f"{name!r} has {len(values)} values, not one for each cell")
        edges.columns[name] = values[cell]
    contents = Contents(nodes, edges, ends, typed=False, notes=notes, polyline=cell)
    for name in names.usual("coords", nodes.columns):
        if not is_ours:
            nodes.columns[f"{name}_data"] = nodes.columns.pop(name)
        elif name == "coords":
            nodes.aside[name] = nodes.columns.pop(name)
    nodes.columns["coords"] = x
    if is_ours:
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
        contents.own_columns = {"node": ("coords", "capacity"), "edge": ("conductance",)}
        read_facts(contents, extra)
    else:
        title = re.match(r"\s*# vtk DataFile.*\n(.*)", read_text(path, 1000))
        contents.parameters = header_parameters(title[1] if title else "") | extra

    if nodes.owners or edges.owners or contents.speaks_of_pores():
        contents.kind = "pores"
    elif not is_ours and len(ends):
        contents.joins = "same place"
        has_polylines = (cell[1:] == cell[:-1]).any()
        if has_polylines or not names.containing(
            ("radius", "diameter", "conductance"), edges.columns
        ):
            contents.kind = "tubes"
    if not is_ours:
        _warn_of_uncounted_cells(contents, path)
    return contents


def _warn_of_uncounted_cells(contents: Contents, path: Path) -> None:
    """VTK reads as many cells as a piece claims, and passes over any more."""
    if not re.search(r"format\s*=\s*.ascii", read_text(path, 2**16)):
        return
    text = read_text(path)
    for piece in re.finditer(r"(?s)<Piece\b([^>]*)>(.*?)</Piece>", text):
        for cells in re.finditer(r"(?s)<(Lines|Cells)>(.*?)</\1>", piece[2]):
            claim = re.search(rf"NumberOf{cells[1]}\s*=\s*.\s*(\d+)", piece[1])
            offsets = re.search(r"<(?=[^>]*ascii)[^>]*Name\s*=\s*.offsets[^>]*>([^<]*)", cells[2])
            if claim and offsets and (listed := len(offsets[1].split())) > int(claim[1]):
                contents.warn(
                    f"line {text.count('\n', 0, piece.start()) + 1}: the piece claims {claim[1]} "
                    f"cells but lists {listed}, and those past its count are not read"
                )


FORMAT = Format(
    "VTK",
    lambda head, _: head.has(r"<VTKFile\b|\A\s*# vtk DataFile"),
    read_vtk,
    (".vtp", ".vtu", ".vtk"),
)
