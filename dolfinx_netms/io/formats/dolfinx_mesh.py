"""DOLFINx's meshes of intervals."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.formats.line_cells import from_cells
from dolfinx_netms.io.parsing.contents import Contents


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
        if whole[name].shape[1] == 2 and name in ("capacity", "radius", "diameter", "area"):
            at_points[name] = np.zeros(len(x))
            at_points[name][cells[:, :2]] = whole[name]
        else:
            at_cells[name] = whole[name].mean(axis=1)
    return from_cells(x, cells, at_points, at_cells, {})
