"""Observers, which keep what is wanted of the states that a stepper yields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from dolfinx_netms.base.arrays import Floats, nan_as_zero
from dolfinx_netms.base.errors import warn
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Functional, Quantity, Rate
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.functionals import Functionals, weighted_sums
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.system import State, System


class Observer(Protocol):
    """Sees each state in turn. Collective."""

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        """Take in the state of some of a run's loads after a step."""

    def observe_path(self, loads: slice, path: Path) -> None:
        """Take in all their states at once."""


@dataclass(frozen=True)
class Caveat:
    """A warning that waits until a solution's values are read.

    Attributes:
        message: What it says.
        spares: Whether a rate or an average is right even so. Collective.
    """

    message: str
    spares: Callable[[Quantity], bool] | None = None


class Watch(Observer, Protocol):
    """An observer that may have something to say when the run is over."""

    def warn_if_exceeded(self) -> Mapping[int, Caveat] | None:
        """Say it, or return by load what concerns the values alone. Collective."""


def caveats_of(watches: Sequence[Watch], *, is_written: bool) -> dict[int, Caveat]:
    """Give a run's warnings, but return those that can wait. Collective.

    None can if the values were written to files.
    """
    caveats: dict[int, Caveat] = {}
    for watch in watches:
        caveats.update(watch.warn_if_exceeded() or {})
    if caveats and is_written:
        warn(caveats[min(caveats)].message)
    return caveats


@runtime_checkable
class Remembering(Protocol):
    """A watch whose word depends on all steps, so that a checkpoint keeps what it has seen.

    Attributes:
        name: What the checkpoint calls it.
    """

    name: str

    def memory(self) -> Mapping[str, Floats]:
        """What it has seen, in small arrays that are the same on all ranks."""

    def recall(self, memory: Mapping[str, Floats]) -> None:
        """Take that in again, before it sees any state."""


class Past(Protocol):
    """The steps of a run that were taken before it was stopped."""

    def steps_done(self, load: int) -> int:
        """How many a load has behind it."""

    def replay(self, run: Run, loads: slice, system: System) -> Advance:
        """Let the observers catch up with the run of some loads. Returns its last step so far."""


@dataclass(frozen=True)
class Balance:
    """What the balance of one load over one step needs, besides the values at its end.

    Attributes:
        instant: The problem at the end of the step, free of the user's functions.
        before: The state at its start, or None if nothing is stored over it.
        dt: Its length.
    """

    instant: Instant
    before: State | None
    dt: float

    @property
    def equations(self) -> Equations:
        """The equations."""
        return self.instant.equations

    def surplus(self, y: Floats) -> Floats:
        """What each row is supplied with, less all that it stores and loses. Collective."""
        surplus = total(self.instant.loads[0], len(y), lifts=False) - self.equations.residual(y)
        if self.before is not None:
            surplus -= self.equations.mass @ (y - self.before.values()[:, 0]) / self.dt
        return surplus


def saved_state(advance: Advance, load: int, y: Floats) -> tuple[Floats, Balance]:
    """One load's values, followed by what each coupling passes; and its balance. Collective."""
    _, state, before = advance
    instant = state.instant.single(load)
    equations = instant.equations
    balance = Balance(instant, before and before.single(load), state.dt)
    couplings = [term for term in equations.terms if term.is_coupling]
    if equations.is_linear and not couplings:
        return y, balance
    known = nan_as_zero(y)
    if not equations.is_linear:
        earlier = None if before is None or equations.stores_linearly else before.values()[:, load]
        is_dense = state.space is not None and state.space.is_dense
        frozen = equations.frozen(known, earlier, state.dt, in_full=not is_dense)
        balance = replace(balance, instant=replace(instant, equations=frozen))
    split = equations.unknowns.split
    surplus = split(balance.surplus(known)) if couplings and equations.ties else {}
    transfers = [term.transfer(split(known), surplus) for term in couplings]
    return np.concatenate([y, *transfers]), balance


