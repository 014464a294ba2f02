"""Arranging the columns of a factor for fast substitution."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel
from dolfinx_netms.linalg.kernels.elimination import Stars

#: Columns longer than this are not sorted by their length.
LENGTHS = 64


class Columns(NamedTuple):
    """Leading columns of (I − N) D (I − N)ᵀ, where N is strictly lower and not negative."""

    start: Indices
    rows: Indices
    values: npt.NDArray[np.floating]
    inverse_pivots: Floats


@kernel
def schedule(stars: Stars, batch: int, by_length: bool, tile: Indices, key: Indices) -> None:
    """Give each eliminated node its key within a tile, and delay its neighbours to that tile.

    Any order serves that keeps a node before the rows of its column. Tile by tile, a substitution
    stays in the cache. With equally long columns side by side, its branches are predicted.
    """
    for number, node in enumerate(stars.nodes):
        first = stars.start[number]
        stop = stars.start[number + 1]
        key[node] = batch * LENGTHS + by_length * np.minimum(np.int64(stop - first), LENGTHS - 1)
        for entry in range(first, stop):
            neighbour = stars.neighbours[entry]
            tile[neighbour] = max(tile[neighbour], tile[node])


@kernel
def measure_columns(stars: Stars, place: Indices, lengths: Indices) -> None:
    """Write each column's length at its place."""
    for number, node in enumerate(stars.nodes):
        lengths[place[node]] = stars.start[number + 1] - stars.start[number]


@kernel
def copy_columns(stars: Stars, place: Indices, columns: Columns) -> None:
    """Write each column at its place."""
    for number, node in enumerate(stars.nodes):
        column = place[node]
        pivot = stars.pivots[number]
        # The last node of a cluster with no ground has no pivot. It gets the value zero.
        columns.inverse_pivots[column] = 1 / pivot if pivot > 0 else 0.0
        target = np.uint64(columns.start[column])
        for entry in range(stars.start[number], stars.start[number + 1]):
            columns.rows[target] = place[stars.neighbours[entry]]
            columns.values[target] = stars.weights[entry]
            target += np.uint64(1)
