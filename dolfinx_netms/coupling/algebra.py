"""Adding up the sparse rows that tie nodes to dofs."""

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.base.petsc import fetched
from dolfinx_netms.fem.evaluate import dofs_of_one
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


def as_means(comm: MPI.Comm, V: FunctionSpace, rows: sparse.csr_array) -> sparse.csr_array:
    """Integrals of a space's basis, each divided by the integral of 1. Collective."""
    ones = fetched(comm, dofs_of_one(V), rows.indices)
    measure = sparse.csr_array((rows.data * ones, rows.indices, rows.indptr), rows.shape).sum(1)
    return sparse.diags_array(1 / np.where(measure > 0, measure, np.inf)) @ rows
