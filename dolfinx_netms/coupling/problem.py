"""Steady and transient problems of a network and a continuum together."""

from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import require_memory, single_threaded
from dolfinx_netms.coupling.continuum import Continuum, ContinuumField
from dolfinx_netms.coupling.linear import BlockSolver
from dolfinx_netms.coupling.operators import NetworkOperators
from dolfinx_netms.coupling.solution import CoupledSolution, Coupling
from dolfinx_netms.coupling.stepping import Loads, March, State, solve_steady
from dolfinx_netms.coupling.system import Blocks, BlockSystem
from dolfinx_netms.coupling.transfer import function_of
from dolfinx_netms.fem.evaluate import require_scalar_space
from dolfinx_netms.linalg.solver import is_same_shift
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.fields import Field, nodal_values, nonnegative_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.solvers.conditions import DirichletBC, Source
from dolfinx_netms.solvers.loading import Loading
from dolfinx_netms.solvers.model import network_of
from dolfinx_netms.solvers.solution import Solution
from dolfinx_netms.solvers.times import saved_times, time_grid

type AnyBC = fem.DirichletBC | DirichletBC


class _CoupledProblem:
    _steady: bool
    bcs: Sequence[AnyBC]
    source: Source

    @single_threaded
    def _define(
        self,
        continuum: Continuum,
        space: MultiscaleSpace | Network,
        couplings: Coupling | Sequence[Coupling],
        reaction: Field,
        petsc_options: Options | None,
    ) -> None:
        listed = tuple(couplings) if isinstance(couplings, Sequence) else (couplings,)
        if not listed or not all(isinstance(coupling, Coupling) for coupling in listed):
            raise InputError("couplings must be an Exchange or an Interface, or a list of them")
        if len(set(listed)) < len(listed):
            raise InputError("the same coupling is listed twice")
        self._continuum, self._space, self._couplings = continuum, space, listed
        require_scalar_space(continuum.V, self.network.comm)
        self._reaction = nonnegative_values(self.network, reaction, "the reaction")
        with Timer("netms: couplings"):
            self._links = [coupling.link(continuum.V, self.network) for coupling in listed]
        self._options = dict(petsc_options or {})
        self._operators: NetworkOperators | None = None
        self._solver: BlockSolver | None = None

    def __repr__(self) -> str:
        kinds = ", ".join(type(coupling).__name__ for coupling in self._couplings)
        dofs = self._continuum.V.dofmap.index_map.size_global
        return f"{type(self).__name__}({self._space!r}, {dofs:,} dofs, coupled by {kinds})"

    @property
    def network(self) -> Network:
        """The network."""
        return network_of(self._space)

    @property
    def num_network_dofs(self) -> int:
        """The size of the network's block. Collective."""
        return self._loads()[0].operators.layout.size

    @single_threaded
    def assemble(self, time: float = 0.0) -> BlockSystem:
        """The blocks, with the network's data at a time, as PETSc objects. Collective."""
        loads, fixed = self._loads()
        rhs, values, _ = loads.at(time)
        blocks = Blocks(loads.operators, *self._matrices(), fixed, 0.0)
        return blocks.system(blocks.lifted(*rhs, values), loads.loading.lift(time))

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        continuum = self._continuum
        return continuum.stiffness.matrix(), continuum.mass.matrix() if continuum.mass else None

    @single_threaded
    def _loads(self) -> tuple[Loads, Mask]:
        """The data as they are now, and the continuum's Dirichlet dofs."""
        kinds = (fem.DirichletBC, DirichletBC)
        bcs = [self.bcs] if isinstance(self.bcs, kinds) else list(self.bcs)
        if wrong := [type(bc).__name__ for bc in bcs if not isinstance(bc, kinds)]:
            raise InputError(
                f"bcs must hold results of DOLFINx's dirichletbc or of ours, not {wrong[0]}"
            )
        on_dofs = [bc for bc in bcs if isinstance(bc, fem.DirichletBC)]
        on_nodes = [bc for bc in bcs if isinstance(bc, DirichletBC)]
        fixed_dofs = self._continuum.fixed(on_dofs)
        loading = Loading(self.network, on_nodes, self.source)
        fixed, old = loading.boundary.fixed, self._operators
        if global_any(self.network.comm, old is None or not np.array_equal(old.fixed, fixed)):
            old = self._operators = self._solver = None
            with Timer("netms: coupled operators"):
                self._operators = NetworkOperators(
                    self._space, self._links, fixed, self._reaction, steady=self._steady
                )
        assert self._operators is not None
        return Loads(self._operators, loading, self._continuum, on_dofs), fixed_dofs

    def _solver_for(self, loads: Loads, fixed: Mask, shift: float) -> BlockSolver:
        """The last solver if its matrix is still the right one, or else a new one."""
        stiffness, mass = self._matrices()
        old = self._solver and self._solver.blocks
        same = (
            old
            and old.stiffness is stiffness
            and old.mass is mass
            and is_same_shift(old.shift, shift)
            and np.array_equal(old.fixed, fixed)
        )
        if global_any(self.network.comm, not same):
            # Let go of the old factors before making new ones.
            old = self._solver = None
            with Timer("netms: coupled solver set-up"):
                blocks = Blocks(loads.operators, stiffness, mass, fixed, shift)
                dim = self._continuum.V.mesh.topology.dim
                self._solver = BlockSolver(blocks, dim, self._options)
        assert self._solver is not None
        return self._solver

    def _solution(
        self, states: State, times: Floats, step_times: Floats, iterations: float
    ) -> CoupledSolution:
        (u, p, transfers), V = states, self._continuum.V
        space = self._space if isinstance(self._space, MultiscaleSpace) else None
        return CoupledSolution(
            Solution(self.network, space, times, u, step_times),
            None if self._solver and self._solver.is_direct else iterations,
            V,
            p,
            self._couplings,
            transfers,
            function_of(V, p[-1:].ravel(), "p"),
        )


