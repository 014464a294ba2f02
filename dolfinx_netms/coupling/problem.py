"""Steady and transient problems of a network and a continuum together."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.coupling.continuum import Continuum, ContinuumField
from dolfinx_netms.coupling.equations import CoupledEquations
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.coupling.network_blocks import CoupledNetwork
from dolfinx_netms.coupling.solution import CoupledSolution, Coupling
from dolfinx_netms.coupling.space import BlockSystem, CoupledSpace
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.fields import Field, nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.base import Problem, network_of
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.steady import Steady
from dolfinx_netms.problems.transient import Transient
from dolfinx_netms.response.space import ResponseSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.observers import Balance
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import DirichletBC, Load, Source
from dolfinx_netms.systems.loads import Loads, Part, common_fixed, read_loads, read_reaction, total

type AnyBC = fem.DirichletBC | DirichletBC


class _CoupledProblem(Problem[CoupledSolution]):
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
        self.space = space
        self.reaction = reaction
        self._continuum = continuum
        self._couplings = listed
        self._settings = SolverSettings(dict(petsc_options or {}))
        self._derive = _transfers
        self._equations: CoupledEquations | None = None
        read_reaction(self.network, reaction)
        self._links = self._read_links([None] * len(listed))

    def __repr__(self) -> str:
        kinds = ", ".join(type(coupling).__name__ for coupling in self._couplings)
        dofs = self._continuum.V.dofmap.index_map.size_global
        return f"{type(self).__name__}({self.space!r}, {dofs:,} dofs, coupled by {kinds})"

    @property
    @single_threaded
    def num_network_dofs(self) -> int:
        """The size of the network's block. Collective."""
        space = self._workspace.system(self._read([Load()], 0.0)[0]).space
        assert isinstance(space, CoupledSpace)
        return space.blocks.layout.size

    @single_threaded
    def assemble(self, time: float = 0.0) -> BlockSystem:
        """The blocks, with the network's data at a time, as PETSc objects. Collective."""
        equations, (loads,) = self._read([Load()], 0.0)
        system = self._workspace.system(equations)
        assert isinstance(system.space, CoupledSpace)
        terms = loads.at(time)
        lift = total(terms, equations.size, lifts=True)
        return system.space.for_user(system.forcing(terms).load, lift, steady=self._steady)

    def _read(self, loads: Sequence[Load], datum: float) -> tuple[CoupledEquations, list[Loads]]:
        if isinstance(self.space, ResponseSpace):
            raise InputError(
                "a response space knows no loads from a continuum; couple the network, or a "
                "multiscale space"
            )
        network = self.network
        continuum = self._continuum
        first_dof = len(network.x)
        source = Pattern.of(continuum.load(), first_dof)
        conditions = [_sorted_conditions(self._bcs_of(load)) for load in loads]
        fixed_dofs = continuum.fixed([on_dofs for _, on_dofs in conditions])
        read = []
        for load, (on_nodes, on_dofs) in zip(loads, conditions, strict=True):
            read.append(read_loads(Boundary(network, on_nodes), self._source_of(load)))
            read[-1].add(Part(source, is_lift=False))
            read[-1].add(Part(Pattern.of(continuum.lift(on_dofs), first_dof), is_lift=True))
        fixed = common_fixed(network, {k: each.boundary for k, each in enumerate(read)})
        return self._equations_for(fixed, fixed_dofs), read

    def _read_links(self, earlier: Sequence[Link | None]) -> list[Link]:
        with Timer("netms: couplings"):
            pairs = zip(self._couplings, earlier, strict=True)
            return [each.link(self._continuum.V, self.network, link) for each, link in pairs]

    def _equations_for(self, fixed: Mask, fixed_dofs: Mask) -> CoupledEquations:
        self._links = links = self._read_links(self._links)
        reaction = read_reaction(self.network, self.reaction)
        assembled = self._continuum.assembled(fixed_dofs)
        old = self._equations
        if old is None or not old.side.matches(links, reaction, fixed):
            side = CoupledNetwork(links, reaction, fixed, steady=self._steady)
            self._equations = CoupledEquations(side, assembled)
        elif old.continuum is not assembled:
            self._equations = CoupledEquations(old.side, assembled)
        assert self._equations is not None
        return self._equations

    def _result(self, solution: Solution, values: Floats) -> CoupledSolution:
        nodes = len(self.network.x)
        dofs, transfers = np.split(values[:, nodes:], [self._continuum.size], axis=1)
        shape = (len(values), len(self._couplings), nodes)
        return CoupledSolution(
            solution, self._continuum.V, dofs, self._couplings, transfers.reshape(shape)
        )


