"""Cholesky factors of narrow symmetric matrices, which each rank makes for itself."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.linalg.contract import BreakdownError


def bandwidth(comm: MPI.Comm, rows: sparse.csr_array) -> int:
    """How far below the diagonal the entries of each rank's rows reach. Collective."""
    first = sum(comm.allgather(rows.shape[0])[: comm.rank])
    row = np.repeat(first + np.arange(rows.shape[0]), np.diff(rows.indptr))
    return max(comm.allgather(int((row - rows.indices).max(initial=0))))


def lower_band(comm: MPI.Comm, rows: sparse.csr_array) -> Floats:
    """The whole lower triangle in LAPACK's band storage. Collective."""
    whole = rows if comm.size == 1 else sparse.vstack(unlimited(comm).allgather(rows))
    lower = sparse.tril(whole, format="coo")
    band = np.zeros((bandwidth(comm, rows) + 1, rows.shape[1]), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return band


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
