"""The cells of a mesh of lines as edges."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.io.parsing.contents import Centrelines, Column, Contents, Table


def from_cells(
    x: Floats,
    cells: Indices,
    at_points: dict[str, Column],
    at_cells: dict[str, Column],
    at_ends: dict[str, Column],
) -> Contents:
    """An edge between the two vertices of each cell.

    Args:
        x: The points.
        cells: Each cell's two vertices, and then the points inside it if it is curved.
        at_points: Columns over the points.
        at_cells: Columns over the cells.
        at_ends: Each cell's own values at its two vertices.
    """
    vertices, ends = np.unique(cells[:, :2], return_inverse=True)
    at_nodes = {name: values[vertices] for name, values in at_points.items()}
    at_nodes["coords"] = x[vertices]
    contents = Contents(
        Table("node", at_nodes), Table("edge", at_cells), ends, is_mesh=True, kind="tubes"
    )
    if len(vertices) < len(x):
        at_nodes["file_id"] = vertices
        contents.notes.append(f"dropped {len(x) - len(vertices):,} points that end no line")
    count = cells.shape[1]
    if count > 2 or at_ends:
        in_order = np.column_stack([cells[:, 0], cells[:, 2:], cells[:, 1]])
        along = {
            name: np.linspace(pairs[:, 0], pairs[:, 1], count, axis=1).ravel()
            for name, pairs in at_ends.items()
        }
        contents.centrelines = Centrelines(
            x[in_order.ravel()], np.full(len(cells), count), along, give_lengths=count > 2
        )
    return contents
