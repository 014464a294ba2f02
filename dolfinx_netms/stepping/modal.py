"""All backward Euler steps at once, where the matrices are diagonal and only amplitudes change."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.spaces.modal import ModalSpace
from dolfinx_netms.stepping.backward_euler import Advance, initial_state
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.systems.system import State, System

#: A path of more numbers than this is walked step by step instead.
_MOST_NUMBERS = 20_000_000


def modal_steps(rates: Floats, masses: Floats, stiffnesses: Floats, shift: float) -> Floats:
    """The unknowns after each step from zero. They and the rates go by load, step and mode."""
    pivots = stiffnesses + shift * masses
    states = rates / pivots
    # Each step keeps a share of the one before. Doubling the reach sums that in few passes.
    kept = shift * masses / pivots
    reach = 1
    while reach < states.shape[1]:
        states[:, reach:] += kept * states[:, :-reach]
        kept = kept**2
        reach *= 2
    return states


@dataclass(frozen=True)
class Path:
    """Every step of a run.

    Attributes:
        run: The run.
        system: Its system.
        x: The unknowns at the end of each step, by load, step and mode.
        levels: The floating clusters' means, likewise.
    """

    run: Run
    system: System
    x: Floats
    levels: Floats

    def state(self, step: int) -> State:
        """The state at the end of a step, or at the start for step 0."""
        if not step:
            return initial_state(self.run)
        x, levels = (each[:, step - 1].T.copy() for each in (self.x, self.levels))
        grid = self.run.grid
        return State(grid.time(step), self.run.instant(step), self.system.space, x, levels, grid.dt)

    def advance(self, step: int) -> Advance:
        """The same, with the state that the step began with."""
        return Advance(self.system, self.state(step), self.state(step - 1) if step else None)


def modal_path(run: Run, system: System) -> Path | None:
    """The path of a run, if it can be had at once. Collective."""
    space = system.space
    floating = system.equations.floating
    grid = run.grid
    shape = (len(run.loads), grid.steps)
    if not isinstance(space, ModalSpace) or run.tape.amplitudes is None or grid.is_steady:
        return None
    if np.prod(shape) * (space.size + floating.count) > _MOST_NUMBERS:
        return None
    rates = np.zeros((*shape, space.size))
    levels = np.zeros((*shape, floating.count))
    for load, terms in enumerate(run.first.loads):
        if not terms:
            continue
        table = run.tape.amplitudes[run.loads[load]]
        parts = [system.projected(pattern, is_lift) for _, pattern, is_lift in terms]
        rates[load] = table @ [part.load for part in parts]
        net = table @ [part.net for part in parts]
        gross = np.abs(table) @ [part.gross for part in parts]
        levels[load] = floating.advance(levels[load].T, net.T, gross.T, grid.dt).T
    if run.initial is not None:
        stored = system.stored_in(run.initial)
        rates[:, 0] += stored.amounts.T / grid.dt
        levels[:, 0] += stored.levels.T
    x = modal_steps(rates, space.masses, space.stiffnesses, 1 / grid.dt)
    return Path(run, system, x, levels.cumsum(axis=1))
