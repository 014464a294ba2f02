"""What a solve returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.analysis.balance import MassBalance, mass_balance
from dolfinx_netms.analysis.conservative import balanced_flux
from dolfinx_netms.analysis.estimate import ErrorEstimate, estimate_error, no_error
from dolfinx_netms.analysis.record_errors import Recorded
from dolfinx_netms.analysis.sensitivity import sensitivity
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.blocks import GraphBlock
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Quantity, Rate, Record
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.problems.models import Reduced
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.observers import Balance, Caveat
from dolfinx_netms.stepping.run import Run
from dolfinx_netms.stepping.times import same_time
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.workspace import Workspace

#: A sample may have learnt from later runs, and then repeats an earlier one only to this share.
_REPEATED_SAMPLE = 1e-3


@dataclass(frozen=True)
class Origin:
    """The problem of a run. Unlike all else in a solution, it may call the user's functions.

    Attributes:
        first: The problem at the first step.
        variables: Its unknowns.
        settings: The user's choices for the solvers.
        reuse: Its parts.
    """

    first: Instant
    variables: Sequence[Variable]
    settings: SolverSettings
    reuse: Reuse


@dataclass(frozen=True)
class History:
    """What a run read and found, from which all else is worked out later.

    Attributes:
        equations: By saved time, free of the user's functions.
        values: All their rows less the datum, by saved time.
        datum: What to add to them.
        balances: Those of the steps that end at saved times.
        run: The run, if its steps were equal and its result may differ from the fine model's.
        tol: What its steps were solved to.
        estimates: The error estimate, once there is one.
        settings: The user's choices for the solvers.
        workspace: The problem's set-up, for as long as the problem keeps it.
        output: The file that took the saved states, if only the last was kept here.
        record: What it recorded.
        origin: What a snapshot space needs to know of its problem.
        indicator: Its error as a snapshot space saw it.
        caveat: What to say when the values are read.
    """

    equations: Mapping[int, Equations]
    values: Floats
    datum: float
    balances: Mapping[int, Balance]
    run: Run | None = None
    tol: float | None = None
    estimates: list[ErrorEstimate] = field(default_factory=list)
    settings: SolverSettings | None = None
    workspace: Callable[[], Workspace | None] | None = None
    output: Path | None = None
    record: Record = field(default_factory=dict)
    origin: Origin | None = None
    indicator: float | None = None
    caveat: Caveat | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The nodal values of a run at its saved times, and what follows from them.

    Arrays are over this rank's nodes or edges. Where a method takes ``time``, that is one of
    ``times``, and the last by default. Nothing that you change after the run changes any result.

    Attributes:
        network: The network.
        space: The reduced space that was used, or None for the fine model.
        times: The saved times. If the states went to an ``output``, only the last.
        step_times: The start and the end of every step.
        records: Each recorded number at ``step_times``.
        iterations: The fine solver's iterations, or in a nonlinear problem Newton's, as a mean per
            step. It is None for a direct solve.
    """

    network: Network
    space: Reduced | None
    times: Floats
    step_times: Floats
    records: Mapping[str, Floats]
    iterations: float | None
    _history: History
    _fluxes: dict[int, Floats] = field(default_factory=dict)

    def __repr__(self) -> str:
        model = type(self.space).__name__.removesuffix("Space").lower() if self.space else "fine"
        steps = len(self.step_times) - 1
        when = f"{steps} steps to t = {self.step_times[-1]:g}" if steps else "steady"
        return (
            f"Solution({model}, {self.network.num_nodes:,} nodes, {when}, {len(self.times)} saved)"
        )

    @property
    def states(self) -> Floats:
        """The nodal values, with a row for each saved time."""
        self._warn_of_values()
        return self._states

    def _warn_of_values(self) -> None:
        if self._history.caveat and len(self.times):
            warn(self._history.caveat.message)

    @cached_property
    def _states(self) -> Floats:
        history = self._history
        states = history.values[:, : len(self.network.x)]
        return states + history.datum if history.datum else states

    @cached_property
    def _crossings(self) -> list[Any]:
        """What a coupled solution passes through each coupling, for when it serves as a flow."""
        return []

    @property
    def indicator(self) -> float | None:
        """On a snapshot space, about the relative error, at no cost; elsewhere None.

        It is the largest of any unknown, and mostly within a factor of three of the truth.
        """
        return self._history.indicator

    @property
    def u(self) -> Floats:
        """The final nodal values. A floating cluster with no steady value has NaN."""
        return self.at()

    def at(self, time: float | None = None) -> Floats:
        """The nodal values at a saved time."""
        return self._states[self._index(time)]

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
        caveat = self._history.caveat
        if caveat and caveat.spares and not conservative and caveat.spares(Rate(nodes)):
            return replace(self, _history=replace(self._history, caveat=None)).rate(nodes, time)
        network = self.network
        mask = network.mask(nodes)
        if conservative:
            inside = network.with_ghosts(mask * 1.0)[network.edges]
            local = self.flux(time, conservative=True) @ (inside[:, 0] - inside[:, 1])
        else:
            local = self._outflow(time)[mask].sum()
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
        own = -(self._surplus(time) + self._outflow(time))[mask].sum()
        total = float(self.network.comm.allreduce(own))
        return self.rate(nodes, time, conservative=conservative) + total

    @single_threaded
    def balance(self, time: float | None = None) -> MassBalance:
        """What enters the whole model, and what leaves, reacts and is stored. Collective.

        These are rates over the step that ends at a saved time. They add up as exactly as the step
        was solved; after ``integrate``, that is about as well as the values are known.

        Example:
            >>> pair = netms.Network([0, 1], [[0, 1]], conductance=1, capacity=1)
            >>> bcs = [netms.dirichletbc(1.0, "left")]
            >>> balance = netms.SteadyProblem(pair, bcs=bcs, reaction=[0, 1]).solve().balance()
            >>> round(balance.inflow, 9), round(balance.reaction, 9)
            (0.5, 0.5)
        """
        step = self._balance(time)
        equations = step.equations
        is_coupled = len(equations.unknowns) > 1
        space = self._workspace(equations).space_for(equations)[0] if is_coupled else None
        return mass_balance(step, self._values(time), self._history.datum, space)

    @single_threaded
    def flux(self, time: float | None = None, *, conservative: bool = False) -> Floats:
        """The flow along each of this rank's edges, from its first node to its second. Collective.

        Args:
            time: A saved time.
            conservative: Correct the fluxes so that they balance sources, reaction and storage at
                every node, as transport needs. This costs a steady fine solve.
        """
        index = self._index(time)
        transport, u = self._along_edges(time)
        flux = transport.flux(u)
        if not conservative:
            return flux
        if index not in self._fluxes:
            equations = self._balance(time).equations
            # What an interface's nodes leave over is what the continuum took, so that must stay.
            surplus = self._surplus(time) * ~equations.held[: len(u)]
            fed = equations.fed[: len(u)]
            self._fluxes[index] = balanced_flux(equations.graph, fed, flux, surplus)
        return self._fluxes[index].copy()

    @single_threaded
    def estimate_error(self) -> ErrorEstimate:
        """How far the values and records are from the fine model's, to two digits. Collective.

        That is zero for the fine model itself, unless it was given a tolerance. A nonlinear run
        is repeated with your functions and ``update``, which must still give the same result.
        """
        history = self._history
        if history.estimates:
            return history.estimates[0]
        if history.run is not None:
            workspace = self._workspace(history.run.first.equations)
            recorded = Recorded(history.record, self.records)
            is_sampled = history.run.is_sampled and not history.run.first.equations.is_linear
            tol = history.tol or (_REPEATED_SAMPLE if is_sampled else None)
            estimate = estimate_error(
                history.run, workspace, self.times, history.values, tol, recorded
            )
        elif self.space is None:
            estimate = no_error(self.network, len(self.times), self.records)
        else:
            raise InputError("for an error estimate, the solution must come from a whole solve")
        history.estimates.append(estimate)
        return estimate

    @single_threaded
    def sensitivity(self, record: Quantity) -> Floats:
        """The derivative of a steady rate or average by each of this rank's edges' conductances.

        Collective. It takes one solve with the transposed Jacobian, on the problem's set-up if that
        is still there. Any flow, the walls, and a multiscale space's functions stay as they are.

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
        if isinstance(self.space, ResponseSpace | SnapshotSpace):
            raise InputError(
                "a response or snapshot space holds no adjoint solution; for a sensitivity, solve "
                "on the network or on a multiscale space"
            )
        equations = self._balance(None).equations
        y = self._history.values[0]
        workspace = self._workspace(equations, equations.adjoint(np.nan_to_num(y)))
        return sensitivity(equations, workspace, y, record)

    def _workspace(self, *equations: Equations) -> Workspace:
        """The problem's own if that still holds any of some equations, or else a new one."""
        if isinstance(self.space, ResponseSpace):
            return Workspace.shared_by(self.space)
        history = self._history
        kept = history.workspace() if history.workspace else None
        if isinstance(self.space, SnapshotSpace):
            assert kept is not None
            return kept
        if global_any(self.network.comm, kept is None or not any(map(kept.holds, equations))):
            return Workspace(self.space or self.network, history.settings)
        assert kept is not None
        return kept

    def _along_edges(self, time: float | None) -> tuple[GraphBlock, Floats]:
        """A block whose edges carry what the network's did, and the values to give it."""
        y = self._values(time)
        transport = self._history.equations[self._index(time)].transport(y)
        u = y[: len(self.network.x)]
        return transport, u if transport.is_symmetric else u + self._history.datum

    def _outflow(self, time: float | None) -> Floats:
        transport, u = self._along_edges(time)
        return transport.outflow(u)

    def _has_balance(self) -> bool:
        return len(self.times) - 1 in self._history.balances

    def _values(self, time: float | None) -> Floats:
        return np.nan_to_num(self._history.values[self._index(time)])

    def _surplus(self, time: float | None) -> Floats:
        """What each node is supplied with, less all that it stores and loses."""
        return self._balance(time).surplus(self._values(time))[: len(self.network.x)]

    def _balance(self, time: float | None) -> Balance:
        index = self._index(time)
        if index not in self._history.balances:
            when = self.times[index]
            raise InputError(f"fluxes balance over a step, and no step ends at t = {when:g}")
        return self._history.balances[index]

    def _index(self, time: float | None) -> int:
        if not len(self.times):
            raise InputError("no nodal values were saved, because save_at was empty")
        index = (
            len(self.times) - 1 if time is None else same_time(self.times, self.step_times, time)
        )
        if index is None and self._history.output:
            raise InputError(
                f"t = {time:.12g} is not in memory: the saved states went to "
                f"{self._history.output}, and the solution has only the last"
            )
        if index is None:
            saved = np.array2string(self.times, threshold=10)
            raise InputError(f"t = {time:.12g} was not saved; give it in save_at. Saved: {saved}")
        self._warn_of_values()
        return index
