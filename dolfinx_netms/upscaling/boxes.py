"""The coarse cells as rectangular boxes."""

from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, group_by
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.spaces.multiscale.grid import CoarseGrid

#: Lengths below this share of a cell's size are round-off.
ROUND_OFF = 1e-6

_ADVICE = "upscaling needs rectangular cells, on which two-point fluxes are consistent"


@dataclass(frozen=True)
class Boxes:
    """The cells of a grid.

    Attributes:
        centres: Shape (cells, 3).
        axes: Each cell's unit vectors along its sides, shape (cells, dim, 3).
        widths: The lengths of those sides.
        corners: Each cell's vertices.
        around: Each vertex's cells.
    """

    centres: Floats
    axes: Floats
    widths: Floats
    corners: Indices
    around: list[set[int]]

    def joining(self, first: int, second: int) -> list[int]:
        """Two cells, and all others that have the corners those two share."""
        shared = set(self.corners[first]) & set(self.corners[second])
        others = set.intersection(*(self.around[vertex] for vertex in shared)) if shared else set()
        return sorted({first, second} | others)


def boxes_of(grid: CoarseGrid) -> Boxes:
    """The boxes of a grid, which may be graded or turned, but not sheared."""
    if grid.cell_type in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {grid.cell_type} cells, but {_ADVICE}")
    reference = basix.geometry(basix.CellType[grid.cell_type])
    corners = grid.vertices[grid.cells]
    offsets = corners - corners[:, :1]
    sides = offsets[:, 2 ** np.arange(reference.shape[1])]
    widths = np.linalg.norm(sides, axis=2)
    axes = sides / widths[..., None]
    bend = np.abs(offsets - reference @ sides).max(axis=(1, 2)) / widths.max(axis=1)
    shear = np.abs(axes @ axes.transpose(0, 2, 1) - np.eye(axes.shape[1])).max(axis=(1, 2))
    centres = corners.mean(axis=1)
    reject_any(
        np.maximum(bend, shear) > 1e-3,
        "cells",
        lambda cell: f"the cell at {centres[cell].tolist()} is distorted, but {_ADVICE}",
    )
    order, start = group_by(grid.cells.ravel(), len(grid.vertices))
    around = [set(cells.tolist()) for cells in np.split(order // len(reference), start[1:-1])]
    return Boxes(centres, axes, widths, grid.cells, around)
