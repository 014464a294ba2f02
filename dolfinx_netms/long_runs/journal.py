"""The steps that a checkpoint holds: each load's latest, and those that its solution will need.

It holds values alone. A run that goes on reads the problem again at each of those steps, and shows
them to its observers as if it had just taken them.
"""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import remove_leftovers, require_writable, writing
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.long_runs.digests import NETWORK, Digest, Digester, differing
from dolfinx_netms.long_runs.rows import rows_of
from dolfinx_netms.long_runs.store import CheckpointStore, SavedRun
from dolfinx_netms.long_runs.variables import Variable, shares
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.system import State, System

#: Saved steps are written again with each checkpoint until they are this many, or hold this many
#: values. Then they go to a file of their own, once.
_MOST_STEPS = 200
_MOST_VALUES = 500_000

NOT_KEPT = "it kept no state at t = {:g}, so its save_at or its output was another"


@dataclass(frozen=True)
class Entry:
    """One step of one load.

    Attributes:
        load: The load's number.
        step: The step's.
        time: Its end.
        dt: Its length, or that of its last piece.
        values: The values at its end, less the run's datum.
        before: Those at the start of that piece, if it had one.
        seen: Those that ``update`` could see, if it was called.
    """

    load: int
    step: int
    time: float
    dt: float
    values: Floats
    before: Floats | None = None
    seen: Floats | None = None

    def advance(self, system: System, instant: Instant) -> Advance:
        """The step, given the problem of its load then."""
        y = self.values[:, None]
        state = State(self.time, instant, None, y[:0], y[:0], self.dt, y)
        if self.before is None:
            return Advance(system, state)
        return Advance(
            system, state, State.of_values(self.time - self.dt, instant, self.before[:, None])
        )


