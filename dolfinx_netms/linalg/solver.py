"""The linear solver of every system on a network's nodes."""

from typing import Protocol

import numpy as np

from dolfinx_netms.base.arrays import Block, Floats
from dolfinx_netms.base.errors import InputError, require_count
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.recycling import RecycledGuess


class _Method(Protocol):
    iterations: int

    @property
    def is_direct(self) -> bool: ...

    @property
    def rtol(self) -> float: ...

    def solve(
        self, rhs: Floats, rtol: float | None = None, beside: Floats | None = None
    ) -> Floats: ...


class LinearSolver:
    """Solves with one matrix, by the method that suits it. All methods are collective.

    A small system is factorised. A large one is solved by our own CG with approximate Cholesky,
    or by a KSP if the options ask for more than a tolerance.

    Args:
        matrix: The matrix.
        petsc_options: The user's options.
        preconditioner: A context for a PETSc PC of type ``python``, to use with CG.

    Attributes:
        is_compiled: Whether the method is our own CG, whose tolerance is that of the solution.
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
        self.is_compiled = not direct and preconditioner is None and only_limits
        if self.is_compiled:
            self._method: _Method = _compiled_cg(matrix, {**policy.CG, **options})
        else:
            self._method = _ksp(matrix, options, direct, preconditioner)
        own_guess = {"ksp_guess_type", "ksp_initial_guess_nonzero"} & options.keys()
        self._recycles = not self.is_direct and not own_guess
        self._recycled: RecycledGuess | None = None

    @property
    def is_direct(self) -> bool:
        """Whether a solve is exact but for round-off."""
        return self._method.is_direct

    @property
    def rtol(self) -> float:
        """The tolerance of an iterative solve, unless it is given another."""
        return self._method.rtol

    @property
    def iterations(self) -> int:
        """The iterations so far, counted for each load."""
        return self._method.iterations

    def solve(self, rhs: Block, rtol: float | None = None) -> Block:
        """The solution for this rank's part of a vector, or of each column of a block.

        Args:
            rhs: The right-hand side.
            rtol: The relative error that is good enough.
        """
        return self._method.solve(rhs, self._trusted(rtol))

    def solve_in_series(self, rhs: Floats, rtol: float | None = None) -> Floats:
        """The same, for a solution that is much like those of the calls before."""
        if not self._recycles or (rhs.ndim == 2 and rhs.shape[1] > 1 and self.is_compiled):
            return self.solve(rhs, rtol)
        if rhs.ndim == 2:
            return np.stack([self.solve_in_series(column, rtol) for column in rhs.T], axis=1)
        self._recycled = self._recycled or RecycledGuess(self.matrix)
        guess = self._recycled.guess(rhs)
        before = self.iterations
        change = self._method.solve(rhs - self.matrix @ guess, self._trusted(rtol), guess)
        if self.iterations > before:
            self._recycled.learn(change)
        return guess + change

    def _trusted(self, rtol: float | None) -> float | None:
        """Another preconditioner's residual can understate the error by orders of magnitude."""
        return rtol if self.is_compiled or rtol is None else min(rtol, self.rtol)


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


def _compiled_cg(matrix: GroundedLaplacian, options: Options) -> _Method:
    from dolfinx_netms.linalg.cg import ConjugateGradients
    from dolfinx_netms.linalg.factor import ApproximateFactor

    try:
        rtol = float(options["ksp_rtol"])
        limit = int(options["ksp_max_it"])
    except (TypeError, ValueError) as error:
        raise InputError(f"ksp_rtol and ksp_max_it must be numbers: {error}") from error
    if not 0 <= rtol < 1:
        raise InputError(f"ksp_rtol must be at least 0 and below 1, not {rtol:g}")
    return ConjugateGradients(ApproximateFactor(matrix), rtol, require_count("ksp_max_it", limit))
