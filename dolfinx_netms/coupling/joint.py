"""One coupling within one problem: from the user's inputs to its term."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import product
from dolfinx_netms.coupling.exchange import Exchange
from dolfinx_netms.coupling.fluid import Coupling, FluidCrossing, passage
from dolfinx_netms.coupling.free_flow import Opening, velocity_at
from dolfinx_netms.coupling.interface import Interface
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.coupling.structure import Field, GivenForms
from dolfinx_netms.coupling.wall import check_walls
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.terms.forms import Continuum
from dolfinx_netms.terms.walls import Wall


class Joint:
    """It keeps all of its set-up that still fits. All methods are collective.

    Attributes:
        term: The term, as it was last read.
        link: Its operators.
    """

    term: Term

    def __init__(self, coupling: Coupling, continuum: Continuum, forms: GivenForms) -> None:
        self._coupling = coupling
        self._continuum = continuum
        self._forms = forms
        self._velocity = velocity_at(coupling, forms) if isinstance(coupling, Interface) else None
        if isinstance(coupling, Interface) and coupling.friction and self._velocity is None:
            raise InputError("an interface has friction only beside a free flow, with a velocity")
        self.link: Link | None = None
        self._opening: Opening | None = None
        self._scale = 1.0

    def _reused[T](self, name: object, make: Callable[..., T], *given: Any) -> T:
        return self._reuse(self._continuum.unknowns[0].comm, name, make, *given)

    def read(
        self,
        nodes: Unknown,
        flow: Floats | None,
        crossings: Sequence[FluidCrossing],
        fixed: Mask | None,
        reuse: Reuse,
    ) -> None:
        """Bring the term up to date.

        Args:
            nodes: The network's unknown.
            flow: The rate along each of this rank's edges.
            crossings: The fluid that crosses this coupling.
            fixed: The continuum's dofs that are fixed; None before a solve, when its forms'
                coefficients need have no values.
            reuse: The parts of the last joint in its place, which may be another problem's.
        """
        self._reuse = reuse
        self.link = reuse.last("link")
        with Timer("netms: couplings"):
            self.link = link = self._linked(nodes, flow, crossings)
            reuse.keep("link", link)
            self._opening = None
            if self._velocity is not None and self._read_opening(nodes, self._velocity, fixed):
                return
            self.term = self._scalar_term(nodes, link, crossings)

    def _linked(
        self, nodes: Unknown, flow: Floats | None, crossings: Sequence[FluidCrossing]
    ) -> Link:
        coupling = self._coupling
        network = nodes.network
        assert network is not None
        V = self._continuum.V
        if isinstance(coupling, Interface):
            space = self._velocity and self._velocity.space
            degree = 2 * space.ufl_element().embedded_superdegree if space else 1
            return coupling.link(V, network, self.link, degree)
        crossed = np.any([crossing.rates != 0 for crossing in crossings], axis=0)
        link = coupling.link(V, network, self.link, flow, crossed)
        if isinstance(coupling, Exchange):

            def check(*_: object) -> None:
                given, has_radius = coupling.conductance, coupling.radius is not None
                check_walls(network, given, link.conductance, flow, has_radius=has_radius)

            self._reused("checked walls", check, coupling, network, flow is None)
        return link

    def _scalar_term(self, nodes: Unknown, link: Link, crossings: Sequence[FluidCrossing]) -> Term:
        coupling = self._coupling
        continuum = self._continuum
        network = link.network
        passing = 1.0 if isinstance(coupling, Interface) else 1 - coupling.reflected(network)
        offset = coupling.offset(network) if isinstance(coupling, Exchange) else None
        if crossings and offset is not None:
            raise InputError(
                "an osmotic pressure drives the fluid, not its solute; give it to the flow's "
                "Exchange alone"
            )
        if crossings:
            self._reused("checked form", self._warn_if_not_conservative, self._forms)
        trace = self._reused("trace", continuum.trace, nodes, link.mean)
        carrying = np.zeros(nodes.size)
        passages = []
        for number, each in enumerate(crossings):
            rates = passing * each.rates
            carrying += rates
            given = (continuum, link, trace, each.link, each.V, rates, each.speeds)
            passages.append(self._reused(("passage", number), passage, *given))
        return self._reused("term", Link.term, link, trace, passages, carrying, offset)

    def _warn_if_not_conservative(self, forms: GivenForms) -> None:
        structure = forms.structure
        solute = structure.field_of(forms.part)
        if solute is not None and structure.is_advected_in_place(solute):
            warn(
                "the couplings pass all solute that the fluid carries, but the continuum's form "
                "has a term like dot(velocity, grad(c)) * v, which counts that again; write it as "
                "-c * dot(velocity, grad(v)), with an outflow term on open boundaries"
            )

    def _read_opening(self, nodes: Unknown, velocity: Field, fixed: Mask | None) -> bool:
        """Make the term of a free flow, unless the form takes a source at the face instead."""
        interface = self._coupling
        continuum = self._continuum
        assert isinstance(interface, Interface)
        assert nodes.network is not None
        unknown = continuum.unknowns[velocity.number]
        whole = continuum.dofs.spaces[velocity.number]
        opening = self._reused("opening", Opening, self.link, nodes, velocity, unknown, whole)
        mask = interface.reach(nodes.network)
        if fixed is not None:
            own = continuum.dofs.split(fixed.astype(float))[velocity.number] > 0
            is_darcy = not (interface.friction or self._forms.structure.has_laplacian(velocity))
            if is_darcy and not global_any(nodes.comm, mask & ~opening.shut(own)):
                return False
            opening.require_open(own)
            forms = continuum.term()
            assert isinstance(forms, NonlinearTerm)
            scale = opening.stress_scale(forms)
            self._scale = self._scale if np.isclose(scale, self._scale, 1e-9, 0) else scale
        gap = None if interface.conductance is None else mask.copy()
        self.term = self._reused(
            "term", Opening.term, opening, gap, interface.friction, self._scale
        )
        self._opening = opening
        return True

    @property
    def load(self) -> Values:
        """What an osmotic pressure adds to the right-hand side."""
        return self.term.load if isinstance(self.term, Wall) else {}

    def crossing(self, rates: Floats, dofs: Floats) -> FluidCrossing:
        """What crosses it in a solution, given the nodes' rates and the continuum's dofs."""
        assert self.link is not None
        speeds = None
        if self._opening is not None and self._velocity is not None:
            own = self._continuum.dofs.split(dofs)[self._velocity.number]
            speeds = product(self._opening.speeds.matrix, own)
        return FluidCrossing(self._coupling, self.link, self._continuum.V, rates, speeds)
