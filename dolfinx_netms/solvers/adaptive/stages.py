"""A model's equations in the form that PETSc TS integrates."""

import functools

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, scale_rows
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_max, global_norm
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.solvers.forcing import Forcing, Projected
from dolfinx_netms.solvers.loading import Loading
from dolfinx_netms.solvers.model import Model, ModelSolver

#: This many sums with random signs give the norm of a nodal vector to about a fifth.
_SUMS = 16
#: Factorisations are kept for this many unknowns in all, but for two to eight step sizes.
_KEPT_UNKNOWNS = 100_000
#: Stages are solved for their change, so a solver may be off by this share.
_NOISE = 1e-3


class LostInRoundOff(ConvergenceError):
    """A step size at which the coarse system cannot be solved."""


def _random_signs(ids: Indices) -> Floats:
    """A row of signs for each node, hashed from its number so that the ranks do not matter."""
    bits = ids.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    return 1.0 - 2.0 * np.stack([(bits >> np.uint64(k)) & 1 for k in range(_SUMS)], axis=1)


class Equations:
    """``F(t, y, dy/dt) = 0`` for one loading. Making them, and all methods, are collective.

    A state y holds the model's unknowns, the floating clusters' means, and then a gauge: numbers
    whose root mean square is that of the nodal values, and in which errors are measured. For the
    fine model these are the nodal values. For a reduced one they are a few sums of them with
    random signs, so that a step does no work of the network's size.

    Args:
        model: The model.
        loading: The loading.
        functionals: The nodal weights of the records, one in each column.
        varies: Whether the loading changes in time.

    Attributes:
        gauge: Where the gauge is in this rank's part of a state.
        gauge_size: Its length on all ranks.
        iterations: The iterations of an iterative fine solver, or None.
    """

    def __init__(self, model: Model, loading: Loading, functionals: Floats, varies: bool) -> None:
        self.model, self._loading, self.varies, network = model, loading, varies, model.network
        self._forcing = Forcing(model, loading, functionals)
        self._constant = None if self.varies else self._forcing.at(0.0)
        self._records = self._project(functionals)
        self._sums = self._nodal_stiffness = None
        if model.coarse:
            self._sums = self._project(_random_signs(network.node_ids) / network.num_nodes**0.5)
        nodal = network.comm.allreduce(np.count_nonzero(model.nodal))
        if model.coarse and nodal:
            self._nodal_stiffness = laplacian(
                network, model.reaction, free=model.free, kept=model.nodal
            )
        unknowns = model.num_coarse + np.count_nonzero(model.nodal)
        self._x, self._levels = slice(unknowns), slice(unknowns, unknowns + model.floating.count)
        self.gauge = slice(self._levels.stop, None)
        self.gauge_size = _SUMS * network.comm.size if model.coarse else network.num_nodes
        self.iterations: int | None = None
        kept = int(np.clip(_KEPT_UNKNOWNS // max(model.num_coarse + nodal, 1), 2, 8))
        self._solver = functools.lru_cache(kept)(self._new_solver)

    def close(self) -> None:
        """Let go of the factorisations."""
        self._solver.cache_clear()

    def _new_solver(self, shift: float) -> ModelSolver:
        solver, count = self.model.solver(shift), self.model.num_coarse
        if count:
            # Where the coarse mass is singular, a short step rounds away the stiffness beside it.
            x, levels = np.zeros(self._x.stop), np.zeros(self.model.floating.count)
            x[:count] = np.random.default_rng(0).standard_normal(count)
            rhs = self._stiffness(x) + shift * self.model.mass(x[:, None])[:, 0]
            error = solver.solve(rhs[:, None])[:, 0] - x
            if not self.size(self._state(error, levels)) <= _NOISE * self.size(
                self._state(x, levels)
            ):
                raise LostInRoundOff(
                    f"a step of about {1 / shift:.1g} is lost in the round-off of this space's "
                    "matrices, as when many nodes have next to no capacity; save no time so early, "
                    "end the run at each jump of the loads, or use the fine model"
                )
        return solver

    def _project(self, functionals: Floats) -> tuple[Floats, Floats] | None:
        if not functionals.shape[1]:
            return None
        on_nodes, on_levels = self.model.floating.split_functionals(functionals)
        return self.model.restrict(on_nodes), on_levels

    def _evaluate(self, projected: tuple[Floats, Floats], x: Floats, levels: Floats) -> Floats:
        return self.model.inner(projected[0], x[:, None])[:, 0] + levels @ projected[1]

    def _loads(self, time: float) -> Projected:
        return self._constant or self._forcing.at(time)

    def _level_rates(self, loads: Projected) -> Floats:
        return self.model.floating.advance(np.zeros(len(loads.net)), loads.net, loads.gross, 1.0)

    def _unlifted(self, x: Floats, levels: Floats) -> Floats:
        u = self.model.prolong(x[:, None])[:, 0]
        self.model.floating.level(u, levels)
        return u

    def _state(self, x: Floats, levels: Floats) -> Floats:
        gauge = self._evaluate(self._sums, x, levels) if self._sums else self._unlifted(x, levels)
        return np.concatenate([x, levels, gauge])

    def _stiffness(self, x: Floats) -> Floats:
        model = self.model
        if model.coarse is None:
            return -model.residual(x * model.free, np.zeros(len(x)))
        head, tail = np.split(x, [model.num_coarse])
        if self._nodal_stiffness is not None:
            tail = self._nodal_stiffness @ tail
        return np.concatenate([model.coarse.stiffness @ head, tail])

    def _solve(self, shift: float, rhs: Floats) -> Floats:
        solver = self._solver(shift)
        before = solver.nodal.iterations if solver.nodal else 0
        x = solver.solve(rhs[:, None])[:, 0]
        if solver.nodal and not solver.nodal.is_direct and self.model.space is None:
            self.iterations = (self.iterations or 0) + solver.nodal.iterations - before
        return x

    def start(self, initial: Floats, times: Floats, dt: float) -> tuple[Floats, Floats]:
        """A state and its slope, after short backward Euler steps of ``dt`` to each of ``times``.

        These project the initial values on the space and settle the nodes that store nothing, with
        no need to invert a mass matrix that may be singular.
        """
        model, loads = self.model, self._loads(times[0])
        stored = model.restrict(scale_rows(model.network.capacity, initial[:, None]))[:, 0]
        state = self._state(
            self._solve(1 / dt, loads.load + stored / dt),
            model.floating.means(initial) + dt * self._level_rates(loads),
        )
        for time in times[1:]:
            change = -self.correction(1 / dt, self.residual(time, state, np.zeros(len(state))))
            state += change
        return state, change / dt

    def residual(self, time: float, state: Floats, slope: Floats) -> Floats:
        """F. The gauge is linear in the rest and changes with it, so it has no residual."""
        loads, residual = self._loads(time), np.zeros(len(state))
        stored = self.model.mass(slope[self._x, None])[:, 0]
        residual[self._x] = stored + self._stiffness(state[self._x]) - loads.load
        residual[self._levels] = slope[self._levels] - self._level_rates(loads)
        return residual

    def correction(self, shift: float, residual: Floats) -> Floats:
        """The inverse of dF/dy + shift × dF/dy' times a residual."""
        return self._state(self._solve(shift, residual[self._x]), residual[self._levels] / shift)

    def load_size(self, *times: float) -> float:
        """The largest entry of the loads at any of some times."""
        entries = [np.append(loads.load, loads.net) for loads in map(self._loads, times)]
        return global_max(self.model.network.comm, entries)

    def size(self, state: Floats) -> float:
        """The root mean square of the nodal values, but for the Dirichlet ones."""
        return global_norm(self.model.network.comm, state[self.gauge]) / self.gauge_size**0.5

    def nodal(self, time: float, state: Floats) -> Floats:
        """The nodal values."""
        return self._unlifted(state[self._x], state[self._levels]) + self._loading.lift(time)

    def records(self, time: float, state: Floats) -> Floats:
        """The value of each record."""
        if self._records is None:
            return np.zeros(0)
        unlifted = self._evaluate(self._records, state[self._x], state[self._levels])
        return unlifted + self._loads(time).recorded
