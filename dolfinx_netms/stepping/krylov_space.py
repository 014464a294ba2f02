"""A shift-and-invert Krylov space of a system, grown a generation of vectors at a time.

With K = stiffness + σ mass, it holds K⁻¹ b, (K⁻¹ mass) K⁻¹ b, ... for each input b. The basis is
orthonormal in K, so the projected system is stable whatever the accuracy of the solves, and the
mass may be singular.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.spaces.modal import ModalSpace, diagonalised
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.systems.system import Forcing, System

#: A vector with less than this share of its norm left after orthogonalisation is round-off.
_DEPENDENT = 1e-13
#: With less than this share of its squared norm left, a vector is orthogonalised again.
_CANCELLED = 1e-2
MOST_GENERATIONS = 90
#: Generations in a row that may fail to halve the least error so far.
_PATIENCE = 15
#: A solve may be off by this share of what its vector is allowed to add to the error.
_SOLVE_SHARE = 0.25
_ROUGHEST = 0.1


class KrylovBasis:
    """The growing basis V, and the small matrices that go with it. All methods are collective.

    Args:
        system: The system.
        pole: σ.
        inputs: The vectors b, as columns.

    Attributes:
        count: The vectors so far.
        mass: Vᵀ mass V.
        gram: Vᵀ V.
        inputs: Vᵀ b.
    """

    def __init__(self, system: System, pole: float, inputs: Floats) -> None:
        self._system = system
        self._pole = pole
        self._solver = system.solver(pole)
        self._inputs = inputs
        #: How many right-hand sides wait at the front of the work array.
        self._pending = inputs.shape[1]
        self._work = np.empty((len(inputs), 2 * self._pending), order="F")
        self._work[:, : self._pending] = inputs
        room = min(MOST_GENERATIONS * inputs.shape[1], system.space.size + inputs.shape[1])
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
    def stiffness(self) -> Floats:
        """Vᵀ stiffness V."""
        return np.eye(self.count) - self._pole * self.mass

    @property
    def can_grow(self) -> bool:
        """Whether there is room for another generation."""
        return self.count + self._pending <= len(self._vectors)

    @property
    def is_complete(self) -> bool:
        """Whether the last generation brought nothing new."""
        return not self._pending

    def grow(self, rtol: float) -> None:
        """Add a generation, solved to a tolerance."""
        space = self._system.space
        old = self.count
        count = self._pending
        # Fresh memory is slow, so all is done in the rows that the new vectors will take.
        solved = self._vectors[old : old + count].T
        images = self._images[old : old + count].T
        images[:] = self._work[:, :count]
        # What the basis holds of the solution need not be solved for. It is in the last vectors.
        recent = slice(max(old - 2 * self._inputs.shape[1], 0), old)
        _subtract(images, self._images[recent].T, self._overlap[recent])
        known = np.sum(self._overlap**2, axis=0)
        with self._system.workspace.counting(self._solver):
            self._solver.solve_into(images, rtol, solved)
        if self._solver.rtol:
            for vector, image in zip(solved.T, images.T, strict=True):
                image[:] = self._image(vector)
        overlap = space.inner(self.vectors, images)
        _subtract(solved, self.vectors, overlap)
        _subtract(images, self._images[:old].T, overlap)
        for vector, image, held in zip(solved.T, images.T, known, strict=True):
            self._append(vector, image, old, held)
        self._extend_matrices(old)

    def _extend_matrices(self, old: int) -> None:
        """Take in the vectors from some number on, and make the next right-hand sides."""
        space = self._system.space
        new = self._vectors[old : self.count].T
        self._pending = count = new.shape[1]
        self.inputs = np.vstack([self.inputs, space.inner(new, self._inputs)])
        for column, vector in zip(self._work.T, new.T, strict=False):
            column[:] = (self._system.mass @ vector[:, None])[:, 0]
        if space.is_reduced or count == 1:
            self._overlap = space.inner(self.vectors, self._work[:, :count])
            plain = None if space.is_reduced else space.inner(self.vectors, new)
        else:
            # One pass over the basis serves both products.
            self._work[:, count : 2 * count] = new
            products = space.inner(self.vectors, self._work[:, : 2 * count])
            self._overlap, plain = np.hsplit(products, [count])
        self.mass = _bordered(self.mass, self._overlap)
        if plain is not None:
            self.gram = _bordered(self.gram, plain)

    def _append(self, vector: Floats, image: Floats, first: int, held: float) -> None:
        """Add a vector that is orthogonal to those before ``first``, unless it is dependent."""
        before = square = self._square(vector, image)
        if self.count > first:
            square = self._orthogonalise(vector, image, first)
        if square < _CANCELLED * before or square < _CANCELLED**2 * held:
            # Cancellation leaves the two out of step with each other, and that would compound.
            image = self._image(vector)
            square = self._orthogonalise(vector, image, 0)
        if square > _DEPENDENT**2 * (before + held) and square > 0:
            np.multiply(vector, square**-0.5, out=self._vectors[self.count])
            np.multiply(image, square**-0.5, out=self._images[self.count])
            self.count += 1

    def _image(self, vector: Floats) -> Floats:
        """K times a vector."""
        return (self._system.matrix(self._pole) @ vector[:, None])[:, 0]

    def _orthogonalise(self, vector: Floats, image: Floats, first: int) -> float:
        others = slice(first, self.count)
        overlap = self._system.space.inner(self._vectors[others].T, image[:, None])[:, 0]
        _subtract(vector[:, None], self._vectors[others].T, overlap[:, None])
        _subtract(image[:, None], self._images[others].T, overlap[:, None])
        return self._square(vector, image)

    def _square(self, vector: Floats, image: Floats) -> float:
        return float(self._system.space.inner(vector[:, None], image[:, None])[0, 0])

    def modes(self) -> tuple[Floats, Floats, Floats]:
        """The combinations that make both matrices diagonal, with their masses and stiffnesses."""
        return diagonalised(self.mass, self._pole)

    def system(self) -> System:
        """The system on the span of the basis."""
        return _SmallSystem(self._system, _Modes(self._system, self.vectors, *self.modes()))


def _subtract(block: Floats, vectors: Floats, factors: Floats) -> None:
    """block −= vectors × factors, with no temporary. Both are stored by columns."""
    if not (block.size and vectors.size):
        return
    if block.shape[1] == 1:
        blas.dgemv(-1.0, vectors, factors[:, 0], 1.0, block[:, 0], overwrite_y=True)
    else:
        blas.dgemm(-1.0, vectors, factors, 1.0, block, overwrite_c=True)


class Growing(Protocol):
    """A basis that grows as :class:`KrylovBasis` does."""

    @property
    def can_grow(self) -> bool:
        """Whether there is room for another generation."""

    @property
    def is_complete(self) -> bool:
        """Whether the last one brought nothing new."""

    def grow(self, rtol: float) -> None:
        """Add one."""


def remaining_errors(
    basis: Growing,
    tol: float,
    change: Callable[[], float],
    expected: float,
    patience: int | None = None,
) -> Iterator[float]:
    """Grow a basis while that gains anything, and yield the error after each generation.

    Args:
        basis: The basis.
        tol: The error that the inexact solves may leave in the end.
        change: Gives the relative change of the results since it was last called.
        expected: About how many generations it will take.
        patience: How many in a row may fail to halve the error, if not the usual number.
    """
    patience = patience or _PATIENCE
    changes: list[float] = []
    errors: list[float] = []
    while basis.can_grow:
        weight = min(max(changes[-2:]), 1.0) if len(changes) > 1 else 1.0
        basis.grow(min(_SOLVE_SHARE * tol / (weight or 1.0), _ROUGHEST))
        changes.append(change())
        errors.append(0.0 if basis.is_complete else _remaining_error(changes))
        yield errors[-1]
        if min(errors[-patience:]) > 0.5 * min(errors[:-patience], default=np.inf):
            return
        report_progress("Krylov vectors", len(errors), max(int(expected), len(errors) + 1))


def _remaining_error(changes: list[float]) -> float:
    """The sum of the changes still to come, if they go on shrinking as they have."""
    if len(changes) < 3:
        return np.inf
    recent = changes[-2:]
    earlier = changes[-4:-2]
    rate = min((max(recent) / (max(earlier) or 1.0)) ** 0.5, 0.9)
    # A single change can be small by chance.
    return 1.5 * max(recent[1], rate * recent[0]) * max(rate / (1 - rate), 0.5)


def norms(coefficients: Floats, gram: Floats) -> Floats:
    """The norms of some combinations of vectors, with the coefficients on the last axis."""
    unit = np.abs(coefficients).max(initial=0.0) or 1.0
    scaled = coefficients / unit
    return unit * np.sqrt(np.sum(scaled @ gram * scaled, axis=-1).clip(min=0.0))


def _bordered(matrix: Floats, columns: Floats) -> Floats:
    """A symmetric matrix with more columns, and the same rows."""
    old = len(matrix)
    whole = np.zeros((len(columns), len(columns)))
    whole[:old, :old] = matrix
    whole[:, old:] = columns
    whole[old:] = columns.T
    return whole


class _Modes(ModalSpace):
    """A few vectors of a system's space, in which its matrices are diagonal."""

    def __init__(
        self,
        parent: System,
        vectors: Floats,
        combinations: Floats,
        masses: Floats,
        stiffnesses: Floats,
    ) -> None:
        super().__init__(masses, stiffnesses)
        self._parent = parent
        self._vectors = vectors
        self._combinations = combinations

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


class _SmallSystem(System):
    """It takes over the patterns that its parent has projected, and leaves its solver alone."""

    space: _Modes

    def __init__(self, parent: System, space: _Modes) -> None:
        super().__init__(parent.equations, space, parent.workspace)
        self._parent = parent

    @property
    def parent(self) -> System:
        return self._parent

    def project(self, pattern: Pattern, is_lift: bool) -> Forcing:
        forcing = self._parent.projected(pattern, is_lift)
        return Forcing(self.space.coordinates(forcing.load), 0.0, forcing.net, forcing.gross)

    def solver(self, shift: float, slopes: Operator | None = None) -> Solver:
        return self.matrix(shift).solver(self.workspace.settings)
