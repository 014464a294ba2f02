"""Telling when a run goes beyond what its response space was built for."""

from collections.abc import Mapping, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import warn
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.records import Quantity, Rate, Record
from dolfinx_netms.linalg.contract import is_same_shift
from dolfinx_netms.spaces.response import FAINT, STEPS, ResponseSpace
from dolfinx_netms.spaces.response_inputs import levelled, weights_of
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.krylov_space import norms
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.observers import Caveat, Records
from dolfinx_netms.systems.functionals import Functionals
from dolfinx_netms.systems.loads import Patterns
from dolfinx_netms.systems.system import System

#: Leaving out the last vectors may change a result by this many times the tolerance. In a run that
#: the space suits, that is some twenty times the error. In one that it does not, it is the error.
_ALLOWED = 15.0
#: Steps and runs within this share of those that the space was built for are as good as those.
_ALIKE = 0.02
#: A record that stays below this share of its terms' sizes is measured against that.
_SMALL_BESIDE_TERMS = 1e-6


class _Truncation:
    """What a run would lose without the space's last vectors.

    The leading vectors' equations hold in both runs. So the difference d of the two is the last
    vectors' share of the solution, and what that drives in the others.
    """

    def __init__(self, space: ResponseSpace, loads: int, records: int) -> None:
        self._modes = space.modes
        self._shift = np.nan
        self._difference = np.zeros((loads, space.num_functions))
        #: The largest so far of the values and of d, by load; and of each record and its change.
        self.of_values = np.zeros((2, loads))
        self.of_records = np.zeros((2, loads, records))

    @property
    def arrays(self) -> dict[str, Floats]:
        """All that it has seen."""
        return {"d": self._difference, "values": self.of_values, "records": self.of_records}

    def take(self, loads: slice, x: Floats, shift: float, observed: Floats, found: Floats) -> None:
        """Go on by equal steps, with unknowns by load, step and mode, and records likewise."""
        modes = self._modes
        if not is_same_shift(self._shift, shift):
            matrix = modes.stiffness + shift * modes.mass
            leading = modes.leading
            inverse = leading @ np.linalg.pinv(leading.T @ matrix @ leading) @ leading.T
            self._shift = shift
            self._left, self._kept = np.eye(modes.size) - inverse @ matrix, inverse @ modes.mass
        differences = x @ self._left.T
        for step in range(x.shape[1]):
            differences[:, step] += shift * self._difference[loads] @ self._kept.T
            self._difference[loads] = differences[:, step]
        sizes = norms(np.array([x, differences]), modes.gram).max(axis=2)
        self.of_values[:, loads] = np.maximum(self.of_values[:, loads], sizes)
        sizes = np.abs([found, differences @ observed]).max(axis=2)
        self.of_records[:, loads] = np.maximum(self.of_records[:, loads], sizes)


