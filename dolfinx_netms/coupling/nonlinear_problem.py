"""Steady and transient problems of a network and any UFL residual together."""

from collections.abc import Callable, Sequence
from typing import Any

from dolfinx import fem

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
from dolfinx_netms.terms.forms import Forms, ResidualForms
from dolfinx_netms.terms.laws import NonlinearConductance, NonlinearReaction


class NonlinearSteadyProblem(CoupledProblem, Steady[CoupledSolution]):
    """``F(p; v) = q(v)`` in a continuum, where q passes from the network through the couplings.

    Newton's method solves both sides together, with the exact Jacobian. The arguments that are not
    listed are those of :class:`CoupledSteadyProblem`.

    Args:
        F: The residual, a UFL form in ``p`` and a test function; or a list, one for each unknown,
            as from ``ufl.extract_blocks``.
        p: The unknown, on any space; or a list of them. Its values are the first guess, and a
            solve leaves the solution in it.
        part: The scalar space that meets the network, if that is not all of ``p``: a sub-space such
            as ``W.sub(1)``, or the space of one of several unknowns.
        petsc_options: Options for the linear solver, and ``snes_`` ones to have PETSc's SNES take
            Newton's steps. A mixed or vector continuum is factorised by default.
    """

    def __init__(
        self,
        F: Forms,
        p: fem.Function | Sequence[fem.Function],
        space: Model,
        couplings: Coupling | Sequence[Coupling],
        *,
        part: fem.FunctionSpace | None = None,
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
        continuum = ResidualForms(F, p, None, part, entity_maps, network_of(space).comm)
        self._couple(continuum, GivenForms(F, p, part), couplings)
        settings = SolverSettings(dict(petsc_options or {}))
        self._define(space, settings, bcs, source, reaction, flow, conductance, demands)
        self.guess = guess


class NonlinearTransientProblem(CoupledTransient):
    """A :class:`NonlinearSteadyProblem` with the rate of change of a storage added.

    A step that fails to converge is cut and tried again. The arguments that are not listed are
    the steady problem's, and those of :class:`CoupledTransientProblem`.

    Args:
        storage: What the continuum stores, as a form like ``F``, such as ``theta(p) * v * dx``.
            In a list, an unknown that stores nothing has None.
        initial_p: The continuum's initial state, or a list of them. It is needed unless ``initial``
            is a coupled solution. Give ``p`` itself to start from the values that it holds.
    """

    def __init__(
        self,
        F: Forms,
        p: fem.Function | Sequence[fem.Function],
        space: Model,
        couplings: Coupling | Sequence[Coupling],
        *,
        storage: Forms,
        part: fem.FunctionSpace | None = None,
        bcs: Sequence[AnyBC] = (),
        source: Source = 0.0,
        reaction: Field | NonlinearReaction = 0.0,
        flow: Flow = None,
        conductance: NonlinearConductance | None = None,
        demands: Sequence[Demand] = (),
        initial: Field | CoupledSolution = 0.0,
        initial_p: ContinuumField | Sequence[ContinuumField] | None = None,
        dt: float | None = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        continuum = ResidualForms(F, p, storage, part, entity_maps, network_of(space).comm)
        self._couple(continuum, GivenForms(F, p, part), couplings)
        settings = SolverSettings(dict(petsc_options or {}))
        self._define(space, settings, bcs, source, reaction, flow, conductance, demands)
        self._set_start(initial, initial_p, dt, update)