class Journal:
    """A run's checkpoint, as it was found and as it goes on. All is collective.

    Args:
        store: The file.
        comm: The communicator.
        variables: The problem's.

    Attributes:
        run: What tells this run from any other.
        latest: The last step of each load that has any.
        notes: Whatever else its stepper needs, in a form that JSON can hold.
        arrays: The same in small arrays.
    """

    def __init__(
        self, store: CheckpointStore, comm: MPI.Comm, variables: Sequence[Variable]
    ) -> None:
        self.every = store.every
        self._store = store
        self._comm = comm
        self._variables = variables
        self._rows = [rows_of(comm, each) for each in variables]
        self._size = comm.allreduce(sum(each.size for each in variables))
        self.digester = Digester(self._rows)
        self.run = secrets.token_hex(8) if comm.rank == 0 else ""
        self.run = comm.bcast(self.run)
        self.latest: dict[int, Entry] = {}
        self.notes: dict[str, Any] = {}
        self.arrays: Mapping[str, np.ndarray] = {}
        self._digests: dict[int, Digest] = {}
        self._pending: list[Entry] = []
        #: The loads in each file of saved steps.
        self._parts: list[list[int]] = []

    def _part(self, number: int) -> Path:
        path = self._store.path
        return path.with_name(f"{path.name}_states") / f"{number:06d}.npz"

    def open(self, facts: Mapping[str, Any], digest: Digest) -> None:
        """Read the checkpoint if there is one, which must be of a run with the same beginning."""
        path = self._store.path

        def is_there() -> bool:
            require_writable(path)
            for each in (path, self._part(0)):
                remove_leftovers(each)
            return path.exists() and path.stat().st_size > 0

        self._beginning = {"facts": facts, "digest": digest}
        if not self._comm.bcast(on_root(self._comm, is_there)):
            return
        contents = self._store._read(self._comm, path)
        header = contents.header
        if "facts" not in header:
            raise InputError(f"{path} holds only saved states; name the checkpoint itself")
        self._require_facts(header["facts"], facts)
        self._require_same(differing(header["digest"], digest))
        self.run, self.notes, self._parts = header["run"], header["notes"], header["parts"]
        self.arrays = contents.shared
        entries = self._entries(contents)
        count = len(header["latest"])
        self.latest = {entry.load: entry for entry in entries[:count]}
        self._digests = dict(zip(self.latest, header["latest"], strict=True))
        self._pending = entries[count:]

    def refusal(self, cause: str, kind: str = "problem") -> InputError:
        """The error for a checkpoint that does not fit."""
        return InputError(
            f"{self._store.path} is the checkpoint of another {kind}: {cause}. To start afresh, "
            "remove it or name another file"
        )

    def _require_facts(self, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        for name, value in new.items():
            was = old.get(name)
            is_near = (
                isinstance(value, float)
                and isinstance(was, float)
                and abs(was - value) <= 1e-13 * abs(value)
            )
            if not (is_near or was == value):
                kind = "network" if name.startswith("the network") else "problem"
                raise self.refusal(f"{name} was {was}, and is now {value}", kind)

    def _require_same(self, names: Sequence[str], when: str = "") -> None:
        if of_network := [name for name in names if name in NETWORK]:
            raise self.refusal(f"the {' and '.join(of_network)} differ{when}", "network")
        if names:
            raise self.refusal(f"the {' and '.join(names)} differ{when}")

    def verify(self, load: int, digest: Digest, *, has_update: bool) -> None:
        """Refuse a problem that is not what it was at a load's latest step."""
        when = f" at t = {self.latest[load].time:g}"
        if has_update:
            when += " (update must set all that it changes from the time and the unknowns alone)"
        self._require_same(differing(self._digests[load], digest), when)

    def saved(self, load: int) -> Iterator[Entry]:
        """The steps of a load that were kept, in their order."""
        for number, loads in enumerate(self._parts):
            if load in loads:
                contents = self._store._read(self._comm, self._part(number))
                if contents.header["run"] != self.run:
                    raise self.refusal(f"the states in {self._part(number)} are not its own", "run")
                yield from (entry for entry in self._entries(contents) if entry.load == load)
        yield from [entry for entry in self._pending if entry.load == load]

    def keep(self, entry: Entry) -> None:
        """Add a step that the solution will need."""
        self._pending.append(entry)
        count = len(self._pending)
        if count >= _MOST_STEPS or (count > 2 and count * self._size > _MOST_VALUES):
            path = self._part(len(self._parts))

            def make_folder() -> None:
                with writing(path):
                    path.parent.mkdir(exist_ok=True)

            on_root(self._comm, make_folder)
            self._write(path, {}, {}, self._pending)
            self._parts.append(sorted({entry.load for entry in self._pending}))
            self._pending = []

    def reach(self, entry: Entry, digest: Digest) -> None:
        """Take note of a load's latest step."""
        self.latest[entry.load] = entry
        self._digests[entry.load] = digest

    def commit(self) -> None:
        """Write the checkpoint."""
        digests = [self._digests[load] for load in self.latest]
        header = self._beginning | {"latest": digests, "notes": self.notes, "parts": self._parts}
        self._write(self._store.path, header, self.arrays, [*self.latest.values(), *self._pending])

    def _write(
        self,
        path: Path,
        header: dict[str, Any],
        shared: Mapping[str, np.ndarray],
        entries: Sequence[Entry],
    ) -> None:
        states: dict[int, tuple[int, Floats]] = {}

        def column(y: Floats | None) -> int | None:
            return None if y is None else states.setdefault(id(y), (len(states), y))[0]

        steps = [
            [e.load, e.step, e.time, e.dt, *map(column, (e.values, e.before, e.seen))]
            for e in entries
        ]
        sliced: dict[str, np.ndarray] = {}
        split = zip(*(shares(self._variables, y) for _, y in states.values()), strict=True)
        for number, (rows, own) in enumerate(zip(self._rows, split, strict=True)):
            sliced[f"keys_{number}"] = rows.keys
            sliced[f"values_{number}"] = np.stack([rows.table(each) for each in own], axis=1)
        header = header | {"run": self.run, "steps": steps}
        self._store._write(self._comm, path, SavedRun(header, shared, sliced))

    def _entries(self, contents: SavedRun) -> list[Entry]:
        columns = []
        for number, rows in enumerate(self._rows):
            lines = rows.fetched(
                *(contents.sliced[f"{each}_{number}"] for each in ("keys", "values"))
            )
            if lines is None or lines.shape[2] != rows.width:
                raise self.refusal(f"the mesh or the space of {rows.variable.name} differs")
            columns.append([rows.rows(lines[:, state]) for state in range(lines.shape[1])])
        states = [np.concatenate(own) for own in zip(*columns, strict=True)]
        return [
            Entry(
                load, step, time, dt, states[y], *(None if k is None else states[k] for k in others)
            )
            for load, step, time, dt, y, *others in contents.header["steps"]
        ]
