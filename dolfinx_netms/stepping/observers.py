"""Observers, which keep what is wanted of the states that a stepper yields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.operators.operator import Operator
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.records import Functionals, Quantity, weighted_sums
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.inputs import Frame
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.system import State, System


class Observer(Protocol):
    """Sees each state in turn. Collective."""

    def observe(
        self, step: int, loads: slice, system: System | None, state: State, before: State | None
    ) -> None:
        """Take in the state of some of a run's loads, which follows on another.

        Nonlinear equations have no system.
        """

    def observe_path(self, loads: slice, path: Path) -> None:
        """Take in all their states at once."""


@dataclass(frozen=True)
class Balance:
    """What the balance of one load over one step needs, besides the values at its end.

    Attributes:
        frame: The problem at the end of the step.
        before: The state at its start, or None if nothing is stored over it.
        dt: Its length.
    """

    frame: Frame
    before: State | None
    dt: float

    @classmethod
    def of(cls, load: int, state: State, before: State | None) -> "Balance":
        """The balance of one of a state's loads."""
        if before is None:
            return cls(state.frame.single(load), None, np.inf)
        return cls(state.frame.single(load), before.single(load), state.time - before.time)

    def supply(self, y: Floats) -> Floats:
        """f − M dy/dt, which A y must carry off where y is free. Collective."""
        supply = total(self.frame.loads[0], len(y), lifts=False)
        if self.before is not None:
            supply -= self.frame.equations.storage(y - self.before.values()[:, 0]) / self.dt
        return supply


#: More numbers to save with some values, such as rates that follow from their balance.
Derive = Callable[[Floats, Balance], Floats]


class SavedStates:
    """The values at chosen times, interpolated linearly between steps.

    Args:
        grid: The steps.
        times: The times.
        loads: The number of loads.
        balances: Whether to keep the balance of each step that ends at one of the times.
        derive: What to append to the values.

    Attributes:
        values: By load, a row for each time.
        balances: By load, those balances by the number of their time.
        transports: By load, the operator of the edges at each time, likewise.
    """

    def __init__(
        self,
        grid: TimeGrid,
        times: Floats,
        loads: int,
        *,
        balances: bool = True,
        derive: Derive | None = None,
    ) -> None:
        self._times = times
        self._shares = grid.shares(times)
        self._first_step = int(grid.is_steady)
        self._count = len(times)
        self._keeps_balances = balances
        self._derive = derive
        self.values = [np.zeros((0, 0))] * loads
        self.balances: list[dict[int, Balance]] = [{} for _ in range(loads)]
        self.transports: list[dict[int, Operator]] = [{} for _ in range(loads)]

    def observe(
        self, step: int, loads: slice, system: System | None, state: State, before: State | None
    ) -> None:
        step += self._first_step
        if step not in self._shares:
            return
        for column, y in enumerate(state.values().T):
            load = loads.start + column
            if self._keeps_balances or self._derive:
                balance = Balance.of(column, state, before)
            if self._derive:
                y = np.concatenate([y, self._derive(y, balance)])
            for row, share in self._shares[step]:
                self._add(load, row, share, y)
                self.transports[load][row] = state.frame.equations.transport
                if self._keeps_balances and step and share == 1:
                    self.balances[load][row] = balance

    def stop_at(self, load: int, step: int, state: State) -> Floats:
        """End a load's run early, at the state after some step. Returns the times that it has."""
        row = int(np.count_nonzero(self._times < state.time - 1e-12 * abs(state.time)))
        self._shares = {step: [(row, 1.0)]}
        self._count = row + 1
        kept = self.values[load][:row]
        self.values[load] = np.vstack([kept, np.zeros(kept.shape[1])]) if row else kept
        self.observe(step, slice(load, load + 1), None, state, None)
        return np.append(self._times[:row], state.time)

    def observe_path(self, loads: slice, path: Path) -> None:
        for step in sorted(self._shares):
            before = path.state(step - 1) if step else None
            self.observe(step, loads, path.system, path.state(step), before)

    def _add(self, load: int, row: int, share: float, y: Floats) -> None:
        if self._count == 1 and share == 1:
            self.values[load] = y[None]
            return
        if not len(self.values[load]):
            self.values[load] = np.zeros((self._count, len(y)))
        self.values[load][row] += share * y


class Records:
    """Rates and averages at every step.

    Attributes:
        values: By load, quantity and step.
    """

    def __init__(self, quantities: Sequence[Quantity], loads: int, steps: int) -> None:
        self._quantities = quantities
        self._functionals: Functionals | None = None
        self.values = np.zeros((loads, len(quantities), steps))

    def observe(
        self, step: int, loads: slice, system: System | None, state: State, before: State | None
    ) -> None:
        if self._quantities:
            self.values[loads, :, step] = self.measure(system, state).T

    def observe_path(self, loads: slice, path: Path) -> None:
        if not self._quantities:
            return
        run = path.run
        assert run.tape.amplitudes is not None
        functionals = self._on(path.system)
        if run.initial is not None:
            self.values[loads, :, 0] = functionals.of_values(run.initial).T
        for load, terms in enumerate(run.frame(1).loads):
            sums = functionals.of_unknowns(path.x[load].T, path.levels[load].T)
            table = run.tape.amplitudes[run.loads[load]]
            for amplitudes, (_, pattern, is_lift) in zip(table.T, terms, strict=True):
                if is_lift:
                    sums += np.outer(functionals.of_lift(pattern), amplitudes)
            self.values[loads.start + load, :, 1:] = sums

    def measure(self, system: System | None, state: State) -> Floats:
        """The quantities in a state, by quantity and load. Collective."""
        if system is not None:
            return self._on(system)(state)
        transport = state.frame.equations.transport
        weights = [Pattern.of(quantity.weights(transport)) for quantity in self._quantities]
        return weighted_sums(transport.network.comm, weights, state.x)

    def _on(self, system: System) -> Functionals:
        if self._functionals is None or self._functionals.system is not system:
            self._functionals = Functionals.of(system, self._quantities)
        return self._functionals
