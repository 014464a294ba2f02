"""The linear solver of a graph's Laplacian plus a diagonal."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Block, Floats
from dolfinx_netms.base.errors import ConvergenceError, require_count, warn
from dolfinx_netms.base.parallel import global_any, global_max, global_norm, global_sum
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.contract import BreakdownError, Solver
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.recycling import RecycledGuess

if TYPE_CHECKING:
    from dolfinx_netms.linalg.cg import ConjugateGradients

#: An old solution that gives less than this share of a new load is no guess for it.
_LEAST_LIKENESS = 1e-6
#: A factor that is off by more than this has rounded a weak edge away. Our CG does not.
_WORST_FACTOR = 1e-3
#: At less contrast than this, neither can happen.
_HARMLESS_CONTRAST = 1e8
#: Beyond this contrast, CG's running residual can drift from the true one. We then assume an error
#: of this much, so that every solve is checked against the flows along the edges.
_DRIFTING_CONTRAST = 1e15
_DRIFT = 1e-2
#: Beyond this contrast that check may be blind too, and is tried on a solution of order one.
_BLINDING_CONTRAST = 1e22
_HARMLESS_SCATTER = 1e-9


class LinearSolver(Solver):
    """Solves with one matrix, by the method that suits it. All methods are collective.

    A small system is factorised. A large one is solved by our own CG with approximate Cholesky,
    or by a KSP if the options ask for more than a tolerance.

    Args:
        matrix: The matrix.
        petsc_options: The user's options.
        preconditioner: A context for a PETSc PC of type ``python``, to use with CG.

    Attributes:
        is_compiled: Whether it is our own CG.
    """

    def __init__(
        self,
        matrix: GroundedLaplacian,
        petsc_options: Options | None = None,
        *,
        preconditioner: object | None = None,
    ) -> None:
        self.matrix = matrix
        self._options = options = policy.checked_options(petsc_options)
        self._preconditioner = preconditioner
        direct = policy.asks_for_direct(options)
        self._is_our_choice = direct is None and preconditioner is None
        if direct is None:
            direct = preconditioner is None and policy.is_small(matrix)
        self._is_direct = direct
        only_limits = options.keys() <= {"ksp_rtol", "ksp_max_it"}
        self.is_compiled = not direct and preconditioner is None and only_limits
        self._set_up(renew=False)

    def _set_up(self, *, renew: bool) -> None:
        self._recycled: RecycledGuess | None = None
        vars(self).pop("row_sizes", None)
        may_iterate = self._is_direct and self._is_our_choice
        try:
            self._method = self._renewed_method() if renew else self._new_method()
            is_sound = not may_iterate or self._keeps_weak_edges()
        except BreakdownError:
            if not may_iterate:
                raise
            is_sound = False
        if not is_sound:
            self._is_direct = False
            self.is_compiled = True
            self._method = self._new_method()
        self.defect = self._drift() if self.is_compiled else None

    def _drift(self) -> float:
        """The defect of our own CG. It warns if not even the true residual would show that."""
        contrast = self.matrix.edge_contrast()
        if contrast > _BLINDING_CONTRAST and (scatter := self._scatter()) > _HARMLESS_SCATTER:
            warn(
                f"the conductances span a factor of {contrast:.0e}, and round-off leaves weakly "
                f"tied values uncertain by {scatter:.0e} or more; lower the largest conductances, "
                "or close the weakest edges with a conductance of 0"
            )
            return 0.0
        return _DRIFT if contrast > _DRIFTING_CONTRAST else 0.0

    def _scatter(self) -> float:
        """How far apart two corrected solutions of order one are that differ in rounding alone."""
        matrix = self.matrix
        load = matrix.ground * np.random.default_rng(0).random(len(matrix.ground))
        found = []
        for factor in (1, 3):
            try:
                x = self._method.solve(factor * load, policy.RTOL)
                x += self._method.solve(factor * load - matrix @ x, policy.RTOL)
            except ConvergenceError:
                return 1.0
            found.append(x / factor)
        return global_max(matrix.comm, found[0] - found[1])

    def _keeps_weak_edges(self) -> bool:
        matrix = self.matrix
        if matrix.contrast() < _HARMLESS_CONTRAST:
            return True
        # The solution is 1 at every node.
        return global_max(matrix.comm, self._method.solve(matrix.ground) - 1) <= _WORST_FACTOR

    @property
    def _recycles(self) -> bool:
        own_guess = {"ksp_guess_type", "ksp_initial_guess_nonzero"} & self._options.keys()
        return bool(self.rtol) and not own_guess

    def _new_method(self) -> "ConjugateGradients | KspSolver":
        if self.is_compiled:
            return _compiled_cg(self.matrix, {**policy.CG, **self._options})
        self._analysed = self.matrix.weights > 0
        return _ksp(self.matrix, self._options, self._is_direct, self._preconditioner)

    def can_take(self, matrix: GroundedLaplacian) -> bool:
        """Whether a matrix differs from ours in its values alone."""
        ours = self.matrix
        same = (
            len(matrix.ground) == len(ours.ground)
            and np.array_equal(matrix.ghosts, ours.ghosts)
            and (matrix.edges is ours.edges or np.array_equal(matrix.edges, ours.edges))
        )
        return self._preconditioner is None and not global_any(matrix.comm, not same)

    def update(self, matrix: GroundedLaplacian) -> None:
        """Take such a matrix, and keep what still serves of the set-up."""
        self.matrix = matrix
        self._set_up(renew=True)

    def _renewed_method(self) -> "ConjugateGradients | KspSolver":
        matrix = self.matrix
        if not isinstance(self._method, KspSolver):
            self._method.update(matrix)
        elif self._is_direct and not global_any(matrix.comm, (matrix.weights > 0) > self._analysed):
            self._method.refactorise(matrix.to_petsc())
        else:
            made = self._method.factorisations
            del self._method
            method = self._new_method()
            assert isinstance(method, KspSolver)
            method.factorisations += made
            return method
        return self._method

    @property
    def factorisations(self) -> int:
        """How many factors or preconditioners have been made."""
        return self._method.factorisations

    @property
    def rtol(self) -> float:
        return self._method.rtol

    @property
    def iterations(self) -> int:
        return self._method.iterations

    @cached_property
    def row_sizes(self) -> Floats:
        return self.matrix.row_sizes()

    def correct(self, residual: Floats, rtol: float) -> Floats:
        if self.is_compiled:
            return self._compiled_correction(residual, rtol)
        is_given = "ksp_rtol" in self._options
        return self._method.solve(residual, None if is_given else max(1e-4 * rtol, self.rtol))

    def _compiled_correction(self, residual: Floats, rtol: float) -> Floats:
        if self.defect and rtol < _DRIFT:
            # Behind weak links CG can diverge when it is asked for many digits of noise.
            with suppress(ConvergenceError):
                return self._method.solve(residual, rtol)
            rtol = _DRIFT
        return self._method.solve(residual, rtol)

    def solve(self, rhs: Block, rtol: float | None = None, *, in_series: bool = False) -> Block:
        rtol = self._trusted(rtol)
        in_lanes = self.is_compiled and rhs.ndim == 2 and rhs.shape[1] > 1
        if not in_series or not self._recycles or in_lanes:
            return self._method.solve(rhs, rtol)
        if rhs.ndim == 2:
            return np.array([self._solve_from_guess(column, rtol) for column in rhs.T]).T
        return self._solve_from_guess(rhs, rtol)

    def energies(self, loads: sparse.csc_array, offsets: Floats, rtol: float) -> Floats:
        """bᵀ A⁻¹ b for each column b, to a share of its sum with an offset, or to round-off."""
        if not isinstance(self._method, KspSolver):
            return self._method.energies(loads, offsets, rtol)
        local = np.zeros(len(offsets))
        for column in range(len(offsets)):
            load = loads[:, [column]].toarray()[:, 0]
            x = self._method.solve(load)
            # This form is stationary at the solution, so its error is the square of that of x.
            local[column] = (2 * load - self.matrix @ x) @ x
        return global_sum(self.matrix.comm, local)

    def solve_into(self, rhs: Block, rtol: float, out: Block) -> None:
        if isinstance(self._method, KspSolver):
            out[:] = self.solve(rhs, rtol)
        else:
            self._method.solve(rhs, rtol, out=out)

    def precondition(self, residual: Floats) -> Floats:
        """The preconditioner alone, or the factor, applied to a vector."""
        return self._method.precondition(residual)

    def _trusted(self, rtol: float | None) -> float | None:
        # Another preconditioner's residual can understate the error by orders of magnitude.
        return rtol if rtol is None or self.is_compiled else min(rtol, self.rtol)

    def solve_from(self, start: Floats, rhs: Floats, rtol: float | None = None) -> Floats:
        rtol = self._trusted(rtol)
        if not self._recycles:
            return self._method.solve(rhs, rtol)
        comm = self.matrix.comm
        image = self.matrix @ start
        # The load may have changed its size too. Rows that it does not reach have no say in that.
        direction = rhs / (global_max(comm, rhs) or 1.0)
        wanted, found = global_sum(comm, [direction @ rhs, direction @ image])
        if abs(found) > _LEAST_LIKENESS * wanted:
            guess = wanted / found * start
            x = guess + self._method.solve(rhs - wanted / found * image, rtol, guess)
            # The tolerance referred to the guess, which must not have been much the larger.
            if global_norm(comm, x) >= 0.5 * global_norm(comm, guess):
                return x
        return self._method.solve(rhs, rtol)

    def _solve_from_guess(self, rhs: Floats, rtol: float | None) -> Floats:
        self._recycled = self._recycled or RecycledGuess(self.matrix)
        guess = self._recycled.guess(rhs)
        before = self.iterations
        change = self._method.solve(rhs - self.matrix @ guess, rtol, guess)
        if self.iterations > before:
            self._recycled.learn(change)
        return guess + change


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
