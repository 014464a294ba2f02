"""Adding up the sparse rows that tie nodes to dofs."""

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.network.graph import Network


def sum_rows(
    keys: Indices, weights: Floats, rows: sparse.csr_array, count: int
) -> sparse.csr_array:
    """The weighted sum of the rows of each key in range(count). Not collective."""
    return sparse.csr_array((weights, (keys, np.arange(len(keys)))), (count, len(keys))) @ rows


def send_to_nodes(network: Network, nodes: Indices, rows: sparse.csr_array) -> sparse.csr_array:
    """A row for each of this rank's nodes: the sum of those that any rank has for it. Collective.

    Args:
        network: The network.
        nodes: The node of each row, in the numbering of the network's index map.
        rows: The rows.
    """
    comm = network.comm
    starts = np.cumsum([0, *comm.allgather(len(network.x))])
    owners = np.searchsorted(starts, nodes, side="right") - 1
    shares = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
    parts = unlimited(comm).alltoall([(nodes[share], rows[share]) for share in shares])
    positions = np.concatenate([part[0] for part in parts]) - starts[comm.rank]
    arrived = sparse.vstack([part[1] for part in parts], format="csr")
    return sum_rows(positions, np.ones(len(positions)), arrived, len(network.x))


def as_means(rows: sparse.csr_array) -> sparse.csr_array:
    """Integrals of the basis, divided by the measure that they sum to. Not collective."""
    measure = rows.sum(axis=1)
    return sparse.diags_array(1 / np.where(measure > 0, measure, np.inf)) @ rows
