"""Iterative solvers for a network's matrix that is not symmetric.

With the nodes in the order of the flow, incomplete LU is nearly exact where advection dominates.
Where it is not enough, approximate Cholesky of the symmetric part takes care of the diffusion.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.petsc import (
    Options,
    create_matrix,
    local_rows,
    new_prefix,
    product,
    scoped_options,
    transposed,
)
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.matrix import GroundedLaplacian

#: Each step's residual is lost mass, and hundreds of steps should lose less than 1e-10.
RTOL = 1e-13
#: The residual after incomplete LU can understate the error by about this much.
_TRUST = 0.03
_SWEEP: Options = {
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
    "sub_pc_factor_zeropivot": 1e-300,
}
#: By this many iterations, the stronger preconditioner would have been done.
_SWEEPS_ALONE: Options = {**policy.CG, **_SWEEP, "ksp_type": "bcgs", "ksp_max_it": 100}
SWEPT_CHOLESKY: Options = {
    "pc_type": "python",
    "pc_python_type": "dolfinx_netms.linalg.unsymmetric.SweptCholesky",
}
SWEEPS_AND_CHOLESKY: Options = {
    **policy.CG,
    "ksp_type": "gmres",
    "ksp_gmres_restart": 40,
    "ksp_max_it": 1000,
    **SWEPT_CHOLESKY,
}


class SweptCholesky:
    """A PETSc PC: incomplete LU, approximate Cholesky of the symmetric part, and LU again."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise. Collective."""
        from dolfinx_netms.linalg.factor import ApproximateFactor

        self._matrix = matrix = pc.getOperators()[1]
        self._sweep = sweep = PETSc.PC().create(matrix.comm)
        sweep.setOperators(matrix)
        sweep.setOptionsPrefix(prefix := new_prefix())
        with scoped_options(prefix, _SWEEP):
            sweep.setFromOptions()
            sweep.setUp()
            sweep.setUpOnBlocks()
        self._factor = ApproximateFactor(_nearest_laplacian(matrix))
        self._rest, self._change = matrix.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹ x. Collective."""
        self._sweep.apply(x, y)
        y.array[:] += self._factor.apply(x.array_r - product(self._matrix, y.array_r))
        self._rest.array_w[:] = x.array_r - product(self._matrix, y.array_r)
        self._sweep.apply(self._rest, self._change)
        y.axpy(1.0, self._change)


def _nearest_laplacian(matrix: PETSc.Mat) -> GroundedLaplacian:
    """The symmetric part, without positive couplings, and with no row sum below zero."""
    first, stop = matrix.getOwnershipRange()
    mean = (local_rows(matrix) + local_rows(transposed(matrix))) / 2
    diagonal = mean[:, first:stop].diagonal()
    identity = sparse.eye_array(stop - first, matrix.size[1], k=first, format="csr")
    couplings = (mean - sparse.diags_array(diagonal) @ identity).minimum(0)
    rows = couplings + sparse.diags_array(np.maximum(diagonal, -couplings.sum(axis=1))) @ identity
    return GroundedLaplacian.from_petsc(create_matrix(matrix.comm.tompi4py(), rows))


class TransportSolver:
    """Solves by sweeps along the flow, and with Cholesky too if those fall short. Collective.

    Args:
        assemble: Makes the matrix, with this rank's rows in the order of the flow.
        order: Those rows.
        options: The user's PETSc options.
    """

    def __init__(self, assemble: Callable[[], PETSc.Mat], order: Indices, options: Options) -> None:
        self._assemble: Callable[[], PETSc.Mat] | None = assemble
        self._order = order
        self._options = options
        self._solver = KspSolver(assemble(), {**_SWEEPS_ALONE, "ksp_rtol": RTOL}, options)
        self.rtol = self._solver.rtol
        self._series: list[Floats] = []

    @property
    def iterations(self) -> int:
        """The iterations so far."""
        return self._solver.iterations

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        """The solution for each column. In a series, the last two give the guess."""
        # A steady matrix is far worse conditioned than a step's, so it gets all its digits.
        rtol = max(_TRUST * rtol, self.rtol) if rtol and in_series else None
        series = self._series if in_series and rhs.shape[1] == 1 else []
        solution = np.empty_like(rhs)
        for given, wanted in zip(rhs.T, solution.T, strict=True):
            guess = 2 * series[1] - series[0] if len(series) == 2 else None
            x = self._solve_ordered(given.take(self._order), rtol, guess)
            wanted[self._order] = x
            if rhs.shape[1] == 1:
                series[:] = [*series[-1:], x]
        return solution

    def _solve_ordered(self, rhs: Floats, rtol: float | None, guess: Floats | None) -> Floats:
        try:
            return self._solver.solve_from(guess, rhs, rtol)
        except ConvergenceError:
            if self._assemble is None:
                raise
        iterations = self.iterations
        matrix = self._assemble()
        self._assemble = None
        self._solver = KspSolver(matrix, {**SWEEPS_AND_CHOLESKY, "ksp_rtol": RTOL}, self._options)
        self._solver.iterations = iterations
        return self._solver.solve_from(guess, rhs, rtol)
