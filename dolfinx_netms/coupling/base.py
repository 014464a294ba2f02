"""What all problems of a network and a continuum together share."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.coupling.continuum import Continuum
from dolfinx_netms.coupling.equations import CoupledEquations
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.coupling.network_blocks import CoupledNetwork
from dolfinx_netms.coupling.nonlinear import NonlinearCoupledEquations
from dolfinx_netms.coupling.residual import Residual
from dolfinx_netms.coupling.solution import CoupledSolution, Coupling
from dolfinx_netms.coupling.space import BlockSystem, CoupledSpace
from dolfinx_netms.network.fields import nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.transient import Transient
from dolfinx_netms.response.space import ResponseSpace
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.observers import Balance
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import DirichletBC, Load, Source
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.loads import Loads, Part, common_fixed, read_loads, total
from dolfinx_netms.systems.terms import NetworkTerms

type AnyBC = fem.DirichletBC | DirichletBC


class CoupledProblem(Problem[CoupledSolution]):
    """It reads both sides, and makes linear or nonlinear equations of them."""

    @single_threaded
    def _define(
        self,
        continuum: Continuum | Residual,
        space: MultiscaleSpace | Network,
        couplings: Coupling | Sequence[Coupling],
        bcs: Sequence[AnyBC],
        source: Source,
        petsc_options: Options | None,
    ) -> None:
        listed = tuple(couplings) if isinstance(couplings, Sequence) else (couplings,)
        if not listed or not all(isinstance(coupling, Coupling) for coupling in listed):
            raise InputError("couplings must be an Exchange or an Interface, or a list of them")
        if len(set(listed)) < len(listed):
            raise InputError("the same coupling is listed twice")
        self.space = space
        self.bcs = bcs
        self.source = source
        self._continuum = continuum
        self._couplings = listed
        self._settings = SolverSettings(dict(petsc_options or {}))
        self._derive = _transfers
        self._equations: Equations | None = None
        self._last_terms: NetworkTerms | None = None
        self._links = self._read_links([None] * len(listed))

    def __repr__(self) -> str:
        kinds = ", ".join(type(coupling).__name__ for coupling in self._couplings)
        dofs = self._continuum.dofs.global_size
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

    def _read(self, loads: Sequence[Load], datum: float) -> tuple[Equations, list[Loads]]:
        if isinstance(self.space, ResponseSpace):
            raise InputError(
                "a response space knows no loads from a continuum; couple the network, or a "
                "multiscale space"
            )
        network = self.network
        dofs = self._continuum.dofs
        first_dof = len(network.x)
        conditions = [_sorted_conditions(self._bcs_of(load)) for load in loads]
        fixed_dofs = dofs.fixed([on_dofs for _, on_dofs in conditions])
        read = []
        for load, (on_nodes, on_dofs) in zip(loads, conditions, strict=True):
            read.append(read_loads(Boundary(network, on_nodes), self._source_of(load)))
            read[-1].add(Part(Pattern.of(dofs.lift(on_dofs), first_dof), is_lift=True))
        fixed = common_fixed(network, {k: each.boundary for k, each in enumerate(read)})
        equations = self._equations_for(fixed, fixed_dofs)
        if isinstance(equations, CoupledEquations) and isinstance(self._continuum, Continuum):
            source = Pattern.of(self._continuum.load(), first_dof)
            for each in read:
                each.add(Part(source, is_lift=False))
        return equations, read

    def _read_links(self, earlier: Sequence[Link | None]) -> list[Link]:
        with Timer("netms: couplings"):
            pairs = zip(self._couplings, earlier, strict=True)
            return [each.link(self._continuum.V, self.network, link) for each, link in pairs]

    def _equations_for(self, fixed: Mask, fixed_dofs: Mask) -> Equations:
        links = self._read_links(self._links)
        terms = self._terms(fixed)
        unchanged = terms.matches(self._last_terms) and links == self._links
        old = self._equations if unchanged else None
        continuum = self._continuum
        if (
            isinstance(continuum, Continuum)
            and terms.is_linear
            and not any(link.law for link in links)
        ):
            assembled = continuum.assembled(fixed_dofs)
            if not isinstance(old, CoupledEquations):
                old = CoupledEquations(CoupledNetwork(links, terms, steady=self._steady), assembled)
            equations: Equations = (
                old if old.continuum is assembled else CoupledEquations(old.side, assembled)
            )
        elif old is None or global_any(self.network.comm, old.fixed[len(fixed) :] != fixed_dofs):
            equations = NonlinearCoupledEquations(
                terms, links, self._residual, fixed_dofs, steady=self._steady
            )
        else:
            equations = old
        self._links = links
        self._last_terms = terms
        self._equations = equations
        return equations

    @cached_property
    def _residual(self) -> Residual:
        continuum = self._continuum
        if isinstance(continuum, Residual):
            return continuum
        return Residual.of_linear(continuum, self.network.comm)

    def _result(self, solution: Solution, values: Floats) -> CoupledSolution:
        continuum = self._continuum
        nodes = len(self.network.x)
        dofs, transfers = np.split(values[:, nodes:], [continuum.dofs.size], axis=1)
        is_list = isinstance(continuum, Residual) and continuum.is_list
        transfers = transfers.reshape(len(values), len(self._couplings), nodes)
        return CoupledSolution(solution, continuum.dofs, is_list, dofs, self._couplings, transfers)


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
    y = np.nan_to_num(y)
    return balance.frame.equations.transfers(y, balance.supply(y)).ravel()


class CoupledTransient(CoupledProblem, Transient[CoupledSolution]):
    """Such a problem with an initial state on both sides."""

    initial_p: Any

    def _set_start(
        self,
        initial: Any,
        initial_p: Any,
        dt: float | None,
        update: Callable[[float], object] | None,
    ) -> None:
        self.initial = initial
        self.initial_p = initial_p
        self.dt = dt
        self._set_update(update)

    def _initial_values(self, state: Any, time: float) -> Floats:
        p = self.initial_p
        if isinstance(state, CoupledSolution):
            p = state.p if p is None else p
            state = state.u
        u = nodal_values(self.network, state, "the initial state", time=time)
        if not isinstance(continuum := self._continuum, Residual):
            return np.append(u, continuum.dofs.values(0.0 if p is None else p, "initial_p"))
        if p is None:
            raise InputError("give initial_p; to start from the values that p holds, give p itself")
        values = continuum.dofs.values(p, "initial_p")
        continuum.assign(values)
        return np.append(u, values)
