"""One numbering for several distributed vectors that are stacked on each rank."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.petsc import create_matrix


class Numbering:
    """Rank by rank, and on each rank block by block. Making one is collective.

    Args:
        comm: The communicator.
        sizes: This rank's entries of each block.
    """

    def __init__(self, comm: MPI.Comm, sizes: Sequence[int]) -> None:
        self.comm = comm
        everywhere = np.array(comm.allgather(list(sizes)), dtype=np.int64)
        self.local_size = sum(sizes)
        self.size = int(everywhere.sum())
        self._stops = np.cumsum(everywhere, axis=0)
        self._shifts = np.cumsum(everywhere).reshape(everywhere.shape) - self._stops
        self._own = self._stops[comm.rank] - sizes, self._stops[comm.rank]

    def numbers(self, block: int, within: Indices) -> Indices:
        """The numbers of some entries, given those that they have in their block."""
        owners = np.searchsorted(self._stops[:, block], within, side="right")
        return within + self._shifts[owners, block]

    def own(self, block: int) -> Indices:
        """The numbers of this rank's entries of a block."""
        return self.numbers(block, np.arange(self._own[0][block], self._own[1][block]))

    def widened(self, block: int, rows: sparse.csr_array) -> sparse.csr_array:
        """Rows with a block's columns, as rows with all columns."""
        entries = (rows.data, self.numbers(block, rows.indices), rows.indptr)
        return sparse.csr_array(entries, shape=(rows.shape[0], self.size))

    def picking(self, numbers: Indices) -> sparse.csr_array:
        """Rows that each pick one entry."""
        entries = (np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1))
        return sparse.csr_array(entries, shape=(len(numbers), self.size))

    def matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        """A PETSc matrix from each rank's rows, which have all columns. Collective."""
        return create_matrix(self.comm, sparse.csr_array(rows), self.local_size)
