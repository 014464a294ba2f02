"""A SciPy sparse matrix: the conductances between nodes, or their Laplacian."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices, how_to_choose
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.ids import coordinate_columns
from dolfinx_netms.io.parsing.limits import require_items
from dolfinx_netms.io.parsing.unplaced import lacks_coordinates, leave_unplaced
from dolfinx_netms.network.data import checked_coordinates

#: Entries may differ by this share from what symmetry, or a zero row sum, asks.
_ROUND_OFF = 1e-10


def from_matrix(matrix: Any, choices: Choices) -> Contents:
    """One edge for each pair of entries. The matrix is symmetric, or one triangle of it."""
    choices.require_unused(but="coordinates")
    x = None if choices.coordinates is None else checked_coordinates(choices.coordinates)
    count = require_items("the matrix", matrix.shape[0], "rows") if x is None else len(x)
    if matrix.shape != (count, count) or matrix.dtype.kind not in "biuf":
        wanted = "square" if x is None else f"of shape ({count}, {count}), like the coordinates"
        raise InputError(
            f"the matrix must be real and {wanted}, not {matrix.dtype} of shape {matrix.shape}"
        )
    precision = 100 * np.finfo(matrix.dtype).eps if matrix.dtype.kind == "f" else 0.0
    tolerance = max(_ROUND_OFF, float(precision))
    whole = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    whole.sum_duplicates()
    whole.eliminate_zeros()
    upper, lower = sparse.triu(whole, 1, format="csr"), sparse.triu(whole.T, 1, format="csr")
    if upper.nnz and lower.nnz:
        excess = (abs(upper - lower) - tolerance * abs(upper)).tocoo()
        i, j = excess.coords
        reject_any(
            ~(excess.data <= 0),
            "pairs",
            lambda k: (
                f"the matrix must be finite and symmetric, but entry ({i[k]}, {j[k]}) is "
                f"{whole[i[k], j[k]]:g} and ({j[k]}, {i[k]}) is {whole[j[k], i[k]]:g}"
            ),
        )
    pairs = (upper if upper.nnz else lower).tocoo()
    ends, weights = np.column_stack(pairs.coords), pairs.data
    note = "the matrix holds conductances; its diagonal is ignored"
    if weights.size and (weights < 0).all() and whole.diagonal().any():
        weights, note = -weights, "the matrix is a Laplacian"
        degree = np.bincount(ends.ravel(), np.repeat(weights, 2), minlength=count)
        diagonal = whole.diagonal()
        reject_any(
            ~(np.abs(diagonal - degree) <= tolerance * degree),
            "rows",
            lambda k: (
                f"row {k} of the Laplacian sums to {diagonal[k] - degree[k]:g}, not to zero; "
                "pass the matrix without boundary conditions or reaction terms"
            ),
        )
    nodes = Table("node", {} if x is None else {"coords": x})
    if x is None:
        leave_unplaced(nodes, count)
    return Contents(nodes, Table("edge", {"conductance": weights}), ends, notes=[note])


def from_adjacency(
    matrices: dict[str, Any], arrays: dict[str, Column], choices: Choices
) -> Contents:
    """A file's one square matrix, with the coordinates and the nodes' values that lie beside it."""
    square = {
        name.rpartition("/")[2]: m for name, m in matrices.items() if m.shape[0] == m.shape[1]
    }
    wanted = choices.columns.get("conductance")
    chosen = names.find(wanted, square) if isinstance(wanted, str) else None
    if chosen is None and len(square) != 1:
        raise InputError(
            f"the square sparse matrices are {names.listed(square)}, and the network must be one "
            f"of them: choose with {how_to_choose('conductance')}"
        )
    name = chosen or next(iter(square))
    count = square[name].shape[0]
    at_nodes = {}
    for title, values in arrays.items():
        if values.ndim and count in (len(values), values.shape[-1]):
            at_nodes[title.rpartition("/")[2]] = values if len(values) == count else values.T
    nodes = Table("node", at_nodes)
    x = choices.coordinates
    if x is None and lacks_coordinates(nodes, choices):
        leave_unplaced(nodes, count)
    elif x is None:
        x = _points(nodes, choices)
    contents = from_matrix(square[name], replace(choices, coordinates=x))
    contents.notes.insert(0, f"the edges are those of the sparse matrix {name!r}")
    if choices.coordinates is None:
        contents.nodes = nodes
    else:
        contents.nodes.columns |= {
            k: v for k, v in at_nodes.items() if not names.usual("coords", [k])
        }
    if chosen is not None:
        contents.edges.columns[chosen] = contents.edges.columns.pop("conductance")
    return contents


def _points(nodes: Table, choices: Choices) -> Column:
    """The coordinates: by their name, or else the one array that has their shape."""
    try:
        return np.column_stack([nodes.numbers(name) for name in coordinate_columns(nodes, choices)])
    except InputError:
        shaped = [
            name for name, values in nodes.columns.items() if values.shape[1:] in ((2,), (3,))
        ]
        shaped = [name for name in shaped if names.key(name) in ("xy", "coord")] or shaped
        if len(shaped) != 1 or choices.columns.keys() & {"coords", "x", "y", "z"}:
            raise
    nodes.columns["coords"] = nodes.columns.pop(shaped[0])
    return nodes.columns["coords"]
