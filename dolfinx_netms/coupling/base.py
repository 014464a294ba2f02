"""What all problems of a network and a continuum together share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.coupling.blocks import BlockSystem, block_system
from dolfinx_netms.coupling.fluid import Coupling, crossings_by_coupling
from dolfinx_netms.coupling.interface import Interface
from dolfinx_netms.coupling.joint import Joint
from dolfinx_netms.coupling.solution import CoupledSolution
from dolfinx_netms.coupling.structure import GivenForms
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.term import Term
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.problems.assembled import assembled
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.models import require_sparse
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.transient import Transient
from dolfinx_netms.systems.conditions import DirichletBC, Load
from dolfinx_netms.systems.loads import Loads, PatternInTime
from dolfinx_netms.terms.forms import Continuum

type AnyBC = fem.DirichletBC | DirichletBC


class CoupledProblem(Problem[CoupledSolution]):
    """It adds a continuum's unknowns, terms and loads to those of a network."""

    def _couple(
        self, continuum: Continuum, forms: GivenForms, couplings: Coupling | Sequence[Coupling]
    ) -> None:
        listed = tuple(couplings) if isinstance(couplings, Sequence) else (couplings,)
        if not listed or not all(isinstance(coupling, Coupling) for coupling in listed):
            raise InputError("couplings must be an Exchange or an Interface, or a list of them")
        if len(set(listed)) < len(listed):
            raise InputError("the same coupling is listed twice")
        self._continuum = continuum
        self._couplings = listed
        self._joints = [Joint(coupling, continuum, forms) for coupling in listed]
        self._fixed_dofs: Mask | None = None

    def __repr__(self) -> str:
        kinds = ", ".join(type(coupling).__name__ for coupling in self._couplings)
        dofs = self._continuum.dofs.global_size
        return f"{type(self).__name__}({self.space!r}, {dofs:,} dofs, coupled by {kinds})"

    @property
    @single_threaded
    def num_network_dofs(self) -> int:
        """The size of the network's block. Collective."""
        space, _ = self._workspace.space_for(self._read([Load()])[0])
        return space.size - (0 if space.is_dense else self._continuum.dofs.global_size)

    @single_threaded
    def assemble(self, time: float = 0.0) -> BlockSystem:
        """The blocks, with the network's data at a time, as PETSc objects. Collective."""
        require_sparse(self.space)
        parts = assembled(*self._read([Load()]), self._workspace, time)
        return block_system(
            self.network.comm, parts, self._continuum.dofs.size, steady=self._steady
        )

    def _unknowns(self) -> list[Unknown]:
        return [*super()._unknowns(), *self._continuum.unknowns]

    def _variables(self) -> list[Variable]:
        spaces = self._continuum.dofs.spaces
        names = [f"p_{k}" for k in range(len(spaces))] if self._continuum.is_list else ["p"]
        own = [Variable(name, space=V) for name, V in zip(names, spaces, strict=True)]
        return super()._variables() + own

    def _fluid(self) -> tuple[Floats | None, Floats | None]:
        flow, _ = super()._fluid()
        crossings = crossings_by_coupling(self.network, self.flow, flow, self._couplings)
        for number, (joint, own) in enumerate(zip(self._joints, crossings, strict=True)):
            # An exchange checks all that its link depends on, so any other's may be tried.
            coupling = self._couplings[number]
            kind = coupling if isinstance(coupling, Interface) else type(coupling)
            reuse = self._reused(
                ("joint", number), lambda *_: Reuse(), kind, self._continuum.unknowns
            )
            joint.read(self._unknowns()[0], flow, own, self._fixed_dofs, reuse)
        rates = [crossing.rates for own in crossings for crossing in own]
        return flow, np.sum(rates, axis=0) if rates else None

    @single_threaded
    def _terms(self) -> list[Term]:
        # Reading the flow brings the joints up to date.
        terms = super()._terms()
        return terms + [joint.term for joint in self._joints]

    def _read(self, loads: Sequence[Load], datum: float = 0.0) -> tuple[Equations, list[Loads]]:
        equations, read = super()._read(loads, datum)
        for joint in self._joints:
            if osmosis := joint.load:
                rates = np.zeros(equations.size)
                equations.unknowns.add(rates, osmosis)
                for each in read:
                    each.add(PatternInTime(Pattern.of(rates), is_lift=False))
        return equations, read

    def _equations(self, fixed: Mask, *others: Term) -> Equations:
        # The forms' coefficients need no values before a solve, so they are read only here.
        return super()._equations(fixed, *others, self._continuum.term())

    def _read_loads(self, loads: Sequence[Load], datum: float) -> tuple[list[Loads], Mask]:
        dofs = self._continuum.dofs
        first = len(self.network.x)
        bcs = [_sorted_conditions(self.bcs if load.bcs is None else load.bcs) for load in loads]
        fixed_dofs = self._fixed_dofs = dofs.fixed([on_dofs for _, on_dofs in bcs])
        own = [replace(load, bcs=on_nodes) for load, (on_nodes, _) in zip(loads, bcs, strict=True)]
        read, fixed = super()._read_loads(own, datum)
        source = Pattern.of(self._continuum.load(), first)
        for each, (_, on_dofs) in zip(read, bcs, strict=True):
            lift = dofs.lift(on_dofs) - datum * self._constant() * fixed_dofs
            each.add(PatternInTime(Pattern.of(lift, first), is_lift=True))
            each.add(PatternInTime(source, is_lift=False))
        return read, np.concatenate([fixed, fixed_dofs])

    def _constant(self) -> Floats:
        return np.concatenate([unknown.constant for unknown in self._continuum.unknowns])

    def _values_of(self, state: Any, name: str, time: float, usual: Floats | None) -> Floats:
        nodes = len(self.network.x)
        u = super()._values_of(state, name, time, usual)
        if usual is None:
            p = self._continuum.start_from(self._initial_p_for(state))
        elif isinstance(state, CoupledSolution):
            p = self._continuum.dofs.values(state.p, name)
        else:
            p = usual[nodes:]
        return np.append(np.zeros(nodes) if u is None else u, p)

    def _initial_p_for(self, state: Any) -> Any:
        """The continuum's share of an initial state."""
        return None

    def _result(self, solution: Solution, values: Floats) -> CoupledSolution:
        continuum = self._continuum
        nodes = len(self.network.x)
        dofs, transfers = np.split(values[:, nodes:], [continuum.dofs.size], axis=1)
        if len(values) and (datum := solution._history.datum):
            dofs = dofs + datum * self._constant()
        transfers = transfers.reshape(len(values), len(self._couplings), nodes)
        if len(values):
            pairs = zip(self._joints, transfers[-1], strict=True)
            solution._crossings.extend(joint.crossing(rates, dofs[-1]) for joint, rates in pairs)
        return CoupledSolution(
            solution, continuum.dofs, continuum.is_list, dofs, self._couplings, transfers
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


class CoupledTransient(CoupledProblem, Transient[CoupledSolution]):
    """Such a problem with an initial state on both sides."""

    def _set_start(
        self,
        initial: Any,
        initial_p: Any,
        dt: float | None,
        update: Callable[[float], object] | None,
    ) -> None:
        self.initial = initial
        self.initial_p = initial_p
        self._goes_with = [initial]
        self.dt = dt
        self._set_update(update)

    @property
    def initial_p(self) -> Any:
        """The continuum's initial state."""
        return self._initial_p

    @initial_p.setter
    def initial_p(self, state: Any) -> None:
        self._initial_p = state
        self._goes_with = []

    def _initial_p_for(self, state: Any) -> Any:
        # It overrides only the solution that it was given with, and no later one.
        self._goes_with = self._goes_with or [self.initial]
        is_meant = self._initial_p is not None and state is self._goes_with[0]
        return state.p if isinstance(state, CoupledSolution) and not is_meant else self._initial_p