class TruncationWatch:
    """An observer of a run's patterns, and of how much the space's last vectors matter in it.

    Args:
        space: The space.
        initial: The initial values with a column for each load, or None for zeros.
        loads: The number of loads.
        record: What the run records.
        steady: Whether the run is steady.
    """

    name = "truncation"

    def __init__(
        self,
        space: ResponseSpace,
        initial: Floats | None,
        loads: int,
        record: Record,
        *,
        steady: bool,
    ) -> None:
        self._space = space
        self._initial = initial
        self._loads = loads
        self._record = record
        self._steady = steady
        self._records = Records(list(record.values()), loads, 0, 0.0)
        self._truncation = _Truncation(space, loads, len(record))
        self._system: System | None = None
        #: Why the values of some loads may be far off, if a pattern is the reason.
        self._outside: dict[int, str] = {}
        #: Steps that are not looked at unless the run turns out to need it.
        self._waiting: list[tuple[slice, Advance, float]] = []
        self._time = np.inf
        #: The most that any one pattern of sources has fed or drawn, by load.
        self._fed = np.zeros(loads)
        self._is_as_built = steady == (space.time_scale is None)
        self._check_initial()

    def _check_initial(self) -> None:
        space = self._space
        for load, values in enumerate(() if self._initial is None else self._initial.T):
            if not space.load_span.outside(Pattern.of(space.equations.storage(values))):
                continue
            # What an earlier run has left may lie in the space, but this one then goes on further.
            self._is_as_built &= (missed := space.missed_of(values)) > space.tol
            if missed > space.tol:
                self._outside[load] = (
                    f"the initial state lies outside the response space, by {100 * missed:.2g} % "
                    "of it; build the space with Load(initial=...) too"
                )

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        state = advance.state
        before, self._time = self._time, state.time
        self._check_patterns(advance.system, loads, state.instant.loads)
        if state.space is None:
            return
        # An adaptive run shows neither its start nor the length of its steps.
        dt = state.dt or state.time - before
        if not self._steady:
            self._check_steps(dt, step)
        if dt > 0:
            self._waiting.append((loads, advance, dt))
        while self._waiting and not self._is_as_built and self._space.time_scale:
            loads, (system, state, _), dt = self._waiting.pop(0)
            amplitudes = [
                np.array([term.amplitude for term in each]) for each in state.instant.loads
            ]
            self._note_sources(loads, state.instant.loads, amplitudes)
            found = self._records.measure(system, state).T[:, None]
            self._take(loads, state.x.T[:, None], 1 / dt, found)

    def observe_path(self, loads: slice, path: Path) -> None:
        grid = path.run.grid
        self._check_patterns(path.system, loads, path.run.first.loads)
        self._check_steps(grid.dt, grid.steps)
        if not self._is_as_built and self._space.time_scale:
            assert path.run.tape.amplitudes is not None
            tables = [path.run.tape.amplitudes[load] for load in path.run.loads]
            largest = [np.abs(table).max(axis=0) for table in tables]
            self._note_sources(loads, path.run.first.loads, largest)
            records = Records(list(self._record.values()), len(path.x), grid.steps + 1, 0.0)
            records.observe_path(slice(0, len(path.x)), path)
            self._take(loads, path.x, 1 / grid.dt, records.values[..., 1:].transpose(0, 2, 1))

    def _check_steps(self, dt: float, steps: int) -> None:
        time_scale = self._space.time_scale or np.inf
        is_short = steps * dt < (1 + _ALIKE) * time_scale
        self._is_as_built &= is_short and abs(STEPS * dt / time_scale - 1) < _ALIKE

    def _check_patterns(self, system: System, loads: slice, terms: Sequence[Patterns]) -> None:
        if system is not self._system:
            self._system = system
            self._functionals = Functionals.of(system, list(self._record.values()))
        for load, patterns in enumerate(terms, start=loads.start):
            for _, pattern, is_lift in patterns:
                if load in self._outside:
                    break
                work = partial(self._outside_of, system, pattern, is_lift)
                if how := system.remembered(f"outside {is_lift}", pattern, work):
                    self._outside[load] = (
                        f"a source or Dirichlet value lies outside the response space: {how}, so "
                        "the solution can be far off; build the space with this load too"
                    )

    def _note_sources(
        self, loads: slice, terms: Sequence[Patterns], amplitudes: Sequence[Floats]
    ) -> None:
        assert self._system is not None
        comm = self._space.network.comm
        for load, (patterns, own) in enumerate(zip(terms, amplitudes, strict=True), loads.start):
            for (_, pattern, is_lift), amplitude in zip(patterns, own, strict=True):
                work = partial(_total_size, comm, pattern)
                size = 0.0 if is_lift else self._system.remembered("size", pattern, work)
                self._fed[load] = max(self._fed[load], abs(amplitude) * size)

    def _outside_of(self, system: System, pattern: Pattern, is_lift: bool) -> str | None:
        rates = system.equations.response(system.space.lifted(pattern)) if is_lift else pattern
        return self._space.load_span.outside(rates)

    def _take(self, loads: slice, x: Floats, shift: float, found: Floats) -> None:
        self._truncation.take(loads, x, shift, self._functionals.on_unknowns, found)

    def _is_held(self, weights: Pattern) -> bool:
        """Whether a record with some weights is right for any load."""
        assert self._system is not None
        work = partial(self._space.record_span.outside, weights)
        return bool(self._space.record_names) and not self._system.remembered("held", weights, work)

    def memory(self) -> Mapping[str, Floats]:
        outside = np.isin(np.arange(self._loads), list(self._outside))
        return {**self._truncation.arrays, "fed": self._fed, "outside": outside.astype(np.float64)}

    def recall(self, memory: Mapping[str, Floats]) -> None:
        for name, array in {**self._truncation.arrays, "fed": self._fed}.items():
            array[:] = memory[name]
        for load in np.flatnonzero(memory["outside"]).tolist():
            self._outside.setdefault(
                load, "a load before the checkpoint lies outside the response space"
            )

    def warn_if_exceeded(self) -> Mapping[int, Caveat]:
        """Say so if what the run was asked for cannot be trusted. Collective."""
        space = self._space
        if space.time_scale is None and not self._steady:
            warn("the response space holds steady states alone; build it with a time_scale")
            return {}
        doubts = dict(self._outside)
        values, changes = self._truncation.of_values
        for load, error in enumerate(changes / np.where(values > 0, values, np.inf)):
            if error > _ALLOWED * space.tol:
                doubts.setdefault(load, self._of_time_scale("this run's error", error))
        if self._system is None:
            # The whole run came from a checkpoint, so which records hold is not known.
            if doubts:
                warn(doubts[min(doubts)])
            return {}
        pairs = zip(self._record, self._functionals.levelled, strict=True)
        others = [name for name, weights in pairs if doubts and not self._is_held(weights)]
        if doubts and not space.record_names:
            warn(doubts[min(doubts)])
            return {}
        if others:
            warn(f"the record {others[0]!r} is none of the space's, and {doubts[min(doubts)]}")
        elif space.record_names:
            self._warn_of_records()
        spares = partial(_is_record_of, space) if self._is_as_built else None
        return {
            load: Caveat(f"only the space's records hold in this run: {doubt}", spares)
            for load, doubt in doubts.items()
        }

    def _warn_of_records(self) -> None:
        sizes, changes = self._truncation.of_records
        if not changes.any():
            return
        network = self._space.network
        usual = self._truncation.of_values[0] / network.num_nodes**0.5
        terms = [_total_size(network.comm, each) for each in self._functionals.weights]
        # The space never promised more for a record that the load hardly reaches.
        is_rate = [isinstance(each, Rate) for each in self._record.values()]
        faint = FAINT * np.where(is_rate, self._fed[:, None], usual[:, None])
        floors = np.maximum(faint, _SMALL_BESIDE_TERMS * np.outer(usual, terms))
        sizes = np.maximum(np.nan_to_num(sizes), floors)
        errors = np.max(changes / np.where(sizes > 0, sizes, np.inf), axis=0)
        triples = zip(errors, self._record, self._functionals.levelled, strict=True)
        held = [(error, name) for error, name, weights in triples if self._is_held(weights)]
        error, name = max(held, default=(0.0, ""))
        if error > _ALLOWED * self._space.tol:
            warn(self._of_time_scale(f"the error of the record {name!r}", error))

    def _of_time_scale(self, what: str, error: float) -> str:
        return (
            f"{what} may be of the order of {100 * error:.1g} %: its response space was built for "
            f"runs of up to {self._space.time_scale:g}, and changes that take a fiftieth of that "
            "or more; build one with another time_scale"
        )


def _total_size(comm: MPI.Comm, pattern: Pattern) -> float:
    return float(comm.allreduce(np.abs(pattern.values).sum()))


def _is_record_of(space: ResponseSpace, quantity: Quantity) -> bool:
    equations = space.equations
    weights = levelled(equations, weights_of(equations, quantity))
    return not space.record_span.outside(Pattern.of(weights))
