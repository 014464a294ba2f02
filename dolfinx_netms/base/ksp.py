"""Setting up PETSc's linear solvers, and solving with them on NumPy arrays."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning
from dolfinx_netms.base.petsc import Options, new_prefix, scoped_options
from dolfinx_netms.base.recycling import RecycledGuess

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def cholesky_options(*, mumps: bool) -> dict[str, Any]:
    """A direct solve. PETSc's own factors are serial, and win where separators are small."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if mumps:
        # In parallel MUMPS shares work out as it goes, and overruns its default workspace now and
        # then. Spare pages that are never touched cost nothing.
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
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


def without_dashes(options: Options) -> dict[str, Any]:
    """The options by their plain names, whether or not they were given as on a command line."""
    return {name.lstrip("-"): value for name, value in options.items()}


def asks_for_direct(overrides: Options) -> bool | None:
    """Whether the user's options name a direct solver, an iterative one, or neither (None)."""
    if "pc_type" in overrides:
        return overrides["pc_type"] in ("cholesky", "lu")
    if "ksp_type" in overrides:
        return bool(overrides["ksp_type"] == "preonly")
    return True if "pc_factor_mat_solver_type" in overrides else None


@contextmanager
def configuring(ksp: PETSc.KSP, defaults: Options, overrides: Options) -> Iterator[None]:
    """Give a KSP its options, and hold them while the block sets it up.

    Overrides that PETSc refuses are an error, and those that it never reads are a warning.
    """
    ksp.setOptionsPrefix(prefix := new_prefix())
    with scoped_options(prefix, {**defaults, **overrides}) as database:
        try:
            ksp.setFromOptions()
            yield
        except PETSc.Error as error:
            if not overrides:
                raise
            raise InputError(f"PETSc refused the options {overrides}: {error}") from error
        unused = {name for name in overrides if not database.used(prefix + name)}
    if ksp.getType() == "preonly":
        # A direct solve meets any tolerance.
        unused -= {"ksp_rtol", "ksp_atol"}
    if unused:
        warnings.warn(
            f"PETSc did not use the options {sorted(unused)}", NetworkWarning, stacklevel=3
        )


def is_same_shift(one: float, other: float) -> bool:
    """Whether two values of 1 / dt differ by round-off alone, and so share a factorisation."""
    return abs(one - other) <= 1e-13 * other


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
        fallback: The options to go on with, if the first ones fail.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: Options,
        overrides: Options | None = None,
        *,
        preconditioner: object | None = None,
        recycle: bool = False,
        fallback: Options | None = None,
    ) -> None:
        PETSc.garbage_cleanup(matrix.comm)
        self.iterations = 0
        self._solution, self._rhs = matrix.createVecs()
        largest = matrix.getDiagonal(self._rhs).max()[1]
        self._scale = float(2.0 ** -np.frexp(largest)[1])
        matrix.scale(self._scale)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._matrix, self._fallback = matrix, fallback
        self._recycled: RecycledGuess | None

        overrides = without_dashes(overrides or {})
        self._set_up(defaults, overrides, preconditioner)
        own_guess = {"ksp_guess_type", "ksp_initial_guess_nonzero"} & overrides.keys()
        if recycle and not self.is_direct and not own_guess:
            self._recycled, self._guess = RecycledGuess(matrix), matrix.createVecRight()

    def _set_up(self, defaults: Options, overrides: Options, preconditioner: object | None) -> None:
        self._recycled = None
        self.ksp = PETSc.KSP().create(self._matrix.comm)
        self.ksp.setOperators(self._matrix)
        if preconditioner is not None:
            self.ksp.pc.setType(PETSc.PC.Type.PYTHON)
            self.ksp.pc.setPythonContext(preconditioner)
        with configuring(self.ksp, defaults, overrides):
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()

    def destroy(self) -> None:
        """Free the factors now; in parallel PETSc would keep them for a while. Collective."""
        self.ksp.destroy()
        self._matrix.destroy()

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
            self._solve_from_guess(self._recycled)
        else:
            self.ksp.solve(self._rhs, self._solution)
        if self.ksp.getConvergedReason() < 0 and self._fallback:
            self.ksp.destroy()
            self._set_up(self._fallback, {}, None)
            self._fallback = None
            return self.solve(rhs)
        require_converged(self.ksp)
        self.iterations += self.ksp.getIterationNumber()
        return np.array(self._solution.array_r)

    def _solve_from_guess(self, recycled: RecycledGuess) -> None:
        """Solve for what the guess lacks, to the tolerance of the whole solution."""
        ksp, rhs, change, guess = self.ksp, self._rhs, self._solution, self._guess
        guess.array_w[:] = recycled.guess(rhs.array_r)
        atol = ksp.atol
        ksp.setTolerances(atol=max(atol, ksp.rtol * self._size_of_load()))
        self._matrix.mult(guess, change)
        rhs.axpy(-1.0, change)
        ksp.solve(rhs, change)
        ksp.setTolerances(atol=atol)
        if ksp.getIterationNumber() and ksp.getConvergedReason() > 0:
            recycled.learn(change.array_r)
        change.axpy(1.0, guess)

    def _size_of_load(self) -> float:
        """The right-hand side in the norm of the convergence test."""
        norm, pc = self.ksp.getNormType(), self.ksp.pc
        if norm == PETSc.KSP.NormType.UNPRECONDITIONED:
            return float(self._rhs.norm())
        natural = norm == PETSc.KSP.NormType.NATURAL
        # Multigrid all but inverts the matrix, so the guess stands in for a costly cycle.
        if pc.getType() in ("gamg", "python"):
            preconditioned = self._guess
        else:
            pc.apply(self._rhs, preconditioned := self._solution)
        return float(
            abs(preconditioned.dot(self._rhs)) ** 0.5 if natural else preconditioned.norm()
        )
