"""Quadrature on a set of facets, as fine as the caller needs."""

from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.base.parallel import collective_errors, global_any
from dolfinx_netms.fem.evaluate import cell_nodes


@dataclass(frozen=True)
class Samples:
    """Quadrature points on this rank's facets.

    Attributes:
        cells: The cell of each.
        reference: Its coordinates there.
        x: Its position.
        tangents: The facet's derivatives there, of shape (points, facet dimension, 3).
        weights: The area that it stands for.
    """

    cells: Indices
    reference: Floats
    x: Floats
    tangents: Floats
    weights: Floats


class Facets:
    """The facets of a set that this rank owns, each as a side of one cell. Collective."""

    def __init__(self, mesh: Mesh, facets: npt.ArrayLike) -> None:
        topology = mesh.topology
        tdim = topology.dim
        if topology.cell_name() in ("prism", "pyramid"):
            raise InputError(
                f"an interface cannot lie on {topology.cell_name()} cells, whose facets are of two "
                "shapes; use tetrahedra or hexahedra, or an Exchange"
            )
        topology.create_entities(tdim - 1)
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
        owned = _owned_facets(mesh, facets)
        to_cells = topology.connectivity(tdim - 1, tdim)
        self._mesh, self._cells = mesh, to_cells.array[to_cells.offsets[owned]]
        self._corners = basix.topology(mesh.basix_cell())[tdim - 1]
        sides = topology.connectivity(tdim, tdim - 1).array.reshape(-1, len(self._corners))
        self._sides = np.argmax(sides[self._cells] == owned[:, None], axis=1)

    def sample(self, spacing: float, degree: int) -> Samples:
        """A rule of some degree on pieces of the facets no longer than ``spacing``."""
        mesh, tdim = self._mesh, self._mesh.topology.dim
        cmap, cell_type = mesh.geometry.cmaps[0], mesh.basix_cell()
        variant = basix.LagrangeVariant(cmap.variant)
        element = basix.create_element(basix.ElementFamily.P, cell_type, cmap.degree, variant)
        shapes = [(0,), (0, tdim), (0, 3), (0, tdim - 1, 3), (0,)]
        parts = [(self._cells[:0], *map(np.zeros, shapes[1:]))]
        for side, corners in enumerate(self._corners):
            cells = self._cells[self._sides == side]
            nodes = cell_nodes(mesh, cells)
            spans = nodes[:, corners[1:tdim]] - nodes[:, corners[:1]]
            longest = np.linalg.norm(spans, axis=2).max(axis=1, initial=0.0)
            cuts = np.ceil(longest / spacing - 1e-6).clip(min=1).astype(int)
            vertices = basix.geometry(cell_type)[corners[:tdim]]
            facet_type = basix.cell.subentity_types(cell_type)[tdim - 1][side]
            for count in np.unique(cuts):
                points, weights = _composite_rule(facet_type, degree, count)
                reference = vertices[0] + points @ (vertices[1:] - vertices[0])
                table = element.tabulate(1, reference)[..., 0]
                chosen = nodes[cuts == count]
                slopes = np.einsum("fd,dpn->pfn", vertices[1:] - vertices[0], table[1:])
                total = len(chosen) * len(points)
                tangents = (slopes @ (chosen - chosen[:, :1])[:, None]).reshape(total, tdim - 1, 3)
                areas = np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1)))
                parts.append(
                    (
                        np.repeat(cells[cuts == count], len(points)),
                        np.tile(reference, (len(chosen), 1)),
                        (table[0] @ chosen).reshape(total, 3),
                        tangents,
                        np.tile(weights, len(chosen)) * areas,
                    )
                )
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _owned_facets(mesh: Mesh, facets: npt.ArrayLike) -> Indices:
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    with collective_errors(mesh.comm):
        given, count = np.asarray(facets), index_map.size_local + index_map.num_ghosts
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise InputError(
                "the facets must be an array of this rank's facet numbers, as from "
                f"tags.find(value), not {type(facets).__name__} of {given.dtype}"
            )
        reject_any(
            (given < 0) | (given >= count),
            "facets",
            lambda i: f"there is no facet {given[i]}: rank {mesh.comm.rank} has {count}",
        )
    owned = np.unique(given[given < index_map.size_local]).astype(np.int32)
    if not global_any(mesh.comm, len(owned)):
        raise InputError("the interface has no facets: the tag or marker selects none")
    return owned


def _composite_rule(cell_type: basix.CellType, degree: int, cuts: int) -> tuple[Floats, Floats]:
    """Gauss points and weights on a reference facet whose edges are cut into equal parts."""
    if cell_type == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = map(np.asarray, basix.make_quadrature(cell_type, degree))
    dim = points.shape[1]
    origins = np.indices((cuts,) * dim).reshape(dim, -1).T[:, None]
    pieces = origins + points
    if cell_type == basix.CellType.triangle:
        level = origins.sum(axis=(1, 2))
        pieces = np.concatenate([pieces[level < cuts], origins[level < cuts - 1] + 1 - points])
    return pieces.reshape(-1, dim) / cuts, np.tile(weights, len(pieces)) / cuts**dim
