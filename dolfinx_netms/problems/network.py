"""Steady and transient problems on a network alone, fine or multiscale."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_netms.analysis.edge_changes import (
    EdgeChanges,
    SteadyState,
    checked_changes,
    edge_changes,
)
from dolfinx_netms.analysis.sensitivity import require_symmetric
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, NetworkWarning, require_positive
from dolfinx_netms.base.petsc import Options, combined, create_vector, product
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.fields import Field, is_zero, nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.operators.advection import transport_of
from dolfinx_netms.operators.laws import NonlinearConductance, NonlinearReaction
from dolfinx_netms.problems.base import Model, Problem
from dolfinx_netms.problems.flow import Flow
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.steady import Steady
from dolfinx_netms.problems.transient import Transient
from dolfinx_netms.response.space import ResponseSpace
from dolfinx_netms.spaces.drifting import DriftingSpace
from dolfinx_netms.spaces.layout import Layout
from dolfinx_netms.spaces.multiscale.two_level import TwoLevelPreconditioner
from dolfinx_netms.spaces.reduced import ReducedSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.records import Record, checked_record
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import DirichletBC, Load, Source
from dolfinx_netms.systems.demand import Demand
from dolfinx_netms.systems.equations import Equations, NetworkEquations
from dolfinx_netms.systems.loads import Loads, common_fixed, read_loads, total
from dolfinx_netms.systems.nonlinear import NonlinearEquations
from dolfinx_netms.systems.terms import NetworkTerms

#: Values that all lie within this share of their size are solved for as differences.
_NARROW = 0.01


@dataclass(frozen=True)
class System:
    """``mass dx/dt + stiffness x = load``, whose nodal values are ``u = lift + restrictionᵀ x``.

    For a multiscale space x holds the coarse coefficients, and the values at free nodes outside
    the largest cluster. For the fine model it holds a value for every node; a Dirichlet node has
    only a diagonal entry in ``stiffness``, and no load.

    Attributes:
        restriction: R, unknowns by nodes, zero at the Dirichlet nodes.
        stiffness: L_H = R (L + diag r) Rᵀ.
        mass: C_H = R C Rᵀ.
        load: R (f − L lift).
        lift: The Dirichlet values, and zero at other nodes.
    """

    restriction: PETSc.Mat
    stiffness: PETSc.Mat
    mass: PETSc.Mat
    load: PETSc.Vec
    lift: PETSc.Vec


class _NetworkProblem(Problem[Solution]):
    def _define(
        self,
        space: Model,
        bcs: Sequence[DirichletBC],
        source: Source,
        petsc_options: Options | None,
        preconditioner: TwoLevelPreconditioner | None,
    ) -> None:
        if preconditioner is not None and (
            not isinstance(preconditioner, TwoLevelPreconditioner)
            or preconditioner.space.network is not space
        ):
            raise InputError(
                "preconditioner must be a TwoLevelPreconditioner, and the problem must be posed "
                "on the network of its space"
            )
        self.space = space
        self.bcs = bcs
        self.source = source
        self._settings = SolverSettings(dict(petsc_options or {}), preconditioner)
        self._last: tuple[NetworkTerms, Equations] | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space!r})"

    @property
    @single_threaded
    def num_coarse_dofs(self) -> int:
        """Independent coarse functions under these conditions; 0 if fine. Collective."""
        equations = self._equations_for(Boundary(self.network, self.bcs).fixed)
        space = self._workspace.system(equations).space
        space = space.symmetric if isinstance(space, DriftingSpace) else space
        if isinstance(space, ReducedSpace):
            return space.coarse.size
        return space.size if isinstance(self.space, ResponseSpace) else 0

    @single_threaded
    def assemble(self, time: float = 0.0) -> System:
        """R, L_H, C_H and the load at a time, as PETSc objects. Collective."""
        if isinstance(self.space, ResponseSpace):
            raise InputError("a response space gives its matrices by its method state_space")
        equations, (loads,) = self._read([Load()], 0.0)
        if not isinstance(equations, NetworkEquations):
            raise InputError("a nonlinear problem, or one with a demand, has no fixed matrices")
        layout = Layout(equations.project_symmetric_terms(self.space))
        prolongation = layout.prolongation()
        stiffness = layout.stiffness()
        if (skew := equations.skew_matrix()) is not None:
            stiffness = combined(skew.ptap(prolongation), (1.0, stiffness))
        source, lift = (total(loads.at(time), equations.size, lifts=each) for each in (False, True))
        load = product(prolongation, source - equations.residual(lift), transpose=True)
        return System(
            prolongation.transpose(),
            stiffness,
            layout.mass(),
            create_vector(layout.comm, load),
            create_vector(layout.comm, lift),
        )

    def _read(self, loads: Sequence[Load], datum: float) -> tuple[Equations, list[Loads]]:
        network = self.network
        read = [
            read_loads(Boundary(network, self._bcs_of(load)), self._source_of(load), datum)
            for load in loads
        ]
        return self._equations_for(
            common_fixed(network, {k: each.boundary for k, each in enumerate(read)})
        ), read

    def _equations_for(self, fixed: Mask) -> Equations:
        terms = self._terms(fixed)
        is_diffusion = terms.is_linear and terms.flow is None
        if not is_diffusion and (
            self._settings.preconditioner or isinstance(self.space, ResponseSpace)
        ):
            raise InputError(
                "a response space, or a two-level preconditioner, serves only a linear problem "
                "with no flow and no demand"
            )
        if isinstance(self.space, ResponseSpace):
            if self._settings.petsc_options:
                raise InputError("a response space needs no linear solver; leave petsc_options out")
            return self.space.equations_for(terms.reaction, fixed, self._steady)
        if self._last is None or not terms.matches(self._last[0]):
            self._last = (terms, self._new_equations(terms))
        return self._last[1]

    def _new_equations(self, terms: NetworkTerms) -> Equations:
        if not terms.is_linear:
            return NonlinearEquations(terms, steady=self._steady)
        transport = transport_of(terms.network, terms.flow)
        return NetworkEquations(transport, terms.reaction, terms.fixed, steady=self._steady)

    def _datum(self, loads: Sequence[Load], time: float, initial: Floats | None) -> float:
        network = self.network
        if initial is None and not self._steady:
            return 0.0
        # With any of these, zero is a level that matters.
        terms = self._terms(np.zeros(0, dtype=bool))
        if not terms.is_linear or terms.reaction is not None or terms.flow is not None:
            return 0.0
        given = [Boundary(network, self._bcs_of(load)).values(time) for load in loads]
        given += [] if initial is None else [initial]
        ranges = [(each.min(initial=np.inf), each.max(initial=-np.inf)) for each in given]
        lowest, highest = np.concatenate(network.comm.allgather(ranges)).T
        nearest = min(lowest.min(), highest.max(), key=abs)
        spread = highest.max() - lowest.min()
        driven = spread > 0 or not all(is_zero(network, self._source_of(load)) for load in loads)
        return float(nearest) if driven and 0 <= spread < _NARROW * abs(nearest) else 0.0

    def _result(self, solution: Solution, values: Floats) -> Solution:
        return solution


class SteadyProblem(_NetworkProblem, Steady[Solution]):
    """``L u + r u = f``, fine or multiscale.

    Each solve reads ``space``, ``bcs``, ``source`` and ``reaction`` anew, so they may be assigned
    or changed in between. The set-up is kept while it still fits. A cluster with no Dirichlet node
    and no reaction gets zero mean if it has sources that balance, and NaN with a warning if it has
    none; a net source there is an error.

    Args:
        space: A multiscale or response space, or a network for the fine model.
        bcs: Dirichlet conditions. Everywhere else, nothing crosses the boundary.
        source: The rate f into each node: a number, an array, or a function f(x).
        reaction: The coefficient r at each node, not negative; or a :class:`NonlinearReaction`.
        flow: What carries u along the edges: the rate of each from its first node to its second,
            or the solution of a flow problem.
        conductance: A :class:`NonlinearConductance`.
        demands: Rates to draw within bounds; see :class:`Demand`.
        guess: Where Newton's method begins, if the problem is nonlinear. By default at 0.
        petsc_options: Options for the linear solver, and ``snes_`` ones for Newton's method.
            By default a small fine system is factorised, and a large one is solved by CG with
            :class:`ApproximateCholesky`.
        preconditioner: Solve the fine model by CG with this.

    Example:
        >>> chain = netms.Network([0, 1, 2], [[0, 1], [1, 2]], conductance=[1, 3], capacity=1)
        >>> bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
        >>> round(netms.SteadyProblem(chain, bcs=bcs).solve().rate("left"), 6)
        0.75
    """

    def __init__(
        self,
        space: Model,
        *,
        bcs: Sequence[DirichletBC] = (),
        source: Source = 0.0,
        reaction: Field | NonlinearReaction = 0.0,
        flow: Flow = None,
        conductance: NonlinearConductance | None = None,
        demands: Sequence[Demand] = (),
        guess: Field | Solution | None = None,
        petsc_options: Options | None = None,
        preconditioner: TwoLevelPreconditioner | None = None,
    ) -> None:
        self._define(space, bcs, source, petsc_options, preconditioner)
        self._set_terms(reaction, flow, conductance, demands)
        self.guess = guess

    @single_threaded
    def vary_edges(
        self,
        edges: npt.ArrayLike,
        record: Record,
        *,
        factor: npt.ArrayLike = 0.0,
        tol: float = 1e-7,
    ) -> EdgeChanges:
        """The records with each of many edges closed or scaled in turn. Collective.

        The results are those of a new solve for each edge, at a small share of the cost. They come
        from the fine model whatever ``space`` is, since no reduced space resolves a single edge.

        Args:
            edges: The user's edge numbers, or a mask over all edges; the same on every rank.
            record: Named rates and averages.
            factor: What to multiply an edge's conductance by: one number, or one for each of them.
            tol: The error allowed in each change, as a share of that change.

        Example:
            >>> twins = netms.Network([0, 1], [[0, 1], [0, 1]], conductance=[1, 3], capacity=1)
            >>> bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
            >>> problem = netms.SteadyProblem(twins, bcs=bcs)
            >>> problem.vary_edges([0, 1], {"in": netms.Rate("left")}).records["in"]
            array([3., 1.])
        """
        numbers, factors = checked_changes(self.network, edges, factor)
        tol = require_positive("tol", tol)
        if not checked_record(record):
            raise InputError("vary_edges needs at least one record")
        fine = self if isinstance(self.space, Network) else self._on(self.network)
        return edge_changes(fine._steady_state(record), record, numbers, factors, tol)

    def _on(self, network: Network) -> "SteadyProblem":
        """The same problem on a network, with a set-up of its own."""
        problem = copy.copy(self)
        problem.space = network
        problem._kept = problem._last = None
        if not isinstance(self.space, Network):
            problem._settings = SolverSettings()
        return problem

    def _steady_state(self, record: Record) -> SteadyState:
        def records_of(solution: Solution) -> Floats:
            return np.array([solution.records[name][0] for name in record])

        def solve_on(network: Network) -> Floats:
            # What floats there has been warned of here.
            with warnings.catch_warnings(action="ignore", category=NetworkWarning):
                return records_of(self._on(network).solve(record=record))

        require_symmetric(self._read([Load()], 0.0)[0], "varying edges")
        solution = self.solve(record=record)
        evidence = solution._evidence
        frame = solution._balance(None, "varying edges").frame
        source = total(frame.loads[0], frame.equations.size, lifts=False)
        system = self._workspace.system(frame.equations)
        values = evidence.values[0]
        return SteadyState(system, values, source, evidence.datum, records_of(solution), solve_on)


class TransientProblem(_NetworkProblem, Transient[Solution]):
    """``C du/dt + L u + r u = f``, fine or multiscale.

    Each solve starts afresh from ``initial``, and reads it, ``dt``, ``space``, ``bcs``, ``source``
    and ``reaction`` anew. The set-up is kept while it still fits.

    Args:
        space: A multiscale or response space, or a network for the fine model.
        bcs: Dirichlet conditions. Everywhere else, nothing crosses the boundary.
        source: The rate f into each node: a number, an array, a function f(x) or f(x, t), or one
            or a list of :class:`Modulated`.
        reaction: The coefficient r at each node, not negative; or a :class:`NonlinearReaction`.
        flow: As in :class:`SteadyProblem`.
        conductance: Likewise.
        demands: Likewise.
        initial: The initial state, or a solution to go on from, at its end time.
        dt: The time step, unless ``solve`` is given both ``t_end`` and ``steps``.
        update: Called on every rank with the time at the end of each step, before it is taken.
            All inputs are read anew after it.
        petsc_options: Options for the linear solver, as in :class:`SteadyProblem`.
        preconditioner: Solve the fine model by CG with this.

    Example:
        >>> pair = netms.Network([0, 1], [[0, 1]], conductance=1, capacity=1)
        >>> problem = netms.TransientProblem(pair, bcs=[netms.dirichletbc(1.0, "left")], dt=1.0)
        >>> problem.solve(2, record={"in": netms.Rate("left")}).records["in"].round(6)
        array([0.  , 0.5 , 0.25])
    """

    def __init__(
        self,
        space: Model,
        *,
        bcs: Sequence[DirichletBC] = (),
        source: Source = 0.0,
        reaction: Field | NonlinearReaction = 0.0,
        flow: Flow = None,
        conductance: NonlinearConductance | None = None,
        demands: Sequence[Demand] = (),
        initial: Field | Solution = 0.0,
        dt: float | None = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
        preconditioner: TwoLevelPreconditioner | None = None,
    ) -> None:
        self._define(space, bcs, source, petsc_options, preconditioner)
        self._set_terms(reaction, flow, conductance, demands)
        self.initial = initial
        self.dt = dt
        self._set_update(update)

    def _initial_values(self, state: Any, time: float) -> Floats | None:
        if is_zero(self.network, state):
            return None
        field = state.u if isinstance(state, Solution) else state
        return nodal_values(self.network, field, "the initial state", time=time)
