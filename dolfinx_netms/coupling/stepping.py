"""The steady solve and the backward Euler steps of a coupled problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_any, global_max
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.coupling.algebra import times
from dolfinx_netms.coupling.continuum import Continuum
from dolfinx_netms.coupling.linear import BlockSolver, Pair
from dolfinx_netms.coupling.operators import NetworkOperators
from dolfinx_netms.solvers.forcing import Forcing, Projected
from dolfinx_netms.solvers.loading import Loading, Term
from dolfinx_netms.solvers.times import TimeGrid

_ROUNDS = 30
_SETTLED = 1e-11
_ACCEPTABLE = 1e-6

#: The nodal values, the continuum's dofs, and the nodal rates through each coupling.
State = tuple[Floats, Floats, Floats]


class Loads:
    """The sources and Dirichlet values of both parts. All methods are collective.

    The network's fixed patterns are projected once, so a reduced step does no work of its size.
    """

    def __init__(
        self,
        operators: NetworkOperators,
        loading: Loading,
        continuum: Continuum,
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        self.operators, self.loading = operators, loading
        self._continuum, self._bcs = continuum, bcs
        self._forcing = Forcing(operators.model, loading)
        self._fixed = [None if term.varies else self._on_p(term, 0.0) for term in loading.terms]

    def _on_p(self, term: Term, time: float) -> Floats:
        if term.is_lift:
            return -times(self.operators.response, term.pattern(time), transpose=True)
        return times(self.operators.trace, term.pattern(time), transpose=True)

    def at(self, time: float) -> tuple[Pair, Floats, Projected]:
        """Both loads, the continuum's Dirichlet values, and the network's projected data."""
        projected, on_p = self._forcing.at(time), self._continuum.load()
        for term, fixed in zip(self.loading.terms, self._fixed, strict=True):
            on_p += term.amplitude(time) * (self._on_p(term, time) if fixed is None else fixed)
        on_x = self.operators.layout.scatter(projected.load)
        return (on_x, on_p), self._continuum.lift(self._bcs), projected

    def steady_residual(self, solver: BlockSolver, u: Floats, p: Floats) -> Pair:
        """Both residuals of a steady state that meets the Dirichlet conditions."""
        on_x, on_p = self.operators.residual(u, p, self.loading.source(0.0))
        on_p += self._continuum.load() - times(solver.blocks.stiffness, p)
        return on_x, np.where(solver.blocks.fixed, 0.0, on_p)


def solve_steady(solver: BlockSolver, loads: Loads) -> State:
    """The steady state, corrected until it settles. Collective.

    An assembled matrix rounds a weak wall away beside a strong edge; the residual does not.
    """
    operators, floating = loads.operators, loads.operators.model.floating
    comm = operators.network.comm
    rhs, values, projected = loads.at(0.0)
    levels = floating.advance(np.zeros(floating.count), projected.net, projected.gross, np.inf)
    x, p = solver.solve(solver.blocks.lifted(*rhs, values))
    p = np.where(solver.blocks.fixed, values, p)
    u, last = operators.prolong(x, p) + loads.loading.lift(0.0), np.inf
    rtol = 0.0 if solver.is_direct else solver.rtol
    for _ in range(_ROUNDS):
        x, in_p = solver.solve_roughly(loads.steady_residual(solver, u, p))
        in_u = operators.prolong(x, in_p)
        u, p = u + in_u, p + in_p
        size = global_max(comm, np.append(u, p)) or 1.0
        change = global_max(comm, np.append(in_u, in_p)) / size
        stalled, last = change > 0.7 * last, change
        if stalled or change <= max(_SETTLED, 100 * rtol):
            break
    if not last <= max(_ACCEPTABLE, 100 * rtol):
        raise ConvergenceError(
            f"the steady solution is uncertain by {last:.1e} of its size: some part is tied to the "
            "Dirichlet conditions too weakly for double precision"
        )
    transfers = operators.transfers(u, p, loads.loading.source(0.0))
    floating.level(u, levels)
    floating.warn_if_undetermined(levels)
    return u, p, transfers


@dataclass(frozen=True)
class March:
    """Equal backward Euler steps.

    Attributes:
        loads: The data.
        grid: The times.
        solver_at: Brings the user's data to a time, and returns the solver for the step to it.
    """

    loads: Loads
    grid: TimeGrid
    solver_at: Callable[[float], BlockSolver]

    def run(self, u: Floats, p: Floats, saved_times: Floats) -> tuple[State, float]:
        """The states at some times, one in each row, and the iterations per step. Collective."""
        operators, grid, loading = self.loads.operators, self.grid, self.loads.loading
        floating, capacity = operators.model.floating, operators.network.capacity
        shapes = (u.shape, p.shape, (len(operators.links), len(u)))
        saved = tuple(np.zeros((len(saved_times), *shape)) for shape in shapes)
        shares = grid.shares(saved_times)

        def save(step: int, state: State) -> None:
            for row, share in shares[step]:
                for kept, values in zip(saved, state, strict=True):
                    kept[row] += share * values

        if 0 in shares:
            save(0, (u, p, operators.transfers(u, p, loading.source(grid.start))))
        levels, unknowns, iterations, initial = floating.means(u), None, 0, u
        # The initial state need not lie in the space, nor match the continuum.
        stored_x, stored_p = operators.restrict(capacity * u)
        for step in range(1, grid.steps + 1):
            time, before = grid.time(step), p
            solver = self.solver_at(time)
            blocks, counted = solver.blocks, solver.iterations
            (on_x, on_p), values, projected = self.loads.at(time)
            levels = floating.advance(levels, projected.net, projected.gross, grid.dt)
            if unknowns is not None:
                stored_x, stored_p = blocks.stored(unknowns[0], p)
            elif blocks.mass is not None:
                stored_p += times(blocks.mass, p)
            rhs = blocks.lifted(on_x + stored_x / grid.dt, on_p + stored_p / grid.dt, values)
            unknowns = solver.solve(rhs, unknowns)
            p = np.where(blocks.fixed, values, unknowns[1])
            iterations += solver.iterations - counted
            if step in shares:
                u = operators.prolong(unknowns[0], p) + loading.lift(time)
                if global_any(operators.network.comm, ~np.isfinite(np.append(u, p))):
                    raise ConvergenceError(
                        f"the solution overflowed by t = {time:g}; rescale the coefficients"
                    )
                # Only the matched nodes' storage enters a transfer.
                old = initial if step == 1 else times(operators.trace, before)
                supply = loading.source(time) - capacity * (u - old) / grid.dt
                transfers = operators.transfers(u, p, supply)
                floating.level(u, levels)
                save(step, (u, p, transfers))
            report_progress("time steps", step, grid.steps)
        return (saved[0], saved[1], saved[2]), iterations / grid.steps
