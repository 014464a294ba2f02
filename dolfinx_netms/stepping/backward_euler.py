"""Equal backward Euler steps: the one loop over the steps of a run."""

from collections.abc import Iterator

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.systems.system import State, System


def initial_state(run: Run) -> State:
    """The state at the start of a run."""
    frame = run.frame(1)
    zeros = np.broadcast_to(0.0, (frame.equations.size, len(run.loads)))
    return State.of_values(run.grid.start, frame, zeros if run.initial is None else run.initial)


def stored_in(system: System, values: Floats) -> tuple[Floats, Floats]:
    """Pᵀ M y and the floating clusters' means, for each column y. Collective.

    That is all a step needs of the values before it, so they need not lie in the space.
    """
    equations = system.equations
    stored = [system.space.restrict(Pattern.of(equations.storage(y))) for y in values.T]
    levels = [equations.floating.means(y) for y in values.T]
    return np.array(stored).T, np.array(levels).T


def backward_euler(
    run: Run, system: System, rtol: float | None = None
) -> Iterator[tuple[System, State]]:
    """The start and the end of each step, with the system that it was taken in. Collective.

    Args:
        run: The run.
        system: The system of the first step.
        rtol: The tolerance of each step's solve, if not the solver's own.
    """
    grid = run.grid
    shift = 1 / grid.dt
    state = initial_state(run)
    yield system, state
    stored: Floats | float = 0.0
    levels = np.zeros((system.equations.floating.count, len(run.loads)))
    if run.initial is not None:
        stored, levels = stored_in(system, run.initial)

    for step in range(1, grid.steps + 1):
        frame = run.frame(step)
        if frame.equations is not system.equations:
            system = system.workspace.system(frame.equations)
            stored, levels = stored_in(system, state.values())
        forcings = [system.forcing(terms) for terms in frame.loads]
        load = np.array([forcing.load for forcing in forcings]).T
        held = np.array([np.broadcast_to(forcing.held, len(load)) for forcing in forcings]).T
        rhs = load + shift * (stored - held)
        x = system.solve(system.solver(shift), rhs, rtol, in_series=True)
        net = np.array([forcing.net for forcing in forcings]).T
        gross = np.array([forcing.gross for forcing in forcings]).T
        levels = frame.equations.floating.advance(levels, net, gross, grid.dt)
        state = State(grid.time(step), frame, system.space, x, levels)
        yield system, state
        report_progress("time steps", step, grid.steps)
        if step < grid.steps:
            stored = system.space.mass(x) + held
