"""The output and the checkpoint of one run, whichever way it steps."""

import os
import secrets
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.hashing import noise
from dolfinx_netms.base.parallel import global_any, on_root
from dolfinx_netms.base.stopping import Stopped, deferred
from dolfinx_netms.equations.records import Quantity, Record
from dolfinx_netms.long_runs.journal import Journal
from dolfinx_netms.long_runs.series import Layout, Series, folder_of, require_series_path
from dolfinx_netms.long_runs.store import CheckpointStore
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.stepping.observers import Observer, Remembering
from dolfinx_netms.systems.inputs import Instant


@dataclass(frozen=True)
class Request:
    """What the user asked a run to write.

    Attributes:
        output: The series, if any.
        checkpoint: The checkpoint, if any.
        is_numbered: Whether each load's series has its number in its name.
    """

    output: PathLike | None
    checkpoint: CheckpointStore | None
    is_numbered: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.output, str | os.PathLike | None):
            raise InputError(f"output must be the path of an .xdmf file, not {self.output!r}")
        if not isinstance(self.checkpoint, CheckpointStore | None):
            raise InputError(
                f"checkpoint must be a netms.Checkpoint(path, every=...), not {self.checkpoint!r}"
            )

    def __bool__(self) -> bool:
        return self.output is not None or self.checkpoint is not None

    def paths(self, loads: int) -> list[Path]:
        """The series of each load, if they could all be written."""
        if self.output is None:
            return []
        path = Path(self.output)
        require_series_path(path)
        paths = (
            [path.with_stem(f"{path.stem}_{k}") for k in range(loads)]
            if self.is_numbered
            else [path]
        )
        for each in paths:
            require_series_path(each)
            if self.checkpoint and self.checkpoint.path.resolve() in (
                each.resolve(),
                folder_of(each).resolve(),
            ):
                raise InputError(
                    f"the output and the checkpoint cannot both be {self.checkpoint.path}"
                )
        return paths


@dataclass(frozen=True)
class Subject:
    """What the files need of a problem.

    Attributes:
        variables: Its unknowns.
        show: Lets the user's own objects hold some values. Collective.
        record: What is recorded.
        facts: What else a checkpoint's run must have in common with this one, by name.
    """

    variables: Sequence[Variable]
    show: Callable[[Floats], None]
    record: Record
    facts: Mapping[str, Any]


