"""Coarse matrices, whose rows are shared among the ranks."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.linalg.sparse_matrix import scaled_rows


class CoarseMatrix:
    """A symmetric matrix of which each rank holds a run of consecutive rows. Collective."""

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array) -> None:
        self.comm, self.rows = comm, rows
        self.starts = np.cumsum([0, *comm.allgather(rows.shape[0])])
        self.own = slice(*self.starts[comm.rank : comm.rank + 2])
        self.size: int = rows.shape[1]

    @classmethod
    def from_terms(cls, comm: MPI.Comm, terms: sparse.csr_array) -> "CoarseMatrix":
        """The sum of the ranks' whole-sized matrices."""
        if comm.size == 1:
            return cls(comm, terms)
        starts = np.arange(comm.size + 1) * terms.shape[0] // comm.size
        parts = unlimited(comm).alltoall(
            [terms[starts[to] : starts[to + 1]] for to in range(comm.size)]
        )
        return cls(comm, sum(parts[1:], parts[0]))

    def join(self, parts: Floats) -> Floats:
        """A whole vector or block from each rank's rows of it."""
        return parts if self.comm.size == 1 else np.concatenate(self.comm.allgather(parts))

    def select(self, kept: Indices) -> "CoarseMatrix":
        """Some rows and the same columns, in ascending order."""
        if len(kept) == self.size:
            return self
        mine = kept[(kept >= self.own.start) & (kept < self.own.stop)] - self.own.start
        return CoarseMatrix(self.comm, self.rows[mine][:, kept])

    def diagonal(self) -> Floats:
        """The whole diagonal."""
        return self.join(self.rows[:, self.own].diagonal())

    def scaled(self, factors: Floats) -> "CoarseMatrix":
        """The matrix with rows and columns multiplied by the factors."""
        own = factors[self.own]
        return CoarseMatrix(self.comm, scaled_rows(self.comm, self.rows, own, own))

    def whole(self) -> sparse.csr_array:
        """All rows, on every rank."""
        return (
            self.rows
            if self.comm.size == 1
            else sparse.vstack(unlimited(self.comm).allgather(self.rows))
        )
