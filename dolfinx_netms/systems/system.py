"""A problem's equations on a space, and the states that solve them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, warn
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern, PatternCache
from dolfinx_netms.linalg.solver import LinearSolver, is_same_shift
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.inputs import Frame
from dolfinx_netms.systems.loads import Terms

#: A reduced space knows this many patterns of each kind again in a later run.
_REMEMBERED = 32

#: What has been worked out from patterns, by the kind of result.
Memory = dict[str, PatternCache[Any]]


class Workspace:
    """What a problem keeps from solve to solve: its last projection and its last solver.

    Args:
        space: A multiscale space, the network for the fine model, or a space that is projected.
        settings: The user's choices for the linear solver.

    Attributes:
        iterations: Those of all its solvers so far, or None if none of them has iterated.
        steady_state: The fine unknowns of the last steady solve.
        start: The same, if the equations have changed since.
    """

    def __init__(
        self, space: MultiscaleSpace | Network | Space, settings: SolverSettings | None = None
    ) -> None:
        self.space = space
        self.settings = settings or SolverSettings()
        self.iterations: int | None = None
        self.steady_state: Floats | None = None
        self.start: Floats | None = None
        self._projection: tuple[Equations, Space, Memory] | None = None
        self._solver: tuple[Space, float, Solver] | None = None
        self._earlier_solver: Solver | None = None

    def move_to(self, network: Network) -> bool:
        """Go on with another network, if only its coefficients differ from ours. Collective."""
        if not isinstance(self.space, Network) or not network.has_graph_of(self.space):
            return False
        self._retire()
        self.space = network
        return True

    def _retire(self) -> None:
        """Let go of the old matrices before making new ones, but for what may serve again."""
        if self._solver and isinstance(self._solver[2], LinearSolver):
            self._earlier_solver = self._solver[2]
        self.start = self.steady_state
        self._solver = self._projection = None

    def holds(self, equations: Equations) -> bool:
        """Whether its projection is that of some equations."""
        return self._projection is not None and self._projection[0] is equations

    def system(self, equations: Equations) -> "System":
        """The equations on the space. Collective."""
        if self._projection is None or not self.holds(equations):
            earlier = self._projection[1] if self._projection else None
            self._retire()
            given = self.space
            space = given if isinstance(given, Space) else equations.project(given, earlier)
            self._projection = (equations, space, {})
        _, space, memory = self._projection
        return System(equations, space, self, memory if space.is_reduced else None)

    def solver(self, space: Space, shift: float) -> Solver:
        """The solver for stiffness + shift × mass. Collective."""
        kept = self._solver
        if kept is None or kept[0] is not space or not is_same_shift(kept[1], shift):
            earlier = self._earlier_solver
            kept = self._solver = self._earlier_solver = None
            if earlier is None:
                solver = space.solver(shift, self.settings)
            else:
                solver = space.solver_after(earlier, shift, self.settings)
            kept = self._solver = (space, shift, solver)
        return kept[2]


@dataclass(frozen=True)
class Forcing:
    """All that a step needs of a load, with sources f and lift g.

    Attributes:
        load: Pᵀ (f − A g).
        held: Pᵀ M g, which is zero unless the mass joins fixed rows to free ones.
        net: The sum of the sources on each floating cluster.
        gross: The sum of their sizes.
        doubt: Why the space may not suit it.
    """

    load: Floats
    held: Floats | float
    net: Floats
    gross: Floats
    doubt: str | None = None


class System:
    """Pᵀ M P dx/dt + Pᵀ A P x = load − d(held)/dt, during one run. All methods are collective.

    Each pattern is projected once, so a step in a reduced space does no work of the network's size.

    Args:
        equations: The equations.
        space: Their projection.
        workspace: Where the solver is kept.
        memory: What earlier runs worked out, if that is kept.
    """

    def __init__(
        self, equations: Equations, space: Space, workspace: Workspace, memory: Memory | None = None
    ) -> None:
        self.equations = equations
        self.space = space
        self.workspace = workspace
        self._memory = {} if memory is None else memory
        self._room = 0 if memory is None else _REMEMBERED
        self._has_warned = False

    @property
    def parent(self) -> "System":
        """The system that this one is a small model of, or else itself."""
        return self

    def new_cache(self) -> PatternCache[Any]:
        """A cache that is as retentive as the system's own."""
        return PatternCache(self.equations.network.comm, self._room)

    def remembered[T](self, kind: str, pattern: Pattern, work: Callable[[], T]) -> T:
        """Some kind of result for a pattern, worked out only once."""
        if kind not in self._memory:
            self._memory[kind] = self.new_cache()
        result: T = self._memory[kind].get(pattern, work)
        return result

    def restrict(self, rates: Pattern) -> Floats:
        """Pᵀ times a pattern."""
        return self.remembered("restricted", rates, lambda: self.space.restrict(rates))

    def projected(self, pattern: Pattern, is_lift: bool) -> Forcing:
        """The forcing of one pattern, with a warning if the space does not suit it."""
        kind = "lift" if is_lift else "source"
        forcing = self.remembered(kind, pattern, lambda: self.project(pattern, is_lift))
        if forcing.doubt and not self._has_warned:
            self._has_warned = True
            warn(forcing.doubt)
        return forcing

    def project(self, pattern: Pattern, is_lift: bool) -> Forcing:
        """The forcing of one pattern, worked out anew."""
        return self._project_lift(pattern) if is_lift else self._project_source(pattern)

    def _project_lift(self, pattern: Pattern) -> Forcing:
        equations = self.equations
        lift = self.space.lifted(pattern)
        rates = equations.response(lift)
        load = -self.space.restrict(rates)
        held: Floats | float = 0.0
        if not equations.has_diagonal_mass:
            held = self.space.restrict(Pattern.of(equations.storage(lift.dense(equations.size))))
        nothing = np.zeros(equations.floating.count)
        return Forcing(load, held, nothing, nothing, self.space.doubt_about(rates))

    def _project_source(self, pattern: Pattern) -> Forcing:
        floating = self.equations.floating
        net = gross = np.zeros(0)
        if floating.count:
            rates = pattern.dense(self.equations.size)
            net = floating.totals(rates)
            gross = floating.totals(np.abs(rates))
        return Forcing(
            self.space.restrict(pattern), 0.0, net, gross, self.space.doubt_about(pattern)
        )

    def forcing(self, terms: Terms) -> Forcing:
        """The forcing of a load."""
        load = np.zeros(self.space.local_size)
        held: Floats | float = 0.0
        net, gross = np.zeros((2, self.equations.floating.count))
        for amplitude, pattern, is_lift in terms:
            part = self.projected(pattern, is_lift)
            load += amplitude * part.load
            held = held + amplitude * part.held
            net += amplitude * part.net
            gross += abs(amplitude) * part.gross
        return Forcing(load, held, net, gross)

    def solver(self, shift: float) -> Solver:
        """The solver for stiffness + shift × mass."""
        return self.workspace.solver(self.space, shift)

    def solve(
        self,
        solver: Solver,
        rhs: Floats,
        rtol: float | None = None,
        *,
        in_series: bool = False,
        start: Floats | None = None,
    ) -> Floats:
        """Solve, and count the iterations. ``start`` is a likely solution for a single load."""
        before = solver.iterations
        if start is not None and rhs.shape[1] == 1 and isinstance(solver, LinearSolver):
            x = solver.solve_from(start, rhs[:, 0], rtol)[:, None]
        else:
            x = solver.solve(rhs, rtol, in_series=in_series)
        self._count(solver, before)
        return x

    def solve_into(self, solver: Solver, rhs: Floats, rtol: float, x: Floats) -> None:
        """The same, into memory that is there already."""
        before = solver.iterations
        if isinstance(solver, LinearSolver):
            solver.solve_into(rhs, rtol, x)
        else:
            x[:] = solver.solve(rhs, rtol)
        self._count(solver, before)

    def _count(self, solver: Solver, before: int) -> None:
        if solver.rtol:
            counted = self.workspace.iterations or 0
            self.workspace.iterations = counted + solver.iterations - before