def _sorted_conditions(bcs: Sequence[AnyBC]) -> tuple[list[DirichletBC], list[fem.DirichletBC]]:
    """Those of the network, and those of the continuum."""
    kinds = (fem.DirichletBC, DirichletBC)
    listed = [bcs] if isinstance(bcs, kinds) else list(bcs)
    if wrong := [type(bc).__name__ for bc in listed if not isinstance(bc, kinds)]:
        raise InputError(
            f"bcs must hold results of DOLFINx's dirichletbc or of ours, not {wrong[0]}"
        )
    on_nodes = [bc for bc in listed if isinstance(bc, DirichletBC)]
    return on_nodes, [bc for bc in listed if isinstance(bc, fem.DirichletBC)]


def _transfers(y: Floats, balance: Balance) -> Floats:
    equations = balance.frame.equations
    assert isinstance(equations, CoupledEquations)
    y = np.nan_to_num(y)
    return equations.transfers(y, balance.supply(y)).ravel()


class CoupledSteadyProblem(_CoupledProblem, Steady[CoupledSolution]):
    """``a(p, v) = L(v) + q(v)`` and ``L u + r u + q = f``, where q passes through the couplings.

    Making one is collective. Each solve reads all inputs anew, the forms' coefficients and the
    mesh's geometry among them, and the set-up is kept while it still fits. ``space``, ``bcs``,
    ``source`` and ``reaction`` may be assigned in between. A cluster that meets neither the
    continuum nor a Dirichlet node is treated as in an uncoupled problem.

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
        entity_maps: As for DOLFINx's ``form``, if the forms involve more than one mesh.
    """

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
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        continuum = Continuum(a, L, None, entity_maps, network_of(space).comm)
        self._define(continuum, space, couplings, reaction, petsc_options)
        self.bcs = bcs
        self.source = source


class CoupledTransientProblem(_CoupledProblem, Transient[CoupledSolution]):
    """A :class:`CoupledSteadyProblem` with ``mass(dp/dt, v)`` and ``C du/dt`` added.

    Each solve starts afresh. ``initial``, ``initial_p`` and ``dt`` may be assigned in between too.
    The arguments that are not listed are the steady problem's.

    Args:
        mass: The continuum's storage, such as ``s * p * v * dx``, or None if it stores nothing.
        initial: The network's initial state, or a coupled solution to go on from, at its end time.
        initial_p: The continuum's: a number, a function of x or a DOLFINx function. By default 0,
            or that of the solution given as ``initial``.
        dt: The time step, unless ``solve`` is given both ``t_end`` and ``steps``.
        update: Called on every rank with the time at the end of each step, before it is taken.
            All inputs of both sides are read anew after it.
    """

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
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._set_update(update)
        continuum = Continuum(a, L, mass, entity_maps, network_of(space).comm)
        self._define(continuum, space, couplings, reaction, petsc_options)
        self.bcs = bcs
        self.source = source
        self.initial = initial
        self.initial_p = initial_p
        self.dt = dt

    def _initial_values(self, state: Any, time: float) -> Floats:
        p = self.initial_p
        if isinstance(state, CoupledSolution):
            p = state.p if p is None else p
            state = state.u
        u = nodal_values(self.network, state, "the initial state", time=time)
        return np.concatenate([u, self._continuum.values(0.0 if p is None else p, "initial_p")])
