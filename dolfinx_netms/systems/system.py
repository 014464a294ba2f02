"""A problem's equations on a space, and the states that solve them."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.linalg.solver import is_same_shift
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.inputs import Frame
from dolfinx_netms.systems.loads import Terms


class Workspace:
    """What a problem keeps from solve to solve: its last projection and its last solver.

    Args:
        space: A multiscale space, or the network for the fine model.
        settings: The user's choices for the linear solver.

    Attributes:
        iterations: Those of all its solvers so far, or None if none of them has iterated.
    """

    def __init__(
        self, space: MultiscaleSpace | Network, settings: SolverSettings | None = None
    ) -> None:
        self.space = space
        self.settings = settings or SolverSettings()
        self.iterations: int | None = None
        self._projection: tuple[Equations, Space] | None = None
        self._solver: tuple[Space, float, Solver] | None = None

    def system(self, equations: Equations) -> "System":
        """The equations on the space. Collective."""
        if self._projection is None or self._projection[0] is not equations:
            # Let go of the old factors before making new matrices.
            self._solver = None
            earlier = self._projection[1] if self._projection else None
            self._projection = (equations, equations.project(self.space, earlier))
        return System(equations, self._projection[1], self)

    def solver(self, space: Space, shift: float) -> Solver:
        """The solver for stiffness + shift × mass. Collective."""
        kept = self._solver
        if kept is None or kept[0] is not space or not is_same_shift(kept[1], shift):
            kept = self._solver = None
            kept = self._solver = (space, shift, space.solver(shift, self.settings))
        return kept[2]


@dataclass(frozen=True)
class Forcing:
    """All that a step needs of a load, with sources f and lift g.

    Attributes:
        load: Pᵀ (f − A g).
        held: Pᵀ M g, which is zero unless the mass joins fixed rows to free ones.
        net: The sum of the sources on each floating cluster.
        gross: The sum of their sizes.
    """

    load: Floats
    held: Floats | float
    net: Floats
    gross: Floats


class System:
    """Pᵀ M P dx/dt + Pᵀ A P x = load − d(held)/dt, during one run. All methods are collective.

    Each pattern is projected once, so a step in a reduced space does no work of the network's size.
    """

    def __init__(self, equations: Equations, space: Space, workspace: Workspace) -> None:
        self.equations = equations
        self.space = space
        self.workspace = workspace
        self._restricted = WeakKeyDictionary[Pattern, Floats]()
        self._projected = WeakKeyDictionary[Pattern, Forcing]()

    def restrict(self, rates: Pattern) -> Floats:
        """Pᵀ times a pattern."""
        if rates not in self._restricted:
            self._restricted[rates] = self.space.restrict(rates)
        return self._restricted[rates]

    def projected(self, pattern: Pattern, is_lift: bool) -> Forcing:
        """The forcing of one pattern, worked out only once."""
        if pattern not in self._projected:
            self._projected[pattern] = self.project(pattern, is_lift)
        return self._projected[pattern]

    def project(self, pattern: Pattern, is_lift: bool) -> Forcing:
        """The forcing of one pattern."""
        return self._project_lift(pattern) if is_lift else self._project_source(pattern)

    def _project_lift(self, pattern: Pattern) -> Forcing:
        equations = self.equations
        lift = self.space.lifted(pattern)
        load = -self.space.restrict(equations.response(lift))
        held: Floats | float = 0.0
        if not equations.has_diagonal_mass:
            held = self.space.restrict(Pattern.of(equations.storage(lift.dense(equations.size))))
        nothing = np.zeros(equations.floating.count)
        return Forcing(load, held, nothing, nothing)

    def _project_source(self, pattern: Pattern) -> Forcing:
        floating = self.equations.floating
        net = gross = np.zeros(0)
        if floating.count:
            rates = pattern.dense(self.equations.size)
            net = floating.totals(rates)
            gross = floating.totals(np.abs(rates))
        return Forcing(self.space.restrict(pattern), 0.0, net, gross)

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
        self, solver: Solver, rhs: Floats, rtol: float | None = None, *, in_series: bool = False
    ) -> Floats:
        """Solve, and count the iterations."""
        before = solver.iterations
        x = solver.solve(rhs, rtol, in_series=in_series)
        if solver.rtol:
            counted = self.workspace.iterations or 0
            self.workspace.iterations = counted + solver.iterations - before
        return x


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
