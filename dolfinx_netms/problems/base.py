"""What all problems share: from the user's inputs to a run, and from its states to solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import ref

import numpy as np

from dolfinx_netms.analysis.enrichment import coarse_accuracy, enrich
from dolfinx_netms.analysis.estimate import ErrorEstimate
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, require_positive
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.network.fields import Field
from dolfinx_netms.network.graph import Network
from dolfinx_netms.operators.laws import NonlinearConductance, NonlinearReaction
from dolfinx_netms.problems.flow import Flow, read_flow
from dolfinx_netms.problems.solution import Evidence, Solution
from dolfinx_netms.response.reach import Reach
from dolfinx_netms.response.space import ResponseSpace
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.march import march
from dolfinx_netms.stepping.nonlinear import StepFailure
from dolfinx_netms.stepping.observers import Derive, Records, SavedStates
from dolfinx_netms.stepping.records import Quantity, Record, checked_record
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.conditions import Load, Source
from dolfinx_netms.systems.demand import Demand
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.inputs import Inputs, Tape
from dolfinx_netms.systems.loads import Loads
from dolfinx_netms.systems.nonlinear import NonlinearEquations
from dolfinx_netms.systems.system import Workspace
from dolfinx_netms.systems.terms import NetworkTerms, read_terms

#: What a problem is posed on.
Model = MultiscaleSpace | ResponseSpace | Network


def network_of(space: Model) -> Network:
    """The network of what a problem is posed on."""
    if not isinstance(space, Model):
        raise InputError(
            "a problem needs a Network or a MultiscaleSpace, or a ResponseSpace, not "
            + type(space).__name__
        )
    return space if isinstance(space, Network) else space.network


class Problem[Result](ABC):
    """A kind of problem says how to read its inputs. This class does the rest."""

    space: Model
    bcs: Sequence[Any]
    source: Source
    reaction: Field | NonlinearReaction
    flow: Flow
    conductance: NonlinearConductance | None
    demands: Sequence[Demand]
    _steady: bool
    _settings: SolverSettings
    _update: Callable[[float], object] | None = None
    _kept: Workspace | None = None
    #: What to work out and save with the values.
    _derive: Derive | None = None

    @abstractmethod
    def _read(self, loads: Sequence[Load], datum: float) -> tuple[Equations, Sequence[Loads]]:
        """The equations and the loads as they are now, for the values less a datum."""

    @abstractmethod
    def _result(self, solution: Solution, values: Floats) -> Result:
        """What the user gets, given the network's part and all that was saved."""

    def _datum(self, loads: Sequence[Load], time: float, initial: Floats | None) -> float:
        """A constant to take off all values, so that small differences keep their digits."""
        return 0.0

    @property
    def network(self) -> Network:
        """The network."""
        return network_of(self.space)

    @property
    def _workspace(self) -> Workspace:
        space = self.space
        if isinstance(space, ResponseSpace):
            return space.workspace
        kept = self._kept
        if kept is not None and kept.space is space:
            return kept
        if kept is not None and isinstance(space, Network) and kept.move_to(space):
            return kept
        self._kept = Workspace(space, self._settings)
        return self._kept

    def _reach(self, initial: Floats | None, loads: int) -> list[Reach]:
        """The observer that a run on a response space needs."""
        if isinstance(self.space, ResponseSpace):
            return [Reach(self.space, initial, loads, steady=self._steady)]
        return []

    def _set_terms(
        self,
        reaction: Field | NonlinearReaction,
        flow: Flow,
        conductance: NonlinearConductance | None,
        demands: Sequence[Demand],
    ) -> None:
        self.reaction = reaction
        self.flow = flow
        self.conductance = conductance
        self.demands = demands
        self._terms(np.zeros(0, dtype=bool))

    def _terms(self, fixed: Mask) -> NetworkTerms:
        """The network's coefficients as they are now. Collective."""
        network = self.network
        flow = read_flow(network, self.flow)
        return read_terms(network, fixed, self.reaction, flow, self.conductance, self.demands)

    def _bcs_of(self, load: Load) -> Sequence[Any]:
        return self.bcs if load.bcs is None else load.bcs

    def _source_of(self, load: Load) -> Source:
        return self.source if load.source is None else load.source

    def _inputs(
        self, loads: Sequence[Load], time: float, initial: Floats | None
    ) -> tuple[Inputs, Floats | None, float]:
        """The inputs and the initial values, both less the datum; and the datum."""
        datum = 0.0 if self._update else self._datum(loads, time, initial)
        if datum and not self._steady:
            assert initial is not None
            initial = initial - datum
        return Inputs(partial(self._read, loads, datum), self._update), initial, datum

    def _run(self, loads: Sequence[Load], grid: TimeGrid, initial: Floats | None) -> Run:
        inputs, initial, datum = self._inputs(loads, grid.time(1), initial)
        tape = Tape(inputs, grid.steps, grid.time, keep=not isinstance(self.space, Network))
        return Run(grid, tape, initial, datum, range(len(loads)))

    def _solve(
        self,
        run: Run,
        times: Floats,
        record: Record | None,
        tol: float | None,
        controlled: Sequence[Quantity] = (),
    ) -> list[Result]:
        """Carry out a run. On a reduced space, ``tol`` also holds for what is controlled."""
        record = checked_record(record)
        self._require_room(run, len(times), len(record))
        steps = sorted(run.grid.shares(times))
        accuracy = Accuracy(None, steps, list(record.values()))
        estimates = []
        if tol is not None:
            accuracy = replace(accuracy, tol=require_positive("tol", tol), with_values=controlled)
        if tol is not None and not isinstance(self.space, Network):
            if len(run.loads) > 1:
                raise InputError("on a reduced space, give tol to solve, one load at a time")
            enriched, estimate = enrich(run, self._workspace, times, tol, controlled)
            if isinstance(enriched.space, MultiscaleSpace):
                self._kept = enriched
                self.space = enriched.space
            estimates.append(estimate)
            accuracy = coarse_accuracy(tol, steps, accuracy.every_step)

        workspace = self._workspace
        workspace.iterations = None
        step_times = run.grid.step_times
        saved = SavedStates(run.grid, times, len(run.loads), derive=self._derive)
        records = Records(accuracy.every_step, len(run.loads), len(step_times))
        reach = self._reach(run.initial, len(run.loads)) if tol is None else []

        def result(load: int, times: Floats, steps: int) -> Result:
            evidence = self._evidence(run, saved, load, estimates)
            recorded = records.values[load, :, : steps + 1]
            count = max(steps, 1) * len(run.loads)
            solution = self._solution(
                evidence, times, step_times[: steps + 1], record, recorded, count
            )
            return self._result(solution, saved.values[load])

        try:
            march(run, workspace, accuracy, [saved, records, *reach])
        except StepFailure as failure:
            if failure.state is not None:
                reached = saved.stop_at(failure.load, failure.steps, failure.state)
                failure.solution = result(failure.load, reached, failure.steps)
            raise
        finally:
            run.tape.close()
        for each in reach:
            each.warn_if_exceeded()
        if self._steady:
            floating = run.frame(1).equations.floating
            floating.warn_if_undetermined([values[0] for values in saved.values])
        return [result(load, times, run.grid.steps) for load in range(len(run.loads))]

    def _evidence(
        self, run: Run, saved: SavedStates, load: int, estimates: Sequence[ErrorEstimate]
    ) -> Evidence:
        equations = run.frame(1).equations
        repeatable = not isinstance(self.space, Network) and not isinstance(
            equations, NonlinearEquations
        )
        workspace = self._workspace
        return Evidence(
            saved.transports[load],
            saved.values[load][:, : equations.size],
            run.datum,
            saved.balances[load],
            run.select(slice(load, load + 1)) if repeatable else None,
            list(estimates),
            workspace.settings,
            ref(workspace),
        )

    def _solution(
        self,
        evidence: Evidence,
        times: Floats,
        step_times: Floats,
        record: Record,
        recorded: Floats,
        steps: int,
    ) -> Solution:
        space = None if isinstance(self.space, Network) else self.space
        records = {
            name: values + quantity.of_constant * evidence.datum
            for (name, quantity), values in zip(record.items(), recorded, strict=True)
        }
        total = self._workspace.iterations
        iterations = None if total is None else total / steps
        return Solution(self.network, space, times, step_times, records, iterations, evidence)

    def _require_room(self, run: Run, times: int, records: int) -> None:
        loads = len(run.loads)
        steps = run.grid.steps
        copies = 2 if isinstance(self.space, Network) else 1
        require_memory(
            self.network.comm,
            8.0
            * (loads * (copies * times * run.frame(1).equations.size + steps * records) + steps),
            f"keeping {times * loads:,} states and {steps:,} steps",
            "save fewer times, record rates and averages instead, or take fewer steps",
        )
