"""The subspace of the fine model: one unknown's own values."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.blocks import GraphBlock
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.linalg.sparse_matrix import Split
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.spaces.space import Matrix, SolverSettings


class NodalSubspace:
    """The values at all rows, or at those that are kept. One that is not free stays zero.

    Making one, and all methods, are collective.

    Args:
        unknown: The unknown.
        free: Its rows on this rank that are not fixed.
        kept: The rows to have unknowns for, if not all. All of them are free.

    Attributes:
        held: This rank's unknowns that stay zero.
    """

    def __init__(self, unknown: Unknown, free: Mask, kept: Mask | None = None) -> None:
        self.unknown = unknown
        self.free = free
        self.kept = kept
        self.rows: Indices | slice = slice(None) if kept is None else np.flatnonzero(kept)
        self.held = np.flatnonzero(~free[self.rows])
        self.local_size = unknown.size if kept is None else int(np.count_nonzero(kept))
        self.size = unknown.comm.allreduce(self.local_size)
        points = unknown.points
        if points is not None and kept is not None:
            points = points()[self.rows].copy
        on_network = (unknown.network or unknown.host) is not None
        self.split = Split(
            unknown.name, self.local_size, points, vector=unknown.vector, on_network=on_network
        )

    def restrict(self, pattern: Pattern) -> Floats:
        """Pᵀ times the unknown's rates."""
        return self.nearest(pattern.dense(self.unknown.size), copy=False)

    def nearest(self, values: Floats, *, copy: bool = True) -> Floats:
        """The x of some values."""
        x = values[self.rows].copy() if copy else values[self.rows]
        x[self.held] = 0.0
        return x

    def prolong(self, x: Floats, others: Floats | None = None) -> Floats:
        """P x, written among the values of another subspace if there is one."""
        values = (
            np.zeros((self.unknown.size, *x.shape[1:]), order="F") if others is None else others
        )
        values[self.rows] = x
        values[self.held] = 0.0
        return values

    def prolongation(self, wanted: Mask | None = None) -> sparse.csr_array:
        """This rank's rows of P, wanted or not."""
        first = sum(self.unknown.comm.allgather(self.local_size)[: self.unknown.comm.rank])
        moving = np.flatnonzero(self.free[self.rows])
        rows = np.arange(self.unknown.size)[self.rows][moving]
        entries = (np.ones(len(rows)), (rows, first + moving))
        return sparse.csr_array(entries, (self.unknown.size, self.size))

    def project(self, operator: Operator, block: GraphBlock) -> Matrix:
        """The matrix of an operator that is one symmetric block with no negative part."""
        return _Laplacian(self, block)


class _Laplacian(Matrix):
    def __init__(self, subspace: NodalSubspace, block: GraphBlock) -> None:
        self._subspace = subspace
        self._block = block

    def __matmul__(self, x: Floats) -> Floats:
        subspace = self._subspace
        unknown = subspace.unknown
        values = x if subspace.kept is None else subspace.prolong(x)
        columns = [
            subspace.nearest(self._block.times({unknown: column})[unknown], copy=False)
            for column in values.T
        ]
        return columns[0][:, None] if len(columns) == 1 else np.array(columns).T

    @cached_property
    def _matrix(self) -> GroundedLaplacian:
        block = self._block
        network = block.network
        free = self._subspace.free
        diagonal = 0.0 if block.diagonal is None else block.diagonal
        if network.num_clusters > 1 or not network.num_edges:
            # A node that no equation holds stays as it is.
            free = free & (network.degree + diagonal > 0)
        conductance = block.conductance
        if conductance is None:
            conductance = np.zeros(len(network.touching_edges))
        kept = self._subspace.kept
        return laplacian(network, diagonal, free=free, kept=kept, conductance=conductance)

    def solver(self, settings: SolverSettings) -> Solver:
        # The user's choices are for the fine model or the coarse one, not for the few nodes left.
        settings = settings if self._subspace.kept is None else SolverSettings()
        preconditioner = settings.preconditioner and settings.preconditioner.unused_copy()
        return LinearSolver(self._matrix, settings.petsc_options, preconditioner=preconditioner)

    def renew(self, solver: Solver) -> bool:
        if not (isinstance(solver, LinearSolver) and solver.can_take(self._matrix)):
            return False
        solver.update(self._matrix)
        return True
