"""How the coarse grid covers the nodes that a rank can see."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, group_by
from dolfinx_netms.base.parallel import global_sum, reject_anywhere
from dolfinx_netms.fem.locate import distance_to_cells
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.grid import CoarseGrid

_CHUNK = 20_000


def locate_nodes(grid: CoarseGrid, network: Network) -> Indices:
    """The coarse cell of each of this rank's nodes. Collective."""
    points = network.frame.seen_from(network.x, grid.gdim)
    cells = grid.locate(points)

    def describe(node: int) -> str:
        distance = distance_to_cells(grid.vertices[grid.cells], points[node])
        return (
            f"node {network.node_ids[node]} at {network.x[node].tolist()} lies outside the coarse "
            f"mesh, at a distance of {distance:.3g}"
        )

    reject_anywhere(network.comm, cells < 0, network.node_ids, "nodes outside", describe)
    return cells


class Cover:
    """The nodes of the network's largest cluster, sorted into cells and patches. Collective.

    It holds this rank's nodes and its ghosts, so that products over edges need no messages.
    A patch's *piece* is its nodes on this rank, cell by cell.

    Args:
        grid: The coarse grid.
        network: The network.
        cells: The cell of each of this rank's nodes.

    Attributes:
        cell: The cell of each node and ghost, covered or not.
        order: The covered ones, sorted by cell.
        place: Where each node is in ``order``, or -1.
        start: Cell k has ``order[start[k]:start[k + 1]]``.
        hats: For each corner of its cell, that corner's hat at each node of ``order``.
        cell_sizes: The number of nodes of each cell, on all ranks together.
        sizes: The same for each patch.
        piece_sizes: The number of nodes in each patch's piece.
        filled: The cells with nodes in ``order``.
        near: The patches of those cells. On many ranks they are a small share of all.
    """

    def __init__(self, grid: CoarseGrid, network: Network, cells: Indices) -> None:
        self.grid, self.network = grid, network
        self.cell = network.with_ghosts(cells.astype(np.int32))
        covered = np.flatnonzero(network.with_ghosts(network.cluster == 0))
        order, self.start = group_by(self.cell[covered], len(grid.cells))
        self.order = covered[order].astype(np.int32)
        self.place = np.full(len(self.cell), -1, dtype=np.int32)
        self.place[self.order] = np.arange(len(order), dtype=np.int32)

        points = network.frame.seen_from(network.with_ghosts(network.x), grid.gdim)
        self.hats = np.empty((grid.cells.shape[1], len(order)))
        for first in range(0, len(order), _CHUNK):
            nodes = self.order[first : first + _CHUNK]
            hats = grid.hats(self.cell.take(nodes), points.take(nodes, axis=0))
            self.hats[:, first : first + _CHUNK] = hats.T

        corners, self._patch_start = group_by(grid.cells.ravel(), len(grid.vertices))
        self._cells, self._corners = np.divmod(corners, grid.cells.shape[1])
        self._spans: dict[int, list[slice]] = {}
        own = np.bincount(cells[network.cluster == 0], minlength=len(grid.cells))
        self.cell_sizes = global_sum(network.comm, own)
        self.sizes = np.add.reduceat(self.cell_sizes[self._cells], self._patch_start[:-1])
        self.piece_sizes = np.add.reduceat(np.diff(self.start)[self._cells], self._patch_start[:-1])
        self.filled = np.flatnonzero(np.diff(self.start))
        self.near = np.flatnonzero(self.piece_sizes)

    @property
    def num_patches(self) -> int:
        """One for each vertex of the grid."""
        return len(self.sizes)

    def _around(self, patch: int) -> slice:
        return slice(self._patch_start[patch], self._patch_start[patch + 1])

    def cells_of(self, patch: int) -> list[int]:
        """The cells of a patch, ascending."""
        return self._cells[self._around(patch)].tolist()

    def near_corners(self, cells: Indices | int) -> Indices:
        """Where in ``near`` the patches at the corners of some filled cells are."""
        return np.searchsorted(self.near, self.grid.cells[cells])

    def spans(self, patch: int) -> list[slice]:
        """Where the piece of a patch lies in ``order``, one slice for each of its cells."""
        if patch not in self._spans:
            bounds = (self.start[cell : cell + 2].tolist() for cell in self.cells_of(patch))
            self._spans[patch] = [slice(*each) for each in bounds]
        return self._spans[patch]

    def sort(self, values: np.ndarray, *, ghosts: bool = False) -> np.ndarray:
        """Nodal values (rows) along the last axis in ``order``. Collective if ``ghosts``.

        Without ``ghosts`` those are zero, so that sums over ranks count each node once.
        """
        if ghosts:
            values = self.network.with_ghosts(values)
        elif missing := len(self.cell) - len(values):
            values = np.concatenate([values, np.zeros((missing, *values.shape[1:]), values.dtype)])
        return np.ascontiguousarray(values.T).take(self.order, axis=-1)

    def piece(self, patch: int, in_order: np.ndarray) -> np.ndarray:
        """A patch's share of an array whose last axis follows ``order``."""
        return np.concatenate([in_order[..., span] for span in self.spans(patch)], axis=-1)

    def add_piece(self, patch: int, piece: Floats, in_order: Floats) -> None:
        """Add values on a patch's piece to an array whose last axis follows ``order``."""
        first = 0
        for span in self.spans(patch):
            stop = first + span.stop - span.start
            in_order[..., span] += piece[..., first:stop]
            first = stop

    def columns(self, patch: int, places: Indices, start: Indices) -> Indices:
        """Where in a patch's piece some sorted places are. Cell k's begin at ``start[k]``."""
        parts = []
        first = 0
        for cell, span in zip(self.cells_of(patch), self.spans(patch), strict=True):
            parts.append(places[start[cell] : start[cell + 1]] + (first - span.start))
            first += span.stop - span.start
        return np.concatenate(parts)

    def hat(self, patch: int) -> Floats:
        """A patch's hat function on its piece."""
        pairs = zip(self._corners[self._around(patch)], self.spans(patch), strict=True)
        return np.concatenate([self.hats[corner, span] for corner, span in pairs])
