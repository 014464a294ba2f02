"""A shift-and-invert Krylov space of a system, grown a generation of vectors at a time.

With K = stiffness + σ mass, it holds K⁻¹ b, (K⁻¹ mass) K⁻¹ b, ... for each input b. The basis is
orthonormal in K, so the projected system is stable whatever the accuracy of the solves, and the
mass may be singular.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space
from dolfinx_netms.systems.system import Forcing, System

#: A vector with less than this share of its norm left after orthogonalisation is round-off.
_DEPENDENT = 1e-13


class KrylovBasis:
    """The growing basis V, and the small matrices that go with it. All methods are collective.

    Args:
        system: The system.
        pole: σ.
        inputs: The vectors b, as columns.
        room: The most vectors.

    Attributes:
        count: The vectors so far.
        mass: Vᵀ mass V.
        gram: Vᵀ V.
        inputs: Vᵀ b.
    """

    def __init__(self, system: System, pole: float, inputs: Floats, room: int) -> None:
        self._system = system
        self._pole = pole
        self._solver = system.solver(pole)
        self._inputs = inputs
        self._pending = inputs
        # Rows that are never reached take no memory.
        self._vectors = np.empty((room, len(inputs)))
        self._images = np.empty((room, len(inputs)))
        self._overlap = np.zeros((0, inputs.shape[1]))
        self.count = 0
        self.mass = self.gram = np.zeros((0, 0))
        self.inputs = np.zeros((0, inputs.shape[1]))

    @property
    def vectors(self) -> Floats:
        """V."""
        return self._vectors[: self.count].T

    @property
    def can_grow(self) -> bool:
        """Whether there is room for another generation."""
        return self.count + self._pending.shape[1] <= len(self._vectors)

    @property
    def is_complete(self) -> bool:
        """Whether the last generation brought nothing new."""
        return not self._pending.shape[1]

    def grow(self, rtol: float) -> None:
        """Add a generation, solved to a tolerance."""
        space = self._system.space
        old = self.count
        # What the basis already holds of the solution need not be solved for.
        rhs = self._pending - (self._overlap.T @ self._images[:old]).T
        known = np.sum(self._overlap**2, axis=0)
        solved = self._system.solve(self._solver, rhs, rtol)
        images = rhs
        if isinstance(self._solver, LinearSolver) and self._solver.rtol:
            images = np.array([self._solver.matrix @ vector for vector in solved.T]).T
        overlap = space.inner(self.vectors, images)
        solved = solved - (overlap.T @ self._vectors[:old]).T
        images = images - (overlap.T @ self._images[:old]).T
        for vector, image, held in zip(solved.T, images.T, known, strict=True):
            self._append(vector, image, old, held)

        new = self._vectors[old : self.count].T
        self._pending = space.mass(new) if new.shape[1] else new
        self._overlap = space.inner(self.vectors, self._pending)
        self.mass = _bordered(self.mass, self._overlap)
        self.inputs = np.vstack([self.inputs, space.inner(new, self._inputs)])
        if not space.is_reduced:
            self.gram = _bordered(self.gram, space.inner(self.vectors, new))

    def _append(self, vector: Floats, image: Floats, first: int, held: float) -> None:
        """Add a vector that is orthogonal to those before ``first``, unless it is dependent."""
        before = square = self._square(vector, image)
        if self.count > first:
            square = self._orthogonalise(vector, image, first)
        if square < 1e-4 * (before + held):
            square = self._orthogonalise(vector, image, 0)
        if square > _DEPENDENT**2 * (before + held) and square > 0:
            np.multiply(vector, square**-0.5, out=self._vectors[self.count])
            np.multiply(image, square**-0.5, out=self._images[self.count])
            self.count += 1

    def _orthogonalise(self, vector: Floats, image: Floats, first: int) -> float:
        others = slice(first, self.count)
        overlap = self._system.space.inner(self._vectors[others].T, image[:, None])[:, 0]
        vector -= overlap @ self._vectors[others]
        image -= overlap @ self._images[others]
        return self._square(vector, image)

    def _square(self, vector: Floats, image: Floats) -> float:
        return float(self._system.space.inner(vector[:, None], image[:, None])[0, 0])

    def modes(self) -> tuple[Floats, Floats, Floats]:
        """The combinations that make both matrices diagonal, with their masses and stiffnesses."""
        masses, combinations = np.linalg.eigh(self.mass)
        masses = masses.clip(0.0, 1 / self._pole)
        return combinations, masses, 1 - self._pole * masses

    def system(self) -> System:
        """The system on the span of the basis."""
        return _SmallSystem(self._system, _Modes(self._system, self.vectors, *self.modes()))


def _bordered(matrix: Floats, columns: Floats) -> Floats:
    """A symmetric matrix with more columns, and the same rows."""
    old = len(matrix)
    whole = np.zeros((len(columns), len(columns)))
    whole[:old, :old] = matrix
    whole[:, old:] = columns
    whole[old:] = columns.T
    return whole


class _Modes(Space):
    """A few vectors of a system's space, in which its matrices are diagonal."""

    is_reduced = True

    def __init__(
        self,
        parent: System,
        vectors: Floats,
        combinations: Floats,
        masses: Floats,
        stiffnesses: Floats,
    ) -> None:
        self._parent = parent
        self._vectors = vectors
        self._combinations = combinations
        self._masses = masses[:, None]
        self._stiffnesses = stiffnesses[:, None]
        self.size = self.local_size = len(masses)

    def coordinates(self, rates: Floats) -> Floats:
        """The products of the modes with a vector of the parent's."""
        return self._combinations.T @ self._parent.space.inner(self._vectors, rates[:, None])[:, 0]

    def restrict(self, pattern: Pattern) -> Floats:
        return self.coordinates(self._parent.restrict(pattern))

    def in_parent(self, x: Floats) -> tuple[Space, Floats]:
        return self._parent.space, ((self._combinations @ x).T @ self._vectors.T).T

    def prolong(self, x: Floats) -> Floats:
        space, unknowns = self.in_parent(x)
        return space.prolong(unknowns)

    def inner(self, left: Floats, right: Floats) -> Floats:
        return left.T @ right

    def stiffness(self, x: Floats) -> Floats:
        return self._stiffnesses * x

    def mass(self, x: Floats) -> Floats:
        return self._masses * x

    def solver(self, shift: float, settings: SolverSettings) -> Solver:
        return _Diagonal(self._stiffnesses + shift * self._masses)


class _Diagonal:
    rtol = 0.0
    iterations = 0

    def __init__(self, diagonal: Floats) -> None:
        self._diagonal = diagonal

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        return rhs / self._diagonal


class _SmallSystem(System):
    """It takes over the patterns that its parent has projected, and leaves its solver alone."""

    space: _Modes

    def __init__(self, parent: System, space: _Modes) -> None:
        super().__init__(parent.equations, space, parent.workspace)
        self._parent = parent

    def project(self, pattern: Pattern, is_lift: bool) -> Forcing:
        forcing = self._parent.projected(pattern, is_lift)
        return Forcing(self.space.coordinates(forcing.load), 0.0, forcing.net, forcing.gross)

    def solver(self, shift: float) -> Solver:
        return self.space.solver(shift, self.workspace.settings)
