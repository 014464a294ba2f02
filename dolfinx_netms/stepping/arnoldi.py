"""Shift-and-invert Krylov spaces of any linear equations, and of their transpose.

With K = stiffness + σ mass, loads grow by K⁻¹ mass and records by its transpose. Each of the two
sequences needs its own vectors to go on from, and the basis spans both.
"""

from collections.abc import Sequence
from copy import copy

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.stepping.krylov_space import MOST_GENERATIONS
from dolfinx_netms.systems.system import System

#: A vector with less than this share of its norm left after orthogonalisation is round-off.
_DEPENDENT = 1e-12


def transposed(equations: Equations) -> Equations:
    """Linear equations with both operators transposed; the same if they are symmetric."""
    adjoint = equations.adjoint(np.zeros(equations.size))
    if not equations.mass.is_symmetric:
        adjoint = copy(adjoint)
        adjoint.mass = equations.mass.transposed()
    return adjoint


class _Orthonormal:
    """Vectors that are orthonormal in the 2-norm. All methods are collective."""

    def __init__(self, comm: MPI.Comm, room: int, size: int) -> None:
        self._comm = comm
        # Rows that are never reached take no memory.
        self._rows = np.empty((room, size))
        self.count = 0

    @property
    def rows(self) -> Floats:
        return self._rows[: self.count]

    def extend(self, vectors: Sequence[Floats]) -> Floats:
        """Add what is new in some vectors, and return those rows."""
        old = self.count
        for given in vectors:
            vector = self._rows[self.count]
            vector[:] = given
            whole = left = global_norm(self._comm, vector)
            for _ in range(3):
                before = left
                vector -= global_sum(self._comm, self.rows @ vector) @ self.rows
                if (left := global_norm(self._comm, vector)) > 0.1 * before:
                    break
            if left > _DEPENDENT * whole:
                vector /= left
                self.count += 1
        return self.rows[old:]


def _times(system: System, operator: Operator, x: Floats) -> Floats:
    """Through the blocks, which keep the digits that an assembled matrix loses."""
    space = system.space
    rates = operator @ space.prolong(x[:, None])[:, 0]
    return space.restrict(Pattern(slice(0, len(rates)), rates))


class _Sequence:
    """The Krylov vectors of one system and some inputs. All methods are collective."""

    def __init__(self, system: System, pole: float, inputs: Floats) -> None:
        self._system = system
        self._operator = system.operator(pole)
        self._solver = system.solver(pole)
        self._defect = system.defect(self._solver, self._operator, pole)
        room = (MOST_GENERATIONS + 1) * inputs.shape[1]
        self._vectors = _Orthonormal(system.equations.network.comm, room, len(inputs))
        self.pending = list(inputs.T)

    def grow(self, rtol: float) -> Floats:
        """The next generation, as rows."""
        system = self._system
        new = self._vectors.extend([self._solve(rhs, rtol) for rhs in self.pending])
        self.pending = [_times(system, system.equations.mass, vector) for vector in new]
        return new

    def _solve(self, rhs: Floats, rtol: float) -> Floats:
        x = self._solver.correct(rhs, rtol)
        # A solver that has lost a weak link needs corrections.
        for _ in range(int(np.log(rtol) / np.log(min(self._defect, 0.5))) if self._defect else 0):
            x += self._solver.correct(rhs - _times(self._system, self._operator, x), rtol)
        return self._system.space.nearest(self._system.space.prolong(x[:, None])[:, 0])


class ArnoldiBasis:
    """The growing basis V, and the small matrices that go with it. All methods are collective.

    Args:
        system: The fine system.
        adjoint: Its transpose, which may be itself.
        pole: σ.
        inputs: The vectors b that grow by the first, as columns, and those that grow by the other.

    Attributes:
        stiffness: Vᵀ stiffness V.
        mass: Vᵀ mass V.
        inputs: Vᵀ b.
    """

    def __init__(
        self, system: System, adjoint: System, pole: float, inputs: Sequence[Floats]
    ) -> None:
        self._system = system
        self._adjoint = adjoint
        self._comm = system.equations.network.comm
        self._inputs = np.hstack(inputs)
        pairs = zip((system, adjoint), inputs, strict=False)
        self._sequences = [_Sequence(each, pole, own) for each, own in pairs if own.shape[1]]
        room = (MOST_GENERATIONS + 1) * self._inputs.shape[1]
        self._basis = _Orthonormal(self._comm, room, len(self._inputs))
        self._generations = 0
        self.stiffness = self.mass = np.zeros((0, 0))
        self.inputs = np.zeros((0, self._inputs.shape[1]))

    @property
    def count(self) -> int:
        """The vectors so far."""
        return self._basis.count

    @property
    def vectors(self) -> Floats:
        """V."""
        return self._basis.rows.T

    @property
    def gram(self) -> Floats:
        """Vᵀ V."""
        return np.eye(self.count)

    @property
    def can_grow(self) -> bool:
        """Whether there is room for another generation."""
        return self._generations < MOST_GENERATIONS

    @property
    def is_complete(self) -> bool:
        """Whether the last generation brought nothing new."""
        return not any(sequence.pending for sequence in self._sequences)

    def grow(self, rtol: float) -> None:
        """Add a generation, solved to a tolerance."""
        self._generations += 1
        new = self._basis.extend([row for each in self._sequences for row in each.grow(rtol)])
        ours, theirs = self._system.equations, self._adjoint.equations
        self.stiffness = self._bordered(self.stiffness, ours.stiffness, theirs.stiffness, new)
        self.mass = self._bordered(self.mass, ours.mass, theirs.mass, new)
        self.inputs = np.vstack([self.inputs, global_sum(self._comm, new @ self._inputs)])

    def _bordered(self, matrix: Floats, ours: Operator, theirs: Operator, new: Floats) -> Floats:
        def products(operator: Operator) -> Floats:
            images = np.reshape([_times(self._system, operator, row) for row in new], new.shape)
            return global_sum(self._comm, images @ self.vectors)

        old = len(matrix)
        whole = np.pad(matrix, (0, len(new)))
        whole[:, old:] = (columns := products(ours)).T
        whole[old:] = columns if theirs is ours else products(theirs)
        return whole
