"""One numbering for several distributed vectors that are stacked on each rank."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Indices


class Numbering:
    """Rank by rank, and on each rank block by block. Making one is collective.

    Args:
        comm: The communicator.
        sizes: This rank's entries of each block.
    """

    def __init__(self, comm: MPI.Comm, sizes: Sequence[int]) -> None:
        self.comm = comm
        self.sizes = sizes
        everywhere = np.array(comm.allgather(list(sizes)), dtype=np.int64)
        self.local_size = sum(sizes)
        self.size = int(everywhere.sum())
        self._stops = np.cumsum(everywhere, axis=0)
        self._shifts = np.cumsum(everywhere).reshape(everywhere.shape) - self._stops

    def rows(self, block: int) -> slice:
        """Where a block is among this rank's entries."""
        return slice(sum(self.sizes[:block]), sum(self.sizes[: block + 1]))

    def numbers(self, block: int, within: Indices) -> Indices:
        """The numbers of some entries, given those that they have in their block."""
        if self.comm.size == 1:
            return within + int(self._shifts[0, block])
        owners = np.searchsorted(self._stops[:, block], within, side="right")
        return within + self._shifts[owners, block]

    def widened(self, block: int, rows: sparse.csr_array) -> sparse.csr_array:
        """Rows with a block's columns, as rows with all columns."""
        rows.sum_duplicates()
        entries = (rows.data, self.numbers(block, rows.indices), rows.indptr)
        return sparse.csr_array(entries, shape=(rows.shape[0], self.size))

    def placed(self, block: int, rows: sparse.csr_array) -> sparse.csr_array:
        """This rank's rows of a block, with empty ones for the other blocks."""
        rows.sum_duplicates()
        padding = (sum(self.sizes[:block]), sum(self.sizes[block + 1 :]))
        entries = (rows.data, rows.indices, np.pad(rows.indptr, padding, "edge"))
        return sparse.csr_array(entries, shape=(self.local_size, rows.shape[1]))
