"""The weighted Laplacian L, as a matrix and edge by edge."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.petsc import create_matrix
from dolfinx_netms.network.graph import Network


def _flux(values: Floats, edges: Indices, conductance: Floats) -> Floats:
    # An edge that is not there carries nothing, even next to an undetermined (NaN) node.
    return np.where(conductance > 0, conductance * (values[edges[:, 0]] - values[edges[:, 1]]), 0.0)


def edge_flux(network: Network, u: Floats) -> Floats:
    """The flow w (u_i - u_j) along each of this rank's edges (i, j). Collective."""
    return _flux(network.with_ghosts(u), network.edges, network.conductance)


def outflow(network: Network, u: Floats) -> Floats:
    """L u: the net flow out of each of this rank's nodes. Collective.

    Taking differences first keeps the digits that the assembled matrix loses at high contrast.
    """
    values = network.with_ghosts(u)
    edges, conductance = network.touching_edges, network.touching_conductance
    # Boundary data are zero nearly everywhere, and are applied once for every run.
    if 20 * np.count_nonzero(live := values != 0) < len(values):
        active = np.flatnonzero(live.take(edges[:, 0]) | live.take(edges[:, 1]))
        edges, conductance = edges[active], conductance[active]
    flux, size = _flux(values, edges, conductance), len(values)
    return (sum_by(edges[:, 0], flux, size) - sum_by(edges[:, 1], flux, size))[: len(u)]


def laplacian_rows(
    network: Network,
    diagonal: Floats | float = 0.0,
    *,
    free: Mask | None = None,
    kept: Mask | None = None,
) -> sparse.csr_array:
    """This rank's rows of L + diag(diagonal), with global columns. Collective.

    Args:
        network: The network.
        diagonal: What to add at each node, such as C / dt.
        free: The unknown nodes. The others keep only a positive diagonal entry.
        kept: The nodes to have rows and columns for. By default all do.
    """
    comm, everywhere = network.comm, np.ones(len(network.x), dtype=bool)
    kept = everywhere if kept is None else kept
    free = kept if free is None else free & kept
    counts = comm.allgather(int(kept.sum()))
    row = np.cumsum(kept, dtype=PETSc.IntType) - 1
    number = row + sum(counts[: comm.rank])
    column = network.with_ghosts(np.where(free, number, -1))

    first, second = network.touching_edges.T
    weights = network.touching_conductance
    coupled = (column[first] >= 0) & (column[second] >= 0) & (first != second) & (weights > 0)
    forward, backward = coupled & (first < len(row)), coupled & (second < len(row))
    entries = (network.degree + diagonal)[kept]
    entries[~free[kept] & (entries == 0)] = max(comm.allgather(entries.max(initial=0.0))) or 1.0
    values = np.concatenate([entries, -weights[forward], -weights[backward]])
    rows = np.concatenate([row[kept], row[first[forward]], row[second[backward]]])
    columns = np.concatenate([number[kept], column[second[forward]], column[first[backward]]])
    return sparse.csr_array((values, (rows, columns)), shape=(counts[comm.rank], sum(counts)))


def laplacian_matrix(
    network: Network,
    diagonal: Floats | float = 0.0,
    *,
    free: Mask | None = None,
    kept: Mask | None = None,
) -> PETSc.Mat:
    """:func:`laplacian_rows` as a PETSc matrix. Collective."""
    return create_matrix(network.comm, laplacian_rows(network, diagonal, free=free, kept=kept))
