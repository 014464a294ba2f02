"""Sparse rows and PETSc matrices, applied to plain arrays. All functions are collective."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.petsc import create_vector
from dolfinx_netms.network.graph import Network


def times(matrix: PETSc.Mat, entries: Floats, *, transpose: bool = False) -> Floats:
    """This rank's part of the product of a matrix, or of its transpose, with a vector."""
    given, product = matrix.createVecs()[:: -1 if transpose else 1]
    given.array_w[:] = entries
    (matrix.multTranspose if transpose else matrix.mult)(given, product)
    result = np.array(product.array_r)
    # In parallel, what is not destroyed by hand stays until the next collective clean-up.
    given.destroy()
    product.destroy()
    return result


def diagonal_of(matrix: PETSc.Mat) -> Floats:
    """This rank's part of the diagonal."""
    return np.array(matrix.getDiagonal().array_r)


def combined(first: PETSc.Mat, *terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """A new matrix: the first plus multiples of others."""
    total = first.copy()
    total.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    for factor, matrix in terms:
        total.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def scaled(matrix: PETSc.Mat, rows: Floats | None, columns: Floats | None) -> PETSc.Mat:
    """A new matrix with its rows and columns multiplied by factors."""
    result, comm = matrix.copy(), matrix.comm.tompi4py()
    result.diagonalScale(*(None if f is None else create_vector(comm, f) for f in (rows, columns)))
    return result


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """The transpose, as a new matrix."""
    return matrix.transpose(PETSc.Mat())


def sum_rows(
    keys: Indices, weights: Floats, rows: sparse.csr_array, count: int
) -> sparse.csr_array:
    """The weighted sum of the rows of each key in range(count). Not collective."""
    return sparse.csr_array((weights, (keys, np.arange(len(keys)))), (count, len(keys))) @ rows


def send_to_nodes(network: Network, nodes: Indices, rows: sparse.csr_array) -> sparse.csr_array:
    """A row for each of this rank's nodes: the sum of those that any rank has for it.

    Args:
        network: The network.
        nodes: The node of each row, in the numbering of the network's index map.
        rows: The rows.
    """
    comm = network.comm
    starts = np.cumsum([0, *comm.allgather(len(network.x))])
    owners = np.searchsorted(starts, nodes, side="right") - 1
    shares = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
    parts = comm.alltoall([(nodes[share], rows[share]) for share in shares])
    positions = np.concatenate([part[0] for part in parts]) - starts[comm.rank]
    arrived = sparse.vstack([part[1] for part in parts], format="csr")
    return sum_rows(positions, np.ones(len(positions)), arrived, len(network.x))


def as_means(rows: sparse.csr_array) -> sparse.csr_array:
    """Integrals of the basis, divided by the measure that they sum to. Not collective."""
    measure = rows.sum(axis=1)
    return sparse.diags_array(1 / np.where(measure > 0, measure, np.inf)) @ rows