class RunFiles:
    """Making them reads any checkpoint, and writes nothing. All is collective.

    Args:
        request: What to write.
        subject: The problem.
        first: The problem at the start, with all its loads.
        initial: Their initial values as columns, less the datum; None for zeros.
        datum: What was taken off all values.
        method: What a checkpoint must know of the steps, by name.

    Attributes:
        series: One for each load, or none.
        journal: The checkpoint, if there is to be one.
        show: The subject's.
    """

    def __init__(
        self,
        request: Request,
        subject: Subject,
        first: Instant,
        initial: Floats | None,
        datum: float,
        method: Mapping[str, Any],
    ) -> None:
        variables = subject.variables
        self.show = subject.show
        self._first = first
        self._initial = initial
        self._comm = comm = first.equations.network.comm
        self.datum = datum
        self._watches: Sequence[Observer] = ()
        paths = comm.bcast(on_root(comm, lambda: request.paths(len(first.loads))))
        self.output = None if request.output is None else Path(request.output)
        self.journal = None
        if store := request.checkpoint:
            self._path = store.path
            if len(set(comm.allgather((store.path, store.every)))) > 1:
                raise InputError("every rank must pass the same checkpoint")
            self.journal = Journal(store, comm, variables)
            self._open(self.journal, variables, subject.record, {**method, **subject.facts})
        run = self.journal.run if self.journal else secrets.token_hex(8)
        layout = Layout(variables) if paths else None
        self.series = [Series(path, layout, run) for path in paths if layout]
        self._deferring = ExitStack()
        self._signals: list[int] | None = None

    def _open(
        self,
        journal: Journal,
        variables: Sequence[Variable],
        record: Record,
        facts: Mapping[str, Any],
    ) -> None:
        network = self._first.equations.network
        sizes = (
            self._comm.allreduce(each.size) if not each.network else each.shape
            for each in variables
        )
        kinds = (f"{name!r} ({type(each).__name__})" for name, each in record.items())
        facts = {
            "the network's size": f"{network.num_nodes} nodes and {network.num_edges} edges",
            "the list of unknowns": ", ".join(map(_described, variables, sizes)),
            "the number of loads": len(self._first.loads),
            **facts,
            "the list of records": ", ".join(kinds) or "empty",
        }
        whole = journal.digester.of_networks(network)
        digest = {name: whole[name] for name in ("coordinates", "edges")}
        digest["initial values"] = [
            each
            for load in range(len(self._first.loads))
            for each in journal.digester.of_values(self.initial_of(load))
        ]
        digest["levels of the initial and Dirichlet values"] = [
            (self.datum, 1e-14 * abs(self.datum))
        ]
        for name, each in record.items():
            if isinstance(each, Quantity):
                own = noise(network.node_ids[network.mask(each.nodes)]).sum()
                digest[f"nodes of the record {name!r}"] = [(self._comm.allreduce(float(own)), 1e-5)]
        journal.open(facts, digest)

    def initial_of(self, load: int) -> Floats:
        """The initial values of a load."""
        size = self._first.equations.size
        return np.zeros(size) if self._initial is None else self._initial[:, load]

    @contextmanager
    def running(self, watches: Sequence[Observer]) -> Iterator[None]:
        """The block in which the run steps, watched by some observers."""
        self._watches = watches
        for watch, prefix in self._remembering():
            arrays = self.journal.arrays.items() if self.journal else ()
            if own := {
                name.removeprefix(prefix): a for name, a in arrays if name.startswith(prefix)
            }:
                watch.recall(own)
        try:
            with self._deferring:
                yield
        except (Exception, KeyboardInterrupt) as error:
            # Unknowns that hold the initial state must do so again for the same call to go on.
            if self.journal and not isinstance(error, ConvergenceError | MemoryError):
                self.show(self.initial_of(0))
            raise
        for series in self.series:
            series.close()

    def must_stop(self) -> bool:
        """Whether any rank has had SIGTERM. From now on, that waits until this is asked again."""
        if self._signals is None:
            self._signals = self._deferring.enter_context(deferred(signal.SIGTERM))
        return global_any(self._comm, bool(self._signals))

    def _remembering(self) -> list[tuple[Remembering, str]]:
        watches = (each for each in self._watches if isinstance(each, Remembering))
        return [(each, f"{each.name}_") for each in watches]

    def commit(self, notes: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Write the checkpoint with what its stepper needs, once all that it counts on is safe."""
        assert self.journal
        for watch, prefix in self._remembering():
            arrays |= {prefix + name: array for name, array in watch.memory().items()}
        self.journal.notes, self.journal.arrays = notes, arrays
        for series in self.series:
            series.sync()
        self.journal.commit()

    def stop(self) -> None:
        """End the process, as the signal would have."""
        assert self.journal
        time = max((entry.time for entry in self.journal.latest.values()), default=None)
        where = "" if time is None else f"; {self._path} holds the run up to t = {time:g}"
        raise Stopped(signal.SIGTERM, f"stopped by SIGTERM{where}")

    def stop_waiting(self) -> None:
        """Let SIGTERM act at once again, as it should while there is nothing new to save."""
        signals, self._signals = self._signals, None
        self._deferring.close()
        if global_any(self._comm, bool(signals)):
            self.stop()


def _described(variable: Variable, size: int | tuple[int, ...]) -> str:
    if isinstance(size, int):
        return f"{size} dofs on a mesh"
    return (
        f"{f'shape {size}' if size else 'a scalar'} on {'edges' if variable.on_edges else 'nodes'}"
    )
