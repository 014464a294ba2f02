"""The linear solver of every system on a network's nodes."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_netms.base.arrays import Block, Floats
from dolfinx_netms.base.errors import require_count
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.recycling import RecycledGuess

if TYPE_CHECKING:
    from dolfinx_netms.linalg.cg import ConjugateGradients


class LinearSolver:
    """Solves with one matrix, by the method that suits it. All methods are collective.

    A small system is factorised. A large one is solved by our own CG with approximate Cholesky,
    or by a KSP if the options ask for more than a tolerance.

    Args:
        matrix: The matrix.
        petsc_options: The user's options.
        preconditioner: A context for a PETSc PC of type ``python``, to use with CG.
    """

    def __init__(
        self,
        matrix: GroundedLaplacian,
        petsc_options: Options | None = None,
        *,
        preconditioner: object | None = None,
    ) -> None:
        self.matrix = matrix
        options = policy.checked_options(petsc_options)
        direct = policy.asks_for_direct(options)
        if direct is None:
            direct = preconditioner is None and policy.is_small(matrix)
        only_limits = options.keys() <= {"ksp_rtol", "ksp_max_it"}
        self._is_compiled = not direct and preconditioner is None and only_limits
        if self._is_compiled:
            self._method: ConjugateGradients | KspSolver = _compiled_cg(
                matrix, {**policy.CG, **options}
            )
        else:
            self._method = _ksp(matrix, options, direct, preconditioner)
        own_guess = {"ksp_guess_type", "ksp_initial_guess_nonzero"} & options.keys()
        self._recycles = bool(self.rtol) and not own_guess
        self._recycled: RecycledGuess | None = None

    @property
    def rtol(self) -> float:
        """The tolerance of an iterative solve, unless it is given another; zero if direct."""
        return self._method.rtol

    @property
    def iterations(self) -> int:
        """The iterations so far, counted for each load."""
        return self._method.iterations

    def solve(self, rhs: Block, rtol: float | None = None, *, in_series: bool = False) -> Block:
        """The solution for this rank's part of a vector, or of each column of a block.

        Args:
            rhs: The right-hand side.
            rtol: The relative error that is good enough.
            in_series: Whether the solution is much like those of the calls before.
        """
        if rtol is not None and not self._is_compiled:
            # Another preconditioner's residual can understate the error by orders of magnitude.
            rtol = min(rtol, self.rtol)
        in_lanes = self._is_compiled and rhs.ndim == 2 and rhs.shape[1] > 1
        if not in_series or not self._recycles or in_lanes:
            return self._method.solve(rhs, rtol)
        if rhs.ndim == 2:
            return np.array([self._solve_from_guess(column, rtol) for column in rhs.T]).T
        return self._solve_from_guess(rhs, rtol)

    def overwrite(self, block: Block, rtol: float) -> None:
        """Replace each column of a block by its solution, which saves the memory of another."""
        if isinstance(self._method, KspSolver):
            block[:] = self.solve(block, rtol)
        else:
            self._method.solve(block, rtol, out=block)

    def precondition(self, residual: Floats) -> Floats:
        """The preconditioner alone, or the factor, applied to a vector."""
        return self._method.precondition(residual)

    def _solve_from_guess(self, rhs: Floats, rtol: float | None) -> Floats:
        self._recycled = self._recycled or RecycledGuess(self.matrix)
        guess = self._recycled.guess(rhs)
        before = self.iterations
        change = self._method.solve(rhs - self.matrix @ guess, rtol, guess)
        if self.iterations > before:
            self._recycled.learn(change)
        return guess + change


def is_same_shift(one: float, other: float) -> bool:
    """Whether two values of 1 / dt differ by round-off alone, and so share a factorisation."""
    return abs(one - other) <= 1e-13 * other


def _ksp(
    matrix: GroundedLaplacian, options: Options, direct: bool, preconditioner: object | None
) -> KspSolver:
    if preconditioner is not None:
        defaults = policy.CG
    elif direct:
        defaults = policy.direct_options(matrix, options)
    else:
        defaults = policy.iterative_options(options)
    return KspSolver(matrix.to_petsc(), defaults, options, preconditioner=preconditioner)


def _compiled_cg(matrix: GroundedLaplacian, options: Options) -> "ConjugateGradients":
    from dolfinx_netms.linalg.cg import ConjugateGradients
    from dolfinx_netms.linalg.factor import ApproximateFactor

    limit = str(options["ksp_max_it"])
    return ConjugateGradients(
        ApproximateFactor(matrix),
        policy.tolerance(options),
        require_count("ksp_max_it", int(limit) if limit.isdigit() else limit),
    )
