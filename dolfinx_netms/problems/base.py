"""What all problems share: from the user's inputs to a run, and from its states to solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_netms.analysis.enrichment import coarse_accuracy, enrich
from dolfinx_netms.analysis.estimate import ErrorEstimate
from dolfinx_netms.analysis.record_errors import accuracy_for, with_fixed_nodes
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, require_positive
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Quantity, Record, checked_record
from dolfinx_netms.equations.term import Term
from dolfinx_netms.equations.unknowns import Unknown, Unknowns
from dolfinx_netms.long_runs.long_run import LongRun
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.network.fields import Field, is_zero, nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.attempt import Attempt, Solved, Task, best_attempt
from dolfinx_netms.problems.datum import absorbed, common_level, is_driven, is_nearly_steady
from dolfinx_netms.problems.flow import Flow, read_flow
from dolfinx_netms.problems.learning import within_tolerance
from dolfinx_netms.problems.models import Model, network_of
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.problems.solution import Origin, Solution
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.backward_euler import StepFailure
from dolfinx_netms.stepping.concentration import ConcentrationWatch
from dolfinx_netms.stepping.observers import Watch
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.stepping.truncation import TruncationWatch
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import Load, Source
from dolfinx_netms.systems.inputs import Inputs, Instant, Tape
from dolfinx_netms.systems.loads import (
    Loads,
    PatternInTime,
    common_fixed,
    read_loads,
    read_reaction,
)
from dolfinx_netms.systems.workspace import Workspace
from dolfinx_netms.terms.demand import Demand, DemandTerm
from dolfinx_netms.terms.edges import Edges, edge_term
from dolfinx_netms.terms.laws import NonlinearConductance, NonlinearReaction
from dolfinx_netms.terms.nodes import reaction_term, storage_term


@dataclass(frozen=True)
class Start:
    """What a run begins with.

    Attributes:
        inputs: The inputs, less the datum.
        first: The problem at the first time asked about, likewise.
        initial: The initial values, likewise; or None for zeros.
        datum: What was taken off all values.
        level: One that all values lie near even so, or else zero.
    """

    inputs: Inputs
    first: Instant
    initial: Floats | None
    datum: float = 0.0
    level: float = 0.0


class Problem[Result](ABC):
    """A kind of problem lists its unknowns and terms, and reads its loads. This does the rest."""

    _steady: bool
    _update: Callable[[float], object] | None = None
    _kept: Workspace | None = None

    def _define(
        self,
        space: Model,
        settings: SolverSettings,
        bcs: Sequence[Any],
        source: Source,
        reaction: Field | NonlinearReaction,
        flow: Flow,
        conductance: NonlinearConductance | None,
        demands: Sequence[Demand],
    ) -> None:
        self.space = space
        self.bcs = bcs
        self.source = source
        self.reaction = reaction
        self.flow = flow
        self.conductance = conductance
        self.demands = demands
        self._settings = settings
        self._reuse = Reuse()
        self._terms()

    @abstractmethod
    def _result(self, solution: Solution, values: Floats) -> Result:
        """What the user gets, given the network's part and all that was saved."""

    def _values_of(self, state: Any, name: str, time: float, usual: Floats | None) -> Floats | None:
        """All values of the user's initial state, or None if they are zero.

        A guess comes with the usual values, which stand for what it leaves open.
        """
        if usual is None and is_zero(self.network, state):
            return None
        if usual is not None and state is None:
            return usual[: len(self.network.x)]
        if hasattr(state, "u"):
            state = state.u if usual is None else np.nan_to_num(state.u)
        return nodal_values(self.network, state, name, time=time)

    @property
    def network(self) -> Network:
        """The network."""
        return network_of(self.space)

    @property
    def _parts(self) -> Reuse:
        """Problems on a snapshot space share theirs, so that a new one costs next to nothing."""
        return self.space.reuse if isinstance(self.space, SnapshotSpace) else self._reuse

    def _reused[T](self, name: object, make: Callable[..., T], *given: Any) -> T:
        return self._parts(self.network.comm, name, make, *given)

    def _unknowns(self) -> list[Unknown]:
        """The network's values, and any others."""
        return [self._reused("nodes", Unknown.on_nodes, self.network)]

    def _variables(self) -> list[Variable]:
        """The same as the user knows them, for files."""
        return [Variable("u", self.network)]

    def _fluid(self) -> tuple[Floats | None, Floats | None]:
        """The flow along each edge, and that from each node into a continuum."""
        flow: Any = self.flow
        if not (isinstance(flow, np.ndarray | Solution) or hasattr(flow, "on_network")):
            return read_flow(self.network, flow), None
        # A solution never changes, but an array may.
        given = flow.copy() if isinstance(flow, np.ndarray) else flow
        return self._reused("flow", read_flow, self.network, given), None

    def _terms(self) -> list[Term]:
        """The terms as they are now, checked."""
        network = self.network
        nodes = self._unknowns()[0]
        if not isinstance(self.conductance, NonlinearConductance | None):
            raise InputError(
                "a problem's conductance must be a NonlinearConductance; for other numbers, use "
                "network.with_conductance"
            )
        reaction: Any = self.reaction
        if not isinstance(reaction, NonlinearReaction):
            reaction = read_reaction(network, reaction)
        flow, crossing = self._fluid()
        edges = self._reused("edges", Edges, nodes, flow, crossing)
        terms = [
            self._reused("storage", storage_term, nodes),
            self._reused("edge law", edge_term, edges, self.conductance),
            self._reused("reaction", reaction_term, nodes, reaction),
        ]
        demands = self.demands if isinstance(self.demands, Sequence) else [self.demands]
        for number, demand in enumerate(demands):
            if not isinstance(demand, Demand):
                raise InputError(f"demands must hold Demand objects, not {type(demand).__name__}")
            mask = network.mask(demand.nodes).copy()
            terms.append(self._reused(("demand", number), DemandTerm, nodes, demand, mask))
        return terms

    def _read_loads(self, loads: Sequence[Load], datum: float) -> tuple[list[Loads], Mask]:
        """Each load for the values less a datum, and the rows that they fix."""
        read = [
            read_loads(
                Boundary(self.network, self.bcs if load.bcs is None else load.bcs),
                self.source if load.source is None else load.source,
                datum,
            )
            for load in loads
        ]
        return read, common_fixed(self.network, {k: each.boundary for k, each in enumerate(read)})

    def _equations(self, fixed: Mask, *others: Term) -> Equations:
        def equations(unknowns: list[Unknown], terms: list[Term], fixed: Mask) -> Equations:
            last = self._parts.last(name)
            similar = last and last.with_terms(terms, fixed)
            return similar or Equations(Unknowns(*unknowns), terms, fixed, steady=self._steady)

        name = ("equations", self._steady)
        terms = [*self._terms(), *others]
        if isinstance(self.space, ResponseSpace):
            if self._settings.petsc_options:
                raise InputError("a response space needs no linear solver; leave petsc_options out")
            given = (self.space, self._unknowns(), terms, fixed, self._steady)
            return self._reused("checked equations", ResponseSpace.equations_for, *given)
        return self._reused(name, equations, self._unknowns(), terms, fixed)

    def _read(self, loads: Sequence[Load], datum: float = 0.0) -> tuple[Equations, list[Loads]]:
        """The equations and the loads as they are now, for the values less a datum."""
        read, fixed = self._read_loads(loads, datum)
        equations = self._equations(fixed)
        if datum and not equations.is_linear:
            raise InputError("update made the problem nonlinear; start another run there")
        if datum:
            losses = Pattern.of(-datum * self._reused("absorbed", absorbed, equations))
            for each in read:
                each.add(PatternInTime(losses, is_lift=False))
        return equations, read

    @property
    def _workspace(self) -> Workspace:
        space = self.space
        if isinstance(space, ResponseSpace):
            return Workspace.shared_by(space)
        if isinstance(space, SnapshotSpace):
            return space.workspace(self._variables(), self._settings)
        kept = self._kept
        if kept is not None and kept.model is space:
            return kept
        if kept is not None and isinstance(space, Network) and kept.move_to(space):
            return kept
        self._kept = Workspace(space, self._settings)
        return self._kept

    def _watches(self, initial: Floats | None, loads: int, record: Record) -> Sequence[Watch]:
        """The observers that a run needs besides, such as one for a response space."""
        if isinstance(self.space, ResponseSpace):
            return [TruncationWatch(self.space, initial, loads, record, steady=self._steady)]
        if isinstance(self.space, MultiscaleSpace):
            return [ConcentrationWatch(self.space, initial, steady=self._steady)]
        return []

    def _start(
        self, loads: Sequence[Load], time: float, end: float, initial: Floats | None
    ) -> Start:
        """Read the inputs at a first time, less a datum if that keeps digits."""
        inputs = Inputs(partial(self._read, loads), self._update)
        first = inputs.at(time)
        equations = first.equations
        if (initial is None and not self._steady) or not common_level([first], initial):
            return Start(inputs, first, initial)
        seen = [first] if inputs.is_constant or self._update else [first, inputs.at(end)]
        level = common_level(seen, initial)
        if not (level and is_driven(seen, initial, level)):
            return Start(inputs, first, initial)
        is_free = equations.is_linear and equations.transport().is_symmetric
        if isinstance(self.space, ResponseSpace):
            is_free &= self.space.takes_datum
        if not (is_free and is_nearly_steady(first, level)):
            return Start(inputs, first, initial, level=level)
        inputs = Inputs(partial(self._read, loads, level), self._update)
        if initial is not None:
            initial = initial - level * equations.unknowns.constant[:, None]
        return Start(inputs, inputs.as_read(time), initial, datum=level)

    def _run(self, start: Start, grid: TimeGrid, tol: float | None = None) -> Run:
        tape = Tape(start.inputs, start.first, grid.steps, grid.time, keep=self._is_inexact(tol))
        return Run(grid, tape, start.initial, start.datum, range(len(start.first.loads)))

    def _is_inexact(self, tol: float | None) -> bool:
        """Whether a run may differ from the fine model's to ten digits."""
        is_loose = any(name.endswith("tol") for name in self._settings.petsc_options)
        return is_loose or tol is not None or not isinstance(self.space, Network)

    def _solve(
        self,
        run: Run,
        times: Floats,
        record: Record | None,
        tol: float | None,
        controlled: Sequence[Quantity] = (),
        long_run: LongRun | None = None,
    ) -> list[Result]:
        """Carry out a run. ``tol`` also holds for the record, and for what is controlled."""
        record = with_fixed_nodes(self.network, checked_record(record))
        kept = long_run.kept(times) if long_run else times
        self._require_room(run, len(kept), len(record))
        accuracy = accuracy_for(run, Accuracy(None, sorted(run.grid.shares(times))), record)
        if tol is not None:
            accuracy = replace(accuracy, tol=require_positive("tol", tol), with_values=controlled)
        task = Task(run, kept, record, self._origin(run.first), long_run, self._is_inexact(tol))
        try:
            outcomes = self._outcomes(task, accuracy, times)
        except StepFailure as failure:
            failure.solution = failure.solution and self._result(*failure.solution)
            raise
        finally:
            run.tape.close()
        return [self._result(*each) for each in outcomes]

    def _outcomes(self, task: Task, accuracy: Accuracy, times: Floats) -> list[Solved]:
        run = task.run
        watches = partial(self._watches, run.initial, len(run.loads), task.record)
        estimates: list[ErrorEstimate] = []
        if accuracy.tol is None or isinstance(self.space, Network):
            task = replace(task, run=replace(run, is_sampled=not isinstance(self.space, Network)))
            attempt = best_attempt(task, self.space, self._workspace, accuracy, watches)
        elif isinstance(self.space, SnapshotSpace):
            attempt = within_tolerance(task, self.space, self._workspace, accuracy, watches)
        else:
            checked = task.long_run.checked(times) if task.long_run else times
            estimates = self._enrich(run, checked, accuracy.tol, accuracy.with_values, task.record)
            if len(task.times) < len(times):
                estimates = [replace(each, by_time=each.by_time[-1:]) for each in estimates]
            accuracy = coarse_accuracy(accuracy.tol, accuracy.steps, accuracy.every_step)
            # Meeting a tolerance leaves a space nothing to warn of.
            attempt = Attempt(task, self.space, self._workspace, accuracy, [])
        attempt.warn()
        return attempt.outcomes(estimates)

    def _origin(self, first: Instant) -> Origin:
        return Origin(first.single(0), self._variables(), self._settings, self._parts.copy())

    def _enrich(
        self, run: Run, times: Floats, tol: float, controlled: Sequence[Quantity], record: Record
    ) -> list[ErrorEstimate]:
        """Grow the space until it meets a tolerance for every load. Returns their estimates."""
        estimates: dict[int, ErrorEstimate] = {}
        while missing := [load for load in range(len(run.loads)) if load not in estimates]:
            single = run.select(slice(missing[0], missing[0] + 1))
            enriched, estimate = enrich(single, self._workspace, times, tol, controlled, record)
            if enriched is not self._workspace:
                assert isinstance(enriched.model, MultiscaleSpace)
                self._kept = enriched
                self.space = enriched.model
                estimates.clear()
            estimates[missing[0]] = estimate
        return [estimates[load] for load in range(len(run.loads))]

    def _require_room(self, run: Run, times: int, records: int) -> None:
        loads = len(run.loads)
        steps = run.grid.steps
        equations = run.first.equations
        copies = (2 if isinstance(self.space, Network) else 1) + 2 * len(equations.nonlinear)
        require_memory(
            self.network.comm,
            8.0 * (loads * (copies * times * equations.size + steps * records) + steps),
            f"keeping {times * loads:,} states and {steps:,} steps",
            "save fewer times, record rates and averages instead, or take fewer steps",
        )
