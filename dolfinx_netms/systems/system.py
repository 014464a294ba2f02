"""A problem's equations on a space, and the states that solve them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern, PatternCache
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.linalg.contract import BreakdownError, Solver
from dolfinx_netms.spaces.space import Entries, Matrix, SampledSpace, Space
from dolfinx_netms.systems.conditioning import SingularError, measured_defect
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import Patterns
from dolfinx_netms.systems.sampling.drawing import drawn_sample
from dolfinx_netms.systems.sampling.sample import Sample
from dolfinx_netms.systems.workspace import Memory, Workspace

#: A reduced space knows this many patterns of each kind again in a later run.
_REMEMBERED = 32

_DEFECT_IF_REGULARISED = 0.25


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


@dataclass(frozen=True)
class Stored:
    """All that a step needs of the values before it, which need not lie in the space.

    Attributes:
        amounts: Pᵀ S(y), with a column for each load.
        levels: The floating clusters' means, likewise.
    """

    amounts: Floats
    levels: Floats


class System:
    """Pᵀ (dS(y)/dt + F(y) − f) = 0 for y = lift + P x, during one run. All methods are collective.

    Linear terms and patterns are projected once, so a linear step in a reduced space does no work
    of the network's size.

    Args:
        equations: The equations.
        space: P.
        workspace: Where solvers are kept.
        memory: What earlier runs worked out, if that is kept.

    Attributes:
        last_residual: If the space has witnesses, what the last step left in its equations.
        last_jacobian: Likewise the entries of the last Jacobian, with its shift.
    """

    last_residual: Floats | None = None
    last_jacobian: tuple[Floats, float] | None = None

    def __init__(
        self, equations: Equations, space: Space, workspace: Workspace, memory: Memory | None = None
    ) -> None:
        self.equations = equations
        self.space = space
        self.workspace = workspace
        self._memory = {} if memory is None else memory
        self._room = 0 if memory is None else _REMEMBERED
        self._shifted: tuple[float, Operator, Matrix] | None = None
        self._exact: tuple[tuple[float, int], Entries] | None = None

    @classmethod
    def of(cls, equations: Equations, workspace: Workspace) -> "System":
        """The equations on a workspace's model."""
        space, memory = workspace.space_for(equations)
        return cls(equations, space, workspace, memory if space.is_reduced else None)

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
        """The forcing of one pattern, worked out only once."""
        kind = "lift" if is_lift else "source"
        return self.remembered(kind, pattern, lambda: self.project(pattern, is_lift))

    def project(self, pattern: Pattern, is_lift: bool) -> Forcing:
        """The forcing of one pattern, worked out anew."""
        return self._project_lift(pattern) if is_lift else self._project_source(pattern)

    def _project_lift(self, pattern: Pattern) -> Forcing:
        equations = self.equations
        lift = self.space.lifted(pattern)
        rates = equations.response(lift)
        load = -self.space.restrict(rates)
        held: Floats | float = 0.0
        if not (equations.is_one_graph or equations.steady):
            held = self.space.restrict(Pattern.of(equations.mass @ lift.dense(equations.size)))
        nothing = np.zeros(equations.floating.count)
        return Forcing(load, held, nothing, nothing)

    def _project_source(self, pattern: Pattern) -> Forcing:
        floating = self.equations.floating
        net = gross = np.zeros(0)
        if floating.count:
            rates = pattern.dense(self.equations.size)
            net = floating.totals(rates)
            gross = floating.totals(np.abs(rates))
        load = self.space.restrict(pattern)
        return Forcing(load, 0.0, net, gross)

    def forcing(self, patterns: Patterns) -> Forcing:
        """The forcing of a load."""
        load = np.zeros(self.space.local_size)
        held: Floats | float = 0.0
        for amplitude, pattern, is_lift in patterns:
            part = self.projected(pattern, is_lift)
            load += amplitude * part.load
            held = held + amplitude * part.held
        return Forcing(load, held, *self.on_floating(patterns))

    def on_floating(self, patterns: Patterns) -> Floats:
        """The sums of a load's sources on each floating cluster, and those of their sizes."""
        sums = np.zeros((2, self.equations.floating.count))
        for amplitude, pattern, is_lift in patterns:
            if not is_lift:
                part = self.projected(pattern, is_lift)
                sums += [amplitude * part.net, abs(amplitude) * part.gross]
        return sums

    def stored_in(self, values: Floats) -> Stored:
        """What each column of a block of values stores."""
        equations = self.equations
        levels = [equations.floating.means(y) for y in values.T]
        return Stored(np.array(list(map(self._amounts, values.T))).T, np.array(levels).T)

    def _amounts(self, y: Floats) -> Floats:
        equations = self.equations
        if equations.stores_linearly or self.sample is None:
            return self.space.restrict(Pattern.of(equations.storage(y)))
        # The sample's error cancels between steps only if it is in every one.
        nonlinear = self.sample.stored_in(y)[self.sample.space.own]
        return self.space.restrict(Pattern.of(equations.mass @ y)) + nonlinear

    @cached_property
    def sample(self) -> Sample | None:
        """That of the nonlinear terms, if they are sampled."""
        sampling = self.workspace.sampling
        if sampling is None or not self.space.may_be_sampled:
            return None
        if self.workspace.settings.petsc_options:
            # A sampled step has solvers of its own, and would pass the user's over.
            return None
        assert isinstance(self.space, SampledSpace)
        sample = drawn_sample(self.equations, self.space, sampling)
        self.workspace.has_sampled |= sample is not None
        return sample

    def exact_entries(self, shift: float) -> Entries:
        """All that a sampled step has projected exactly: its linear terms, and the tangents."""
        sample = self.sample
        assert sample is not None
        key = (shift, sample.version)
        if self._exact is None or self._exact[0] != key:
            entries = sample.space.entries(self.equations.stiffness + shift * self.equations.mass)
            for factor, tangent in sample.tangents(1.0, shift):
                entries = entries + factor * tangent
            self._exact = (key, entries)
        return self._exact[1]

    @cached_property
    def mass(self) -> Matrix:
        """Pᵀ M P."""
        return self.space.project(self.equations.mass)

    def operator(self, shift: float) -> Operator:
        """The linear terms of a step: stiffness + shift × mass."""
        return self._at(shift)[0]

    def matrix(self, shift: float) -> Matrix:
        """Their projection."""
        return self._at(shift)[1]

    def _at(self, shift: float) -> tuple[Operator, Matrix]:
        if self._shifted is None or self._shifted[0] != shift:
            operator = self.equations.stiffness + shift * self.equations.mass
            self._shifted = (shift, operator, self.space.project(operator))
        return self._shifted[1:]

    def solver(self, shift: float, slopes: Operator | None = None) -> Solver:
        """The solver for a step's Jacobian: its linear terms, and the slopes of any others."""

        def matrix() -> Matrix:
            operator = self.operator(shift) if slopes is None else self.operator(shift) + slopes
            return self.space.project(operator + self.equations.regulariser(shift))

        try:
            return self.workspace.solver(shift if slopes is None else None, matrix)
        except BreakdownError as error:
            raise SingularError.somewhere() from error

    def defect(self, solver: Solver, jacobian: Operator, shift: float) -> float:
        """The share of an error that a solver leaves beyond its tolerance, if that matters.

        Raises:
            SingularError: If that is most of it.
        """
        if solver.defect is None:
            solver.defect = measured_defect(self.equations, self.space, solver, jacobian)
        # What keeps a floating cluster regular may be stronger than a link within it.
        is_regularised = self.equations.floating.faint(shift).any()
        return max(solver.defect, _DEFECT_IF_REGULARISED if is_regularised else 0.0)


