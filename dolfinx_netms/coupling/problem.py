"""Steady and transient problems of a network and a linear continuum together."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl

from dolfinx_netms.base.petsc import Options
from dolfinx_netms.coupling.base import AnyBC, CoupledProblem, CoupledTransient
from dolfinx_netms.coupling.fluid import Coupling
from dolfinx_netms.coupling.solution import CoupledSolution
from dolfinx_netms.coupling.structure import GivenForms
from dolfinx_netms.fem.dofs import ContinuumField
from dolfinx_netms.network.fields import Field
from dolfinx_netms.problems.flow import Flow
from dolfinx_netms.problems.models import Model, network_of
from dolfinx_netms.problems.steady import Steady
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.systems.conditions import Source
from dolfinx_netms.terms.demand import Demand
from dolfinx_netms.terms.forms import LinearForms
from dolfinx_netms.terms.laws import NonlinearConductance, NonlinearReaction


class CoupledSteadyProblem(CoupledProblem, Steady[CoupledSolution]):
    """``a(p, v) = L(v) + q(v)`` and ``L u + r u + q = f``, where q passes through the couplings.

    Making one is collective. Each solve reads all inputs anew, the forms' coefficients and the
    mesh's geometry among them, and the set-up is kept while it still fits. ``space``, ``bcs``,
    ``source`` and ``reaction`` may be assigned in between. A cluster that meets neither the
    continuum nor a Dirichlet node is treated as in an uncoupled problem.

    Args:
        a: The continuum's bilinear UFL form, on a scalar Lagrange or DG space. For a test function
            of 1, both forms must be rates in the network's units.
        L: Its linear form, or None for zero.
        space: A multiscale or response space, or a network for the fine model.
        couplings: An :class:`Exchange`, a :class:`NonlinearExchange`, an :class:`Interface`, or
            several.
        bcs: Dirichlet conditions: DOLFINx's for the continuum and ours for the network, together.
        source: The rate f into each node.
        reaction: As in :class:`~dolfinx_netms.SteadyProblem`.
        flow: Likewise.
        conductance: Likewise.
        demands: Likewise.
        guess: Likewise, for the network; or a coupled solution, for both sides.
        petsc_options: Options for the linear solver. By default a small system is factorised, and a
            large one is preconditioned as one graph. With ``pc_type`` = ``fieldsplit``, the splits
            are named ``network`` and ``continuum``.
        entity_maps: As for DOLFINx's ``form``, if the forms involve more than one mesh.

    Example:
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> vessel = netms.Network([0, 1], [[0, 1]], conductance=1, capacity=1)
        >>> V = fem.functionspace(mesh.create_unit_interval(vessel.comm, 4), ("Lagrange", 1))
        >>> p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = (p.dx(0) * v.dx(0) + p * v) * ufl.dx
        >>> wall = netms.coupling.Exchange(1.0)
        >>> problem = netms.coupling.CoupledSteadyProblem(a, None, vessel, wall, source=0.5)
        >>> round(problem.solve().transfer(), 9)
        1.0
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        space: Model,
        couplings: Coupling | Sequence[Coupling],
        *,
        bcs: Sequence[AnyBC] = (),
        source: Source = 0.0,
        reaction: Field | NonlinearReaction = 0.0,
        flow: Flow = None,
        conductance: NonlinearConductance | None = None,
        demands: Sequence[Demand] = (),
        guess: Field | CoupledSolution | None = None,
        petsc_options: Options | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        continuum = LinearForms(a, L, None, entity_maps, network_of(space).comm)
        self._couple(continuum, GivenForms(a, a.arguments()[1:], None), couplings)
        settings = SolverSettings(dict(petsc_options or {}))
        self._define(space, settings, bcs, source, reaction, flow, conductance, demands)
        self.guess = guess


class CoupledTransientProblem(CoupledTransient):
    """A :class:`CoupledSteadyProblem` with ``mass(dp/dt, v)`` and ``C du/dt`` added.

    Each solve starts afresh. ``initial``, ``initial_p`` and ``dt`` may be assigned in between too.
    The arguments that are not listed are the steady problem's.

    Args:
        mass: The continuum's storage, such as ``s * p * v * dx``, or None if it stores nothing.
        initial: The network's initial state, or a coupled solution to go on from, at its end time.
        initial_p: The continuum's: a number, a function of x or a DOLFINx function. By default 0,
            or that of the solution given as ``initial``. A solution that you assign to
            ``initial`` later brings its own, unless you assign this again too.
        dt: The time step, unless ``solve`` is given both ``t_end`` and ``steps``.
        update: Called on every rank with the time at the end of each step, before it is taken.
            All inputs of both sides are read anew after it.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        space: Model,
        couplings: Coupling | Sequence[Coupling],
        *,
        mass: ufl.Form | None,
        bcs: Sequence[AnyBC] = (),
        source: Source = 0.0,
        reaction: Field | NonlinearReaction = 0.0,
        flow: Flow = None,
        conductance: NonlinearConductance | None = None,
        demands: Sequence[Demand] = (),
        initial: Field | CoupledSolution = 0.0,
        initial_p: ContinuumField | None = None,
        dt: float | None = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        continuum = LinearForms(a, L, mass, entity_maps, network_of(space).comm)
        self._couple(continuum, GivenForms(a, a.arguments()[1:], None), couplings)
        settings = SolverSettings(dict(petsc_options or {}))
        self._define(space, settings, bcs, source, reaction, flow, conductance, demands)
        self._set_start(initial, initial_p, dt, update)
