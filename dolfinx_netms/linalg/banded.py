"""Cholesky factors of narrow symmetric matrices, which each rank makes for itself."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_max
from dolfinx_netms.linalg.contract import BreakdownError


def _offsets(comm: MPI.Comm, rows: sparse.csr_array) -> tuple[Indices, Indices]:
    """The row of each of this rank's entries, and how far right of the diagonal it is."""
    first = sum(comm.allgather(rows.shape[0])[: comm.rank])
    row = np.repeat(first + np.arange(rows.shape[0]), np.diff(rows.indptr))
    return row, rows.indices - row


def bandwidth(comm: MPI.Comm, rows: sparse.csr_array) -> int:
    """How far from the diagonal the entries of each rank's rows reach. Collective."""
    return int(global_max(comm, _offsets(comm, rows)[1]))


def lower_band(comm: MPI.Comm, rows: sparse.csr_array) -> Floats:
    """The whole lower triangle in LAPACK's band storage. Collective."""
    row, offset = _offsets(comm, rows)
    band = np.zeros((rows.shape[1], int(global_max(comm, offset)) + 1))
    # A column below the diagonal is the row right of it, so each rank fills a run of columns.
    right = offset >= 0
    band[row[right], offset[right]] = rows.data[right]
    comm.Allgatherv(MPI.IN_PLACE, [band, comm.allgather(rows.shape[0] * band.shape[1])])
    return band.T


class BandedFactor:
    """The factor of a matrix with a unit diagonal. All methods are collective."""

    rtol = 0.0
    iterations = 0

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array) -> None:
        self._comm = comm
        self._first = sum(comm.allgather(rows.shape[0])[: comm.rank])
        band = lower_band(comm, rows)
        self._band, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if comm.allreduce(bool(failed) or not self._band[0].min() ** 2 >= 1e-16, MPI.LOR):
            raise BreakdownError("the coarse matrix is not positive definite")

    @cached_property
    def _dense(self) -> Floats:
        size = self._band.shape[1]
        diagonals = (self._band, -np.arange(len(self._band)))
        return sparse.dia_array(diagonals, (size, size)).toarray("F")

    def solve(self, rhs: Floats) -> Floats:
        """This rank's rows of the solution."""
        whole = rhs if self._comm.size == 1 else np.concatenate(self._comm.allgather(rhs))
        # The banded routine takes columns one by one; the dense one takes them all at once.
        if whole.size >= 8 * len(whole) and len(whole) <= 5 * len(self._band):
            solution = linalg.lapack.dpotrs(self._dense, whole, lower=True)[0]
        else:
            solution = linalg.lapack.dpbtrs(self._band, whole, lower=True)[0]
        return solution[self._first : self._first + len(rhs)]
