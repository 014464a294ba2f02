"""Line meshes in VTK's formats (vtp, vtu and legacy vtk), read by the VTK library."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io import names
from dolfinx_netms.io.columns import Column, Contents, Table
from dolfinx_netms.io.limits import require_bytes, require_items
from dolfinx_netms.io.text import read_text
from dolfinx_netms.io.vtk_writer import VERSION
from dolfinx_netms.network.data import checked_edges

_LINE_TYPES = (3, 4)
_OPENPNM_NAME = re.compile(r"(?:^| \| )(pore|throat)(?:\.| \| )(.+)")
#: No compressor that VTK knows packs numbers tighter.
_BEST_COMPRESSION = 10_000
_CLAIM = re.compile(
    rb"NumberOf\w+\s*=\s*[\"']\s*(-?\d{1,30})|^(?:POINTS|LINES|CELLS) +(-?\d{1,30})", re.MULTILINE
)


@contextmanager
def _collected_errors() -> Iterator[None]:
    """Raise what VTK would print."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, before = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(before)
    if output := window.GetOutput():
        text = output if isinstance(output, str) else output.decode(errors="replace")
        cause = re.sub(r"^\w+ \(0x\w+\): ", "", text.strip().partition("\n")[2]).partition("\n")[0]
        raise InputError(f"the VTK file is damaged or cut short: {cause[:200]}")


def _load(path: Path) -> Any:
    try:
        from vtkmodules import vtkIOLegacy, vtkIOXML
    except ImportError:
        raise InputError("reading VTK files needs the package vtk: pip install vtk") from None
    raw = path.read_bytes()
    kind = re.search(r"<VTKFile[^>]*\stype\s*=\s*[\"'](\w*)", read_text(path, 2**16))
    readers: dict[str | None, Any] = {
        None: vtkIOLegacy.vtkDataSetReader,
        "PolyData": vtkIOXML.vtkXMLPolyDataReader,
        "UnstructuredGrid": vtkIOXML.vtkXMLUnstructuredGridReader,
    }
    if (name := kind[1] if kind else None) not in readers:
        raise InputError(f"this VTK file holds a {name}; give one vtp or vtu file of lines")
    reader, text = readers[name](), None
    if b"<AppendedData" not in raw and b"BINARY" not in raw[:400]:
        # What an editor saved in another encoding is handed over as UTF-8.
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path))
    for match in _CLAIM.finditer(raw if text is None else text.encode()):
        count = require_items(str(path), int(match[1] or match[2]), "points or cells")
        require_bytes(path, 24 * count)
        if count > len(raw) * (_BEST_COMPRESSION if b"compressor" in raw[:1000] else 1):
            raise InputError(f"the file claims {count:,} points or cells, but is cut short of them")
    with _collected_errors():
        if text is None:
            reader.SetFileName(str(path))
        else:
            reader.ReadFromInputStringOn()
            reader.SetInputString(text.replace("\0", "?"))
        if kind is None:
            reader.ReadAllScalarsOn()
            reader.ReadAllFieldsOn()
        reader.Update()
    return reader.GetOutput()


def _array(array: Any) -> Column:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if array.IsNumeric() and array.GetClassName() != "vtkBitArray":
        return np.array(vtk_to_numpy(array))
    values = [array.GetValue(k) for k in range(array.GetNumberOfValues())]
    return np.array(values, dtype=bool if array.IsNumeric() else object)


def _arrays(data: Any) -> dict[str, Column]:
    arrays = {}
    for k in range(data.GetNumberOfArrays()):
        array = data.GetAbstractArray(k)
        name = array.GetName() or f"array{k}"
        arrays[name if isinstance(name, str) else name.decode(errors="replace")] = _array(array)
    return arrays


def _point_and_cell_data(mesh: Any) -> tuple[dict[str, Column], dict[str, Column]]:
    at_points, at_cells = _arrays(mesh.GetPointData()), _arrays(mesh.GetCellData())
    # OpenPNM files an array by its size, so some land on the wrong side.
    for here, there, stray, count in (
        (at_points, at_cells, "throat", mesh.GetNumberOfCells()),
        (at_cells, at_points, "pore", mesh.GetNumberOfPoints()),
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


def _segments(mesh: Any, notes: list[str]) -> tuple[Indices, Indices]:
    """The two points of each piece of a line, and the cell that it belongs to."""
    polydata = mesh.IsA("vtkPolyData")
    cells = mesh.GetLines() if polydata else mesh.GetCells()
    if cells is None or not cells.GetNumberOfCells():
        points, sizes = np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    else:
        points = _array(cells.GetConnectivityArray())
        sizes = np.diff(_array(cells.GetOffsetsArray()))
    if (sizes < 0).any() or sizes.sum() != len(points):
        raise InputError("the VTK file is damaged: its offsets do not fit its connectivity")
    is_line = np.ones(len(sizes), dtype=bool)
    if not polydata and len(sizes):
        types = mesh.GetCellTypesArray() if _before_9_6() else mesh.GetCellTypes()
        is_line = np.isin(_array(types), _LINE_TYPES)
    if others := mesh.GetNumberOfCells() - int(is_line.sum()):
        if not is_line.any():
            raise InputError(f"none of the {others:,} cells is a line, so this is no network")
        notes.append(f"dropped {others:,} cells that are not lines")
    cell = np.repeat(np.arange(len(sizes)), sizes)
    first = np.flatnonzero((cell[:-1] == cell[1:]) & is_line[cell[:-1]])
    skipped = mesh.GetNumberOfVerts() if polydata else 0
    return np.column_stack([points[first], points[first + 1]]), cell[first] + skipped


def _before_9_6() -> bool:
    from vtkmodules.vtkCommonCore import vtkVersion

    return (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) < (9, 6)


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
    if mesh is None or not (mesh.IsA("vtkPolyData") or mesh.IsA("vtkUnstructuredGrid")):
        raise InputError("this VTK file holds no mesh of lines")
    if not mesh.GetNumberOfPoints():
        raise InputError("the VTK file has no points")
    x, notes = _array(mesh.GetPoints().GetData()).astype(np.float64), list[str]()
    pieces, cell = _segments(mesh, notes)
    ends = checked_edges(pieces, len(x))
    nodes, edges = _point_and_cell_data(mesh)
    for name, values in edges.items():
        if len(values) != mesh.GetNumberOfCells():
            raise InputError(f"{name!r} has {len(values)} values, not one for each cell")
        edges[name] = values[cell]
    if (cell[1:] == cell[:-1]).any():
        _share_out(edges, x, ends, cell)
        notes.append("polylines are cut into edges, which share their length and resistance")
    for name in names.usual("coords", nodes):
        nodes[f"{name}_data"] = nodes.pop(name)
    contents = Contents(Table("node", nodes | {"coords": x}), Table("edge", edges), ends, False)
    contents.notes = notes
    extra = _arrays(mesh.GetFieldData())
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
