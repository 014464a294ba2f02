"""Reading a VTK file, in the process that :mod:`dolfinx_netms.io.parsing.child` starts.

It imports nothing of this library, and so stays out of MPI.
"""

import re
import sys
from typing import Any

import numpy as np
import numpy.typing as npt

TITLE = "VTK's reader"


def _array(array: Any) -> npt.NDArray[Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if array.IsNumeric() and array.GetClassName() != "vtkBitArray":
        return vtk_to_numpy(array)
    values = [array.GetValue(k) for k in range(array.GetNumberOfValues())]
    return np.array(values, dtype=bool) if array.IsNumeric() else np.array(list(map(_text, values)))


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _mesh_arrays(mesh: Any) -> dict[str, Any]:
    polydata = mesh.IsA("vtkPolyData")
    cells = mesh.GetLines() if polydata else mesh.GetCells()
    empty = cells is None or not cells.GetNumberOfCells()
    arrays = {
        "points": _array(mesh.GetPoints().GetData()),
        "connectivity": np.empty(0, int) if empty else _array(cells.GetConnectivityArray()),
        "offsets": np.zeros(1, int) if empty else _array(cells.GetOffsetsArray()),
        "cell_count": mesh.GetNumberOfCells(),
        "first_cell": mesh.GetNumberOfVerts() if polydata else 0,
    }
    if not polydata and not empty:
        try:
            arrays["types"] = _array(mesh.GetCellTypes())
        except TypeError:  # VTK before 9.6
            arrays["types"] = _array(mesh.GetCellTypesArray())
    titles: list[str] = []
    groups = {"point": mesh.GetPointData(), "cell": mesh.GetCellData(), "all": mesh.GetFieldData()}
    for group, data in groups.items():
        for k in range(data.GetNumberOfArrays()):
            array = data.GetAbstractArray(k)
            arrays[f"data{len(titles)}"] = _array(array)
            titles.append(f"{group} {_text(array.GetName() or f'array{k}')}")
    return arrays | {"titles": np.array(titles, dtype=str)}


def read(kind: str, path: str) -> dict[str, Any] | str:
    """The arrays of the file, or of standard input if the path is empty; or else the fault."""
    from vtkmodules import vtkIOLegacy, vtkIOXML
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    reader: Any
    if kind == "legacy":
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    if path:
        reader.SetFileName(path)
    else:
        reader.ReadFromInputStringOn()
        reader.SetInputString(sys.stdin.buffer.read().decode())
    reader.Update()
    if report := _text(window.GetOutput()).strip():
        cause = re.sub(r"^\w+ \(0x\w+\): ", "", report.partition("\n")[2]).partition("\n")[0]
        return f"the VTK file is damaged or cut short: {cause[:200]}"
    mesh = reader.GetOutput()
    if mesh is None or not (mesh.IsA("vtkPolyData") or mesh.IsA("vtkUnstructuredGrid")):
        return "this VTK file holds no mesh of lines"
    return _mesh_arrays(mesh) if mesh.GetNumberOfPoints() else "the VTK file has no points"
