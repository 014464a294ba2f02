"""A space of a few global vectors, in which both matrices are diagonal."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, scale_rows
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.spaces.space import Matrix, SolverSettings, Space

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
        self.size = self.local_size = self.num_reduced = len(masses)

    def inner(self, left: Floats, right: Floats) -> Floats:
        return left.T @ right

    def project(self, operator: Operator) -> Matrix:
        factors = {role: factor for factor, _, role in operator.summands}
        diagonal = factors.get("stiffness", 0) * self.stiffnesses
        if "mass" not in factors:
            return _Diagonal(diagonal, np.where(diagonal > _FLOATING, diagonal, np.inf))
        diagonal = diagonal + factors["mass"] * self.masses
        return _Diagonal(diagonal, diagonal)


class _Diagonal(Matrix, Solver):
    defect = 0.0

    def __init__(self, diagonal: Floats, pivots: Floats) -> None:
        self._diagonal = diagonal
        self._pivots = pivots

    def __matmul__(self, x: Floats) -> Floats:
        return scale_rows(self._diagonal, x)

    def solver(self, settings: SolverSettings) -> Solver:
        return self

    @property
    def row_sizes(self) -> Floats:
        return self._pivots

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        return (rhs.T / self._pivots).T


def diagonalised(mass: Floats, pole: float) -> tuple[Floats, Floats, Floats]:
    """The modes of a basis that is orthonormal in stiffness + pole × mass.

    Returns them as columns, with their masses and their stiffnesses.
    """
    masses, combinations = np.linalg.eigh(mass)
    masses = masses.clip(0.0, 1 / pole if pole else None)
    return combinations, masses, 1 - pole * masses
