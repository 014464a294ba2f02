"""A linear solver for OpenPNM's steady algorithms."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import ConvergenceError, InputError, reject_any, warn
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.linalg.sparse_matrix import SparseMatrix, Split
from dolfinx_netms.linalg.sparse_solver import SparseSolver
from dolfinx_netms.network.data import real_array

#: A row or column whose sum is below this share of its diagonal sums to nothing.
_ROUND_OFF = 1e-14
#: An old set-up may take this many iterations more than it did when new.
_SPARE_ITERATIONS = 15
_RTOL = 1e-12


class _Operator:
    """A matrix, split into the couplings of pores and what ties each pore to a level."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()
        self.couplings = sparse.diags_array(self.diagonal) - matrix
        self.ties, self._noise = matrix.sum(axis=1), _ROUND_OFF * np.abs(self.diagonal)
        symmetric = (abs(matrix - matrix.T) - _ROUND_OFF * abs(matrix)).max() <= 0
        #: Whether it is a Laplacian plus a diagonal that is not negative.
        self.is_diffusion = bool(
            symmetric and self.couplings.min() >= 0 and (self.ties >= -self._noise).all()
        )

    def floating(self) -> tuple[Indices, Mask]:
        """The cluster of each pore, and which pores are in one that makes the matrix singular."""
        _, cluster = csgraph.connected_components(self.matrix, directed=False)
        rows, columns = (
            np.bincount(cluster, np.abs(sums) > self._noise) == 0
            for sums in (self.ties, self.matrix.sum(axis=0))
        )
        return cluster, (rows | columns)[cluster]

    def as_laplacian(self, x: Floats | None) -> GroundedLaplacian:
        """The matrix of a diffusion as edges, for pores at some positions."""
        upper = sparse.triu(self.couplings, 1, format="coo")
        ground = np.where(self.ties > self._noise, self.ties, 0.0)
        edges = np.column_stack(upper.coords)
        return GroundedLaplacian(MPI.COMM_SELF, edges, upper.data, ground, np.zeros(0, int), x)

    def equals(self, other: "_Operator") -> bool:
        return not (self.matrix - other.matrix).count_nonzero()

    def is_near(self, old: "_Operator") -> bool:
        """Whether a residual that the old one's inverse has preconditioned shows the error."""
        return bool(
            self.is_diffusion
            and old.is_diffusion
            and (self.couplings - old.couplings / 8).min() >= 0
            and (self.ties + self._noise >= old.ties / 8 - old._noise).all()
            and (self.diagonal <= 8 * old.diagonal).all()
        )


