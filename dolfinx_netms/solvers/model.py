"""The unknowns of a problem and its operators on them, fine or reduced."""

from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask, scale_rows
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.linalg.solver import LinearSolver, is_same_shift
from dolfinx_netms.multiscale.coarse_matrix import CoarseSolver
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.multiscale.system import shared_system
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian, outflow
from dolfinx_netms.solvers.floating import FloatingClusters


def network_of(space: MultiscaleSpace | Network) -> Network:
    """The network of what a problem is posed on."""
    if not isinstance(space, MultiscaleSpace | Network):
        raise InputError(
            f"a problem needs a Network or a MultiscaleSpace, not {type(space).__name__}"
        )
    return space if isinstance(space, Network) else space.network


class ModelSolver:
    """Solves (stiffness + shift × mass) x = b for a block of right-hand sides."""

    def __init__(self, coarse: CoarseSolver | None, split: int, nodal: LinearSolver | None) -> None:
        self._coarse, self._split, self.nodal = coarse, split, nodal

    def solve(self, rhs: Floats) -> Floats:
        """The solution for each column. Collective."""
        head, tail = rhs[: self._split], rhs[self._split :]
        head = self._coarse.solve(head) if self._coarse else head
        return np.concatenate([head, self.nodal.solve_in_series(tail) if self.nodal else tail])


class Model:
    """A network's equations in the unknowns that are solved for. All methods are collective.

    A vector of unknowns is a column. It holds the coarse coefficients, whole on every rank, and
    then the values at this rank's ``nodal`` nodes. The fine model has no coarse coefficients; a
    reduced one keeps nodal values for the clusters that its space does not cover.

    Args:
        space: A multiscale space, or the network for the fine model.
        fixed: This rank's Dirichlet nodes.
        reaction: The reaction coefficient at this rank's nodes.
        steady: Whether the problem is steady.
        petsc_options: The user's options for the fine or the coarse solver.
        preconditioner: A context for a PETSc PC of type ``python``, for the fine model.
    """

    def __init__(
        self,
        space: MultiscaleSpace | Network,
        fixed: Mask,
        reaction: Floats,
        *,
        steady: bool,
        petsc_options: Options | None = None,
        preconditioner: object | None = None,
    ) -> None:
        self.space = space if isinstance(space, MultiscaleSpace) else None
        self.network = network = network_of(space)
        self.fixed, self.reaction, self.steady = fixed, reaction, steady
        self.floating = FloatingClusters(network, fixed | (reaction > 0), steady=steady)
        self.free = ~fixed & ~self.floating.pinned
        self.nodal = np.ones(len(fixed), dtype=bool)
        self.coarse = None
        if self.space is not None:
            covered = network.cluster == 0
            self.nodal = self.free & ~covered
            self.coarse = shared_system(self.space, self.free & covered, reaction * covered)
        self.num_coarse = self.coarse.size if self.coarse else 0
        self._nodes = np.flatnonzero(self.nodal)
        self._options, self._preconditioner = petsc_options, preconditioner
        self._last_solver: tuple[float, ModelSolver] | None = None

    @cached_property
    def _capacity(self) -> Floats:
        return (self.network.capacity * self.free)[self._nodes]

    def restrict(self, values: Floats) -> Floats:
        """R times a block of nodal values."""
        tail = scale_rows(self.free[self._nodes], values[self._nodes])
        return np.concatenate([self.coarse.restrict(values), tail]) if self.coarse else tail

    def prolong(self, x: Floats) -> Floats:
        """Rᵀ times a block of unknowns: nodal values that are zero at the fixed nodes."""
        if self.coarse is None:
            return scale_rows(self.free, x)
        values = self.coarse.prolong(x[: self.num_coarse])
        values[self._nodes] = x[self.num_coarse :]
        return values

    def mass(self, x: Floats) -> Floats:
        """R C Rᵀ times a block of unknowns."""
        tail = scale_rows(self._capacity, x[self.num_coarse :])
        return (
            np.concatenate([self.coarse.mass @ x[: self.num_coarse], tail]) if self.coarse else tail
        )

    def inner(self, left: Floats, right: Floats) -> Floats:
        """The inner products of two blocks' columns."""
        split = self.num_coarse
        tail = global_sum(self.network.comm, left[split:].T @ right[split:])
        return left[:split].T @ right[:split] + tail

    def residual(self, u: Floats, source: Floats) -> Floats:
        """f - L u - r u at the free nodes, and zero at the others."""
        return np.where(self.free, source - outflow(self.network, u) - self.reaction * u, 0.0)

    def solver(self, shift: float) -> ModelSolver:
        """The solver for stiffness + shift × mass. The last one is kept."""
        if self._last_solver is None or not is_same_shift(self._last_solver[0], shift):
            self._last_solver = None
            self._last_solver = (shift, self.create_solver(shift))
        return self._last_solver[1]

    def create_solver(self, shift: float) -> ModelSolver:
        """A new solver for stiffness + shift × mass."""
        network, coarse, nodal = self.network, None, None
        if self.coarse and self.num_coarse:
            coarse = self.coarse.solver(shift, self._options)
        if global_any(network.comm, self.nodal):
            diagonal = self.reaction + shift * network.capacity + self.floating.leak(shift)
            nodal = LinearSolver(
                laplacian(network, diagonal, free=self.free, kept=self.nodal),
                None if self.coarse else self._options,
                preconditioner=self._preconditioner,
            )
        return ModelSolver(coarse, self.num_coarse, nodal)
