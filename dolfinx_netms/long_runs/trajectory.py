"""What writes a run of error-controlled steps to its files, and gives it back its past."""

from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.long_runs.digests import Digest
from dolfinx_netms.long_runs.files import RunFiles
from dolfinx_netms.long_runs.journal import NOT_KEPT, Entry, Journal
from dolfinx_netms.stepping.adaptive.control import Progress
from dolfinx_netms.stepping.adaptive.integration import Trajectory
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.systems.inputs import Inputs, Instant
from dolfinx_netms.systems.system import State, System


class WrittenTrajectory(Trajectory):
    """All methods are collective.

    Args:
        files: The run's.
        inputs: Its inputs.
        times: When it saves the values; None for every step.
        end: Where it ends.
    """

    def __init__(self, files: RunFiles, inputs: Inputs, times: Floats | None, end: float) -> None:
        super().__init__(keeps_all=not files.output)
        self._files = files
        self._inputs = inputs
        self._wanted = times
        self._end = end

    def resume(self, system: System) -> tuple[Progress, Floats] | None:
        journal = self._files.journal
        if not journal or not journal.latest:
            return None
        latest, notes = journal.latest[0], journal.notes
        self.steps = latest.step
        self.step_times = journal.arrays["step_times"].tolist()
        self.records = list(journal.arrays["records"].T[:, :, None])
        wanted = np.array(self.step_times) if self._wanted is None else self._wanted
        wanted = wanted[wanted <= latest.time]
        self._replay(journal, system, wanted if self.keeps_all else wanted[wanted == self._end])
        digest = self._digest(journal, latest)
        journal.verify(0, digest, has_update=bool(self._inputs.update))
        for series in self._files.series:
            series.resume(wanted, latest.time, 0.0)
        self.count = len(wanted)
        system.workspace.iterations = notes["iterations"]
        return Progress(**notes["progress"]), latest.values

    def _replay(self, journal: Journal, system: System, times: Sequence[float] | Floats) -> None:
        missing = set(times)
        for entry in journal.saved(0):
            if entry.time in missing:
                missing.remove(entry.time)
                self._files.show(entry.values)
                # A load may have no value at the very start.
                is_start = entry.before is None
                instant = (
                    Instant(system.equations, [[]]) if is_start else self._inputs.at(entry.time)
                )
                super().save(entry.advance(system, instant))
        if missing:
            cause = NOT_KEPT.format(min(missing))
            raise journal.refusal(cause, "run")

    def _digest(self, journal: Journal, entry: Entry) -> Digest:
        self._files.show(entry.values)
        return journal.digester.of_instant(self._inputs.at(entry.time), entry.time, entry.values)

    def save(self, advance: Advance) -> None:
        super().save(advance)
        _, state, before = advance
        equations = self.equations[len(self.times) - 1]
        for series in self._files.series:
            series.write(state.time, self.values[-1], equations, self._files.datum)
        if self._files.journal and (self.keeps_all or state.time == self._end):
            y = self.values[-1][: equations.size]
            earlier = before.values()[:, 0] if before else None
            self._files.journal.keep(Entry(0, self.steps, state.time, state.dt, y, earlier))

    def end_step(self, system: System, progress: Progress, state: Callable[[], State]) -> None:
        files = self._files
        if not (journal := files.journal):
            return
        must_stop = files.must_stop()
        if must_stop or progress.position == 1 or self.steps % journal.every == 0:
            reached = state()
            entry = Entry(0, self.steps, reached.time, 0.0, reached.values()[:, 0])
            journal.reach(entry, self._digest(journal, entry))
            files.commit(
                {"iterations": system.workspace.iterations, "progress": asdict(progress)},
                {"step_times": np.array(self.step_times), "records": np.hstack(self.records)},
            )
        if must_stop:
            files.stop()
        if progress.position == 1:
            files.stop_waiting()
