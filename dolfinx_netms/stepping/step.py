"""The equations of one implicit step, which every stepper takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, nan_as_zero
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.system import Forcing, State, Stored, System


@dataclass(frozen=True, eq=False)
class Step:
    """Pᵀ (F(y) + S(y) / dt − f) = stored / dt. A steady state is a step of infinite length.

    All methods are collective. Those that take values y are for a step of one load.

    Attributes:
        system: The system.
        instant: The problem at the end of the step.
        time: The time then.
        dt: Its length.
        stored: Pᵀ S at its start, with a column for each load.
        levels: The floating clusters' means at its end, likewise.
    """

    system: System
    instant: Instant
    time: float
    dt: float
    stored: Floats
    levels: Floats

    @classmethod
    def after(
        cls, past: Stored, system: System, instant: Instant, time: float, dt: float
    ) -> "Step":
        """The step that follows on what some values have stored."""
        floating = instant.equations.floating
        levels = past.levels
        if floating.count:
            net, gross = np.transpose(
                [system.on_floating(load) for load in instant.loads], (1, 2, 0)
            )
            levels = floating.advance(levels, net, gross, dt)
        return cls(system, instant, time, dt, past.amounts, levels)

    @property
    def equations(self) -> Equations:
        """The equations."""
        return self.instant.equations

    @property
    def quantities(self) -> list[tuple[Indices | slice, Indices | slice]]:
        """For each quantity with a unit of its own: its places in y, and those that are joined."""
        return self.equations.quantities

    @property
    def shift(self) -> float:
        """1 / dt."""
        return 1 / self.dt

    def single(self, load: int) -> "Step":
        """The step of one of the loads."""
        column = slice(load, load + 1)
        instant = self.instant.single(load)
        return replace(
            self, instant=instant, stored=self.stored[:, column], levels=self.levels[:, column]
        )

    def with_equations(self, equations: Equations) -> "Step":
        """The same with other forms of the nonlinear terms."""
        if equations is self.equations:
            return self
        return replace(self, instant=replace(self.instant, equations=equations))

    def state(self, x: Floats, known: Floats | None = None) -> State:
        """The state at its end that has some unknowns."""
        levels = nan_as_zero(self.levels)
        return State(self.time, self.instant, self.system.space, x, levels, self.dt, known)

    def values(self, x: Floats) -> Floats:
        """y."""
        return self.state(x[:, None]).values()[:, 0]

    def moved(self, change: Floats) -> Floats:
        """What a change of the unknowns adds to y."""
        moved = self.system.space.prolong(change[:, None])[:, 0]
        self.equations.floating.level(moved, np.zeros(len(self.levels)))
        return moved

    @cached_property
    def _forcings(self) -> list[Forcing]:
        return [self.system.forcing(load) for load in self.instant.loads]

    def right_hand_side(self) -> Floats:
        """What the projected linear terms must give, with a column for each load."""
        loads = np.array([forcing.load for forcing in self._forcings]).T
        if not self.shift:
            del vars(self)["_forcings"]
            return loads
        return loads + self.shift * (self.stored - self._held())

    def _held(self) -> Floats | float:
        held = [forcing.held for forcing in self._forcings]
        if self.equations.is_one_graph:
            return 0.0
        return np.array([np.broadcast_to(each, len(self.stored)) for each in held]).T

    def stored_by(self, state: State) -> Stored:
        """What the next step needs of the state at the end of this one."""
        if state.known is not None:
            return replace(self.system.stored_in(state.known), levels=state.levels)
        amounts = self.system.mass @ state.x + self._held()
        if state.nonlinear_storage is not None:
            amounts += state.nonlinear_storage[:, None]
        return Stored(amounts, state.levels)

    @cached_property
    def source(self) -> Floats:
        """f."""
        return total(self.instant.loads[0], self.equations.size, lifts=False)

    def imbalance(self, y: Floats, *, unfed: bool = False) -> Floats:
        """F(y) + S(y) / dt − f at every row; if ``unfed``, without what demands feed."""
        imbalance = self.system.operator(self.shift) @ y
        self.equations.add_nonlinear(imbalance, y, self.shift, unfed=unfed)
        imbalance -= self.source
        return imbalance

    def restricted(self, rates: Floats) -> Floats:
        """Pᵀ times some rates."""
        return self.system.space.restrict(Pattern(slice(0, len(rates)), rates))

    def residual(self, y: Floats, *, unfed: bool = False) -> Floats:
        """The left-hand side less the right."""
        residual = self.restricted(self.imbalance(y, unfed=unfed))
        if self.shift:
            residual -= self.shift * self.stored[:, 0]
        return residual
