"""A box mesh that fits a network."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import CellType, Mesh

from dolfinx_netms.base.errors import InputError, require_count, warn
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.fem.partitioner import cell_partitioner
from dolfinx_netms.network.graph import Network

_CELL_TYPES = {
    1: (CellType.interval,),
    2: (CellType.quadrilateral, CellType.triangle),
    3: (CellType.hexahedron, CellType.tetrahedron),
}
_CELLS_PER_BOX = {CellType.triangle: 2, CellType.tetrahedron: 6}
_NODES_PER_CELL = 250
_BYTES_PER_CELL = 10_000
#: So few cells take no time, however small the network is.
_QUICK_CELLS = 5000


def suggest_grid(network: Network, *, max_cells: int = 4096) -> tuple[int, ...]:
    """Cells along each axis, such that they are near cubes of about 250 nodes."""
    extent = network.frame.extent
    wanted = min(network.num_nodes / _NODES_PER_CELL, max_cells)
    cells = np.ones(network.dim)
    # An axis shorter than a cell gets one, and the others share what is wanted.
    for thin in range(network.dim if wanted > 1 else 0):
        long = np.argsort(extent)[thin:]
        relative = extent[long] / extent.max()
        if (counts := relative * (wanted / relative.prod()) ** (1 / len(long))).min() >= 1:
            cells[long] = counts
            break
    return tuple(round(count) for count in cells)


def create_coarse_mesh(
    network: Network, grid: int | Sequence[int] | None = None, *, cell_type: CellType | None = None
) -> Mesh:
    """A uniform DOLFINx mesh of the network's box, in the network's own dimension. Collective.

    Args:
        network: The network.
        grid: Cells along every axis, or along each. By default, near cubes of about 250 nodes.
        cell_type: Intervals, quadrilaterals or hexahedra unless given.
    """
    comm, frame, dim = network.comm, network.frame, network.dim
    cells = _cells_per_axis(network, grid)
    cell_type = _CELL_TYPES[dim][0] if cell_type is None else cell_type
    if cell_type not in _CELL_TYPES[dim]:
        names = " or ".join(fitting.name for fitting in _CELL_TYPES[dim])
        raise InputError(f"the network is {dim}D, so the cell type must be {names}")
    if (excess := excess_of_grid(network, grid)) is not None:
        warn(f"{excess}, so it reduces nothing")

    gdim = dim if np.array_equal(frame.axes, np.eye(3)[:dim]) else 3
    unit_box = [np.zeros(dim), np.ones(dim)]
    partitioner = cell_partitioner(math.prod(cells) * _CELLS_PER_BOX.get(cell_type, 1))
    if dim == 1:
        mesh = dolfinx_mesh.create_interval(
            comm, cells[0], [0.0, 1.0], partitioner=partitioner, gdim=gdim
        )
    elif dim == 2:
        mesh = dolfinx_mesh.create_rectangle(
            comm, unit_box, cells, cell_type, partitioner=partitioner, gdim=gdim
        )
    else:
        mesh = dolfinx_mesh.create_box(comm, unit_box, cells, cell_type, partitioner=partitioner)

    lower, upper = np.zeros(dim), frame.extent
    if _is_aligned(network):
        corners = frame.coordinates(network.box)
        lower, upper = np.minimum(lower, corners[0]), np.maximum(upper, corners[1])
    # Nodes that all coincide still need a cell around them.
    sides = np.where(upper > lower, upper - lower, max(1.0, np.abs(frame.origin).max()))
    x = mesh.geometry.x
    x[:, :gdim] = (frame.origin + (lower + x[:, :dim] * sides) @ frame.axes)[:, :gdim]
    return mesh


def excess_of_grid(network: Network, grid: int | Sequence[int] | None) -> str | None:
    """In words, how a grid is too fine to be of use. One that cannot fit is refused. Collective."""
    cells = _cells_per_axis(network, grid)
    count = np.prod(cells, dtype=float)
    what = f"a coarse grid of {cells} cells"
    require_memory(network.comm, _BYTES_PER_CELL * count, what, "use a coarser grid")
    if count <= max(network.num_nodes, _QUICK_CELLS):
        return None
    return f"the coarse grid has {count:,.0f} cells for {network.num_nodes:,} nodes"


def _is_aligned(network: Network) -> bool:
    return bool(np.isin(network.frame.axes, (0.0, 1.0)).all())


def _cells_per_axis(network: Network, grid: int | Sequence[int] | None) -> list[int]:
    if grid is None:
        return list(suggest_grid(network))
    cells = [require_count("the grid", count) for count in np.atleast_1d(grid).tolist()]
    if len(cells) == 1:
        return cells * network.dim
    if len(cells) == network.dim:
        return cells
    axes = network.frame.axes.argmax(axis=1)
    if _is_aligned(network) and axes.max() < len(cells) <= 3:
        return [cells[axis] for axis in axes]
    raise InputError(f"the network is {network.dim}D, but the grid {cells} has {len(cells)} axes")
