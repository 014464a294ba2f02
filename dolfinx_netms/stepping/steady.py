"""Steady states: one step of infinite length."""

from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.stepping.backward_euler import StepFailure, nearest_unknowns, nothing_stored
from dolfinx_netms.stepping.linearisation import NoConvergence
from dolfinx_netms.stepping.newton import Newton
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.stepping.step import Step
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import ScaledPattern, total
from dolfinx_netms.systems.system import State, System


def steady_state(run: Run, system: System, newton: Newton) -> State:
    """The steady state of each load. Undetermined values are NaN. Collective."""
    equations = system.equations
    step = Step.after(nothing_stored(system, len(run.loads)), system, run.first, 0.0, np.inf)
    step = replace(step, levels=step.levels - run.datum)
    if equations.is_linear:
        state = newton.solve(step)
    else:
        assert run.initial is not None
        state = _from_guesses(newton, step, run.initial[:, 0])
    values = state.values() if state.known is None else state.known
    for y, levels in zip(values.T, step.levels.T, strict=True):
        equations.floating.level(y, levels)
    return replace(state, known=values)


def _from_guesses(newton: Newton, step: Step, guess: Floats) -> State:
    """From a guess; failing that, from the mean of the network's Dirichlet values."""
    equations = step.equations
    try:
        return newton.solve(step, nearest_unknowns(step, guess))
    except NoConvergence as first:
        failure = first
    nodes = equations.unknowns.rows(equations.first)
    lift = total(step.instant.loads[0], equations.size, lifts=True)[nodes]
    given, count = global_sum(equations.network.comm, [lift.sum(), equations.fixed[nodes].sum()])
    if given:
        other = guess.copy()
        other[nodes] = given / count
        try:
            return newton.solve(step, nearest_unknowns(step, other))
        except NoConvergence as second:
            failure = second
    equations.show(guess)
    raise StepFailure(0.0, failure, 0, None)


def response_to(system: System, rates: Pattern) -> Floats:
    """A linear system's steady values for some sources, with zero at the fixed rows. Collective.

    The sources of a floating cluster must balance, and its level is arbitrary.
    """
    instant = Instant(system.equations, [[ScaledPattern(1.0, rates, False)]])
    nothing = nothing_stored(system, 1)
    workspace = system.workspace
    kept = workspace.start, workspace.steady_state
    workspace.start = None
    state = Newton().solve(Step(system, instant, 0.0, np.inf, nothing.amounts, nothing.levels))
    workspace.start, workspace.steady_state = kept
    return state.values()[:, 0]
