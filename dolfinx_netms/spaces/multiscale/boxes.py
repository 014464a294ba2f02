"""Grids of boxes along the coordinate axes, in which a point is found by bisection alone."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices


@dataclass(frozen=True)
class BoxGrid:
    """The product of one division for each of the first coordinates.

    Attributes:
        planes: Where each axis is divided, ends included.
        round_off: Points this near a plane are on it.
    """

    planes: list[Floats]
    round_off: float

    def locate(self, points: Floats, reach: float) -> Indices:
        """The cell of each point, or -1. A point on a face goes to the lowest cell."""
        cells = np.zeros(len(points), dtype=np.int64)
        misses = np.zeros(len(points))
        for axis in reversed(range(3)):
            along = np.ascontiguousarray(points[:, axis])
            planes = self.planes[axis] if axis < len(self.planes) else np.zeros(2)
            cells *= len(planes) - 1
            cells += np.searchsorted(planes[1:-1] + 4 * self.round_off, along)
            if len(along) and not planes[0] <= along.min() <= along.max() <= planes[-1]:
                misses += (along - np.clip(along, planes[0], planes[-1])) ** 2
        cells[misses > reach**2] = -1
        return cells

    def hats(self, cells: Indices, points: Floats) -> Floats:
        """The hat of each corner of each point's cell, by corner and point."""
        hats = np.empty((2 ** len(self.planes), len(cells)))
        hats[0] = 1.0
        for axis, planes in enumerate(self.planes):
            cells, slab = np.divmod(cells, len(planes) - 1)
            widths = np.diff(planes)
            upper = (points[:, axis] - planes.take(slab)) / widths.take(slab)
            # On a face the far hats must vanish exactly, or round-off would become a function.
            snap = max(self.round_off / widths.min(), 1e-14)
            upper[upper < snap] = 0.0
            upper[upper > 1 - snap] = 1.0
            np.multiply(hats[: 2**axis], upper, out=hats[2**axis : 2 ** (axis + 1)])
            hats[: 2**axis] *= 1 - upper
        return hats


def as_boxes(vertices: Floats, cells: Indices, round_off: float) -> BoxGrid | None:
    """A grid as boxes, if it is such a grid and is numbered with x running fastest."""
    dim = cells.shape[1].bit_length() - 1
    planes = [np.unique(vertices[:, axis]) for axis in range(dim)]
    shape = [len(along) for along in reversed(planes)]
    if vertices[:, dim:].any() or np.prod(shape, dtype=float) != len(vertices):
        return None
    product = np.stack(np.meshgrid(*reversed(planes), indexing="ij")[::-1], axis=-1)
    numbers = np.arange(len(vertices)).reshape(shape)
    lowest = numbers[(slice(-1),) * dim].ravel()
    corners = lowest[:, None] + numbers[(slice(2),) * dim].ravel()
    in_order = np.array_equal(product.reshape(-1, dim), vertices[:, :dim])
    return BoxGrid(planes, round_off) if in_order and np.array_equal(cells, corners) else None
