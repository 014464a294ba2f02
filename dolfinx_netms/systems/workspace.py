"""What a problem keeps from solve to solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.patterns import PatternCache
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.linalg.contract import Solver, is_same_shift
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.composite import CompositeSpace
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.spaces.space import Matrix, SolverSettings, Space
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.sampling.drawing import Sampling

#: What has been worked out from patterns, by the kind of result.
Memory = dict[str, PatternCache[Any]]


class Workspace:
    """The last space and the last solver of a problem. All methods are collective.

    Args:
        model: The network for the fine model, a multiscale space, or a space that is ready.
        settings: The user's choices for the solvers.

    Attributes:
        iterations: Those of all its solves so far, or None if none of them has iterated.
        steady_state: The unknowns of the last steady solve, if it iterated.
        start: The same, if the equations have changed since.
        sampling: Leave to sample nonlinear terms in the present run, if it has any.
        has_sampled: Whether that run has done so.
    """

    def __init__(
        self, model: Network | MultiscaleSpace | Space, settings: SolverSettings | None = None
    ) -> None:
        self.model = model
        self.settings = settings or SolverSettings()
        self.iterations: int | None = None
        self.steady_state: Floats | None = None
        self.start: Floats | None = None
        self.sampling: Sampling | None = None
        self.has_sampled = False
        self._space: Space | None = None
        self._equations: Equations | None = None
        self._memory: Memory = {}
        #: With their shifts, the latest last. One with no shift serves only to be taken over.
        self._solvers: list[tuple[float | None, Solver]] = []
        self._room = 1

    @classmethod
    def shared_by(cls, space: ResponseSpace) -> "Workspace":
        """That of all problems on a response space, so that a new one costs no pass over edges."""
        if not space.shared:
            space.shared.append(cls(space.modes))
        workspace: Workspace = space.shared[0]
        return workspace

    def allow_sampling(self, first: Instant | None, initial: Floats | None, updates: bool) -> None:
        """Let the run that begins at some instant sample its nonlinear terms, or none."""
        self.sampling = Sampling(first, initial, updates) if first else None
        self.has_sampled = False

    def move_to(self, network: Network) -> bool:
        """Go on with another network, if only its coefficients differ from ours."""
        if not isinstance(self.model, Network) or not network.has_graph_of(self.model):
            return False
        self.model = network
        return True

    def holds(self, equations: Equations) -> bool:
        """Whether it was last used for some equations' linear terms."""
        return self._equations is not None and self._equations.stiffness is equations.stiffness

    def space_for(self, equations: Equations) -> tuple[Space, Memory]:
        """The space of some equations, and what is known of their patterns."""
        if not self.holds(equations):
            self._equations = equations
            self._memory = {}
            self._solvers = [(None, solver) for _, solver in self._solvers[-1:]]
            self.start = self.steady_state
            if self._space is not None and not self._space.serves(equations):
                # Let go of the old matrices before making new ones.
                self._space = None
        if self._space is None:
            self._space = self._new_space(equations)
        return self._space, self._memory

    def _new_space(self, equations: Equations) -> Space:
        model = self.model
        if isinstance(model, Space):
            return model
        if isinstance(model, Network):
            return CompositeSpace(equations, {})
        ours = [
            k for k in equations.unknowns if k.network and k.network.has_graph_of(model.network)
        ]
        if not ours:
            raise InputError("a multiscale space needs an unknown with one value at each node")
        return CompositeSpace(equations, dict.fromkeys(ours, model))

    def solver(self, shift: float | None, matrix: Callable[[], Matrix]) -> Solver:
        """The kept solver of a shift, or else one for a new matrix. None is never kept."""
        shifts = [known for known, _ in self._solvers]
        for number, known in enumerate(shifts):
            if known is not None and shift is not None and is_same_shift(known, shift):
                self._solvers.append(self._solvers.pop(number))
                return self.last_solver
        projected = matrix()
        is_spare = shifts and (len(shifts) >= self._room or shifts[0] is None)
        spare = self._solvers.pop(0)[1] if is_spare else None
        if spare is not None and not projected.renew(spare):
            # Let go of the old factor before making a new one.
            spare = None
        self._solvers.append((shift, spare or projected.solver(self.settings)))
        return self.last_solver

    @property
    def last_solver(self) -> Solver:
        """The solver that was last asked for."""
        return self._solvers[-1][1]

    @contextmanager
    def keeping_solvers(self, count: int) -> Iterator[None]:
        """Keep those of several shifts in the block."""
        self._room = count
        try:
            yield
        finally:
            self._room = 1
            del self._solvers[:-1]

    def count(self, iterations: int) -> None:
        """Take note of some iterations."""
        self.iterations = (self.iterations or 0) + iterations

    @contextmanager
    def counting(self, solver: Solver) -> Iterator[None]:
        """Take note of a solver's iterations in the block, unless it is direct."""
        before = solver.iterations
        yield
        if solver.rtol:
            self.count(solver.iterations - before)
