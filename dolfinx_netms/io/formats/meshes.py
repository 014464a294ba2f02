"""Meshes of line elements: gmsh's files, and DOLFINx's meshes of intervals."""

import contextlib
import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation import polylines
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.text import read_text
from dolfinx_netms.network.data import checked_coordinates, checked_edges


def _from_cells(
    x: Floats, cells: Indices, at_points: dict[str, Column], at_cells: dict[str, Column]
) -> Contents:
    """An edge between the two vertices of each cell. Points inside a curved one give its length."""
    vertices, ends = np.unique(cells[:, :2], return_inverse=True)
    at_nodes = {name: values[vertices] for name, values in at_points.items()}
    at_nodes["coords"] = x[vertices]
    contents = Contents(
        Table("node", at_nodes), Table("edge", at_cells), ends, is_mesh=True, kind="tubes"
    )
    if len(vertices) < len(x):
        at_nodes["file_id"] = vertices
        contents.notes.append(f"dropped {len(x) - len(vertices):,} points that end no line")
    if cells.shape[1] > 2 and "length" not in at_cells:
        contents.measured.add("length")
        along = x[np.column_stack([cells[:, 0], cells[:, 2:], cells[:, 1]])]
        at_cells["length"] = np.linalg.norm(np.diff(along, axis=1), axis=2).sum(axis=1)
    return contents


def _load_gmsh(path: Path) -> Any:
    import meshio

    raw = path.read_bytes()
    if b"$EndElements" not in raw and "$EndElements" not in read_text(path):
        raise InputError("the gmsh file has no elements, or is cut short of their end")
    try:
        values: dict[str, Floats] = {}
        if raw.split(maxsplit=3)[2:3] != [b"1"]:
            # What an editor saved in another encoding is handed over as plain UTF-8.
            lines = [line.strip() for line in read_text(path).split("\n") if line.strip()]
            del lines[: lines.index("$MeshFormat")]
            values = _take_element_data(lines) if lines[1].startswith("2") else {}
            raw = "\n".join([*lines, ""]).encode()
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            plain = Path(folder) / "plain.msh"
            plain.write_bytes(raw)
            mesh = meshio.gmsh.read(plain)
    # meshio checks little, so a fault comes out as whatever it next leads to.
    except Exception as error:
        raise InputError(f"meshio cannot read this gmsh file: {error!r}") from None
    starts = np.cumsum([len(block) for block in mesh.cells])[:-1]
    mesh.cell_data |= {name: np.split(column, starts) for name, column in values.items()}
    return mesh


def _take_element_data(lines: list[str]) -> dict[str, Floats]:
    """Cut the elements' values out of a file of version 2, with NaN where they have none.

    meshio 5.3 fails on them unless all elements are of one type and have a value.
    """
    elements = lines[lines.index("$Elements") + 2 : lines.index("$EndElements")]
    columns = {}
    while "$ElementData" in lines:
        start = lines.index("$ElementData")
        end = lines.index("$EndElementData", start)
        section = lines[start + 1 : end]
        del lines[start : end + 1]
        name = section[1].strip('"')
        for _ in ("strings", "reals", "integers"):
            del section[: 1 + int(section[0])]
        given = {words[0]: float(words[1]) for words in map(str.split, section) if len(words) == 2}
        if given:
            columns[name] = np.array([given.get(line.split()[0], np.nan) for line in elements])
    return columns


def read_gmsh(path: Path, choices: Choices) -> Contents:
    """The line elements. Physical points, and the nodes of physical lines, become labels."""
    mesh = _load_gmsh(path)
    x = checked_coordinates(mesh.points)
    lines = [k for k, block in enumerate(mesh.cells) if block.type.startswith("line")]
    if not lines:
        raise InputError("this gmsh file has no line elements, so it holds no network")
    if len({mesh.cells[k].type for k in lines}) > 1:
        raise InputError("this gmsh file mixes line elements of several orders")
    cells = np.concatenate([mesh.cells[k].data for k in lines])
    checked_edges(cells[:, :2], len(x))
    at_cells = {
        name.removeprefix("gmsh:"): np.concatenate([blocks[k] for k in lines])
        for name, blocks in mesh.cell_data.items()
        if name != "gmsh:geometrical" and len(blocks) == len(mesh.cells)
    }
    at_points = {name: values for name, values in mesh.point_data.items() if "gmsh:" not in name}
    titles = {tuple(value.tolist()): name for name, value in mesh.field_data.items()}
    for block, tags in zip(mesh.cells, mesh.cell_data.get("gmsh:physical", []), strict=False):
        for tag in np.unique(tags[tags > 0]).tolist() if block.dim < 2 else ():
            name = titles.get((tag, block.dim), f"{'line' if block.dim else 'point'}_{tag}")
            at_points.setdefault(name, np.zeros(len(x), dtype=bool))[block.data[tags == tag]] = True
    contents = _from_cells(x, cells, at_points, at_cells)
    if others := sum(len(block) for block in mesh.cells if block.dim > 1):
        contents.notes.append(f"dropped {others:,} cells that are not lines")
    assert contents.ends is not None
    # Version 2 of the format lists an element once for each physical group that it is in.
    first = polylines.coincident(contents.nodes.columns["coords"])
    kept = np.zeros(len(cells), dtype=bool)
    pairs = np.sort(first[contents.ends], axis=1)
    kept[np.unique(np.column_stack([pairs, cells[:, 2:]]), axis=0, return_index=True)[1]] = True
    polylines.merge(contents, first, kept & (pairs[:, 0] != pairs[:, 1]))
    return contents


def gather_mesh(mesh: Mesh, functions: Mapping[str, fem.Function]) -> Contents | None:
    """A mesh of intervals and its functions on rank 0, in the order of its input. Collective."""
    if mesh.topology.dim != 1:
        raise InputError(f"a network is a mesh of intervals, not of dimension {mesh.topology.dim}")
    for name, function in functions.items():
        dofs = function.function_space.dofmap
        if function.function_space.mesh is not mesh or dofs.bs != 1 or dofs.list.shape[1] > 2:
            raise InputError(f"the {name} must be a scalar DG0 or P1 function on the same mesh")
    count = mesh.topology.index_map(1).size_local
    dofmap = mesh.geometry.dofmaps[0][:count]
    local = {name: f.x.array[f.function_space.dofmap.list[:count]] for name, f in functions.items()}
    local["number"] = mesh.topology.original_cell_index[:count]
    local["points"] = mesh.geometry.input_global_indices[dofmap]
    local["x"] = mesh.geometry.x[dofmap]
    parts = mesh.comm.gather(local)
    if parts is None:
        return None
    order = np.argsort(np.concatenate([part["number"] for part in parts]))
    whole = {name: np.concatenate([part[name] for part in parts])[order] for name in local}
    cells = whole["points"]
    x = np.zeros((cells.max() + 1, 3))
    x[cells] = whole["x"]
    at_points = {}
    at_cells = {}
    for name in functions:
        if whole[name].shape[1] == 2 and name in ("capacity", "radius", "diameter"):
            at_points[name] = np.zeros(len(x))
            at_points[name][cells[:, :2]] = whole[name]
        else:
            at_cells[name] = whole[name].mean(axis=1)
    return _from_cells(x, cells, at_points, at_cells)
