"""Implicit Runge–Kutta steps. Each stage is a backward Euler step from a mix of those before."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.hashing import random_signs
from dolfinx_netms.base.parallel import global_any, global_max, global_norm
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.stepping.adaptive.tableaux import Tableau
from dolfinx_netms.stepping.backward_euler import Advance, nearest_unknowns
from dolfinx_netms.stepping.newton import Newton
from dolfinx_netms.stepping.step import Step
from dolfinx_netms.systems.functionals import Functionals
from dolfinx_netms.systems.inputs import Inputs, Instant
from dolfinx_netms.systems.system import State, Stored, System
from dolfinx_netms.systems.workspace import Workspace

#: This many sums with random signs give the norm of a nodal vector to about a fifth.
_SUMS = 16
#: Stages are solved for their change, so a solver may be off by this share.
_NOISE = 1e-3
_EULER_STEPS = 3
#: Their differences give the first slope, so a nonlinear one must have nearly all its digits.
_EULER_TOL = 1e-13
#: A slope is taken over this share of a step.
_INSTANT = 1e-6


class LostInRoundOff(ConvergenceError):
    """A step size at which the coarse system cannot be solved."""


class RungeKutta:
    """The steps of one load. Making one, and all methods, are collective.

    A *point* is one vector of the unknowns, the floating clusters' means and what is stored. If an
    update may change what the same values store, it ends with the values.

    Args:
        inputs: The problem's inputs.
        workspace: Its space and solvers.
        start: The time from which ``elapsed`` counts.
        tableau: The method.
        tol: The error allowed in a nonlinear stage.

    Attributes:
        system: The system at the time last asked about.
        elapsed: How far it has come.
    """

    def __init__(
        self, inputs: Inputs, workspace: Workspace, start: float, tableau: Tableau, tol: float
    ) -> None:
        self._inputs = inputs
        self._start = start
        self._tableau = tableau
        self._tol = tol
        self._newton = Newton()
        self.system = system = System.of(inputs.equations, workspace)
        self._stated_for = equations = inputs.equations
        self.comm = equations.network.comm
        self._latest: tuple[float, Instant] | None = None
        self._sound_shifts: set[float] = set()
        stops = np.cumsum(
            [system.space.local_size, equations.floating.count, system.space.local_size]
        )
        self._x, self._levels, self._amounts, self._values = map(slice, [0, *stops], [*stops, None])
        self._count = self.comm.allreduce(equations.size)
        self._sums = None
        if system.space.is_reduced and equations.is_linear and equations.is_one_graph:
            # So a step in a reduced space does no work of the network's size.
            signs = random_signs(equations.network.node_ids, _SUMS)
            self._sums = Functionals.with_weights(system, [Pattern.of(each) for each in signs])

    def _at(self, time: float) -> Instant:
        if self._latest is None or (not self._inputs.is_constant and self._latest[0] != time):
            instant = self._inputs.at(time)
            if instant.equations is not self.system.equations:
                self._change_system(System.of(instant.equations, self.system.workspace), time)
            self._latest = (time, instant)
        return self._latest[1]

    def _change_system(self, new: System, time: float) -> None:
        old = self.system
        sizes = [(each.space.local_size, each.equations.floating.count) for each in (old, new)]
        same = not global_any(self.comm, sizes[0] != sizes[1])
        if same and new.space is not old.space:
            x = self._random_unknowns()
            same = not global_any(
                self.comm, ~np.isclose(old.space.prolong(x), new.space.prolong(x))
            )
        if not same:
            raise InputError(
                f"at t = {time:g}, update changed which values are unknown; integrate cannot "
                "follow that, so end the run there and start another, or use solve"
            )
        self.system = new

    def _random_unknowns(self) -> Floats:
        return np.random.default_rng(0).standard_normal((self._x.stop, 1))

    def _require_sound(self, shift: float) -> None:
        """Where the coarse mass is singular, a short step rounds away the stiffness beside it."""
        system = self.system
        if (
            not (system.space.is_reduced and system.equations.is_linear)
            or shift in self._sound_shifts
        ):
            return
        x = self._random_unknowns()
        error = system.solver(shift).solve(system.matrix(shift) @ x) - x
        wrong, whole = (
            self.norm(np.pad(each[:, 0], (0, self._levels.stop))) for each in (error, x)
        )
        if not wrong <= _NOISE * whole and not system.equations.regulariser(shift).summands:
            raise LostInRoundOff(
                f"a step of about {1 / shift:.1g} is lost in the round-off of this space's "
                "matrices, as when many nodes have next to no capacity; save no time so early, "
                "end the run at each jump of the loads, or use the fine model"
            )
        self._sound_shifts.add(shift)

    def _stage(self, elapsed: float, dt: float, past: Stored, guess: Floats | None) -> Floats:
        """The point after a backward Euler step. With no guess it is the run's first."""
        time = self._start + elapsed
        step = Step.after(past, self.system, self._at(time), time, dt)
        self._require_sound(step.shift)
        if guess is None and not step.equations.is_linear:
            guess = nearest_unknowns(step, self._initial)
        state = self._newton.solve(step, guess)
        stored = step.stored_by(state)
        values = state.values() if self._inputs.update else state.x[:0]
        return np.concatenate([state.x, stored.levels, stored.amounts, values])[:, 0]

    def _stored(self, point: Floats) -> Stored:
        return Stored(point[self._amounts, None], point[self._levels, None])

    def _restate(self, point: Floats, values: Floats) -> Floats:
        stored = self.system.stored_in(values[:, None])
        point = point.copy()
        point[self._amounts], point[self._levels] = stored.amounts[:, 0], stored.levels[:, 0]
        return point

    def _needs_restating(self, elapsed: float) -> bool:
        """Bring the inputs to a time, and say whether the same values may now store otherwise."""
        equations = self._at(self._start + elapsed).equations
        has_changed = equations is not self._stated_for
        self._stated_for = equations
        return bool(self._inputs.update) and (has_changed or not equations.stores_linearly)

    def begin(self, initial: Floats, dt: float, elapsed: float = 0.0) -> None:
        """Take a few short backward Euler steps, from some values at an elapsed time.

        These project the initial values on the space and settle the nodes that store nothing, with
        no need to invert a mass matrix that may be singular.
        """
        self._initial = initial
        self._needs_restating(elapsed + dt)
        self._newton.tol = None if self.system.equations.is_linear else _EULER_TOL
        point = self._stage(elapsed + dt, dt, self.system.stored_in(initial[:, None]), None)
        for number in range(2, _EULER_STEPS + 1):
            before = point
            if self._needs_restating(elapsed + number * dt):
                before = self._restate(point, point[self._values])
            point = self._stage(
                elapsed + number * dt, dt, self._stored(before), before[self._x, None]
            )
        self._newton.tol = None if self.system.equations.is_linear else self._tol
        self.elapsed = elapsed + _EULER_STEPS * dt
        self._before = self._after = self._tried = (self.elapsed, point, (point - before) / dt)

    def attempt(self, end: float, dt: float) -> tuple[float, list[Floats]]:
        """Try a step of some length to an elapsed time. Returns its error, and its stages."""
        tableau = self._tableau
        _, point, slope = self._after
        rows = np.empty((len(tableau.times) + 1, len(point)))
        rows[0], rows[1] = dt * slope, point
        for stage in range(1, len(tableau.times)):
            elapsed = end - (1 - tableau.times[stage]) * dt
            if self._needs_restating(elapsed):
                self._restate_rows(rows[: stage + 1])
                self._after = (self.elapsed, rows[1].copy(), rows[0] / dt)
            past = tableau.pasts[stage, : stage + 1] @ rows[: stage + 1]
            guess = rows[stage, self._x, None]
            rows[stage + 1] = self._stage(elapsed, tableau.gamma * dt, self._stored(past), guess)
        self._tried = (end, rows[-1].copy(), tableau.last_slope @ rows / dt)
        return self.norm(tableau.error @ rows[:, : self._levels.stop]), list(rows[2:])

    def _restate_rows(self, rows: Floats) -> None:
        nudge = 1e-3 * rows[0, self._values]
        ahead, behind = (self._restate(rows[1], rows[1, self._values] + s * nudge) for s in (1, -1))
        stored = slice(self._levels.start, self._amounts.stop)
        rows[0, stored] = (ahead - behind)[stored] / 2e-3
        for point in rows[1:]:
            point[:] = self._restate(point, point[self._values])

    def accept(self) -> None:
        """Go on from the end of the last attempt."""
        self._before, self._after = self._after, self._tried
        self.elapsed = self._after[0]

    def norm(self, point: Floats, level: float = 0.0) -> float:
        """The root mean square of a point's values, but for the fixed ones, less a level."""
        x, levels = point[self._x, None], point[self._levels, None]
        if self._sums:
            return float(np.sqrt(np.mean(self._sums.of_unknowns(x, levels) ** 2) / self._count))
        equations = self.system.equations
        values = self.system.space.prolong(x)[:, 0]
        equations.floating.level(values, levels[:, 0])
        if level:
            values -= level * equations.unknowns.constant * ~equations.fixed
        return global_norm(self.comm, values) / self._count**0.5

    def load_size(self, *elapsed: float) -> float:
        """The largest entry of the loads at any of some times."""
        loads = (self._at(self._start + each).loads[0] for each in elapsed)
        forcings = [self.system.forcing(load) for load in loads]
        return global_max(self.comm, [np.append(each.load, each.net) for each in forcings])

    def state(self, time: float) -> State:
        """The state at a time within the last step."""
        return self._state(time, time - self._start)

    def advance(self, time: float) -> Advance:
        """The same, with the state an instant before it."""
        elapsed = time - self._start
        instant = _INSTANT * (self._after[0] - self._before[0])
        dt = time - min(time - instant, np.nextafter(time, -np.inf))
        before = self._state(time - dt, elapsed - dt)
        state = self._state(time, elapsed, dt)
        return Advance(self.system, state, before)

    def _state(self, time: float, elapsed: float, dt: float = 0.0) -> State:
        (t0, *old), (t1, *new) = self._before, self._after
        (y0, slope0), (y1, slope1) = ([v[: self._levels.stop] for v in each] for each in (old, new))
        # Hermite's cubic, which on stiff nodes is ten times closer than the method's own formula.
        h, s = t1 - t0, (elapsed - t0) / (t1 - t0)
        bend = (1 - 2 * s) * (y1 - y0) + h * ((s - 1) * slope0 + s * slope1)
        point = (y1 + (s - 1) * (y1 - y0 + s * bend))[:, None]
        instant = self._at(time)
        return State(time, instant, self.system.space, point[self._x], point[self._levels], dt)
