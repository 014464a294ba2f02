"""The vectors of a response space, as a space that problems are solved on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.spaces.global_modes import DenseMatrix, GlobalSpace, Vectors
from dolfinx_netms.spaces.modal import ModalSpace, diagonalised


@dataclass(frozen=True)
class KrylovVectors:
    """A basis V, in the order in which it grew.

    Attributes:
        rows: Vᵀ at this rank's rows.
        pole: The pole.
        tail: The first of the last vectors, without which a solution shows its error.
        mass: Vᵀ C V if V is orthonormal in stiffness + pole × mass, and None if in the 2-norm.
        gram: Likewise Vᵀ V.
    """

    rows: Floats
    pole: float
    tail: int
    mass: Floats | None = None
    gram: Floats | None = None


class DiagonalModes(ModalSpace):
    """The Galerkin space of a symmetric network. All methods are collective.

    Attributes:
        stiffness: The projected stiffness.
        mass: The projected mass.
        gram: The inner products of the unknowns' values.
        leading: The unknowns of each vector before the tail, as columns.
    """

    def __init__(self, equations: Equations, vectors: KrylovVectors) -> None:
        assert vectors.mass is not None
        assert vectors.gram is not None
        self._comm = equations.network.comm
        self._rows = vectors.rows
        self._combinations, masses, stiffnesses = diagonalised(vectors.mass, vectors.pole)
        super().__init__(masses, stiffnesses)
        self.stiffness, self.mass = np.diag(stiffnesses), np.diag(masses)
        self.gram = self._combinations.T @ vectors.gram @ self._combinations
        self.leading = self._combinations[: vectors.tail].T

    def restrict(self, pattern: Pattern) -> Floats:
        local = self._rows[:, pattern.rows] @ pattern.values
        return self._combinations.T @ global_sum(self._comm, local)

    def prolong(self, x: Floats) -> Floats:
        return ((self._combinations @ x).T @ self._rows).T


class DenseModes(GlobalSpace):
    """That of any linear equations, with the same attributes.

    It projects them once, for all problems that have been found to have the same terms.
    """

    def __init__(self, equations: Equations, vectors: KrylovVectors) -> None:
        family = Vectors(equations.network.comm, slice(0, equations.size), vectors.rows)
        super().__init__(equations, [family])
        self._leading_rows = vectors.rows[: vectors.tail]
        self.stiffness = super().project(equations.stiffness).entries
        self.mass = super().project(equations.mass).entries
        self.gram = np.eye(self.size)

    @cached_property
    def leading(self) -> Floats:
        """The unknowns of each vector before the tail, as columns."""
        return np.transpose([self.nearest(row) for row in self._leading_rows])

    def serves(self, equations: Equations) -> bool:
        return True

    def project(self, operator: Operator) -> DenseMatrix:
        entries = np.zeros((self.size, self.size))
        for summand in operator.summands:
            if summand.role == "other":
                blocks = Operator(operator.unknowns, (summand,))
                entries += super().project(blocks).entries
            else:
                entries += summand.factor * getattr(self, summand.role)
        return DenseMatrix(entries, self.size)


def modes_of(equations: Equations, vectors: KrylovVectors) -> DiagonalModes | DenseModes:
    """The space of some vectors. Collective."""
    return (DenseModes if vectors.mass is None else DiagonalModes)(equations, vectors)
