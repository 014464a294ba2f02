"""What all problems share: from the user's inputs to a run, and from its states to solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_netms.analysis.enrichment import coarse_accuracy, enrich
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, require_positive
from dolfinx_netms.base.parallel import reject_anywhere
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.solution import Evidence, Solution
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.march import march
from dolfinx_netms.stepping.observers import Derive, Records, SavedStates
from dolfinx_netms.stepping.records import Quantity, Record, checked_record
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.conditions import Source
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.inputs import Inputs, Tape
from dolfinx_netms.systems.loads import Loads
from dolfinx_netms.systems.system import Workspace


@dataclass(frozen=True, eq=False, kw_only=True)
class Load:
    """One case of ``solve_many``. What is left out is the problem's own.

    Args:
        bcs: Conditions that fix the same nodes as the problem's.
        source: The source.
        initial: The initial state, or a solution to go on from.
    """

    bcs: Sequence[Any] | None = None
    source: Source | None = None
    initial: Any = None


def network_of(space: MultiscaleSpace | Network) -> Network:
    """The network of what a problem is posed on."""
    if not isinstance(space, MultiscaleSpace | Network):
        raise InputError(
            f"a problem needs a Network or a MultiscaleSpace, not {type(space).__name__}"
        )
    return space if isinstance(space, Network) else space.network


class Problem[Result](ABC):
    """A kind of problem says how to read its inputs. This class does the rest."""

    space: MultiscaleSpace | Network
    bcs: Sequence[Any]
    source: Source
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
        if self._kept is None or self._kept.space is not self.space:
            self._kept = Workspace(self.space, self._settings)
        return self._kept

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
        tape = Tape(inputs, grid.steps, grid.time, keep=isinstance(self.space, MultiscaleSpace))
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
        if tol is not None and isinstance(self.space, MultiscaleSpace):
            if len(run.loads) > 1:
                raise InputError("on a multiscale space, give tol to solve, one load at a time")
            self._kept, estimate = enrich(run, self._workspace, times, tol, controlled)
            self.space = self._kept.space
            estimates.append(estimate)
            accuracy = coarse_accuracy(tol, steps, accuracy.every_step)

        workspace = self._workspace
        workspace.iterations = None
        step_times = run.grid.step_times
        saved = SavedStates(run.grid, times, len(run.loads), derive=self._derive)
        records = Records(accuracy.every_step, len(run.loads), len(step_times))
        march(run, workspace, accuracy, [saved, records])
        run.tape.close()
        equations = run.frame(1).equations
        if self._steady:
            equations.floating.warn_if_undetermined([values[0] for values in saved.values])
        results = []
        for load, (values, balances) in enumerate(zip(saved.values, saved.balances, strict=True)):
            kept = (
                run.select(slice(load, load + 1)) if workspace.space is not self.network else None
            )
            evidence = Evidence(
                equations.transport,
                values[:, : equations.size],
                run.datum,
                balances,
                kept,
                list(estimates),
            )
            count = run.grid.steps * len(run.loads)
            solution = self._solution(
                evidence, times, step_times, record, records.values[load], count
            )
            results.append(self._result(solution, values))
        return results

    def _solution(
        self,
        evidence: Evidence,
        times: Floats,
        step_times: Floats,
        record: Record,
        recorded: Floats,
        steps: int,
    ) -> Solution:
        space = self.space if isinstance(self.space, MultiscaleSpace) else None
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
        copies = 1 if isinstance(self.space, MultiscaleSpace) else 2
        require_memory(
            self.network.comm,
            8.0
            * (loads * (copies * times * run.frame(1).equations.size + steps * records) + steps),
            f"keeping {times * loads:,} states and {steps:,} steps",
            "save fewer times, record rates and averages instead, or take fewer steps",
        )


def listed_loads(loads: Sequence[Load]) -> list[Load]:
    """The argument of ``solve_many``, checked."""
    listed = list(loads)
    if not listed or not all(isinstance(load, Load) for load in listed):
        raise InputError("solve_many takes a list of one or more Load objects")
    return listed


def common_fixed(network: Network, loads: Sequence[Loads]) -> Mask:
    """The nodes that the loads fix, which must be the same for all. Collective."""
    fixed = loads[0].boundary.fixed
    ids = network.node_ids
    for number, other in enumerate(loads[1:], start=1):
        reject_anywhere(
            network.comm,
            other.boundary.fixed != fixed,
            ids,
            "nodes",
            partial(_differ, number, ids),
        )
    return fixed


def _differ(number: int, ids: np.ndarray, node: int) -> str:
    return f"loads 0 and {number} must fix the same nodes, but differ at node {ids[node]}"