class SavedStates:
    """The values at chosen times, interpolated linearly between steps.

    Args:
        grid: The steps.
        times: The times.
        loads: The number of loads.
        balances: Whether to keep more than the values.

    Attributes:
        values: By load, a row for each time.
        equations: By load, those of each time, by its number.
        balances: Likewise, the balance of each step that ends at one of the times.
    """

    def __init__(self, grid: TimeGrid, times: Floats, loads: int, *, balances: bool = True) -> None:
        self._grid = grid
        self._times = times
        self._shares = grid.shares(times)
        self._count = len(times)
        self._keeps_balances = balances
        self.values = [np.zeros((0, 0))] * loads
        self.equations: list[dict[int, Equations]] = [{} for _ in range(loads)]
        self.balances: list[dict[int, Balance]] = [{} for _ in range(loads)]

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        step += self._grid.is_steady
        if step not in self._shares:
            return
        state = advance.state
        # A steady state's values serve nothing else, and so need no copy.
        values = state.known if self._grid.is_steady and state.known is not None else state.values()
        for column, y in enumerate(values.T):
            load = loads.start + column
            balance = None
            if self._keeps_balances:
                y, balance = saved_state(advance, column, y)
            for row, share in self._shares[step]:
                self._add(load, row, share, y)
                if balance is not None:
                    self.equations[load][row] = balance.equations
                if balance is not None and step and share == 1:
                    self.balances[load][row] = balance

    def stop_at(self, load: int, step: int, advance: Advance) -> Floats:
        """End a load's run early, after some step. Returns the times that it has."""
        row = sum(self._grid.position(time) < (step, 1.0) for time in self._times)
        self._shares = {step: [(row, 1.0)]}
        self._count = row + 1
        kept = self.values[load][:row]
        self.values[load] = np.vstack([kept, np.zeros(kept.shape[1])]) if row else kept
        self.observe(step, slice(load, load + 1), advance)
        return np.append(self._times[:row], advance.state.time)

    def observe_path(self, loads: slice, path: Path) -> None:
        for step in sorted(self._shares):
            self.observe(step, loads, path.advance(step))

    def _add(self, load: int, row: int, share: float, y: Floats) -> None:
        if self._count == 1 and share == 1:
            self.values[load] = y[None]
            return
        if not len(self.values[load]):
            self.values[load] = np.zeros((self._count, len(y)))
        self.values[load][row] += share * y


class Records:
    """Rates and averages, or else functionals, at every step.

    Args:
        quantities: What to record.
        loads: The number of loads.
        steps: The number of states.
        datum: What was taken off all values.

    Attributes:
        values: By load, quantity and step.
    """

    def __init__(
        self, quantities: Sequence[Quantity], loads: int, steps: int, datum: float
    ) -> None:
        self._datum = datum
        self._general = [each for each in quantities if isinstance(each, Functional)]
        shares = [] if self._general else [each.of_constant for each in quantities]
        self._of_datum = datum * np.reshape(shares, (-1, 1))
        self._quantities = quantities
        self._functionals: Functionals | None = None
        self.values = np.zeros((loads, len(quantities), steps))

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        self.values[loads, :, step] = self.measure(advance.system, advance.state).T

    def observe_path(self, loads: slice, path: Path) -> None:
        if not self._quantities:
            return
        run = path.run
        if self._general:
            for step in range(run.grid.steps + 1):
                self.observe(step, loads, Advance(path.system, path.state(step)))
            return
        assert run.tape.amplitudes is not None
        functionals = self._on(path.system)
        if run.initial is not None:
            self.values[loads, :, 0] = functionals.of_values(run.initial).T
        for load, patterns in enumerate(run.first.loads):
            sums = functionals.of_unknowns(path.x[load].T, path.levels[load].T)
            table = run.tape.amplitudes[run.loads[load]]
            for amplitudes, (_, pattern, is_lift) in zip(table.T, patterns, strict=True):
                if is_lift:
                    sums += np.outer(functionals.of_lift(pattern), amplitudes)
            self.values[loads.start + load, :, 1:] = sums
        self.values[loads] += self._of_datum

    def measure(self, system: System, state: State) -> Floats:
        """The quantities in a state, by quantity and load. Collective."""
        equations = state.instant.equations
        if not self._quantities:
            return np.zeros((0, len(state.instant.loads)))
        if self._general:
            return np.array([[each(y) for y in state.values().T] for each in self._general])
        carries_datum = self._datum and not equations.transport().is_symmetric
        is_nonlinear = carries_datum or any(term.carries for term in equations.nonlinear)
        if not (is_nonlinear and any(isinstance(each, Rate) for each in self._quantities)):
            return self._on(system)(state) + self._of_datum
        values = state.values() + self._datum
        transport = equations.transport(np.nan_to_num(values[:, 0]))
        weights = [Pattern.of(quantity.weights(transport)) for quantity in self._quantities]
        return weighted_sums(transport.network.comm, weights, values)

    def _on(self, system: System) -> Functionals:
        if self._functionals is None or self._functionals.system is not system:
            self._functionals = Functionals.of(system, self._quantities)
        return self._functionals
