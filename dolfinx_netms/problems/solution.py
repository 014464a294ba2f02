"""What a solve returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_netms.analysis.conservative import balanced_flux
from dolfinx_netms.analysis.estimate import ErrorEstimate, estimate_error
from dolfinx_netms.analysis.sensitivity import require_symmetric, sensitivity
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.operators.operator import Operator
from dolfinx_netms.response.space import ResponseSpace
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.observers import Balance
from dolfinx_netms.stepping.records import Quantity
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.system import Workspace


@dataclass(frozen=True)
class Evidence:
    """What a run read and found, from which all else is worked out later.

    Attributes:
        transports: The operator of the edges, by saved time.
        values: All rows of the equations less the datum, by saved time.
        datum: What to add to them.
        balances: Those of the steps that end at saved times; None if steps were not equal.
        run: The run, if it was linear, its space was reduced and its steps were equal.
        estimates: The error estimate, once there is one.
        settings: The user's choices for the linear solver.
        workspace: The problem's set-up, for as long as the problem keeps it.
    """

    transports: Mapping[int, Operator]
    values: Floats
    datum: float
    balances: Mapping[int, Balance] | None = None
    run: Run | None = None
    estimates: list[ErrorEstimate] = field(default_factory=list)
    settings: SolverSettings | None = None
    workspace: Callable[[], Workspace | None] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The nodal values of a run at its saved times, and what follows from them.

    Arrays are over this rank's nodes or edges. Where a method takes ``time``, that is one of
    ``times``, and the last by default. Nothing that you change after the run changes any result.

    Attributes:
        network: The network.
        space: The reduced space that was used, or None for the fine model.
        times: The saved times.
        step_times: The start and the end of every step.
        records: Each recorded number at ``step_times``.
        iterations: The fine solver's iterations, or else Newton's, as a mean per step.
            It is None for a direct solve.
    """

    network: Network
    space: MultiscaleSpace | ResponseSpace | None
    times: Floats
    step_times: Floats
    records: Mapping[str, Floats]
    iterations: float | None
    _evidence: Evidence
    _fluxes: dict[int, Floats] = field(default_factory=dict)

    def __repr__(self) -> str:
        model = "multiscale" if isinstance(self.space, MultiscaleSpace) else "response"
        model = model if self.space else "fine"
        steps = len(self.step_times) - 1
        when = f"{steps} steps to t = {self.step_times[-1]:g}" if steps else "steady"
        return (
            f"Solution({model}, {self.network.num_nodes:,} nodes, {when}, {len(self.times)} saved)"
        )

    @cached_property
    def states(self) -> Floats:
        """The nodal values, with a row for each saved time."""
        evidence = self._evidence
        states = evidence.values[:, : len(self.network.x)]
        return states + evidence.datum if evidence.datum else states

    @property
    def u(self) -> Floats:
        """The final nodal values. A floating cluster with no steady value has NaN."""
        return self.at()

    def at(self, time: float | None = None) -> Floats:
        """The nodal values at a saved time."""
        return self.states[self._index(time)]

    def gather(self, time: float | None = None, *, root: int | None = None) -> Any:
        """All nodal values, in the user's order, on every rank or on ``root`` alone. Collective."""
        return self.network.gather(self.at(time), root=root)

    def rate(self, nodes: Nodes, time: float | None = None, *, conservative: bool = False) -> float:
        """The net flow along edges from some nodes into the rest of the network. Collective.

        It includes what a problem's ``flow`` carries.

        Args:
            nodes: A label, a marker or node numbers.
            time: A saved time.
            conservative: Whether to sum the conservative fluxes of :meth:`flux`.
        """
        network = self.network
        mask = network.mask(nodes)
        if conservative:
            inside = network.with_ghosts(mask * 1.0)[network.edges]
            local = self.flux(time, conservative=True) @ (inside[:, 0] - inside[:, 1])
        else:
            local = self._transport(time).residual(self._values(time)[: len(mask)])[mask].sum()
        return float(network.comm.allreduce(local))

    def inflow(
        self, nodes: Nodes, time: float | None = None, *, conservative: bool = False
    ) -> float:
        """The rate at which some Dirichlet or demand nodes are fed from outside. Collective.

        This is :meth:`rate`, plus what the nodes themselves store, lose by reaction and pass to a
        continuum, less their sources. So the inflows and all sources together balance all storage
        and uptake. The arguments are those of :meth:`rate`; the time must be the end of a step.
        """
        mask = self.network.mask(nodes)
        y = self._values(time)
        along_edges = self._transport(time).residual(y[: len(mask)])
        own = -(self._surplus(time, "an inflow") + along_edges)[mask].sum()
        total = float(self.network.comm.allreduce(own))
        return self.rate(nodes, time, conservative=conservative) + total

    @single_threaded
    def flux(self, time: float | None = None, *, conservative: bool = False) -> Floats:
        """The flow along each of this rank's edges, from its first node to its second. Collective.

        Args:
            time: A saved time.
            conservative: Correct the fluxes so that they balance sources, reaction and storage at
                every node, as transport needs. This costs a steady fine solve.
        """
        index = self._index(time)
        flux = self._transport(time).flux(self._values(time)[: len(self.network.x)])
        if not conservative:
            return flux
        if index not in self._fluxes:
            surplus = self._surplus(time, "conservative fluxes")
            equations = self._balance(time, "conservative fluxes").frame.equations
            self._fluxes[index] = balanced_flux(
                equations.graph, equations.held_nodes, flux, surplus
            )
        return self._fluxes[index].copy()

    @single_threaded
    def estimate_error(self) -> ErrorEstimate:
        """How far a reduced solution is from the fine one, to about two digits. Collective."""
        evidence = self._evidence
        if self.space is None:
            raise InputError("this is the fine solution; only a multiscale one has an estimate")
        if not evidence.estimates:
            if evidence.balances is None:
                raise _needs_equal_steps("an error estimate")
            if evidence.run is None:
                raise InputError(
                    "a nonlinear run cannot be repeated afterwards, as its functions may have "
                    "changed; give tol to solve, even a large one, and it keeps the estimate"
                )
            workspace = self._workspace(evidence.run.frame(1).equations)
            estimate = estimate_error(evidence.run, workspace, self.times, evidence.values)
            evidence.estimates.append(estimate)
        return evidence.estimates[0]

    @single_threaded
    def sensitivity(self, record: Quantity) -> Floats:
        """The derivative of a steady rate or average by each of this rank's edges' conductances.

        Collective. It takes one adjoint solve, with the problem's set-up if that is still there.
        On a multiscale space it is the derivative with the space's functions held as they are.

        Args:
            record: A :class:`Rate` or an :class:`Average`. It need not have been recorded.

        Example:
            >>> chain = netms.Network([0, 1, 2], [[0, 1], [1, 2]], conductance=[1, 3], capacity=1)
            >>> bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
            >>> netms.SteadyProblem(chain, bcs=bcs).solve().sensitivity(netms.Rate("left"))
            array([0.5625, 0.0625])
        """
        if not isinstance(record, Quantity):
            raise InputError(f"sensitivity takes a Rate or an Average, not {record!r}")
        if len(self.step_times) > 1:
            raise InputError("only a steady solution has a sensitivity, and this one is transient")
        if isinstance(self.space, ResponseSpace):
            raise InputError(
                "a response space holds no adjoint solution; for a sensitivity, solve on the "
                "network or on a multiscale space"
            )
        equations = self._balance(None, "a sensitivity").frame.equations
        require_symmetric(equations, "a sensitivity")
        system = self._workspace(equations).system(equations)
        return sensitivity(system, self._evidence.values[0], record)

    def _workspace(self, equations: Equations) -> Workspace:
        """The problem's own if that still holds these equations, or else a new one."""
        if isinstance(self.space, ResponseSpace):
            return self.space.workspace
        evidence = self._evidence
        kept = evidence.workspace() if evidence.workspace else None
        if global_any(self.network.comm, kept is None or not kept.holds(equations)):
            return Workspace(self.space or self.network, evidence.settings)
        assert kept is not None
        return kept

    def _transport(self, time: float | None) -> Operator:
        return self._evidence.transports[self._index(time)]

    def _has_balance(self) -> bool:
        return len(self.times) - 1 in (self._evidence.balances or ())

    def _values(self, time: float | None) -> Floats:
        return np.nan_to_num(self._evidence.values[self._index(time)])

    def _surplus(self, time: float | None, wanted: str) -> Floats:
        """What each node is supplied with, less all that it stores and loses."""
        balance = self._balance(time, wanted)
        y = self._values(time)
        return (balance.supply(y) - balance.frame.equations.residual(y))[: len(self.network.x)]

    def _balance(self, time: float | None, wanted: str) -> Balance:
        index = self._index(time)
        balances = self._evidence.balances
        if balances is None:
            raise _needs_equal_steps(wanted)
        if index not in balances:
            when = self.times[index]
            raise InputError(f"fluxes balance over a step, and no step ends at t = {when:g}")
        return balances[index]

    def _index(self, time: float | None) -> int:
        if not len(self.times):
            raise InputError("no nodal values were saved, because save_at was empty")
        if time is None:
            return len(self.times) - 1
        index = int(np.argmin(np.abs(self.times - time)))
        if not abs(self.times[index] - time) <= 1e-9 * np.ptp(self.step_times):
            saved = np.array2string(self.times, threshold=10)
            raise InputError(f"t = {time:g} was not saved; give it in save_at. Saved: {saved}")
        return index


def _needs_equal_steps(wanted: str) -> InputError:
    return InputError(f"for {wanted}, the solution must come from a problem's solve method")
