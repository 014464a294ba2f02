"""VTK's XML files of lines, and series of them, for ParaView. Writing needs no VTK."""

import base64
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike, replacing, require_writable
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.stored.facts import VTK_VERSION, facts_of
from dolfinx_netms.io.writing.export import Export, gather_fields
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network

#: For each name, one array for each time.
Series = Mapping[str, Sequence[npt.ArrayLike] | npt.NDArray[Any]]

_VTK_LINE = 3
_TYPES = {
    "b": ("UInt8", "u1"),
    "u": ("UInt64", "<u8"),
    "i": ("Int64", "<i8"),
    "f": ("Float64", "<f8"),
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _add_array(parent: Element, name: str, values: Column) -> None:
    if not name or _NOT_XML.search(name):
        raise InputError(f"the name {name!r} cannot be written in XML: it is empty or unprintable")
    if values.dtype.kind == "U":
        tag, kind = "Array", "String"
        payload = "".join(text + "\0" for text in values.flat).encode()
    else:
        tag, (kind, dtype) = "DataArray", _TYPES[values.dtype.kind]
        payload = values.astype(dtype).tobytes()
    array = SubElement(parent, tag, type=kind, Name=name, format="binary")
    array.set("NumberOfComponents", str(int(np.prod(values.shape[1:]))))
    if parent.tag == "FieldData":
        array.set("NumberOfTuples", str(len(values)))
    array.text = base64.b64encode(len(payload).to_bytes(8, "little") + payload).decode()


def _root(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def _save(root: Element, path: Path) -> None:
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _document(export: Export, *, polydata: bool) -> Element:
    data, count = export.data, len(export.data.edges)
    root, mesh = _root("PolyData" if polydata else "UnstructuredGrid")
    about = {"netms_version": np.array([VTK_VERSION]), "box": data.box, **facts_of(data)}
    about |= {"notes": np.array(data.notes, dtype=str)} if data.notes else {}
    cells = {"connectivity": data.edges.ravel(), "offsets": 2 * np.arange(1, count + 1)}
    general = SubElement(mesh, "FieldData")
    piece = SubElement(mesh, "Piece", NumberOfPoints=str(len(data.x)))
    piece.set("NumberOfLines" if polydata else "NumberOfCells", str(count))
    if not polydata:
        cells["types"] = np.full(count, _VTK_LINE)
    for parent, arrays in (
        (general, about),
        (SubElement(piece, "Points"), {"Points": data.x}),
        (SubElement(piece, "Lines" if polydata else "Cells"), cells),
        (SubElement(piece, "PointData"), export.node_columns({"capacity": data.capacity})),
        (SubElement(piece, "CellData"), export.edge_columns({"conductance": data.conductance})),
    ):
        for name, values in arrays.items():
            _add_array(parent, name, values)
    return root


def write_vtk(path: Path, export: Export) -> None:
    """Write a vtp or a vtu file."""
    with replacing(path) as temporary:
        _save(_document(export, polydata=path.suffix.lower() == ".vtp"), temporary)


def write_series(
    path: PathLike,
    network: Network,
    times: npt.ArrayLike,
    *,
    node_fields: Series | None = None,
    edge_fields: Series | None = None,
) -> None:
    """Write fields at several times, for ParaView. Collective.

    Rank 0 holds one time at once. If anything fails, an older series of this name stays whole.

    Args:
        path: The ``.pvd`` file to open. The steps lie beside it, as ``<stem>_0000.vtp`` and so on.
        network: The network.
        times: The times, ascending.
        node_fields: For each name, one array over this rank's nodes for each time.
        edge_fields: The same over this rank's edges.
    """
    target, comm = Path(path), network.comm
    nodes, edges = dict(node_fields or {}), dict(edge_fields or {})
    with collective_errors(comm):
        moments = _checked_times(target, times, [*nodes.items(), *edges.items()])
        if comm.rank == 0:
            require_writable(target)
    if len(set(comm.allgather(len(moments)))) > 1:
        raise InputError("every rank must pass the same times")
    data = network.gather_data()
    whole = None if data is None else Export(data, {}, {})
    root, collection = _root("Collection")
    with ExitStack() as pending:
        for step, time in enumerate(moments):
            at_nodes = gather_fields(network, {k: v[step] for k, v in nodes.items()}, "node")
            at_edges = gather_fields(network, {k: v[step] for k, v in edges.items()}, "edge")
            name = f"{target.stem}_{step:04d}.vtp"
            SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
            with collective_errors(comm), ExitStack() as writing:
                if whole is not None:
                    export = replace(whole, node_fields=at_nodes, edge_fields=at_edges)
                    temporary = writing.enter_context(replacing(target.with_name(name)))
                    _save(_document(export, polydata=True), temporary)
                    pending.push(writing.pop_all())
        with collective_errors(comm):
            if comm.rank == 0:
                with replacing(target) as temporary:
                    _save(root, temporary)
                    pending.close()


def _checked_times(
    target: Path, times: npt.ArrayLike, fields: list[tuple[str, Any]]
) -> list[float]:
    if target.suffix.lower() != ".pvd":
        raise InputError(f"cannot write {target}: a series has the suffix .pvd")
    moments = real_array("the times", times)
    ascending = moments.ndim == 1 and moments.size and (np.diff(moments) > 0).all()
    if not ascending or not np.isfinite(moments).all():
        raise InputError(f"the times must be a list of finite numbers that ascend, not {moments}")
    for name, values in fields:
        if not hasattr(values, "__len__") or len(values) != len(moments):
            raise InputError(f"the field {name!r} must have one array for each of the times")
    return moments.tolist()
