"""The contracts of a space, and of an operator that is projected on one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.spaces.multiscale.two_level import TwoLevelPreconditioner

#: A projected matrix, or some rows of P.
type Entries = Floats | sparse.csr_array
#: A dense factor of so many unknowns is quicker than a sparse one.
_SMALL = 2000


@dataclass(frozen=True)
class SolverSettings:
    """What the user said about the solvers."""

    petsc_options: Options = field(default_factory=dict)
    preconditioner: TwoLevelPreconditioner | None = None


class Matrix(ABC):
    """Pᵀ A P, which is worked out only as far as it is needed. All methods are collective.

    Attributes:
        is_definite: Whether it is known to be symmetric, with no negative eigenvalue.
    """

    is_definite = True

    @abstractmethod
    def __matmul__(self, x: Floats) -> Floats:
        """Its product with a block."""

    @abstractmethod
    def solver(self, settings: SolverSettings) -> Solver:
        """A solver for it."""

    def renew(self, solver: Solver) -> bool:
        """Take over the solver of a matrix with other values, if that can be done."""
        return False


class Space(ABC):
    """Values lift + P x. All methods are collective.

    P is zero wherever the values are fixed. Unknowns x come in blocks, one vector in each column.

    Attributes:
        size: The unknowns on all ranks together.
        local_size: The rows of a block on this rank.
        is_reduced: Whether it holds less than all values.
        is_dense: Whether its unknowns are whole on every rank, and its matrices full.
        num_reduced: How many of its unknowns are no values.
        may_be_sampled: Whether it is a :class:`SampledSpace` whose error hides that of a sample.
        step_tol: An error in time that is sure to be lost in the space's own, if one is known.
    """

    size: int
    local_size: int
    is_reduced: bool
    is_dense = False
    may_be_sampled = False
    num_reduced: int
    step_tol: float | None = None

    @property
    def num_solved(self) -> int:
        """How many of this rank's equations are solved. Any others come last, and are watched."""
        return self.local_size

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
    def project(self, operator: Operator) -> Matrix:
        """Pᵀ A P."""

    def serves(self, equations: Equations) -> bool:
        """Whether other equations would get the same P."""
        return True

    def nearest(self, y: Floats) -> Floats:
        """The x whose P x is about the nearest to a vector."""
        raise NotImplementedError

    def lifted(self, fixed_values: Pattern) -> Pattern:
        """The lift of some fixed values: themselves, and any that must move with them."""
        return fixed_values

    def without_ties(self, y: Floats) -> Floats:
        """The values, less what they owe to other rows: what each unknown's own basis must hold."""
        return y

    def in_parent(self, x: Floats) -> tuple["Space", Floats]:
        """The same values in a space that outlives the run."""
        return self, x


class SampledSpace(Space):
    """A space on which nonlinear terms can be sampled. All methods are collective.

    Attributes:
        own: Where this rank's unknowns are among all.
        states: Values like those of the runs to come, if any are known.
        quadratures: The samples of earlier runs.
        sampled_tol: An error in a sampled step that is lost in the space's own.
    """

    own: slice
    states: Sequence[Floats] = ()
    quadratures: dict[Any, Any]
    sampled_tol: float

    @property
    def is_small(self) -> bool:
        """Whether its matrices are best held as dense ones."""
        return self.is_dense or self.size <= _SMALL

    def witnesses(self) -> Iterator[Floats]:
        """The vectors of any equations that are only watched."""
        return iter(())

    @abstractmethod
    def whole(self, x: Floats) -> Floats:
        """All ranks' unknowns."""

    @abstractmethod
    def seen_through(self, matrices: Sequence[PETSc.Mat]) -> list[Entries]:
        """This rank's rows of each matrix times P. They have few rows."""

    @abstractmethod
    def entries(self, operator: Operator) -> Entries:
        """All of Pᵀ A P."""

    @abstractmethod
    def solver_of(self, entries: Entries, settings: SolverSettings) -> Solver:
        """A solver for such a matrix."""
