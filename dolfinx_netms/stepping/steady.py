"""Steady states, corrected until they settle.

An assembled matrix rounds a weak edge away beside a strong one. The residual, taken edge by edge,
does not, so correcting with it restores the rates through the weakest links.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_max
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.system import State, System

_ROUNDS = 30
_SETTLED = 1e-10
_ACCEPTABLE = 1e-6
#: A correction need only shrink the error, and the next round shrinks it again.
_ROUGH = 1e-3
#: The share of the turnover that an iterative solution may fail to balance.
_IMBALANCE = 3e-6


def steady_state(run: Run, system: System, rtol: float | None, *, balanced: bool) -> State:
    """The steady state of each load. Undetermined values are NaN. Collective.

    Args:
        run: The run.
        system: Its system.
        rtol: The tolerance of an iterative solver, if not its own.
        balanced: Whether inflow and outflow must agree even so.
    """
    frame = run.frame(1)
    floating = system.equations.floating
    forcings = [system.forcing(terms) for terms in frame.loads]
    net = np.array([forcing.net for forcing in forcings]).T
    gross = np.array([forcing.gross for forcing in forcings]).T
    levels = floating.advance(np.zeros(net.shape), net, gross, np.inf) - run.datum
    load = np.array([forcing.load for forcing in forcings]).T
    del forcings
    solver = system.solver(0.0)
    workspace = system.workspace
    x = system.solve(solver, load, rtol, start=workspace.start)
    workspace.start = None
    workspace.steady_state = x[:, 0] if solver.rtol and x.shape[1] == 1 else None
    values = State(0.0, frame, system.space, x, np.nan_to_num(levels)).values()
    for y, level, terms in zip(values.T, levels.T, frame.loads, strict=True):
        if balanced or not (solver.rtol and rtol):
            _refine(
                system, y, total(terms, len(y), lifts=False), solver.rtol and (rtol or solver.rtol)
            )
        floating.level(y, level)
    return State(0.0, frame, None, values, levels)


def response_to(system: System, rates: Pattern) -> Floats:
    """The steady values for some sources, with zero at the fixed nodes. Collective.

    The sources of a floating cluster must balance, and its level is arbitrary.
    """
    solver = system.solver(0.0)
    y = system.space.prolong(system.solve(solver, system.restrict(rates)[:, None]))[:, 0]
    _refine(system, y, rates.dense(len(y)), solver.rtol)
    return y


def _refine(system: System, y: Floats, source: Floats, rtol: float) -> None:
    """Correct the values in place. ``rtol`` is that of an iterative solve, or else zero."""
    equations = system.equations
    comm = equations.network.comm
    last = np.inf
    for _ in range(_ROUNDS):
        residual = source - equations.residual(y)
        # An iterative correction costs much of a solve, so it must be seen to be needed.
        share = max(100 * rtol, _IMBALANCE)
        if balanced := (equations.is_balanced(y, source, residual, share) if rtol else None):
            return
        rhs = system.space.restrict(Pattern(slice(0, len(y)), residual))[:, None]
        correction = system.space.prolong(system.solve(system.solver(0.0), rhs, _ROUGH))[:, 0]
        y += correction
        change = global_max(comm, correction) / (global_max(comm, y) or 1.0)
        stalled = change >= 0.7 * last
        last = change
        if stalled or (balanced is None and change <= max(_SETTLED, 100 * rtol)):
            break
    if not last <= max(_ACCEPTABLE, 100 * rtol):
        raise ConvergenceError(
            f"the steady solution is uncertain by {last:.1e} of its size: some part is tied to the "
            "Dirichlet conditions too weakly for double precision"
        )
