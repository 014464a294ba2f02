"""Equal backward Euler steps: the one loop over the steps of a run."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_netms.base.arrays import Floats, nan_as_zero
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.stepping.extrapolation import Extrapolation
from dolfinx_netms.stepping.line_search import log
from dolfinx_netms.stepping.linearisation import NoConvergence
from dolfinx_netms.stepping.newton import Newton
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.stepping.step import Step
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.system import State, Stored, System

#: A step is halved at most this often.
_MOST_CUTS = 10


class Advance(NamedTuple):
    """A state, the system that it was found in, and the state that its step began with."""

    system: System
    state: State
    before: State | None = None


class StepFailure(ConvergenceError):
    """The end of a run, after some steps that did converge.

    Attributes:
        load: The number of the load.
        steps: The steps that were completed.
        reached: The last of them; None in a steady problem.
    """

    load = 0

    def __init__(
        self, time: float, cause: NoConvergence, steps: int, reached: Advance | None
    ) -> None:
        where = f"at t = {time:g}, even in steps {2**_MOST_CUTS} times shorter" if reached else ""
        advice = "the error's solution has the states so far" if reached else "try another guess"
        shown = [*cause.residuals[:2], *cause.residuals[2:][-4:]]
        history = ", ".join(f"{norm:.1e}" for norm in shown) or "not found"
        super().__init__(
            f"Newton's method failed {where or 'for the steady state'}: {cause}. Its first and "
            f"last residuals were {history}; {advice}"
        )
        self.time = time
        self.residuals = cause.residuals
        self.steps = steps
        self.reached = reached


def initial_state(run: Run) -> State:
    """The state at the start of a run."""
    instant = run.instant(1)
    zeros = np.broadcast_to(0.0, (instant.equations.size, len(run.loads)))
    return State.of_values(run.grid.start, instant, zeros if run.initial is None else run.initial)


def nothing_stored(system: System, loads: int) -> Stored:
    """What values of zero store, if storage is linear."""
    rows = (system.space.local_size, system.equations.floating.count)
    return Stored(*(np.broadcast_to(0.0, (count, loads)) for count in rows))


def nearest_unknowns(step: Step, y: Floats) -> Floats:
    """The unknowns of a step of one load whose values are about the given ones. Collective."""
    lift = step.values(np.zeros(step.system.space.local_size))
    return step.system.space.nearest(np.subtract(nan_as_zero(y), lift, out=lift))[:, None]


def backward_euler(
    run: Run, system: System, newton: Newton, done: int = 0, reached: Advance | None = None
) -> Iterator[Advance]:
    """The start of a run and the end of each step, or those after one that is done. Collective."""
    grid = run.grid
    stored: Stored | None = None
    if reached is None:
        yield (reached := Advance(system, initial_state(run)))
        if run.initial is None and system.equations.stores_linearly:
            stored = nothing_stored(system, len(run.loads))
    series = Extrapolation(system.equations.network.comm)

    for number in range(done + 1, grid.steps + 1):
        instant = run.instant(number)
        if has_changed := instant.equations is not system.equations:
            system = System.of(instant.equations, system.workspace)
        if system.space is not reached.state.space:
            series = Extrapolation(system.equations.network.comm)
        if (
            stored is None
            or has_changed
            or (run.tape.is_live and not instant.equations.stores_linearly)
        ):
            stored = system.stored_in(reached.state.values())
        try:
            step, state, before = _step(
                newton,
                system,
                instant,
                reached.state,
                stored,
                grid.time(number),
                grid.dt,
                series.guess(),
            )
        except NoConvergence as failure:
            if instant.equations.is_linear:
                raise
            raise StepFailure(grid.time(number), failure, number - 1, reached) from None
        yield (reached := Advance(system, state, before))
        report_progress("time steps", number, grid.steps)
        if number < grid.steps:
            stored = step.stored_by(state)
        if not instant.equations.is_linear:
            series.learn(state.x)


def _step(
    newton: Newton,
    system: System,
    instant: Instant,
    before: State,
    stored: Stored,
    time: float,
    dt: float,
    guess: Floats | None,
) -> tuple[Step, State, State]:
    """One step, in shorter pieces if need be. Returns the last piece, its end and its start."""
    done = 0.0
    share = 1.0
    while True:
        step = Step.after(stored, system, instant, time, share * dt)
        if instant.equations.is_linear:
            return step, newton.solve(step), before
        is_same_space = before.space is system.space
        last = before.x if is_same_space else nearest_unknowns(step, before.values()[:, 0])
        try:
            state = newton.solve(step, last if guess is None else guess)
        except NoConvergence:
            if guess is None and share <= 2.0**-_MOST_CUTS:
                raise
            if guess is None:
                share /= 2
                log.info("t = %g: trying steps of %g", time, share * dt)
        else:
            if (done := done + share) == 1:
                return step, state, before
            before, stored, share = state, step.stored_by(state), min(2 * share, 1 - done)
        guess = None
