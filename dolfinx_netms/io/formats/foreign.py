"""Files that we do not read: what they are, and how to go on."""

import re
from collections.abc import Mapping

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.parsing.format import Head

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
_BUILD_FROM_ARRAYS = (
    "Networks of pipes and maps are outside this library's field. To use one all the same, load it "
    "with {}, and build a Network from its arrays: "
    "dolfinx_netms.Network(coordinates, edges, conductance, capacity)"
)
_EPANET = r"(?im)^[ \t]*\[(TITLE|JUNCTIONS|RESERVOIRS|TANKS|PIPES|PUMPS|VALVES)\][ \t]*(;|$)"
_GEOJSON = ("FeatureCollection", "Feature", "GeometryCollection", "LineString", "MultiLineString")
_FOREIGN_TEXT = {
    _EPANET: f"an EPANET model. {_BUILD_FROM_ARRAYS.format('WNTR')}",
    r"<gexf\b": f"a GEXF graph{_CONVERT_GRAPH}",
    r"(?m)^\s*graph\s*\[": f"a GML graph{_CONVERT_GRAPH}",
    r"(?im)^\*vertices\s+\d": f"a Pajek graph{_CONVERT_GRAPH}",
    r"\A\s*(strict\s+)?(di)?graph\b[^\n,;]*\{": f"a Graphviz graph{_CONVERT_GRAPH}",
    r"<Xdmf\b": "an XDMF mesh; read it with dolfinx.io.XDMFFile, and pass the mesh",
    r"\Aply\n|\AOFF\n|\Asolid\b.*\n\s*facet": "a surface mesh",
    r"(?m)^v( +[-\d.e+]+){3}\n[\s\S]*^[lf] \d": f"a Wavefront OBJ file{_CONVERT_MESH}",
    r"(?im)^\*node\b|\AMeshVersionFormatted": f"an Abaqus or Medit mesh{_CONVERT_MESH}",
}


def openpnm_project(head: Head) -> str | None:
    """What to say if the file is one of OpenPNM's pickles."""
    is_pickled = head.raw.startswith(b"\x80") and b"openpnm" in head.raw
    return _OPENPNM_ADVICE if is_pickled or (head.raw and head.suffix == ".pnm") else None


def by_first_bytes(head: Head) -> str | None:
    """What a file is, if its signature is that of another program."""
    return next((what for mark, what in _FOREIGN_BYTES.items() if re.match(mark, head.raw)), None)


def by_text(head: Head) -> str | None:
    """What a file is that no format has recognised, unless it may be a table."""
    if len(re.findall(r"[\0-\x08\x0e-\x1a\x1c-\x1f]", head.text)) > 2 + len(head.text) / 50:
        return "a binary file in a format that is not recognised"
    for mark, what in _FOREIGN_TEXT.items():
        if head.has(mark):
            return what
    return head.xml_root and f"an XML file of the kind <{head.xml_root}>"


def refuse_geojson(document: object) -> None:
    """Refuse a map's features, from a file or as a dictionary."""
    if not isinstance(document, Mapping) or document.keys() & {"nodes", "edges"}:
        return
    if isinstance(kind := document.get("type"), str) and kind in _GEOJSON:
        raise InputError(f"this is GeoJSON. {_BUILD_FROM_ARRAYS.format('GeoPandas')}")
