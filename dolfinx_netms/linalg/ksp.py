"""PETSc's linear solvers, on NumPy arrays."""

from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import ConvergenceError, InputError, warn
from dolfinx_netms.base.petsc import Options, new_prefix, scoped_options
from dolfinx_netms.linalg.contract import BreakdownError

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
_BREAKDOWNS = ("DIVERGED_INDEFINITE_MAT", "DIVERGED_INDEFINITE_PC", "DIVERGED_PCSETUP_FAILED")

#: Gives the positions of this rank's rows of each field, by name.
Fields = Callable[[], Mapping[str, Indices]]


class KspSolver:
    """A KSP that is set up once, and raises when it fails. All methods are collective.

    Options that PETSc refuses are an error, and those that it never reads are a warning.

    Args:
        matrix: The solver takes it over and scales it to order one, because PETSc's thresholds are
            absolute and SI conductances are tiny.
        defaults: Our PETSc options.
        overrides: The user's, which win.
        preconditioner: A context for a PETSc PC of type ``python``.
        fields: The named parts of the unknowns, in case the options ask for a field split.
        describe: Adds to the index set of a named part what its preconditioner should know.
        is_scaled: Whether the matrix is of order one already.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: Options,
        overrides: Options | None = None,
        *,
        preconditioner: object | None = None,
        fields: Fields = dict,
        describe: Callable[[str, PETSc.IS], None] = lambda name, rows: None,
        is_scaled: bool = False,
    ) -> None:
        PETSc.garbage_cleanup(matrix.comm)
        self.iterations = 0
        self._is_scaled = is_scaled
        self._describe = describe
        self._solution, self._rhs = matrix.createVecs()
        self._scale = self._scale_of(matrix)
        self.factorisations = 1
        matrix.scale(self._scale)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        if preconditioner is not None:
            self.ksp.pc.setType(PETSc.PC.Type.PYTHON)
            self.ksp.pc.setPythonContext(preconditioner)
        self._set_up(defaults, overrides or {}, fields)
        self._require_factor()

    def _scale_of(self, matrix: PETSc.Mat) -> float:
        if self._is_scaled:
            return 1.0
        largest = matrix.getDiagonal(self._rhs).norm(PETSc.NormType.INFINITY)
        return float(2.0 ** -np.frexp(largest)[1])

    def refactorise(self, matrix: PETSc.Mat) -> None:
        """Take the entries of a matrix within the first one's pattern, and keep its ordering."""
        self._scale = self._scale_of(matrix)
        operator = self.ksp.getOperators()[0]
        operator.zeroEntries()
        operator.axpy(self._scale, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self.ksp.setUp()
        self.ksp.pc.setUp()
        self.factorisations += 1
        self._require_factor()

    def _require_factor(self) -> None:
        if not self.is_direct:
            return
        reasons = self.ksp.comm.tompi4py().allgather(self.ksp.pc.getFailedReason())
        if PETSc.PC.FailedReason.FACTOR_OUTMEMORY in reasons:
            raise ConvergenceError("the factorisation ran out of memory; try ksp_type=gmres")
        if any(reasons):
            raise BreakdownError("the matrix is singular to round-off, and has no factor")

    def _set_up(self, defaults: Options, overrides: Options, fields: Fields) -> None:
        ksp = self.ksp
        ksp.setOptionsPrefix(prefix := new_prefix())
        with scoped_options(prefix, {**defaults, **overrides}) as database:
            try:
                ksp.setFromOptions()
                if split := ksp.pc.getType() == "fieldsplit":
                    first = ksp.getOperators()[0].getOwnershipRange()[0]
                    for name, rows in fields().items():
                        numbers = (first + rows).astype(PETSc.IntType)
                        self._describe(name, part := PETSc.IS().createGeneral(numbers, ksp.comm))
                        ksp.pc.setFieldSplitIS((name, part))
                ksp.setUp()
                ksp.setUpOnBlocks()
                # The blocks' solvers read their options only now.
                for inner in ksp.pc.getFieldSplitSubKSP() if split else ():
                    inner.setUp()
                    inner.setUpOnBlocks()
            except PETSc.Error as error:
                if not overrides:
                    raise
                raise InputError(f"PETSc refused the options {overrides}: {error}") from error
            unused = {name for name in overrides if not database.used(prefix + name)}
        if self.is_direct:
            # A direct solve meets any tolerance.
            unused -= {"ksp_rtol", "ksp_atol"}
        if unused:
            message = f"PETSc did not use the options {sorted(unused)}"
            warn(message)

    @property
    def is_direct(self) -> bool:
        """Whether a solve is exact but for round-off."""
        return bool(self.ksp.getType() == "preonly")

    @property
    def rtol(self) -> float:
        """The tolerance of an iterative solve; zero for a direct one."""
        return 0.0 if self.is_direct else max(float(self.ksp.rtol), 1e-300)

    def solve(
        self,
        rhs: Floats,
        rtol: float | None = None,
        beside: Floats | None = None,
        *,
        in_series: bool = False,
    ) -> Floats:
        """The solution for a vector, or for each column of a block.

        Args:
            rhs: This rank's rows.
            rtol: The tolerance, if not the options'.
            beside: A vector that the solution corrects, and whose size the tolerance refers to.
            in_series: Whether to start an iterative solve from the last solution.
        """
        if rhs.ndim == 2:
            return np.array([self.solve(column, rtol, in_series=in_series) for column in rhs.T]).T
        ksp = self.ksp
        usual = ksp.getTolerances()
        rtol = ksp.rtol if rtol is None else rtol
        atol = ksp.atol if beside is None else max(ksp.atol, rtol * self._size_of_load(beside))
        np.multiply(rhs, self._scale, out=self._rhs.array_w, dtype=np.float64)
        ksp.setTolerances(rtol, atol)
        guessing = ksp.getInitialGuessNonzero()
        ksp.setInitialGuessNonzero(guessing or (in_series and not self.is_direct))
        try:
            ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            raise ConvergenceError(f"PETSc's linear solver failed: {error}") from error
        finally:
            ksp.setInitialGuessNonzero(guessing)
            ksp.setTolerances(*usual)
        if (reason := ksp.getConvergedReason()) < 0:
            raise (BreakdownError if _REASONS[reason] in _BREAKDOWNS else ConvergenceError)(
                f"the linear solver ({ksp.getType()} with {ksp.getPC().getType()}) stopped with "
                f"{_REASONS[reason]} after {ksp.getIterationNumber()} iterations; other PETSc "
                "options may help, such as pc_type=lu or a larger ksp_max_it"
            )
        self.iterations += ksp.getIterationNumber()
        return np.array(self._solution.array_r)

    def solve_from(self, guess: Floats, rhs: Floats, rtol: float | None = None) -> Floats:
        """The solution for a vector, by iterations that start from a guess unless it is wild."""
        self._solution.array_w[:] = guess
        self.ksp.getOperators()[0].mult(self._solution, self._rhs)
        reached = self._rhs.norm()
        np.multiply(rhs, self._scale, out=self._rhs.array_w)
        return self.solve(rhs, rtol, in_series=reached <= 10 * self._rhs.norm())

    def precondition(self, residual: Floats) -> Floats:
        """The preconditioner alone, applied to a vector."""
        np.multiply(residual, self._scale, out=self._rhs.array_w)
        self.ksp.pc.apply(self._rhs, self._solution)
        return np.array(self._solution.array_r)

    def _size_of_load(self, x: Floats) -> float:
        """The right-hand side that x solves, in the norm of the convergence test."""
        norm = self.ksp.getNormType()
        load = self._rhs
        preconditioned = self._solution
        preconditioned.array_w[:] = x
        self.ksp.getOperators()[0].mult(preconditioned, load)
        if norm == PETSc.KSP.NormType.UNPRECONDITIONED:
            return float(load.norm())
        # A strong preconditioner all but inverts the matrix, so x stands in for a costly cycle.
        if self.ksp.pc.getType() not in ("gamg", "hypre", "python"):
            self.ksp.pc.apply(load, preconditioned)
        if norm == PETSc.KSP.NormType.NATURAL:
            return float(abs(preconditioned.dot(load)) ** 0.5)
        return float(preconditioned.norm())
