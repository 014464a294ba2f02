"""A system in the form that PETSc TS integrates."""

import functools

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_any, global_max, global_norm
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.spaces.space import Solver
from dolfinx_netms.stepping.backward_euler import stored_in
from dolfinx_netms.stepping.records import Functionals
from dolfinx_netms.systems.inputs import Frame, Inputs
from dolfinx_netms.systems.system import Forcing, State, System, Workspace

#: This many sums with random signs give the norm of a nodal vector to about a fifth.
_SUMS = 16
#: Factorisations are kept for this many unknowns in all, but for two to eight step sizes.
_KEPT_UNKNOWNS = 100_000
#: Stages are solved for their change, so a solver may be off by this share.
_NOISE = 1e-3


class LostInRoundOff(ConvergenceError):
    """A step size at which the coarse system cannot be solved."""


def _random_signs(ids: Indices) -> list[Floats]:
    """Vectors of signs, hashed from the nodes' numbers so that the ranks do not matter."""
    bits = ids.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    return [1.0 - 2.0 * ((bits >> np.uint64(k)) & 1) for k in range(_SUMS)]


class ImplicitForm:
    """``F(t, y, dy/dt) = 0`` for one load. Making it, and all methods, are collective.

    A vector y holds the unknowns, what the fixed values store in their rows, the floating
    clusters' means, and then a *sample*: numbers whose root mean square is that of the values, and
    in which errors are measured. Usually these are the values. In a network's reduced space they
    are a few sums of them with random signs, so that a step does no work of the network's size.

    Args:
        inputs: The problem's inputs.
        workspace: Its space and solvers.

    Attributes:
        system: The system at the time last asked about.
        sample: Where the sample is in this rank's part of y.
        sample_size: Its length on all ranks.
    """

    def __init__(self, inputs: Inputs, workspace: Workspace) -> None:
        self._inputs = inputs
        self.varies = not inputs.is_constant
        self.system = system = workspace.system(inputs.equations)
        equations = system.equations
        network = equations.network
        self.comm = network.comm
        self._latest: tuple[float, Frame, Forcing] | None = None
        self.sample_size = self.comm.allreduce(equations.size)
        self._sums = None
        if system.space.is_reduced and self.sample_size == network.num_nodes:
            signs = _random_signs(network.node_ids)
            patterns = [Pattern.of(vector / network.num_nodes**0.5) for vector in signs]
            self._sums = Functionals.with_weights(system, patterns)
            self.sample_size = _SUMS * self.comm.size
        unknowns = system.space.local_size
        self._x = slice(unknowns)
        self._held = slice(unknowns, unknowns * (1 if equations.has_diagonal_mass else 2))
        self._levels = slice(self._held.stop, self._held.stop + equations.floating.count)
        self.sample = slice(self._levels.stop, None)
        kept = int(np.clip(_KEPT_UNKNOWNS // max(system.space.size, 1), 2, 8))
        self._solver = functools.lru_cache(kept)(self._new_solver)

    def close(self) -> None:
        """Let go of the factorisations."""
        self._solver.cache_clear()

    def _at(self, time: float) -> tuple[Frame, Forcing]:
        if self._latest is None or (self.varies and self._latest[0] != time):
            frame = self._inputs.at(time)
            if frame.equations is not self.system.equations:
                self._change_system(self.system.workspace.system(frame.equations), time)
            self._latest = (time, frame, self.system.forcing(frame.loads[0]))
        return self._latest[1:]

    def _change_system(self, new: System, time: float) -> None:
        old = self.system
        sizes = [(each.space.local_size, each.equations.floating.count) for each in (old, new)]
        same = not global_any(self.comm, sizes[0] != sizes[1])
        if same:
            x = self._random_unknowns()[:, None]
            same = not global_any(
                self.comm, ~np.isclose(old.space.prolong(x), new.space.prolong(x))
            )
        if not same:
            raise InputError(
                f"at t = {time:g}, update changed which values are unknown; integrate cannot "
                "follow that, so end the run there and start another, or use solve"
            )
        self.system = new
        self.close()

    def _random_unknowns(self) -> Floats:
        return np.random.default_rng(0).standard_normal(self._x.stop)

    def _new_solver(self, shift: float) -> Solver:
        space = self.system.space
        solver = self.system.solver(shift)
        if space.is_reduced:
            # Where the coarse mass is singular, a short step rounds away the stiffness beside it.
            x = self._random_unknowns()[:, None]
            error = solver.solve(space.stiffness(x) + shift * space.mass(x)) - x
            sizes = [self.size(self._vector(each[:, 0])) for each in (error, x)]
            if not sizes[0] <= _NOISE * sizes[1]:
                raise LostInRoundOff(
                    f"a step of about {1 / shift:.1g} is lost in the round-off of this space's "
                    "matrices, as when many nodes have next to no capacity; save no time so early, "
                    "end the run at each jump of the loads, or use the fine model"
                )
        return solver

    def _solve(self, shift: float, rhs: Floats) -> Floats:
        return self.system.solve(self._solver(shift), rhs[:, None], in_series=True)[:, 0]

    def _vector(
        self, x: Floats, held: Floats | float = 0.0, levels: Floats | float = 0.0
    ) -> Floats:
        """y from its parts."""
        head = np.zeros(self._levels.stop)
        head[self._x] = x
        head[self._held] = held
        head[self._levels] = levels
        if self._sums:
            sample = self._sums.of_unknowns(x[:, None], head[self._levels, None])[:, 0]
        else:
            sample = self.system.space.prolong(x[:, None])[:, 0]
            self.system.equations.floating.level(sample, head[self._levels])
        return np.concatenate([head, sample])

    def _level_rates(self, forcing: Forcing) -> Floats:
        net = forcing.net[:, None]
        floating = self.system.equations.floating
        return floating.advance(np.zeros(net.shape), net, forcing.gross[:, None], 1.0)[:, 0]

    def start(self, initial: Floats, times: Floats, dt: float) -> tuple[Floats, Floats]:
        """y and its slope, after short backward Euler steps of ``dt`` to each of ``times``.

        These project the initial values on the space and settle the nodes that store nothing, with
        no need to invert a mass matrix that may be singular.
        """
        forcing = self._at(times[0])[1]
        stored, levels = stored_in(self.system, initial[:, None])
        x = self._solve(1 / dt, forcing.load + (stored[:, 0] - forcing.held) / dt)
        y = self._vector(x, forcing.held, levels[:, 0] + dt * self._level_rates(forcing))
        for time in times[1:]:
            change = -self.correction(1 / dt, self.residual(time, y, np.zeros(len(y))))
            y += change
        return y, change / dt

    def residual(self, time: float, y: Floats, slope: Floats) -> Floats:
        """F. The sample is linear in the rest and changes with it, so it has no residual."""
        forcing = self._at(time)[1]
        space = self.system.space
        residual = np.zeros(len(y))
        rates = space.mass(slope[self._x, None]) + space.stiffness(y[self._x, None])
        residual[self._x] = rates[:, 0] - forcing.load
        if not self.system.equations.has_diagonal_mass:
            residual[self._x] += slope[self._held]
            residual[self._held] = y[self._held] - forcing.held
        residual[self._levels] = slope[self._levels] - self._level_rates(forcing)
        return residual

    def correction(self, shift: float, residual: Floats) -> Floats:
        """The inverse of dF/dy + shift × dF/dy' times a residual."""
        held = residual[self._held]
        rhs = residual[self._x] - shift * held if len(held) else residual[self._x]
        return self._vector(self._solve(shift, rhs), held, residual[self._levels] / shift)

    def load_size(self, *times: float) -> float:
        """The largest entry of the loads at any of some times."""
        forcings = [self._at(time)[1] for time in times]
        return global_max(self.comm, [np.append(each.load, each.net) for each in forcings])

    def size(self, y: Floats) -> float:
        """The root mean square of the values, but for the fixed ones."""
        return global_norm(self.comm, y[self.sample]) / self.sample_size**0.5

    def state(self, time: float, y: Floats) -> State:
        """The state that y stands for."""
        frame = self._at(time)[0]
        return State(time, frame, self.system.space, y[self._x, None], y[self._levels, None])
