"""A space of a few global vectors, in which both matrices are diagonal."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space

#: A mode with less stiffness than this is the level of a floating cluster.
_FLOATING = 1e-9


class ModalSpace(Space):
    """Unknowns that are whole on every rank, and that no term joins to each other.

    Args:
        masses: The diagonal of the mass.
        stiffnesses: That of the stiffness, from 0 to 1.
    """

    is_reduced = True

    def __init__(self, masses: Floats, stiffnesses: Floats) -> None:
        self.masses = masses
        self.stiffnesses = stiffnesses
        self.size = self.local_size = len(masses)

    def inner(self, left: Floats, right: Floats) -> Floats:
        return left.T @ right

    def stiffness(self, x: Floats) -> Floats:
        return self.stiffnesses[:, None] * x

    def mass(self, x: Floats) -> Floats:
        return self.masses[:, None] * x

    def solver(self, shift: float, settings: SolverSettings) -> Solver:
        if not shift:
            return _Diagonal(np.where(self.stiffnesses > _FLOATING, self.stiffnesses, np.inf))
        return _Diagonal(self.stiffnesses + shift * self.masses)


class _Diagonal:
    rtol = 0.0
    iterations = 0

    def __init__(self, diagonal: Floats) -> None:
        self._diagonal = diagonal[:, None]

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        return rhs / self._diagonal