@dataclass(frozen=True)
class State:
    """The values of some loads at one time, which are rebuilt only when asked for.

    Attributes:
        time: The time.
        frame: The problem then.
        space: The space of the unknowns, or None if they are the values themselves.
        x: The unknowns, with a column for each load.
        levels: The mean of each floating cluster, likewise.
    """

    time: float
    frame: Frame
    space: Space | None
    x: Floats
    levels: Floats

    @classmethod
    def of_values(cls, time: float, frame: Frame, values: Floats) -> "State":
        """The state with some values, which need not lie in any space."""
        return cls(time, frame, None, values, np.zeros((0, values.shape[1])))

    def values(self) -> Floats:
        """The values, in a new array with a column for each load. Collective."""
        if self.space is None:
            return self.x.copy(order="F")
        equations = self.frame.equations
        values = self.space.prolong(self.x)
        if global_any(equations.network.comm, not np.isfinite(values).all()):
            raise ConvergenceError(
                f"the solution overflowed by t = {self.time:g}; rescale the coefficients or loads"
            )
        for column, levels, terms in zip(values.T, self.levels.T, self.frame.loads, strict=True):
            for amplitude, pattern, is_lift in terms:
                if is_lift:
                    lift = self.space.lifted(pattern)
                    column[lift.rows] += amplitude * lift.values
            equations.floating.level(column, levels)
        return values

    def single(self, load: int) -> "State":
        """The state of one of the loads, free of all that belongs to the run."""
        column = slice(load, load + 1)
        state = replace(self, frame=self.frame.single(load), levels=self.levels[:, column])
        if self.space is None:
            return replace(state, x=self.x[:, column])
        space, x = self.space.in_parent(self.x[:, column])
        return replace(state, space=space, x=x)
