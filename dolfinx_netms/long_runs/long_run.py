"""The observer that writes a run of equal steps to its files, and gives it back its past."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.long_runs.digests import Digest, of_table
from dolfinx_netms.long_runs.files import Request, RunFiles, Subject
from dolfinx_netms.long_runs.journal import NOT_KEPT, Entry, Journal
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.march import march
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.observers import Records, SavedStates, Watch, saved_state
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.system import State, System
from dolfinx_netms.systems.workspace import Workspace

#: A space is enriched against the fine model's states, and this many of them are held for that.
_CHECKED_TIMES = 48
#: A Krylov space holds only the steps that it is built for. In a run of more steps than the first
#: number, as many as the second are among those, for checkpoints.
_MANY_STEPS, _HALTS = 2000, 32


class LongRun:
    """Making one checks the files, and writes nothing. All is collective.

    Args:
        request: What to write.
        subject: The problem.
        run: The run.
        times: Its saved times.

    Attributes:
        output: Where the saved states go, if not to memory.
    """

    def __init__(self, request: Request, subject: Subject, run: Run, times: Floats) -> None:
        grid = run.grid
        method = {"the method": "solve", "t_start": float(grid.start), "dt": float(grid.dt)}
        self._files = files = RunFiles(request, subject, run.first, run.initial, run.datum, method)
        self._journal = files.journal
        self._run = run
        self._times = times
        self.output = files.output
        self._streamed = grid.shares(times) if self.output else {}
        self._kept = set(grid.shares(self.kept(times))) if self._journal else set()
        #: Each load's last state that went to its series, which the next may be interpolated from.
        self._earlier: dict[int, Floats] = {}
        self._previous: tuple[int, State | None, list[Floats]] = (0, None, [])
        if self._journal:
            self._check_past(self._journal)

    def _check_past(self, journal: Journal) -> None:
        run, grid = self._run, self._run.grid
        for load, entry in journal.latest.items():
            if entry.step > grid.steps:
                cause = f"it has reached t = {entry.time:g}, and this run ends at {grid.end:g}"
                raise journal.refusal(cause, "run")
            if not run.tape.has_update:
                try:
                    self._verify(entry, run.instant(entry.step).single(load))
                finally:
                    self._files.show(self._files.initial_of(load))
            if self.output:
                until = grid.time(entry.step)
                wanted = self._times[self._times <= until + grid.slack]
                self._files.series[load].resume(wanted, until, grid.slack)

    def kept(self, times: Floats) -> Floats:
        """Those of the saved times whose states stay in memory."""
        return times[-1:] if self.output else times

    def checked(self, times: Floats) -> Floats:
        """Those at which a reduced space is held to a tolerance. Errors change fastest early on."""
        if not self.output or len(times) <= _CHECKED_TIMES:
            return times
        ranks = [
            spread(1, len(times), _CHECKED_TIMES // 2) for spread in (np.geomspace, np.linspace)
        ]
        return times[np.unique(np.round(ranks).astype(int)) - 1]

    def march(
        self,
        run: Run,
        workspace: Workspace,
        accuracy: Accuracy,
        saved: SavedStates,
        records: Records,
        watches: Sequence[Watch],
    ) -> None:
        """Carry out the run, or what is left of it."""
        self._saved, self._records, self._workspace = saved, records, workspace
        steps = run.grid.steps
        if self._journal and steps > _MANY_STEPS:
            halts = range(steps, 0, -(steps // _HALTS))
            accuracy = replace(accuracy, steps=sorted({*accuracy.steps, *halts}))
        self._accurate = {*accuracy.steps, steps}
        if self.output:
            run.tape.keep_little()
        if self._journal and self._journal.latest:
            known = self._journal.arrays["records"][..., : run.grid.steps + 1]
            records.values[..., : known.shape[-1]] = known
        self._watches = watches
        # Whether a reduced space has served is judged on a step in it, so the last is taken again.
        is_reduced = workspace.space_for(run.first.equations)[0].is_reduced
        reached = {self._reached(load) for load in range(len(run.loads))}
        self._most_done = steps - (is_reduced and steps - 1 not in reached and steps > 1)
        with self._files.running(watches):
            march(run, workspace, accuracy, [saved, records, *watches, self], self)

    def _reached(self, load: int) -> int:
        latest = self._journal.latest if self._journal else {}
        return latest[load].step if load in latest else 0

    def steps_done(self, load: int) -> int:
        return min(self._reached(load), self._most_done)

    def replay(self, run: Run, loads: slice, system: System) -> Advance:
        journal = self._journal
        assert journal
        done = self.steps_done(loads.start)
        values = []
        for load in range(loads.start, loads.stop):
            for entry in self._past(journal, load):
                if entry.seen is not None:
                    self._files.show(entry.seen)
                instant = self._run.instant(max(entry.step, 1))
                advance = entry.advance(system, instant.single(load))
                if entry is journal.latest[load] and run.tape.has_update:
                    self._verify(entry, advance.state.instant)
                if entry.step <= done:
                    self._saved.observe(entry.step, slice(load, load + 1), advance)
            self._stream(entry.step, slice(load, load + 1), advance)
            values.append(entry.values if entry.seen is None or entry.step == done else entry.seen)
        if self._workspace.iterations is None:
            self._workspace.iterations = journal.notes["iterations"]
        own = Instant(instant.equations, instant.loads[loads])
        state = State.of_values(run.grid.time(done), own, np.array(values).T)
        start = np.zeros_like(state.known) if run.initial is None else run.initial
        for watch in self._watches:
            watch.observe(0, loads, Advance(system, State.of_values(run.grid.start, own, start)))
            watch.observe(done, loads, Advance(system, state))
        self._files.show(values[-1])
        self._previous = (loads.start, state, values)
        return Advance(system, state)

    def _past(self, journal: Journal, load: int) -> Iterator[Entry]:
        """The steps of a load that this run's solution needs, and its latest."""
        latest = journal.latest[load]
        missing = {step for step in self._kept if step <= latest.step}
        for entry in journal.saved(load):
            if entry.step in missing:
                missing.remove(entry.step)
                if entry.step < latest.step:
                    yield entry
        if earlier := missing - {latest.step}:
            raise journal.refusal(NOT_KEPT.format(self._run.grid.time(min(earlier))), "run")
        if missing:
            journal.keep(latest)
        yield latest

    def _digest(self, entry: Entry, instant: Instant) -> Digest:
        assert self._journal
        digest = self._journal.digester.of_instant(instant, entry.time, entry.values)
        if (tables := self._run.tape.amplitudes) is not None:
            digest["amplitudes of the loads so far"] = of_table(tables[entry.load][: entry.step])
        return digest

    def _verify(self, entry: Entry, instant: Instant) -> None:
        assert self._journal
        digest = self._digest(entry, instant)
        self._journal.verify(entry.load, digest, has_update=self._run.tape.has_update)

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        self._stream(step, loads, advance)
        done = self._reached(loads.start)
        if self._journal and (step > done or not done):
            self._note(self._journal, step, loads, advance)

    def observe_path(self, loads: slice, path: Path) -> None:
        done = self._reached(loads.start)
        # The steps between cost nothing, so no checkpoint need save them.
        for step in sorted({*self._streamed, *self._kept, path.run.grid.steps}):
            if step >= done:
                self.observe(step, loads, path.advance(step))
                report_progress("time steps", step, path.run.grid.steps)

    def _stream(self, step: int, loads: slice, advance: Advance) -> None:
        if step not in self._streamed:
            return
        done = self._reached(loads.start)
        for column, values in enumerate(advance.state.values().T):
            load = loads.start + column
            y, balance = saved_state(advance, column, values)
            for row, share in self._streamed[step] if step > done or not done else ():
                time = self._times[row]
                if self._run.grid.position(time)[0] == step:
                    mix = y if share == 1 else share * y + (1 - share) * self._earlier[load]
                    self._files.series[load].write(time, mix, balance.equations, self._run.datum)
            self._earlier[load] = y

    def _note(self, journal: Journal, step: int, loads: slice, advance: Advance) -> None:
        must_stop = self._files.must_stop()
        is_last = step == self._run.grid.steps
        is_due = step // journal.every > self._reached(loads.start) // journal.every
        is_sound = advance.system.parent is advance.system or step in self._accurate
        is_written = step and is_sound and (is_due or is_last or must_stop)
        entries = self._entries(step, loads, advance) if is_written or step in self._kept else []
        self._previous = (loads.start, advance.state, [entry.values for entry in entries])
        for entry in entries if step in self._kept else ():
            journal.keep(entry)
        if is_written:
            for column, entry in enumerate(entries):
                journal.reach(entry, self._digest(entry, advance.state.instant.single(column)))
            furthest = max(entry.step for entry in journal.latest.values())
            records = self._records.values[..., : furthest + 1]
            self._files.commit({"iterations": self._workspace.iterations}, {"records": records})
            if must_stop:
                self._files.stop()
        if is_last:
            self._files.stop_waiting()

    def _entries(self, step: int, loads: slice, advance: Advance) -> list[Entry]:
        _, state, before = advance
        columns = list(state.values().T)
        if before is None:
            return [
                Entry(loads.start + k, step, state.time, state.dt, y) for k, y in enumerate(columns)
            ]
        first, previous, known = self._previous
        # A step that was cut has a later start than the state that update saw.
        is_cut = state.dt != self._run.grid.dt
        is_known = first == loads.start and known and previous and previous.time == before.time
        befores = known if is_known and not is_cut else list(before.values().T)
        seen = (known or list(previous.values().T)) if is_cut and previous else befores
        return [
            Entry(loads.start + k, step, state.time, state.dt, *each)
            for k, each in enumerate(zip(columns, befores, seen, strict=True))
        ]
