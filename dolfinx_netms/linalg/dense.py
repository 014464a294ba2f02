"""The solver of a small matrix that is whole on every rank."""

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from dolfinx_netms.base.arrays import Floats, scale_rows
from dolfinx_netms.linalg.contract import BreakdownError, Solver


class DenseSolver(Solver):
    """LU of a matrix's leading block. The unknowns beyond that stay zero.

    Args:
        matrix: The matrix.
        count: The size of the block.

    Attributes:
        matrix: The matrix.
    """

    # Its matrix was made from differences, and so has lost no weak link.
    defect = 0.0

    def __init__(self, matrix: Floats, count: int) -> None:
        block = matrix[:count, :count]
        self.matrix = matrix
        self._count = count
        self._row_sizes = np.zeros(len(matrix))
        self._row_sizes[:count] = sizes = np.abs(block).sum(axis=1)
        if not (sizes > 0).all():
            raise BreakdownError("a row of the matrix is zero, or not finite")
        self._scale = 1 / sizes
        if count:
            *self._factors, failed = lapack.dgetrf(scale_rows(self._scale, block), overwrite_a=True)
            if failed:
                raise BreakdownError("the matrix is singular")

    @property
    def row_sizes(self) -> Floats:
        return self._row_sizes

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        x = np.zeros(rhs.shape)
        if count := self._count:
            x[:count] = lapack.dgetrs(*self._factors, scale_rows(self._scale, rhs[:count]))[0]
        return x


class SharedSolver(Solver):
    """Such a solver for vectors of which each rank has some rows. Solving is collective."""

    defect = 0.0

    def __init__(self, comm: MPI.Comm, solver: DenseSolver, own: slice) -> None:
        self._comm = comm
        self._solver = solver
        self._own = own

    @property
    def row_sizes(self) -> Floats:
        return self._solver.row_sizes[self._own]

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        return self._solver.solve(np.concatenate(self._comm.allgather(rhs)))[self._own]
