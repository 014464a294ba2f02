"""Edges alone: the nodes are those that they name, and have no coordinates."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.matrix import from_matrix
from dolfinx_netms.io.parsing.contents import Contents, Table, as_column
from dolfinx_netms.io.parsing.unplaced import from_edges
from dolfinx_netms.network.data import real_array


def from_rows(source: Any, choices: Choices) -> Contents:
    """A dense matrix, or rows of two nodes and perhaps a conductance."""
    rows = source if isinstance(source, np.ndarray) else np.array(source, dtype=object)
    if rows.ndim == 2 and _is_matrix(rows):
        return from_matrix(sparse.csr_array(real_array("the matrix", source)), choices)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3):
        raise InputError(
            "an array must be a square matrix, or have a row of two nodes and perhaps a "
            f"conductance for each edge; this has shape {rows.shape}"
        )
    choices.require_unused()
    columns = dict(zip(("source", "target", "conductance"), map(as_column, rows.T), strict=False))
    return from_edges(Table("edge", columns), choices)


def _is_matrix(rows: np.ndarray) -> bool:
    """Two or three edges can be square too, but are hardly symmetric."""
    return len(rows) == rows.shape[1] and (len(rows) > 3 or bool((rows == rows.T).all()))
