"""A linear solver for OpenPNM's steady algorithms."""

import warnings
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning, reject_any
from dolfinx_netms.base.ksp import cholesky_options, configuring, require_converged
from dolfinx_netms.base.petsc import Options, create_matrix
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.linear import CG, default_options

#: A row or column whose sum is below this share of its diagonal sums to nothing.
_ROUND_OFF = 1e-14
#: An old set-up may take this many iterations more than it did when new.
_SPARE_ITERATIONS = 15
#: Up to this many pores, multigrid gets only so many iterations before a factorisation takes over.
_FACTORISABLE, _PATIENCE = 300_000, 150
_ITERATION: Options = {**CG, "ksp_rtol": 1e-12}
_GENERAL: Options = {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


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

    A small or thin network is factorised. A large one is solved by CG with multigrid, or factorised
    if that stalls. The set-up is kept while the matrix stays the same or near it, as in Newton's
    iterations or after boundary values change. A matrix that is not symmetric, or has a source that
    grows with the solution, gets an LU factorisation. Each MPI rank solves for itself, since each
    runs the whole OpenPNM script.

    Args:
        network: The OpenPNM network, whose shape helps to choose the method. Without one, the
            matrix's own pattern serves, and each solve may have another size.
        petsc_options: Options for the KSP.

    Attributes:
        setups: How many factorisations or multigrid hierarchies it has made.
    """

    def __init__(self, network: Any = None, *, petsc_options: Options | None = None) -> None:
        is_network = isinstance(network, dict) and {"pore.coords", "throat.conns"} <= network.keys()
        if network is not None and not is_network:
            raise InputError(f"Solver needs an OpenPNM network, not {type(network).__name__}")
        self._network, self.setups = network, 0
        self._options = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
        self._set_up_for: _Operator | None = None
        self._iterations, self._must_factorise = 0, False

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
        warnings.warn(
            f"{np.count_nonzero(floating)} pores have no conducting path to a value condition, so "
            f"each cluster of them is given the mean 0 (the first is pore {np.argmax(floating)})",
            NetworkWarning,
            stacklevel=2,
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
        if old and old.matrix.shape != operator.matrix.shape:
            old = None
            self._must_factorise = False
        if old and (operator.equals(old) or operator.is_near(old)):
            x = self._iterate(operator, rhs, self._iterations + _SPARE_ITERATIONS)
            if self._ksp.is_converged and _is_solution(operator, rhs, x):
                return x
        self._set_up_for = None
        self._set_up(operator)
        can_switch = self._ksp.pc.getType() == "gamg" and not self._options
        impatient = can_switch and len(rhs) <= _FACTORISABLE
        x = self._iterate(operator, rhs, _PATIENCE if impatient else self._most_iterations)
        if can_switch and not (self._ksp.is_converged and _is_solution(operator, rhs, x)):
            # Multigrid stalls where conductances differ by many orders of magnitude.
            self._must_factorise = True
            return self._solve_regular(operator, rhs)
        require_converged(self._ksp)
        if not self._options and not _is_solution(operator, rhs, x):
            raise ConvergenceError("the matrix is singular, or too near it for double precision")
        self._set_up_for, self._iterations = operator, self._ksp.getIterationNumber()
        return x

    def _set_up(self, operator: _Operator) -> None:
        options = {**_ITERATION, **_GENERAL}
        if operator.is_diffusion and self._must_factorise:
            options = {**cholesky_options(mumps=True), **_ITERATION}
        elif operator.is_diffusion:
            x, edges = self._layout(operator)
            graph = Network(x, edges, 1.0, 1.0, comm=MPI.COMM_SELF)
            chosen = default_options(graph, np.ones(len(x), bool), self._options, many_solves=False)
            # CG goes round a factorisation too, so that it serves the matrices that follow.
            options = {**chosen, **_ITERATION}
        # PETSc's thresholds are absolute, and SI conductances are tiny.
        self._scale = float(2.0 ** -np.frexp(abs(operator.matrix).max())[1])
        self._ksp = ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setOperators(self._matrix(operator))
        with configuring(ksp, options, self._options):
            ksp.setUp()
        ksp.pc.setReusePreconditioner(True)
        self._most_iterations = ksp.max_it
        self.setups += 1

    def _layout(self, operator: _Operator) -> tuple[Floats, Indices]:
        """Coordinates and edges, from which the cost of a factorisation is judged."""
        if self._network is not None:
            return self._network["pore.coords"], self._network["throat.conns"]
        edges = np.column_stack(sparse.triu(operator.matrix, 1, format="coo").coords)
        return _levels(abs(operator.matrix)), edges

    def _matrix(self, operator: _Operator) -> PETSc.Mat:
        matrix = create_matrix(MPI.COMM_SELF, self._scale * operator.matrix)
        if operator.is_diffusion:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def _iterate(self, operator: _Operator, rhs: Floats, limit: int) -> Floats:
        matrix, kept = self._matrix(operator), self._ksp.getOperators()[1]
        x, b = matrix.createVecs()
        b.array_w[:] = self._scale * rhs
        self._ksp.setOperators(matrix, kept)
        self._ksp.setTolerances(max_it=limit)
        self._ksp.solve(b, x)
        return np.array(x.array_r)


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