@dataclass(frozen=True)
class State:
    """The values of some loads at one time, which are rebuilt only when asked for.

    Attributes:
        time: The time.
        instant: The problem then.
        space: The space of the unknowns, or None if only the values are known.
        x: The unknowns, with a column for each load.
        levels: The mean of each floating cluster, likewise.
        dt: The length of the step that led here, if any did.
        known: The values, if they have been worked out.
        nonlinear_storage: The projection of the nonlinear part of S, if that is sampled.
    """

    time: float
    instant: Instant
    space: Space | None
    x: Floats
    levels: Floats
    dt: float = 0.0
    known: Floats | None = None
    nonlinear_storage: Floats | None = None

    @classmethod
    def of_values(cls, time: float, instant: Instant, values: Floats) -> "State":
        """The state with some values, which need not lie in any space."""
        return cls(time, instant, None, values[:0], values[:0], known=values)

    def values(self) -> Floats:
        """The values, in a new array with a column for each load. Collective."""
        if self.known is not None:
            return self.known.copy(order="F")
        assert self.space is not None
        equations = self.instant.equations
        values = self.space.prolong(self.x)
        if global_any(equations.network.comm, not np.isfinite(values).all()):
            raise ConvergenceError(
                f"the solution overflowed by t = {self.time:g}; rescale the coefficients or loads"
            )
        for column, levels, load in zip(values.T, self.levels.T, self.instant.loads, strict=True):
            for amplitude, pattern, is_lift in load:
                if is_lift:
                    lift = self.space.lifted(pattern)
                    column[lift.rows] += amplitude * lift.values
            equations.floating.level(column, levels)
        return values

    def single(self, load: int) -> "State":
        """The state of one of the loads, free of all that belongs to the run."""
        column = slice(load, load + 1)
        if self.known is not None:
            return State.of_values(self.time, self.instant.single(load), self.known[:, column])
        assert self.space is not None
        space, x = self.space.in_parent(self.x[:, column])
        instant = self.instant.single(load)
        return replace(self, instant=instant, space=space, x=x, levels=self.levels[:, column])
