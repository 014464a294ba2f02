"""The contract of a space with a problem's operators projected on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.spaces.multiscale.two_level import TwoLevelPreconditioner


@dataclass(frozen=True)
class SolverSettings:
    """What the user said about the linear solver."""

    petsc_options: Options = field(default_factory=dict)
    preconditioner: TwoLevelPreconditioner | None = None


class Solver(Protocol):
    """Solves (stiffness + shift × mass) x = b for each column of a block. Collective.

    Attributes:
        rtol: The tolerance, unless another is given; zero for a direct solve.
        iterations: How many it has taken so far.
    """

    @property
    def rtol(self) -> float: ...

    @property
    def iterations(self) -> int: ...

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        """``in_series`` says that the solution is much like those of the calls before."""


class Space(ABC):
    """Values lift + P x, and the Galerkin products Pᵀ A P and Pᵀ M P. All methods are collective.

    P is zero wherever the values are fixed. Unknowns x come in blocks, one vector in each column.

    Attributes:
        size: The unknowns on all ranks together.
        local_size: The rows of a block on this rank.
        is_reduced: Whether it holds less than all values.
        is_definite: Whether both products are symmetric, and have no negative eigenvalue.
        step_tol: An error in time that is sure to be lost in the space's own, if one is known.
    """

    size: int
    local_size: int
    is_reduced: bool
    is_definite = False
    step_tol: float | None = None

    @abstractmethod
    def restrict(self, pattern: Pattern) -> Floats:
        """Pᵀ times a vector of rates."""

    @abstractmethod
    def prolong(self, x: Floats) -> Floats:
        """P x, in a new array."""

    @abstractmethod
    def inner(self, left: Floats, right: Floats) -> Floats:
        """The inner products of two blocks' columns."""

    @abstractmethod
    def stiffness(self, x: Floats) -> Floats:
        """Pᵀ A P x."""

    @abstractmethod
    def mass(self, x: Floats) -> Floats:
        """Pᵀ M P x."""

    @abstractmethod
    def solver(self, shift: float, settings: SolverSettings) -> Solver:
        """A solver for stiffness + shift × mass."""

    def solver_after(self, earlier: Solver, shift: float, settings: SolverSettings) -> Solver:
        """The same, which may take over the solver of equations with other coefficients."""
        return self.solver(shift, settings)

    def doubt_about(self, load: Pattern) -> str | None:
        """Why the response to some rates may be wrong, if the space is known not to suit them."""
        return None

    def lifted(self, fixed_values: Pattern) -> Pattern:
        """The lift of some fixed values: themselves, and any that must move with them."""
        return fixed_values

    def unfollowed(self, y: Floats) -> Floats:
        """The nodal values, less what they owe to other rows: what a network's space must hold."""
        return y

    def in_parent(self, x: Floats) -> tuple["Space", Floats]:
        """The same values in a space that outlives the run."""
        return self, x