class CoupledSteadyProblem(_CoupledProblem):
    """``a(p, v) = L(v) + q(v)`` and ``L u + r u + q = f``, where q passes through the couplings.

    Making one is collective. Set-up and factorisations are kept from solve to solve, unless a
    coefficient of ``a`` has changed. ``bcs`` and ``source`` may be assigned in between. A cluster
    that meets neither the continuum nor a Dirichlet node is treated as in an uncoupled problem.

    Args:
        a: The continuum's bilinear UFL form, on a scalar Lagrange or DG space. For a test function
            of 1, both forms must be rates in the network's units.
        L: Its linear form, or None for zero.
        space: A multiscale space, or a network for the fine model.
        couplings: An :class:`Exchange` or an :class:`Interface`, or several.
        bcs: Dirichlet conditions: DOLFINx's for the continuum and ours for the network, together.
        source: The rate f into each node.
        reaction: The coefficient r at each node, not negative.
        petsc_options: Options for the linear solver. By default the system is factorised unless it
            is large. ``pc_type`` = ``fieldsplit`` asks for the iterative solver, whose splits are
            named ``network`` and ``continuum``.
    """

    _steady = True

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        space: MultiscaleSpace | Network,
        couplings: Coupling | Sequence[Coupling],
        *,
        bcs: Sequence[AnyBC] = (),
        source: Source = 0.0,
        reaction: Field = 0.0,
        petsc_options: Options | None = None,
    ) -> None:
        self._define(Continuum(a, L, None), space, couplings, reaction, petsc_options)
        self.bcs, self.source = bcs, source

    @single_threaded
    def solve(self) -> CoupledSolution:
        """Solve the problem. Collective."""
        loads, fixed = self._loads()
        solver = self._solver_for(loads, fixed, 0.0)
        before = solver.iterations
        with Timer("netms: coupled solve"):
            u, p, transfers = solve_steady(solver, loads)
        states = (u[None], p[None], transfers[None])
        return self._solution(states, np.zeros(1), np.zeros(1), solver.iterations - before)


class CoupledTransientProblem(_CoupledProblem):
    """A :class:`CoupledSteadyProblem` with ``mass(dp/dt, v)`` and ``C du/dt`` added.

    Set-up and factorisations are kept across steps and solves. ``bcs``, ``source``, ``initial``,
    ``initial_p`` and ``dt`` may be assigned in between. Each solve starts afresh. The arguments
    that are not listed are the steady problem's.

    Args:
        mass: The continuum's storage, such as ``s * p * v * dx``, or None if it stores nothing.
        initial: The network's initial state, or a coupled solution to go on from, at its end time.
        initial_p: The continuum's: a number, a function of x or a DOLFINx function. By default 0,
            or that of the solution given as ``initial``.
        dt: The time step, unless ``solve`` is given both ``t_end`` and ``steps``.
        update: Called on every rank with the time at the end of each step, before it is taken. It
            may change the constants and functions in the forms and in DOLFINx's conditions.
    """

    _steady = False

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        space: MultiscaleSpace | Network,
        couplings: Coupling | Sequence[Coupling],
        *,
        mass: ufl.Form | None,
        bcs: Sequence[AnyBC] = (),
        source: Source = 0.0,
        reaction: Field = 0.0,
        initial: Field | CoupledSolution = 0.0,
        initial_p: ContinuumField | None = None,
        dt: float | None = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        if update is not None and not callable(update):
            raise InputError(f"update must be a function of time, not {type(update).__name__}")
        self._define(Continuum(a, L, mass), space, couplings, reaction, petsc_options)
        self.bcs, self.source, self.dt, self._update = bcs, source, dt, update
        self.initial, self.initial_p = initial, initial_p

    @single_threaded
    def solve(
        self,
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | None = None,
    ) -> CoupledSolution:
        """Take equal backward Euler steps. Collective.

        Args:
            steps: How many. By default, the fewest of at most ``dt`` that reach ``t_end``.
            t_end: Where to end, exactly. By default, after ``steps`` steps of ``dt``.
            t_start: By default 0, or the end of the solution given as ``initial``.
            save_at: Times at which to keep the state besides the end, interpolated linearly
                between steps.
        """
        start, field, p = 0.0, self.initial, self.initial_p
        if isinstance(field, CoupledSolution):
            start, p = float(field.on_network.step_times[-1]), field.p if p is None else p
            field = field.u
        grid = time_grid(start if t_start is None else t_start, t_end, steps, self.dt)
        times = saved_times(save_at, grid.start, grid.end)
        u = nodal_values(self.network, field, "the initial state", time=grid.start)
        dofs = self._continuum.values(0.0 if p is None else p, "initial_p")
        require_memory(
            self.network.comm,
            8.0 * (len(times) * (len(u) * (1 + len(self._links)) + len(dofs)) + grid.steps),
            f"keeping {len(times):,} states and {grid.steps:,} steps",
            "save fewer times, or take fewer steps",
        )
        loads, fixed = self._loads()

        def solver_at(time: float) -> BlockSolver:
            if self._update is not None:
                self._update(time)
            return self._solver_for(loads, fixed, 1 / grid.dt)

        with Timer("netms: coupled solve"):
            states, iterations = March(loads, grid, solver_at).run(u, dofs, times)
        step_times = np.linspace(grid.start, grid.end, grid.steps + 1)
        return self._solution(states, times, step_times, iterations)