class Solver:
    """Solves the linear systems of an OpenPNM algorithm: ``alg.run(solver=Solver())``.

    A small network is factorised, and a large one is solved by CG with approximate Cholesky.
    The set-up is kept while the matrix stays the same or near it, as in Newton's
    iterations or after boundary values change. A matrix that is not symmetric, or has a source that
    grows with the solution, gets an LU factorisation. Each MPI rank solves for itself, since each
    runs the whole OpenPNM script.

    Args:
        network: The OpenPNM network, whose shape helps to choose the method. Without one, the
            matrix's own pattern serves, and each solve may have another size.
        petsc_options: Options for the KSP.

    Attributes:
        setups: How many factorisations, exact or approximate, it has made.

    Example:
        >>> import openpnm as op
        >>> pn = op.network.Cubic([3, 1, 1])
        >>> phase = op.phase.Phase(network=pn)
        >>> phase["throat.hydraulic_conductance"] = 1.0
        >>> flow = op.algorithms.StokesFlow(network=pn, phase=phase)
        >>> flow.set_value_BC([0, 2], [4.0, 2.0])
        >>> flow.run(solver=netms.openpnm.Solver())
        >>> flow.x
        array([4., 3., 2.])
    """

    def __init__(self, network: Any = None, *, petsc_options: Options | None = None) -> None:
        is_network = isinstance(network, dict) and {"pore.coords", "throat.conns"} <= network.keys()
        if network is not None and not is_network:
            raise InputError(f"Solver needs an OpenPNM network, not {type(network).__name__}")
        self._network = network
        self.setups = 0
        self._options = policy.without_dashes(petsc_options)
        self._set_up_for: _Operator | None = None
        self._iterations = 0

    def __repr__(self) -> str:
        if self._network is None:
            return f"Solver(set-ups: {self.setups})"
        return f"Solver({len(self._network['pore.coords']):,} pores, set-ups: {self.setups})"

    @single_threaded
    def solve(
        self, A: Any, b: npt.ArrayLike, x0: npt.ArrayLike | None = None
    ) -> tuple[Floats, int]:
        """The solution of A x = b, and OpenPNM's code for success; failure raises.

        Args:
            A: A sparse matrix with a row for each pore.
            b: The right-hand side.
            x0: OpenPNM's guess. It is not needed, and a poor one would cost digits.
        """
        return self._solve_any(*self._checked(A, b)), 0

    def _checked(self, A: Any, b: npt.ArrayLike) -> tuple[_Operator, Floats]:
        matrix, rhs = sparse.csr_array(A, copy=True), np.array(real_array("b", b))
        matrix.data = real_array("A", matrix.data)
        if self._network is None:
            size = matrix.shape[0]
            expected = "A must be square, with a row for each entry of b"
        else:
            size = len(self._network["pore.coords"])
            expected = f"the solver's network has {size} pores"
        if matrix.shape != (size, size) or rhs.shape != (size,) or not size:
            raise InputError(f"A has shape {matrix.shape} and b {rhs.shape}, but {expected}")
        matrix.eliminate_zeros()
        bad = ~np.isfinite(abs(matrix).sum(axis=1) + rhs)
        reject_any(bad, "pores", lambda i: f"the equation of pore {i} is not finite")
        return _Operator(matrix), rhs

    def _solve_any(self, operator: _Operator, rhs: Floats) -> Floats:
        cluster, floating = operator.floating()
        if not floating.any():
            return self._solve_regular(operator, rhs)
        net, gross = np.bincount(cluster, rhs)[cluster], np.bincount(cluster, np.abs(rhs))[cluster]
        reject_any(
            floating & ((np.abs(net) > 1e-10 * gross) | (not operator.is_diffusion)),
            "pores",
            lambda i: (
                f"pore {i} has no conducting path to a value condition, and its cluster has no "
                f"single steady state (its net source is {net[i]:g})"
            ),
        )
        warn(
            f"{np.count_nonzero(floating)} pores have no conducting path to a value condition, so "
            f"each cluster of them is given the mean 0 (the first is pore {np.argmax(floating)})"
        )
        first = np.unique(cluster, return_index=True)[1]
        pins, scale = np.zeros(len(rhs)), operator.diagonal.max() or 1.0
        pins[first] = (
            floating[first] * np.where(operator.diagonal > 0, operator.diagonal, scale)[first]
        )
        x = self._solve_regular(_Operator(operator.matrix + sparse.diags_array(pins)), rhs)
        return x - floating * (np.bincount(cluster, x) / np.bincount(cluster))[cluster]

    def _solve_regular(self, operator: _Operator, rhs: Floats) -> Floats:
        old = self._set_up_for
        if old is not None and old.matrix.shape != operator.matrix.shape:
            old = None
        if old and operator.equals(old):
            return self._solve_directly(operator, rhs)
        if old and (x := self._solve_nearby(operator, old, rhs)) is not None:
            return x
        self._set_up_for = None
        is_updated = old is not None and self._update_solver(operator)
        if not is_updated:
            self._solver = self._new_solver(operator)
            self.setups += 1
        before = self._solver.iterations
        x = self._solve_directly(operator, rhs, self._last if is_updated else None)
        self._set_up_for = operator
        self._iterations = self._solver.iterations - before
        return x

    def _update_solver(self, operator: _Operator) -> bool:
        """Give the solver new values, if the throats are the same."""
        solver = self._solver
        if not (operator.is_diffusion and isinstance(solver, LinearSolver)):
            return False
        matrix = operator.as_laplacian(solver.matrix.x)
        if not solver.can_take(matrix):
            return False
        before = solver.factorisations
        solver.update(matrix)
        self.setups += solver.factorisations - before
        return True

    def _new_solver(self, operator: _Operator) -> LinearSolver | SparseSolver:
        options = {"ksp_rtol": _RTOL, **self._options}
        if not operator.is_diffusion:
            splits = [Split("network", operator.matrix.shape[0])]
            matrix = SparseMatrix(MPI.COMM_SELF, operator.matrix.copy, splits, is_symmetric=False)
            return SparseSolver(matrix, options)
        if self._network is None:
            x = _levels(abs(operator.matrix))[:, None]
        else:
            x = np.ascontiguousarray(self._network["pore.coords"], dtype=np.float64)
        return LinearSolver(operator.as_laplacian(x), options)

    def _solve_directly(
        self, operator: _Operator, rhs: Floats, start: Floats | None = None
    ) -> Floats:
        solver = self._solver
        if start is not None and isinstance(solver, LinearSolver):
            x = solver.solve_from(start, rhs)
        else:
            x = solver.solve(rhs)
        if not solver.rtol:
            # A factor rounds weak throats away beside strong ones, and a correction restores them.
            exact = solver.matrix if isinstance(solver, LinearSolver) else operator.matrix
            x += solver.solve(rhs - exact @ x)
        if not self._options and not _is_solution(operator, rhs, x):
            raise ConvergenceError("the matrix is singular, or too near it for double precision")
        self._last = x
        return x

    def _solve_nearby(self, operator: _Operator, old: _Operator, rhs: Floats) -> Floats | None:
        """The solution by CG with the old matrix's preconditioner, if that converges soon."""
        solver = self._solver
        # The compiled solver judges for itself whether its factor still serves.
        if not isinstance(solver, LinearSolver) or solver.is_compiled or not operator.is_near(old):
            return None
        inverse = sparse.linalg.LinearOperator(
            operator.matrix.shape, solver.precondition, dtype=float
        )
        limit = self._iterations + _SPARE_ITERATIONS
        x = sparse.linalg.cg(operator.matrix, rhs, rtol=0.1 * _RTOL, maxiter=limit, M=inverse)[0]
        error = np.linalg.norm(solver.precondition(rhs - operator.matrix @ x))
        accurate = error <= 100 * _RTOL * np.linalg.norm(x) and _is_solution(operator, rhs, x)
        return x if accurate else None


def _levels(graph: sparse.csr_array) -> Floats:
    """Each pore's steps from one end of the largest cluster. Pores of one level cut it in two."""
    cluster = csgraph.connected_components(graph, directed=False)[1]
    start = int(np.argmax(cluster == np.bincount(cluster).argmax()))
    end = csgraph.breadth_first_order(graph, start, return_predecessors=False)[-1]
    steps = csgraph.dijkstra(graph, indices=end, unweighted=True)
    return np.where(np.isfinite(steps), steps, 0.0)


def _is_solution(operator: _Operator, rhs: Floats, x: Floats) -> bool:
    """Whether the true residual is small beside each row's terms, and beside the load."""
    residual, weight = np.abs(rhs - operator.matrix @ x), abs(operator.matrix).sum(axis=1)
    return bool(
        (residual <= 1e-8 * weight * np.abs(x).max()).all()
        and residual.max() <= 1e-3 * np.abs(rhs).max()
    )
