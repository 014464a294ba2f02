"""Initial guesses from earlier solutions of the same system."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.linalg.matrix import GroundedLaplacian

_CAPACITY = 24
_KEPT_WHEN_FULL = 12


class RecycledGuess:
    """The Galerkin solution in the span of earlier ones. All methods are collective.

    PETSc's ``ksp_guess_type fischer`` has the same aim, but it turns to NaN once the solution
    stops changing, and forgets everything whenever its basis is full.
    """

    def __init__(self, matrix: GroundedLaplacian) -> None:
        self._matrix = matrix
        self._comm = matrix.comm
        # Rows that are orthonormal in the matrix's inner product. Unused ones cost no memory.
        self._basis = np.empty((_CAPACITY, len(matrix.ground)))
        self._count = 0
        # The coordinates of the latest solutions in that basis.
        self._latest = np.zeros((_KEPT_WHEN_FULL, _CAPACITY))

    def guess(self, rhs: Floats) -> Floats:
        """The guess for a right-hand side."""
        if self._count == _CAPACITY:
            self._compress()
        basis = self._basis[: self._count]
        self._latest = np.roll(self._latest, 1, axis=0)
        self._latest[0, : self._count] = global_sum(self._comm, basis @ rhs)
        return self._latest[0, : self._count] @ basis

    def learn(self, change: Floats) -> None:
        """Take in what the solver added to the last guess."""
        basis = self._basis[: self._count]
        solution = self._latest[0]
        image = self._matrix @ change
        energy = self._comm.allreduce(change @ image)
        overlap = global_sum(self._comm, basis @ image)
        solution[: self._count] += overlap
        new = energy - overlap @ overlap
        if new > 1e-3 * energy and new > 1e-26 * (solution @ solution):
            solution[self._count] = np.sqrt(new)
            self._basis[self._count] = (change - overlap @ basis) / np.sqrt(new)
            self._count += 1

    def _compress(self) -> None:
        """Keep the span of the latest solutions."""
        combinations, coordinates = np.linalg.qr(self._latest.T)
        self._basis[:_KEPT_WHEN_FULL] = combinations.T @ self._basis
        self._latest = np.pad(coordinates.T, ((0, 0), (0, _CAPACITY - _KEPT_WHEN_FULL)))
        self._count = _KEPT_WHEN_FULL
