"""PETSc options, matrices and linear solves on NumPy arrays."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning
from dolfinx_netms.base.recycling import RecycledGuess

Options = Mapping[str, Any]

_prefixes = itertools.count()
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def new_prefix() -> str:
    """An options prefix that no other solver has."""
    return f"netms{next(_prefixes)}_"


@contextmanager
def scoped_options(prefix: str, options: Options) -> Iterator[PETSc.Options]:
    """Hold options in PETSc's global database for the block only."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield database
    finally:
        for name in options:
            del database[name]


def create_matrix(
    comm: MPI.Comm, rows: sparse.csr_array, local_columns: int | None = None
) -> PETSc.Mat:
    """A PETSc matrix from each rank's rows, with global column numbers. Collective.

    The columns are shared out like the rows, unless ``local_columns`` says otherwise.
    """
    rows.sum_duplicates()
    local_rows, columns = rows.shape
    sizes = ((local_rows, None), (local_rows if local_columns is None else local_columns, columns))
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(sizes, csr=(indptr, indices, rows.data), comm=comm)


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a PETSc matrix, with global column numbers."""
    indptr, indices, values = matrix.getValuesCSR()
    return sparse.csr_array((values, indices, indptr), shape=(indptr.size - 1, matrix.size[1]))


def cholesky_options(*, mumps: bool) -> dict[str, Any]:
    """A direct solve. PETSc's own factors are serial, and win where separators are small."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if mumps:
        return options | {"pc_factor_mat_solver_type": "mumps"}
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    # The default pivot threshold would take a weakly attached cluster for a singular matrix.
    return options | {"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 1e-300}


def patch_cholesky_options(rows: int, entries: float) -> dict[str, Any]:
    """A serial direct solve so small that METIS would take longer than the factorisation."""
    if rows > 10_000:
        return cholesky_options(mumps=True)
    # Minimum degree is quick, and good, where most nodes have few edges.
    ordering = "qmd" if entries < 5.5 * rows else "nd"
    return cholesky_options(mumps=False) | {"pc_factor_mat_ordering_type": ordering}


def require_converged(ksp: PETSc.KSP) -> None:
    """Raise if the last solve failed, which PETSc does not do by itself."""
    if (reason := ksp.getConvergedReason()) < 0:
        raise ConvergenceError(
            f"the linear solver ({ksp.getType()} with {ksp.getPC().getType()}) stopped with "
            f"{_REASONS[reason]} after {ksp.getIterationNumber()} iterations; other PETSc "
            "options may help, such as pc_type=cholesky or a larger ksp_max_it"
        )


class LinearSolver:
    """A KSP that is set up once, works on NumPy arrays and raises when it fails.

    Args:
        matrix: A symmetric positive definite matrix. The solver takes it over and scales it to
            order one, because PETSc's thresholds are absolute and SI conductances are tiny.
        defaults: Our PETSc options.
        overrides: The user's, which win.
        preconditioner: A context for a PETSc PC of type ``python``.
        recycle: Whether an iterative solve starts from the best mix of earlier solutions.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: Options,
        overrides: Options | None = None,
        *,
        preconditioner: object | None = None,
        recycle: bool = False,
    ) -> None:
        PETSc.garbage_cleanup(matrix.comm)
        self.iterations = 0
        self._solution, self._rhs = matrix.createVecs()
        largest = matrix.getDiagonal(self._rhs).max()[1]
        self._scale = float(2.0 ** -np.frexp(largest)[1])
        matrix.scale(self._scale)
        matrix.setOption(PETSc.Mat.Option.SPD, True)

        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(prefix := new_prefix())
        if preconditioner is not None:
            self.ksp.pc.setType(PETSc.PC.Type.PYTHON)
            self.ksp.pc.setPythonContext(preconditioner)
        overrides = {name.lstrip("-"): value for name, value in (overrides or {}).items()}
        with scoped_options(prefix, {**defaults, **overrides}) as database:
            try:
                self.ksp.setFromOptions()
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()
            except PETSc.Error as error:
                if not overrides:
                    raise
                raise InputError(f"PETSc refused the options {overrides}: {error}") from error
            unused = [name for name in overrides if not database.used(prefix + name)]
        if self.is_direct:
            # A direct solve meets any tolerance.
            unused = [name for name in unused if name not in ("ksp_rtol", "ksp_atol")]
        if unused:
            warnings.warn(f"PETSc did not use the options {unused}", NetworkWarning, stacklevel=2)
        own_guess = {"ksp_guess_type", "ksp_initial_guess_nonzero"} & overrides.keys()
        self._recycled = None
        if recycle and not self.is_direct and not own_guess:
            self._recycled = RecycledGuess(matrix)
            self.ksp.setInitialGuessNonzero(True)

    @property
    def is_direct(self) -> bool:
        """Whether a solve is exact but for round-off."""
        return bool(self.ksp.getType() == "preonly")

    def solve(self, rhs: Floats) -> Floats:
        """Solve for this rank's part of a vector, or of each column of a block. Collective."""
        if rhs.ndim == 2:
            return np.stack([self.solve(column) for column in rhs.T], axis=1)
        np.multiply(rhs, self._scale, out=self._rhs.array_w)
        if self._recycled:
            self._solution.array_w[:] = guess = self._recycled.guess(self._rhs.array_r)
        self.ksp.solve(self._rhs, self._solution)
        require_converged(self.ksp)
        if self._recycled and self.ksp.getIterationNumber():
            self._recycled.learn(self._solution.array_r - guess)
        self.iterations += self.ksp.getIterationNumber()
        return np.array(self._solution.array_r)
