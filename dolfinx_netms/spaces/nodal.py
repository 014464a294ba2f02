"""The space of the fine model: an unknown for each node."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, scale_rows
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.operators.operator import Jacobian
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space

#: For a shift, what to add to the diagonal so that no floating cluster makes it singular.
Regulariser = Callable[[float], Floats | float]


class NodalSpace(Space):
    """The values at all nodes, or at those that are kept. One that is not free stays zero.

    Args:
        network: The network.
        jacobian: The symmetric terms of the operator.
        free: This rank's nodes that are not fixed.
        regulariser: What keeps the solver's matrix definite.
        kept: The nodes to have unknowns for, if not all.
    """

    is_reduced = False
    is_definite = True

    def __init__(
        self,
        network: Network,
        jacobian: Jacobian,
        free: Mask,
        regulariser: Regulariser,
        kept: Mask | None = None,
    ) -> None:
        self.network = network
        self.regulariser = regulariser
        self.kept = np.ones(len(free), dtype=bool) if kept is None else kept
        self._jacobian = jacobian
        self.free = free
        self._nodes: Indices | slice = slice(None) if kept is None else np.flatnonzero(kept)
        self._held = np.flatnonzero(~free[self._nodes])
        self.local_size = int(np.count_nonzero(self.kept))
        self.size = network.comm.allreduce(self.local_size)

    def restrict(self, pattern: Pattern) -> Floats:
        rates = pattern.dense(len(self.free))[self._nodes]
        rates[self._held] = 0.0
        return rates

    def prolong(self, x: Floats) -> Floats:
        values = np.zeros((len(self.free), x.shape[1]), order="F")
        self.write(x, values)
        return values

    def write(self, x: Floats, values: Floats) -> None:
        """Put the unknowns at their nodes."""
        values[self._nodes] = x
        # Where only some nodes are kept, all of them are free.
        values[self._held] = 0.0

    def inner(self, left: Floats, right: Floats) -> Floats:
        return global_sum(self.network.comm, left.T @ right)

    def matrix(self, diagonal: Floats | float = 0.0) -> GroundedLaplacian:
        """The stiffness, with more on its diagonal. A node that is not free has a trivial row."""
        if self._jacobian.diagonal is not None:
            diagonal = diagonal + self._jacobian.diagonal
        conductance = self._jacobian.conductance
        return laplacian(
            self.network, diagonal, free=self.free, kept=self.kept, conductance=conductance
        )

    @cached_property
    def _stiffness(self) -> GroundedLaplacian:
        return self.matrix()

    def stiffness(self, x: Floats) -> Floats:
        return np.array([self._stiffness @ column for column in x.T]).T

    @cached_property
    def capacity(self) -> Floats:
        """The diagonal of the mass."""
        return (self.network.capacity * self.free)[self._nodes]

    def mass(self, x: Floats) -> Floats:
        return scale_rows(self.capacity, x)

    def solver(self, shift: float, settings: SolverSettings) -> Solver:
        preconditioner = settings.preconditioner and settings.preconditioner.unused_copy()
        matrix = self._shifted(shift)
        return LinearSolver(matrix, settings.petsc_options, preconditioner=preconditioner)

    def solver_after(self, earlier: Solver, shift: float, settings: SolverSettings) -> Solver:
        if isinstance(earlier, LinearSolver) and earlier.can_take(matrix := self._shifted(shift)):
            earlier.update(matrix)
            return earlier
        return self.solver(shift, settings)

    def _shifted(self, shift: float) -> GroundedLaplacian:
        return self.matrix(shift * self.network.capacity + self.regulariser(shift))
