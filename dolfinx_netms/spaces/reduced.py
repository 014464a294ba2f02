"""A multiscale space, together with the nodes that it does not cover."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.operators.operator import Jacobian
from dolfinx_netms.spaces.multiscale.coarse_matrix import CoarseSolver
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.system import shared_system
from dolfinx_netms.spaces.nodal import NodalSpace, Regulariser
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space

#: On smaller networks, stepping to ten digits takes no time worth saving.
_LARGE_NETWORK = 100_000
_STEP_TOL_OF_GENERAL = 1e-4
_STEP_TOL = 1e-8


class ReducedSpace(Space):
    """Coarse coefficients, whole on every rank, and then this rank's values in minor clusters.

    The arguments are those of :class:`NodalSpace`, but for the multiscale space.

    Attributes:
        coarse: R and the coarse matrices.
        nodal: The minor clusters, which no edge joins to the rest.
    """

    is_reduced = True
    is_definite = True

    def __init__(
        self, space: MultiscaleSpace, jacobian: Jacobian, free: Mask, regulariser: Regulariser
    ) -> None:
        self.network = network = space.network
        covered = network.cluster == 0
        diagonal = 0.0 if jacobian.diagonal is None else jacobian.diagonal
        self.coarse = shared_system(space, free & covered, diagonal * covered, jacobian.conductance)
        self.nodal = NodalSpace(network, jacobian, free, regulariser, kept=free & ~covered)
        self.size = self.coarse.size + self.nodal.size
        self.local_size = self.coarse.size + self.nodal.local_size
        if network.num_nodes > _LARGE_NETWORK:
            # Only modes that were made for one load, as by enrichment, reach many digits.
            is_general = space.spectral_modes is not None or space.functions.are_factored
            self.step_tol = _STEP_TOL_OF_GENERAL if is_general else _STEP_TOL
        self._head = slice(self.coarse.size)
        self._tail = slice(self.coarse.size, None)

    def restrict(self, pattern: Pattern) -> Floats:
        head = self.coarse.restrict_at(pattern.numbers, pattern.values[:, None])[:, 0]
        return np.concatenate([head, self.nodal.restrict(pattern)]) if self.nodal.size else head

    def prolong(self, x: Floats) -> Floats:
        values = self.coarse.prolong(x[self._head])
        self.nodal.write(x[self._tail], values)
        return values

    def inner(self, left: Floats, right: Floats) -> Floats:
        products = left[self._head].T @ right[self._head]
        if self.nodal.size:
            products += self.nodal.inner(left[self._tail], right[self._tail])
        return products

    def stiffness(self, x: Floats) -> Floats:
        head = self.coarse.stiffness @ x[self._head]
        return np.vstack([head, self.nodal.stiffness(x[self._tail])]) if self.nodal.size else head

    def mass(self, x: Floats) -> Floats:
        head = self.coarse.mass @ x[self._head]
        return np.vstack([head, self.nodal.mass(x[self._tail])]) if self.nodal.size else head

    def solver(self, shift: float, settings: SolverSettings) -> "_TwoPartSolver":
        coarse = self.coarse.solver(shift, settings.petsc_options) if self.coarse.size else None
        nodal = self.nodal.solver(shift, SolverSettings()) if self.nodal.size else None
        return _TwoPartSolver(coarse, self.coarse.size, nodal)


@dataclass(frozen=True)
class _TwoPartSolver:
    """Both parts are solved to their own full accuracy, so this counts as direct."""

    coarse: CoarseSolver | None
    split: int
    nodal: Solver | None
    rtol: float = 0.0
    iterations: int = 0

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        head = rhs[: self.split]
        tail = rhs[self.split :]
        if self.coarse:
            head = self.coarse.solve(head)
        if self.nodal:
            tail = self.nodal.solve(tail, in_series=in_series)
        return np.vstack([head, tail])
