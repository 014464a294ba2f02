"""Telling a file's format from its contents, and saying what it looks like if it is not ours."""

import re
from collections.abc import Callable
from pathlib import Path

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import FORMATS, Choices
from dolfinx_netms.io.formats.amira import read_pergeos
from dolfinx_netms.io.formats.arrays import from_arrays, load_arrays, load_matrix
from dolfinx_netms.io.formats.containers import read_container
from dolfinx_netms.io.formats.dgf import read_dgf
from dolfinx_netms.io.formats.graphs import read_graphml, read_json
from dolfinx_netms.io.formats.matrix import from_matrix
from dolfinx_netms.io.formats.meshes import read_gmsh
from dolfinx_netms.io.formats.rsml import read_rsml
from dolfinx_netms.io.formats.secomb import is_secomb, read_secomb
from dolfinx_netms.io.formats.swc import is_swc, read_swc
from dolfinx_netms.io.formats.vtk import read_vtk
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.text import read_text
from dolfinx_netms.io.tables.pairs import read_tables

_Reader = Callable[[Path, Choices], Contents]

_TEXT_FORMATS: tuple[tuple[str, _Reader], ...] = (
    (r"<VTKFile\b|\A\s*# vtk DataFile", read_vtk),
    (r"(?im)^[ \t]*DGF[ \t]*(%|$)", read_dgf),
    (r"\A\s*# *(Avizo|AmiraMesh)|(?m:^define VERTEX)", read_pergeos),
    (r"(?m)^[ \t]*\$MeshFormat[ \t]*$", read_gmsh),
    (r"(?is)\A\s*(?=<).*?<rsml\b", read_rsml),
)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OPENPNM_ADVICE = (
    "an OpenPNM project, which is a pickle: it could run code, and is never loaded. Load it in "
    "OpenPNM if you trust it, and export it with openpnm.io.project_to_vtk(project) or "
    "numpy.savez('net.npz', **network); or pass the network itself to read_network"
)
_PICKLE_ADVICE = (
    "a pickle, which could run code and is never loaded; save its arrays with numpy.savez"
)
#: How files start that we do not read, and what to say of them.
_FOREIGN_BYTES = {
    rb"\x80[\x02-\x05]": _PICKLE_ADVICE,
    rb"\x93NUMPY": "a single array; save the network's arrays together with numpy.savez",
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save its sheets as CSV",
    rb"II\*\0|MM\0\*|\x89PNG|\xff\xd8\xff|NRRD0": "an image; extract its network, as PoreSpy does",
    rb"PAR1|ARROW1|SQLite format": "a database or a binary table; save its tables as CSV",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"%PDF": "a PDF document",
}
_CONVERT_GRAPH = "; read it with NetworkX, and pass the graph or save it as GraphML"
_CONVERT_MESH = "; convert its lines to vtu with meshio"
_FOREIGN_TEXT = {
    r"<gexf\b": f"a GEXF graph{_CONVERT_GRAPH}",
    r"(?m)^\s*graph\s*\[": f"a GML graph{_CONVERT_GRAPH}",
    r"(?im)^\*vertices\s+\d": f"a Pajek graph{_CONVERT_GRAPH}",
    r"\A\s*(strict\s+)?(di)?graph\b[^\n,;]*\{": f"a Graphviz graph{_CONVERT_GRAPH}",
    r"<Xdmf\b": "an XDMF mesh; read it with dolfinx.io.XDMFFile, and pass the mesh",
    r"\A%%MatrixMarket": "a Matrix Market file; read it with scipy.io.mmread, and pass the matrix",
    r"\Aply\n|\AOFF\n|\Asolid\b.*\n\s*facet": "a surface mesh",
    r"(?m)^v( +[-\d.e+]+){3}\n[\s\S]*^[lf] \d": f"a Wavefront OBJ file{_CONVERT_MESH}",
    r"(?im)^\*node\b|\AMeshVersionFormatted": f"an Abaqus or Medit mesh{_CONVERT_MESH}",
    r"(?m)^\[(JUNCTIONS|PIPES)\]": "an EPANET model",
}


def _foreign(what: str) -> InputError:
    return InputError(f"this is {what}. We read {FORMATS}")


def read_file(path: Path, choices: Choices) -> Contents:
    """The contents of a file in any format but Statoil's."""
    with path.open("rb") as file:
        start = file.read(520)
    suffix = path.suffix.lower()
    if start.startswith(_HDF5):
        return read_container(path, "hdf5", choices)
    if start.startswith(b"MATLAB") and b"MAT-file" in start[:24]:
        return read_container(path, "matlab-hdf5" if start[512:] == _HDF5 else "matlab", choices)
    if suffix == ".pnm" or (start.startswith(b"\x80") and b"openpnm" in start):
        raise InputError(f"this is {_OPENPNM_ADVICE}")
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        arrays = load_arrays(path)
        if "format" in arrays and "shape" in arrays:
            return from_matrix(load_matrix(path), choices)
        return from_arrays(arrays, choices)
    for mark, what in _FOREIGN_BYTES.items():
        if re.match(mark, start):
            raise _foreign(what)
    return _read_text_file(path, choices)


def _read_text_file(path: Path, choices: Choices) -> Contents:
    suffix = path.suffix.lower()
    try:
        head = read_text(path, 2**16)
    except InputError:
        head = "\0" * 8
    for mark, reader in _TEXT_FORMATS:
        if re.search(mark, head):
            choices.require_unused()
            return reader(path, choices)
    if len(re.findall(r"[\0-\x08\x0e-\x1a\x1c-\x1f]", head)) > 2 + len(head) / 50:
        raise _foreign("a binary file in a format that is not recognised")
    if re.match(r"(?s)\s*(?=<).*?<graphml\b", head):
        return read_graphml(path, choices)
    if re.match(r'\s*\{\s*["}]', head) or suffix == ".json":
        return read_json(path, choices)
    is_table = choices.edges is not None or "x" in choices.columns
    if is_secomb(head) or suffix == ".swc" or (is_swc(head) and not is_table):
        choices.require_unused()
        return (read_secomb if is_secomb(head) else read_swc)(path, choices)
    for mark, what in _FOREIGN_TEXT.items():
        if re.search(mark, head):
            raise _foreign(what)
    if root := re.match(r"(?s)\s*(?:<[?!].*?>\s*)*+<([\w:]+)", head):
        raise _foreign(f"an XML file of the kind <{root[1]}>")
    if suffix in (".npz", ".vtp", ".vtu", ".vtk", ".dgf", ".am", ".msh", ".mat", ".h5", ".rsml"):
        raise InputError(
            f"the format is not recognised: the file does not start as a {suffix} file that we "
            f"know does. We read {FORMATS}"
        )
    return read_tables(path, choices)
