"""Steady and transient problems, on a network or on a multiscale space."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, reject_anywhere
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.fields import Field, nodal_values, nonnegative_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.solvers.adaptive.control import integrate, loads_vary
from dolfinx_netms.solvers.assembly import System, assemble
from dolfinx_netms.solvers.boundary import Boundary
from dolfinx_netms.solvers.conditions import DirichletBC, Load, Source
from dolfinx_netms.solvers.driver import Record, carry_out
from dolfinx_netms.solvers.enrichment import enrich
from dolfinx_netms.solvers.forcing import Forcing
from dolfinx_netms.solvers.loading import Loading
from dolfinx_netms.solvers.model import Model, network_of
from dolfinx_netms.solvers.preconditioner import TwoLevelPreconditioner
from dolfinx_netms.solvers.solution import Solution
from dolfinx_netms.solvers.stepping import Run
from dolfinx_netms.solvers.times import STEADY, TimeGrid, saved_times, time_grid


class _Problem:
    _steady: bool

    def __init__(
        self,
        space: MultiscaleSpace | Network,
        *,
        bcs: Sequence[DirichletBC] = (),
        source: Source = 0.0,
        reaction: Field = 0.0,
        petsc_options: Options | None = None,
        preconditioner: TwoLevelPreconditioner | None = None,
    ) -> None:
        if preconditioner is not None and (
            not isinstance(preconditioner, TwoLevelPreconditioner)
            or preconditioner.space.network is not space
        ):
            raise InputError(
                "preconditioner must be a TwoLevelPreconditioner, and the problem must be posed "
                "on the network of its space"
            )
        self.space, self.bcs, self.source = space, bcs, source
        self._reaction = nonnegative_values(self.network, reaction, "the reaction")
        self._options, self._preconditioner = dict(petsc_options or {}), preconditioner
        self._model: Model | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space!r})"

    @property
    def network(self) -> Network:
        """The network."""
        return network_of(self.space)

    @property
    def num_coarse_dofs(self) -> int:
        """Independent coarse functions under these conditions; 0 if fine. Collective."""
        return self._own_model().num_coarse

    @single_threaded
    def assemble(self, time: float = 0.0) -> System:
        """R, L_H, C_H and the load at a time, as PETSc objects. Collective."""
        loading = Loading(self.network, self.bcs, self.source)
        model = self._model_for(loading.boundary.fixed)
        return assemble(model, Forcing(model, loading).at(time).load, loading.lift(time))

    @single_threaded
    def _own_model(self) -> Model:
        return self._model_for(Boundary(self.network, self.bcs).fixed)

    def _model_for(self, fixed: Mask) -> Model:
        old = self._model
        same = old and (old.space or old.network) is self.space and np.array_equal(old.fixed, fixed)
        if global_any(self.network.comm, not same):
            # Let go of the old factors before making new ones.
            old = self._model = None
            self._model = Model(
                self.space,
                fixed,
                self._reaction,
                steady=self._steady,
                petsc_options=self._options,
                preconditioner=self._preconditioner and self._preconditioner.unused_copy(),
            )
        assert self._model is not None
        return self._model

    def _run(self, loads: Sequence[Load], grid: TimeGrid, initial: Floats) -> Run:
        network = self.network
        loadings = [
            Loading(
                network,
                self.bcs if load.bcs is None else load.bcs,
                self.source if load.source is None else load.source,
            )
            for load in loads
        ]
        fixed, ids = loadings[0].boundary.fixed, network.node_ids
        for number, loading in enumerate(loadings[1:], start=1):
            fault = f"loads 0 and {number} must fix the same nodes, but differ at node"
            differ = loading.boundary.fixed != fixed
            reject_anywhere(network.comm, differ, ids, "nodes", lambda i, m=fault: f"{m} {ids[i]}")  # type: ignore[misc]
        return Run(self._model_for(fixed), grid, loadings, initial)

    def _solve_one(self, run: Run, times: Floats, record: Record, tol: float | None) -> Solution:
        if tol is None:
            return carry_out(run, times, record)[0]
        if run.model.space is None:
            raise InputError(
                "tol is the error of a multiscale solution; for the fine solver's tolerance, "
                "give ksp_rtol in petsc_options"
            )

        def model_on(space: MultiscaleSpace) -> Model:
            self.space = space
            return self._model_for(run.model.fixed)

        enriched, estimate = enrich(run, times, tol, model_on)
        (solution,) = carry_out(enriched, times, record)
        solution._estimates.append(estimate)
        return solution


def _listed(loads: Sequence[Load]) -> list[Load]:
    listed = list(loads)
    if not listed or not all(isinstance(load, Load) for load in listed):
        raise InputError("solve_many takes a list of one or more Load objects")
    return listed


class SteadyProblem(_Problem):
    """``L u + r u = f``, fine or multiscale.

    Set-up and factorisations are kept from solve to solve. ``bcs`` and ``source`` may be assigned
    in between. A cluster with no Dirichlet node and no reaction gets zero mean if it has sources
    that balance, and NaN with a warning if it has none; a net source there is an error.

    Args:
        space: A multiscale space, or a network for the fine model.
        bcs: Dirichlet conditions. Everywhere else, nothing crosses the boundary.
        source: The rate f into each node: a number, an array, or a function f(x).
        reaction: The coefficient r at each node, not negative.
        petsc_options: Options for the linear solver. By default a fine system is factorised if it
            is small or thin, and otherwise solved by CG with algebraic multigrid.
        preconditioner: Solve the fine model by CG with this.
    """

    _steady = True

    @single_threaded
    def setup(self) -> None:
        """Build the operators and factorise now, rather than in the first solve. Collective."""
        self._own_model().solver(0.0)

    @single_threaded
    def solve(self, *, record: Record | None = None, tol: float | None = None) -> Solution:
        """Solve the problem. Collective.

        Args:
            record: Named rates and averages for ``Solution.records``.
            tol: Enrich the multiscale space until the relative L2 error is at most this. The
                enriched space replaces ``space``, and can be used for other problems.
        """
        return self._solve_one(self._steady_run([Load()]), np.zeros(1), record or {}, tol)

    @single_threaded
    def solve_many(self, loads: Sequence[Load], *, record: Record | None = None) -> list[Solution]:
        """Solve for several loads with one factorisation. Collective."""
        return carry_out(self._steady_run(_listed(loads)), np.zeros(1), record or {})

    def _steady_run(self, loads: Sequence[Load]) -> Run:
        return self._run(loads, STEADY, np.zeros((len(self.network.x), len(loads))))


class TransientProblem(_Problem):
    """``C du/dt + L u + r u = f``, fine or multiscale.

    Set-up and factorisations are kept across steps and solves. ``bcs``, ``source``, ``initial``
    and ``dt`` may be assigned in between. Each solve starts afresh from ``initial``.

    Args:
        space: A multiscale space, or a network for the fine model.
        bcs: Dirichlet conditions. Everywhere else, nothing crosses the boundary.
        source: The rate f into each node: a number, an array, a function f(x) or f(x, t), or one
            or a list of :class:`Modulated`.
        reaction: The coefficient r at each node, not negative.
        initial: The initial state, or a solution to go on from, at its end time.
        dt: The time step, unless ``solve`` is given both ``t_end`` and ``steps``.
        petsc_options: Options for the linear solver, as in :class:`SteadyProblem`.
        preconditioner: Solve the fine model by CG with this.
    """

    _steady = False

    def __init__(
        self,
        space: MultiscaleSpace | Network,
        *,
        bcs: Sequence[DirichletBC] = (),
        source: Source = 0.0,
        reaction: Field = 0.0,
        initial: Field | Solution = 0.0,
        dt: float | None = None,
        petsc_options: Options | None = None,
        preconditioner: TwoLevelPreconditioner | None = None,
    ) -> None:
        super().__init__(
            space,
            bcs=bcs,
            source=source,
            reaction=reaction,
            petsc_options=petsc_options,
            preconditioner=preconditioner,
        )
        self.initial, self.dt = initial, dt

    @single_threaded
    def setup(self) -> None:
        """Build the operators and factorise for ``dt`` now, not in the first solve. Collective."""
        dt = time_grid(0.0, None, 1, self.dt).dt
        self._own_model().solver(1 / dt)

    @single_threaded
    def solve(
        self,
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | None = None,
        record: Record | None = None,
        tol: float | None = None,
    ) -> Solution:
        """Take equal backward Euler steps. Collective.

        Args:
            steps: How many. By default, the fewest of at most ``dt`` that reach ``t_end``.
            t_end: Where to end, exactly. By default, after ``steps`` steps of ``dt``.
            t_start: By default 0, or the end of the solution given as ``initial``.
            save_at: Times at which to keep nodal values besides the end, interpolated linearly
                between steps. An empty list keeps none, not even the last.
            record: Named rates and averages to keep at every step, in ``Solution.records``.
            tol: Enrich the multiscale space until the relative L2 error at the saved times is at
                most this. The enriched space replaces ``space``, and can be used again.
        """
        run = self._transient_run([Load()], steps, t_start, t_end)
        times = saved_times(save_at, run.grid.start, run.grid.end)
        return self._solve_one(run, times, record or {}, tol)

    @single_threaded
    def solve_many(
        self,
        loads: Sequence[Load],
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | None = None,
        record: Record | None = None,
    ) -> list[Solution]:
        """Step several loads as one block; the other arguments are :meth:`solve`'s. Collective."""
        run = self._transient_run(_listed(loads), steps, t_start, t_end)
        return carry_out(run, saved_times(save_at, run.grid.start, run.grid.end), record or {})

    @single_threaded
    def integrate(
        self,
        t_end: float,
        *,
        rtol: float = 1e-6,
        atol: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | None = None,
        record: Record | None = None,
        petsc_options: Options | None = None,
    ) -> Solution:
        """Take fourth-order implicit steps, sized to meet a tolerance, by PETSc TS. Collective.

        The root mean square of each step's error in the nodal values is kept below ``atol`` plus
        ``rtol`` times that of the values. This is the error in time; a space's own is apart.
        Loads that change are followed in steps of at most ``dt`` and 1/64 of the run, so set
        ``dt`` to catch a short pulse. A jump costs many steps: end one run there and start another.

        Args:
            t_end: Where to end, exactly.
            rtol: The relative tolerance.
            atol: The absolute one. By default, ``rtol`` times the largest size so far.
            t_start: By default 0, or the end of the solution given as ``initial``.
            save_at: Times at which to keep nodal values besides the end; they cost no steps. An
                empty list keeps none, not even the last.
            record: Named rates and averages to keep at every step, in ``Solution.records``.
            petsc_options: For the TS: ``ts_arkimex_type`` (3 or 4) and ``ts_max_steps``.
        """
        if t_end is None:
            raise InputError("t_end must be a finite time after the start, not None")
        run = self._transient_run([Load()], 1, t_start, t_end)
        return integrate(
            run,
            saved_times(save_at, run.grid.start, run.grid.end),
            varies=loads_vary(run.loadings[0], self.source),
            rtol=rtol,
            atol=atol,
            max_step=self.dt,
            record=record,
            petsc_options=petsc_options,
        )

    def _transient_run(
        self, loads: Sequence[Load], steps: int | None, t_start: float | None, t_end: float | None
    ) -> Run:
        states = [self.initial if load.initial is None else load.initial for load in loads]
        if t_start is None:
            ends = {float(s.step_times[-1]) if isinstance(s, Solution) else 0.0 for s in states}
            if len(ends) > 1:
                raise InputError(f"the initial states are at times {sorted(ends)}; give t_start")
            t_start = ends.pop()
        grid = time_grid(t_start, t_end, steps, self.dt)
        fields = [state.u if isinstance(state, Solution) else state for state in states]
        initial = [nodal_values(self.network, f, "the initial state", time=t_start) for f in fields]
        return self._run(loads, grid, np.array(initial).T)
