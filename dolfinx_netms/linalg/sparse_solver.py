"""The linear solver of every assembled system: coarse, unsymmetric or coupled."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, scale_rows
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_any, global_max, global_range
from dolfinx_netms.base.petsc import Options, create_matrix, fetched
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.banded import BandedFactor
from dolfinx_netms.linalg.contract import BreakdownError, Solver
from dolfinx_netms.linalg.graph_preconditioner import GraphPreconditioner, flow_order
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.methods import Method, methods_for
from dolfinx_netms.linalg.sparse_matrix import (
    SparseMatrix,
    own_columns,
    own_diagonal,
    plus_diagonal,
    scaled_rows,
    typical_size,
)


class SparseSolver(Solver):
    """Solves by the first of the policy's methods that works. All methods are collective.

    Args:
        matrix: The matrix.
        petsc_options: The user's options.
    """

    _inner: KspSolver | BandedFactor

    def __init__(self, matrix: SparseMatrix, petsc_options: Options | None = None) -> None:
        self._matrix = matrix
        self._comm = matrix.comm
        self._options = policy.checked_options(petsc_options, fields=len(matrix.named_rows()))
        self._earlier_iterations = 0
        self._pattern: tuple[Indices, Indices] | None = None
        self._methods: list[Method] = []
        self._set_up()

    def renew(self, matrix: SparseMatrix) -> bool:
        """Take a matrix of the same kind, if this is one, and keep what serves of the set-up."""
        ours = self._matrix
        same = (matrix.splits, matrix.is_symmetric) == (ours.splits, ours.is_symmetric)
        if global_any(self._comm, not same):
            return False
        self._matrix = matrix
        self._set_up()
        return True

    def _set_up(self) -> None:
        self.defect = None
        self._series: list[Floats] = []
        while True:
            try:
                return self._start()
            except BreakdownError:
                if not self._try_another_method():
                    raise

    def _try_another_method(self) -> bool:
        if len(self._methods) < 2:
            return False
        del self._methods[0]
        self._pattern = None
        return True

    def _start(self) -> None:
        comm = self._comm
        rows = self._matrix.rows()
        self._row_sizes = abs(rows).sum(axis=1)
        self._methods = self._methods or methods_for(self._matrix, rows, self._options)
        method = self._methods[0]
        self._scale = self._row_scale = self._scale_for(rows, method)
        self.error_weights = 1.0
        if self._matrix.has_several_quantities and not method.is_direct:
            units = self._matrix.units(rows)
            self._scale, self._row_scale = self._scale * units, self._scale / units
            self.error_weights = global_range(comm, units)[0] / units
        rows = scaled_rows(comm, rows, self._row_scale, self._scale)
        if method.shift:
            rows = plus_diagonal(comm, rows, np.full(rows.shape[0], method.shift))
        if method.is_banded:
            self._inner = BandedFactor(comm, rows)
            return
        self._order: Indices | slice = slice(None)
        if method.is_along_flow:
            self._order = flow_order(comm, rows)
            rows = self._reordered(rows, self._order)
        operator = create_matrix(comm, rows)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, self._matrix.is_symmetric)
        if self._matrix.is_semidefinite:
            operator.setOption(PETSc.Mat.Option.SPD, True)
        is_analysed = method.is_direct and self._has_pattern_of(rows)
        # The factorisation is the peak of memory, so no copy should outlive this.
        del rows
        if is_analysed and isinstance(self._inner, KspSolver):
            self._inner.refactorise(operator)
        else:
            self._new_ksp(operator, method)

    def _new_ksp(self, operator: PETSc.Mat, method: Method) -> None:
        if hasattr(self, "_inner"):
            self._earlier_iterations = self.iterations
            del self._inner
        self._graph = None
        if method.is_one_graph:
            self._graph = GraphPreconditioner(self._matrix.points()[self._order])
        if not method.is_direct:
            self._matrix.describe(None, operator)
        self._inner = KspSolver(
            operator,
            method.options,
            self._options,
            preconditioner=self._graph,
            fields=self._matrix.named_rows,
            describe=self._matrix.describe,
            is_scaled=True,
        )

    def _has_pattern_of(self, rows: sparse.csr_array) -> bool:
        old = self._pattern
        self._pattern = None if self._matrix.is_semidefinite else (rows.indptr, rows.indices)
        same = old is not None and all(map(np.array_equal, old, (rows.indptr, rows.indices)))
        return not global_any(self._comm, not same)

    def _scale_for(self, rows: sparse.csr_array, method: Method) -> Floats:
        """Factors for the rows and columns, as PETSc's thresholds are absolute."""
        comm = self._comm
        diagonal = np.abs(own_diagonal(comm, rows))
        if method.is_direct or self._matrix.is_semidefinite:
            return np.where(diagonal > 0, diagonal, global_max(comm, diagonal) or 1.0) ** -0.5
        # Every unknown stays a value, so the preconditioned residual measures all errors alike.
        scale = 1 / self._matrix.norms()
        return scale * typical_size(comm, scale**2 * diagonal) ** -0.5

    def _reordered(self, rows: sparse.csr_array, order: Indices) -> sparse.csr_array:
        numbers = np.empty(len(order))
        numbers[order] = own_columns(self._comm, rows).start + np.arange(len(order))
        rows = rows[order]
        columns = fetched(self._comm, numbers, rows.indices).astype(PETSc.IntType)
        return sparse.csr_array((rows.data, columns, rows.indptr), rows.shape)

    @property
    def rtol(self) -> float:
        return self._inner.rtol

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self._inner.iterations

    @property
    def row_sizes(self) -> Floats:
        return self._row_sizes

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        def tolerance(method: Method) -> float | None:
            # A steady matrix is far worse conditioned than a step's, which shows in the error.
            is_trusted = in_series or method.is_one_graph
            return max(method.trust * rtol, self.rtol) if rtol and is_trusted else None

        if not (in_series and self.rtol and rhs.size == len(rhs)):
            return self._solve(rhs, tolerance, None)
        guess = 2 * self._series[1] - self._series[0] if len(self._series) == 2 else None
        solution = self._solve(rhs, tolerance, guess)
        self._series = [*self._series[-1:], solution.ravel().copy()]
        return solution

    def correct(self, residual: Floats, rtol: float) -> Floats:
        def tolerance(method: Method) -> float | None:
            return None if "ksp_rtol" in self._options else max(method.trust * rtol, self.rtol)

        return self._solve(residual, tolerance, None)

    def rough_inverse(self, rhs: Floats) -> Floats | None:
        if not self.rtol or self._graph is None:
            return super().rough_inverse(rhs)
        solution = np.empty(len(rhs))
        solution[self._order] = self._graph.factor.apply((self._row_scale * rhs)[self._order])
        return self._scale * solution

    def _solve(
        self, rhs: Floats, tolerance: Callable[[Method], float | None], guess: Floats | None
    ) -> Floats:
        while True:
            try:
                scaled = scale_rows(self._row_scale, rhs)
                solution = self._solve_scaled(scaled, tolerance(self._methods[0]), guess)
                return scale_rows(self._scale, solution)
            except ConvergenceError:
                if not self._try_another_method():
                    raise
            self._set_up()

    def _solve_scaled(self, rhs: Floats, rtol: float | None, guess: Floats | None) -> Floats:
        if isinstance(self._inner, BandedFactor):
            return self._inner.solve(rhs)
        order = self._order
        solution = np.empty_like(rhs)
        if guess is None:
            solution[order] = self._inner.solve(rhs[order], rtol)
        else:
            start = (guess / self._scale)[order]
            solution.ravel()[order] = self._inner.solve_from(start, rhs.ravel()[order], rtol)
        return solution
