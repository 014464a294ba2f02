"""Which cell holds a point, and where in it.

DOLFINx's own point ownership has absolute tolerances, and picks wrong cells in meshes as small
as a pore network in metres. Here its tree only proposes cells; reference coordinates decide.
"""

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Floats, Indices

#: A point counts as inside if it misses the mesh by less than this share of the mesh's size.
REACH = 1e-6

_CHUNK = 100_000
_NEWTON_STEPS = 20


class CellMaps:
    """The maps from the reference cell to many cells, inverted for many points at once.

    Args:
        element: The Basix element of the geometry.
        nodes: The geometry nodes of each cell, of shape (cells, nodes per cell, 3).
    """

    def __init__(self, element: basix.finite_element.FiniteElement, nodes: Floats) -> None:
        self._element = element
        self._midpoint = basix.geometry(element.cell_type).mean(axis=0)
        table = element.tabulate(1, self._midpoint[None])[:, 0, :, 0]
        self._centres = table[0] @ nodes
        self._nodes = nodes - self._centres[:, None]
        self._jacobians = table[1:] @ self._nodes
        self._inverses = _inverses(self._jacobians)
        self.round_off = 16 * float(np.spacing(np.abs(nodes).max(initial=0.0)))
        bend = self._nodes - (element.points - self._midpoint) @ self._jacobians
        self._curved = np.abs(bend).max(axis=(1, 2)) > self.round_off
        self._snap = np.maximum(self.round_off * np.abs(self._inverses).max(axis=(1, 2)), 1e-14)

    def pull_back(self, cells: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Reference coordinates inside each cell, and by how far they miss each point."""
        offsets = points - self._centres[cells]
        reference = self._midpoint + np.einsum("pi,pij->pj", offsets, self._inverses[cells])
        curved = np.flatnonzero(self._curved[cells])
        if curved.size:
            nodes = self._nodes[cells[curved]]
            reference[curved] = self._newton(nodes, offsets[curved], reference[curved])
        reference = self._clamp(reference, self._snap[cells][:, None])
        reached = np.einsum("pj,pji->pi", reference - self._midpoint, self._jacobians[cells])
        if curved.size:
            reached[curved] = self._map(nodes, reference[curved], 0)[:, 0]
        return reference, np.linalg.norm(reached - offsets, axis=1)

    def _map(self, nodes: Floats, reference: Floats, derivatives: int) -> Floats:
        return self._element.tabulate(derivatives, reference)[..., 0].transpose(1, 0, 2) @ nodes

    def _newton(self, nodes: Floats, offsets: Floats, reference: Floats) -> Floats:
        active = np.arange(len(reference))
        for _ in range(_NEWTON_STEPS):
            # Far outside its cell the map may fold, and the point is of no interest there.
            start = np.clip(reference[active], -0.1, 1.1)
            mapped = self._map(nodes[active], start, 1)
            jacobian, miss = mapped[:, 1:], offsets[active] - mapped[:, 0]
            metric = jacobian @ jacobian.transpose(0, 2, 1)
            metric += 1e-14 * metric.max(axis=(1, 2), keepdims=True) * np.eye(start.shape[1])
            step = np.linalg.solve(metric, jacobian @ miss[..., None])[..., 0]
            moving = np.abs(start + step - reference[active]).max(axis=1) > 1e-10
            reference[active] = start + step
            if not (active := active[moving]).size:
                break
        return reference

    def _clamp(self, reference: Floats, snap: Floats) -> Floats:
        """Move into the reference cell, and exactly onto faces missed only by round-off."""
        shape = self._element.cell_type.name
        if shape in ("interval", "triangle", "tetrahedron"):
            return _into_simplex(reference, snap)
        boxed = np.where(reference < snap, 0.0, np.where(reference > 1 - snap, 1.0, reference))
        if shape == "prism":
            boxed[:, :2] = _into_simplex(reference[:, :2], snap)
        elif shape == "pyramid":
            boxed[:, :2] = np.minimum(boxed[:, :2], 1 - boxed[:, 2:])
        return boxed


def _inverses(jacobians: Floats) -> Floats:
    # The pseudo-inverse takes five times as long, and only surfaces and flat cells need it.
    try:
        return np.linalg.inv(jacobians)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(jacobians)


def _into_simplex(reference: Floats, snap: Floats) -> Floats:
    barycentric = np.column_stack([reference, 1 - reference.sum(axis=1)])
    barycentric[barycentric < snap] = 0.0
    return barycentric[:, :-1] / barycentric.sum(axis=1, keepdims=True)


def _geometry(mesh: Mesh) -> tuple[basix.finite_element.FiniteElement, Floats]:
    """The element of the geometry, and the nodes of the cells on this rank, ghosts included."""
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
    return element, mesh.geometry.x.astype(np.float64)[mesh.geometry.dofmaps[0]]


def bulge_of(mesh: Mesh) -> float:
    """How far, at most, one of this rank's curved cells reaches out of the box of its nodes."""
    degree = mesh.geometry.cmaps[0].degree
    if degree == 1:
        return 0.0
    element, nodes = _geometry(mesh)
    lattice = basix.create_lattice(
        element.cell_type, 3 * degree, basix.LatticeType.equispaced, True
    )
    shapes = element.tabulate(0, np.asarray(lattice))[0, :, :, 0]
    reach = 0.0
    for first in range(0, len(nodes), 1000):
        cells = nodes[first : first + 1000]
        mapped = shapes @ cells
        beyond = [mapped.max(axis=1) - cells.max(axis=1), cells.min(axis=1) - mapped.min(axis=1)]
        # The extreme may lie between the lattice's points.
        reach = max(reach, 1.5 * np.max(beyond) + 0.02 * np.ptp(cells, axis=1).max())
    return float(reach)


def locate_points(
    mesh: Mesh, points: Floats, reach: float, precedence: Indices
) -> tuple[Indices, Floats, Floats]:
    """Find points in this rank's cells.

    Args:
        mesh: The mesh.
        points: Shape (n, 3).
        reach: How far outside a cell a point may lie.
        precedence: A number for each cell. A point on a face goes to the cell with the lowest.

    Returns:
        Each point's cell (-1 if none), its reference coordinates, and by how far they miss it.
    """
    tdim, count = mesh.topology.dim, len(points)
    found, reference, gaps = np.full(count, -1), np.zeros((count, tdim)), np.full(count, np.inf)
    if not len(precedence):
        return found, reference, gaps
    maps = CellMaps(*_geometry(mesh))
    tree = geometry.bb_tree(mesh, tdim, padding=reach + bulge_of(mesh))
    for start in range(0, count, _CHUNK):
        chunk = points[start : start + _CHUNK]
        proposals = geometry.compute_collisions_points(
            tree, np.ascontiguousarray(chunk, dtype=mesh.geometry.x.dtype)
        )
        cells, point = proposals.array, np.repeat(np.arange(len(chunk)), np.diff(proposals.offsets))
        inside, gap = maps.pull_back(cells, chunk[point])
        least = np.full(len(chunk), np.inf)
        np.minimum.at(least, point, gap)
        close = np.flatnonzero((gap <= reach) & (gap <= least[point] + 4 * maps.round_off))
        first = np.full(len(chunk), np.iinfo(np.int64).max)
        np.minimum.at(first, point[close], precedence[cells[close]].astype(np.int64))
        best = close[precedence[cells[close]] == first[point[close]]]
        where = start + point[best]
        found[where], reference[where], gaps[where] = cells[best], inside[best], gap[best]
    return found, reference, gaps


def distance_to_cells(nodes: Floats, point: Floats) -> float:
    """How far a point is from the nearest of some cells, given as (cells, nodes per cell, 3)."""
    if not len(nodes):
        return np.inf
    offsets = nodes - point
    to_boxes = np.linalg.norm(np.clip(0.0, offsets.min(axis=1), offsets.max(axis=1)), axis=1)
    nearest = float(np.linalg.norm(offsets, axis=2).min())
    scale = float(np.abs(offsets).max())
    for cell in np.argsort(to_boxes):
        if to_boxes[cell] >= nearest:
            break
        gap = geometry.compute_distance_gjk(offsets[cell] / scale, np.zeros((1, 3)))
        nearest = min(nearest, scale * float(np.linalg.norm(gap)))
    return nearest
