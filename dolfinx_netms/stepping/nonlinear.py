"""Steady states and backward Euler steps of nonlinear equations, with demands and retries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.petsc import create_vector, product, scaled
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.linalg import policy
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.stepping.newton import Newton, NoConvergence, Step, linear_defaults, log
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.systems.inputs import Frame
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.nonlinear import NonlinearEquations
from dolfinx_netms.systems.system import State, Workspace

#: A step is halved at most this often.
_MOST_CUTS = 10

#: For each demand, the bound that it holds, if any.
Bounds = tuple[float | None, ...]


class StepFailure(ConvergenceError):
    """The end of a run, after some steps that did converge.

    Attributes:
        load: The number of the load.
        steps: The steps that were completed.
        state: The state after them; None in a steady problem.
    """

    load = 0

    def __init__(self, time: float, cause: NoConvergence, steps: int, state: State | None) -> None:
        where = f"at t = {time:g}, even in steps {2**_MOST_CUTS} times shorter" if state else ""
        advice = "the error's solution has the states so far" if state else "try another guess"
        shown = [*cause.residuals[:2], *cause.residuals[2:][-4:]]
        history = ", ".join(f"{norm:.1e}" for norm in shown) or "not finite"
        super().__init__(
            f"Newton's method failed {where or 'for the steady state'}: {cause}. Its first and "
            f"last residuals were {history}; {advice}"
        )
        self.time = time
        self.residuals = cause.residuals
        self.steps = steps
        self.state = state


@dataclass(frozen=True)
class _Solved:
    """Values, what their rows lose and store, and the bounds that the demands hold."""

    y: Floats
    losses: Floats
    bounds: Bounds


class _Stage:
    """The problem at one time, whose loads hold over a whole step. All methods are collective."""

    def __init__(self, frame: Frame, time: float, workspace: Workspace) -> None:
        if not isinstance(frame.equations, NonlinearEquations):
            raise InputError(f"at t = {time:g}, update made the problem linear; start another run")
        assert not isinstance(workspace.space, Space)
        self.equations = equations = frame.equations
        self._frame = frame
        self._time = time
        self._workspace = workspace
        self._comm = equations.network.comm
        self._subspace = equations.subspace(workspace.space)
        self._source = total(frame.loads[0], equations.size, lifts=False)
        self._lift = total(frame.loads[0], equations.size, lifts=True)
        if equations.trace is not None:
            self._lift += product(equations.trace, self._lift)
        self._demands = equations.terms.demands
        self._wanted = [demand.rate_at(self._comm, time) for demand in self._demands]
        floating = equations.floating
        net = floating.totals(self._source)[:, None]
        gross = floating.totals(np.abs(self._source))[:, None]
        self._levels = floating.advance(np.zeros(net.shape), net, gross, 1.0)[:, 0]
        self._has_floating_flow = bool(gross.any())

    def state(self, time: float, solved: _Solved) -> State:
        """What the observers see."""
        snapshot = self.equations.snapshot(solved.y, solved.losses, self._source)
        return State.of_values(time, Frame(snapshot, self._frame.loads), solved.y[:, None])

    def steady_state(self, guess: Floats) -> State:
        """From a guess; failing that, from the mean of the Dirichlet values."""
        equations = self.equations
        if self._has_floating_flow and equations.terms.conductance:
            raise InputError(
                "a cluster with sources has no Dirichlet node, and its level bears on its "
                "conductances; fix one of its nodes"
            )
        free = (None,) * len(self._demands)
        try:
            solved = self.step(_Solved(guess, guess, free), np.inf)
        except NoConvergence:
            fixed = equations.terms.fixed
            given, count = global_sum(
                self._comm, np.array([self._lift[: len(fixed)] @ fixed, fixed.sum()])
            )
            if not given:
                raise
            guess = np.append(np.full(len(fixed), given / count), guess[len(fixed) :])
            solved = self.step(_Solved(guess, guess, free), np.inf)
        state = self.state(0.0, solved)
        equations.floating.level(state.x[:, 0], self._levels)
        return state

    def advance(self, before: _Solved, dt: float) -> _Solved:
        """A step, in shorter ones if need be."""
        done = 0.0
        share = 1.0
        while done < 1:
            try:
                before = self.step(before, share * dt)
            except NoConvergence:
                if share <= 2.0**-_MOST_CUTS:
                    raise
                share /= 2
                log.info("t = %g: trying steps of %g", self._time, share * dt)
            else:
                done += share
                share = min(2 * share, 1 - done)
        return before

    def step(self, before: _Solved, dt: float) -> _Solved:
        """One solve, repeated until each demand is in the mode that its result bears out."""
        bounds = before.bounds if len(before.bounds) == len(self._demands) else self._all_held()
        tried: dict[Bounds, _Solved | NoConvergence] = {}
        while bounds not in tried:
            try:
                tried[bounds] = solved = self._solve(before.y, dt, bounds)
            except NoConvergence as failure:
                tried[bounds] = failure
                # A rate that cannot be had may have no solution at all.
                all_held = self._all_held()
                bounds = (None,) * len(bounds) if bounds == all_held else all_held
                continue
            bounds = self._bounds_after(solved)
            if bounds == solved.bounds:
                return solved
        failures = [each for each in tried.values() if isinstance(each, NoConvergence)]
        raise failures[0] if failures else NoConvergence("the demands switch back and forth", [])

    def _all_held(self) -> Bounds:
        pairs = zip(self._demands, self._wanted, strict=True)
        bounds = [demand.minimum if rate >= 0 else demand.maximum for demand, rate in pairs]
        return tuple(bound if np.isfinite(bound) else None for bound in bounds)

    def _bounds_after(self, solved: _Solved) -> Bounds:
        nodes = self.equations.nodes
        surplus = (self._source - solved.losses)[:nodes]
        bounds = []
        for k, (demand, mask) in enumerate(
            zip(self._demands, self.equations.terms.demanding, strict=True)
        ):
            local = np.array([solved.y[:nodes] @ mask, surplus @ mask, mask.sum()])
            values, given, count = global_sum(self._comm, local)
            bounds.append(
                demand.bound_for(solved.bounds[k], values / count, given, self._wanted[k])
            )
        return tuple(bounds)

    def _solve(self, before: Floats, dt: float, bounds: Bounds) -> _Solved:
        equations = self.equations
        shift = 1 / dt
        stored = shift * equations.storage(before) if shift else 0.0
        step = self._with_demands(shift, self._source + stored, bounds)
        workspace = self._workspace
        options = policy.checked_options(workspace.settings.petsc_options)
        is_alone = step.equations.numbering.size == equations.network.num_nodes
        defaults = linear_defaults(step, is_alone and isinstance(workspace.space, Network), options)
        newton = Newton(step, defaults, options)
        try:
            y = step.values(newton.solve(_nearest_unknowns(step.prolongation, before - step.lift)))
        finally:
            workspace.iterations = (workspace.iterations or 0) + len(newton.corrections)
        return _Solved(y, step.imbalance(y) + self._source, bounds)

    def _with_demands(self, shift: float, supply: Floats, bounds: Bounds) -> Step:
        """A demand that holds its bound is a Dirichlet condition, and loses its unknown."""
        subspace = self._subspace
        prolongation = subspace.prolongation
        draws = np.zeros(prolongation.local_size[1])
        step = Step(self.equations, prolongation, self._lift.copy(), shift, supply, draws)
        active = np.ones(len(draws))
        if self._comm.rank == 0:
            active[subspace.demands] = [bound is None for bound in bounds]
            draws[subspace.demands] = active[subspace.demands] * self._wanted
        held = [
            (m, b)
            for m, b in zip(self.equations.terms.demanding, bounds, strict=True)
            if b is not None
        ]
        for mask, bound in held:
            step.lift[np.flatnonzero(mask)] = bound
        return replace(step, prolongation=scaled(prolongation, None, active)) if held else step


def _nearest_unknowns(prolongation: PETSc.Mat, values: Floats) -> Floats:
    """About the z whose P z is nearest to some values. It is only a guess, so CG may stop short."""
    gram = prolongation.transposeMatMult(prolongation)
    rhs = create_vector(prolongation.comm.tompi4py(), product(prolongation, values, transpose=True))
    z = rhs.duplicate()
    ksp = PETSc.KSP().create(prolongation.comm)
    ksp.setOperators(gram)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.pc.setType(PETSc.PC.Type.JACOBI)
    ksp.setTolerances(rtol=1e-8, atol=1e-300, max_it=200)
    ksp.solve(rhs, z)
    unknowns = np.nan_to_num(z.array_r)
    for each in (ksp, gram, rhs, z):
        each.destroy()
    return unknowns


def nonlinear_states(run: Run, workspace: Workspace) -> Iterator[State]:
    """The steady state of one load, or the start and the end of each of its steps. Collective."""
    grid = run.grid
    stage = _Stage(run.live_frame(1), grid.time(1), workspace)
    y = stage.equations.start() if grid.is_steady else np.zeros(stage.equations.size)
    if run.initial is not None:
        y[: len(run.initial)] = np.nan_to_num(run.initial[:, 0])
    if grid.is_steady:
        try:
            yield stage.steady_state(y)
        except NoConvergence as failure:
            stage.equations.show(y)
            raise StepFailure(0.0, failure, 0, None) from None
        return

    solved = _Solved(y, stage.equations.residual(y), (None,) * len(stage.equations.terms.demands))
    yield (state := stage.state(grid.start, solved))
    for step in range(1, grid.steps + 1):
        time = grid.time(step)
        if step > 1:
            stage = _Stage(run.live_frame(step), time, workspace)
        try:
            solved = stage.advance(solved, grid.dt)
        except NoConvergence as failure:
            stage.equations.show(solved.y)
            raise StepFailure(time, failure, step - 1, state) from None
        yield (state := stage.state(time, solved))
        report_progress("time steps", step, grid.steps)
