"""Steady and transient problems on a network alone, fine or multiscale."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_netms.analysis.edge_changes import (
    EdgeChanges,
    SteadyState,
    checked_changes,
    edge_changes,
)
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, NetworkWarning, require_positive
from dolfinx_netms.base.petsc import Options, create_matrix, create_vector, transposed
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Record, checked_record
from dolfinx_netms.equations.term import Term
from dolfinx_netms.network.fields import Field
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.assembled import assembled
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.flow import Flow
from dolfinx_netms.problems.models import Model, require_sparse
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.steady import Steady
from dolfinx_netms.problems.transient import Transient
from dolfinx_netms.spaces.multiscale.two_level import TwoLevelPreconditioner
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.systems.conditions import DirichletBC, Load, Source
from dolfinx_netms.systems.loads import total
from dolfinx_netms.terms.demand import Demand
from dolfinx_netms.terms.laws import NonlinearConductance, NonlinearReaction


@dataclass(frozen=True)
class AssembledSystem:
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


#: The name that the released reference gave it.
System = AssembledSystem


def _settings(
    space: Model, petsc_options: Options | None, preconditioner: TwoLevelPreconditioner | None
) -> SolverSettings:
    if preconditioner is not None and (
        not isinstance(preconditioner, TwoLevelPreconditioner)
        or preconditioner.space.network is not space
    ):
        raise InputError(
            "preconditioner must be a TwoLevelPreconditioner, and the problem must be posed "
            "on the network of its space"
        )
    return SolverSettings(dict(petsc_options or {}), preconditioner)


class _NetworkProblem(Problem[Solution]):
    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space!r})"

    @property
    @single_threaded
    def num_coarse_dofs(self) -> int:
        """Independent coarse functions under these conditions; 0 if fine. Collective."""
        return self._workspace.space_for(self._read([Load()])[0])[0].num_reduced

    @single_threaded
    def assemble(self, time: float = 0.0) -> AssembledSystem:
        """R, L_H, C_H and the load at a time, as PETSc objects. Collective."""
        require_sparse(self.space)
        parts = assembled(*self._read([Load()]), self._workspace, time)
        comm = self.network.comm
        stiffness, mass = (create_matrix(comm, rows) for rows in (parts.stiffness, parts.mass))
        stiffness.setOption(PETSc.Mat.Option.SYMMETRIC, parts.is_symmetric)
        mass.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        load, lift = (create_vector(comm, entries) for entries in (parts.load, parts.lift))
        return AssembledSystem(transposed(parts.prolongation), stiffness, mass, load, lift)

    def _equations(self, fixed: Mask, *others: Term) -> Equations:
        if self._settings.preconditioner:
            blocks = [block for term in self._terms() for block in term.stiffness]
            has_laws = isinstance(self.reaction, NonlinearReaction) or self.conductance
            if has_laws or self.demands or not all(block.is_symmetric for block in blocks):
                raise InputError(
                    "a two-level preconditioner serves only a linear problem with no flow and no "
                    "demand"
                )
        return super()._equations(fixed, *others)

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
        guess: Where Newton's method begins, if the problem is nonlinear. By default at 0, or
            at the Dirichlet values' level if they all lie within 1 % of it.
        petsc_options: Options for the linear solver, and ``snes_`` ones to have PETSc's SNES
            take Newton's steps.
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
        settings = _settings(space, petsc_options, preconditioner)
        self._define(space, settings, bcs, source, reaction, flow, conductance, demands)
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
        problem._kept = None
        problem._reuse = Reuse()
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

        equations = self._read([Load()])[0]
        if not (equations.is_linear and equations.stiffness.is_symmetric):
            raise InputError(
                "varying edges needs a linear problem on a network alone, with no flow"
            )
        solution = self.solve(record=record)
        history = solution._history
        source = total(solution._balance(None).instant.loads[0], equations.size, lifts=False)
        records = records_of(solution)
        return SteadyState(
            equations, self._workspace, history.values[0], source, history.datum, records, solve_on
        )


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
        settings = _settings(space, petsc_options, preconditioner)
        self._define(space, settings, bcs, source, reaction, flow, conductance, demands)
        self.initial = initial
        self.dt = dt
        self._set_update(update)
