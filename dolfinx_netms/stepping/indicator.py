"""How far a run on a snapshot space is from the fine model's, from what its witnesses saw."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.spaces.snapshots.basis import SnapshotModes
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.systems.system import State, System
from dolfinx_netms.systems.witnesses import NUM_WITNESSES

#: A state below this share of the run's largest is measured against that share.
_SMALL_STATE = 0.1
#: Witnesses that see less than this share of the space's own vectors were made for stiffer terms.
_USUAL_GAIN = 0.6
#: Values that stay within this share of a level, as on a high pressure, are judged by their spread.
_NARROW = 0.01
#: That is so many standard deviations, and at least this share of the level.
_SPREAD = 3.0
_LEAST_SPREAD = 1e-7


@dataclass(frozen=True)
class _Sighting:
    """By group: what its witnesses saw; and the norms of its values, their mean and the rest."""

    time: float
    seen: Floats
    norms: Floats


class Indicator:
    """That of one load. All methods are collective.

    The witnesses show the error that a step's residual would leave if it lasted. What decays
    quickly follows the latest residual, and what decays slowly adds up those before it.
    """

    def __init__(self) -> None:
        self._sightings: list[_Sighting] = []
        self._start: float | None = None
        self._gains: Floats | float = 1.0
        self._system: System | None = None

    def observe(self, advance: Advance, column: int) -> None:
        """Take in another state, which is in some column."""
        system, state, _ = advance
        space = state.space
        if self._start is None:
            self._start = state.time
        if not isinstance(space, SnapshotModes) or system.last_residual is None:
            return
        x = state.x[:, column]
        squares = np.array([x[part] @ x[part] for part in space.parts[:-1]])
        for amplitude, pattern, is_lift in state.instant.loads[column]:
            if is_lift:
                squares += amplitude**2 * _squares(system, space, pattern)
        seen = system.last_residual[space.num_solved :, column].reshape(len(squares), -1)
        norms = np.vstack([np.sqrt(squares), space.means_and_variations(x)])
        self._sightings.append(_Sighting(state.time, seen, norms))
        self._system = system

    def memory(self) -> Floats:
        """All that it has seen: a row of the start, and one for each step."""
        rows = [
            np.concatenate([[each.time], each.norms.ravel(), each.seen.ravel()])
            for each in self._sightings
        ]
        return np.array([np.full_like(rows[0], self._start), *rows]) if rows else np.zeros((0, 0))

    def recall(self, memory: Floats) -> None:
        """Go on from that."""
        if len(memory):
            self._start = memory[0, 0]
            count = (memory.shape[1] - 1) // (3 + NUM_WITNESSES)
            self._sightings = [
                _Sighting(
                    row[0],
                    row[1 + 3 * count :].reshape(count, -1),
                    row[1 : 1 + 3 * count].reshape(3, -1),
                )
                for row in memory[1:]
            ]

    def duration(self, state: State) -> float:
        """How long the run had lasted by a state."""
        return state.time - (self._start or 0.0)

    def relative(self, seen: Floats) -> float:
        """The error that some products with the witnesses show in the last state."""
        return self._share(seen.reshape(self._sightings[-1].seen.shape), self._sizes()[-1])

    def _sizes(self) -> Floats:
        """What errors are relative to, by step and group."""
        sizes, means, variations = np.transpose([each.norms for each in self._sightings], (1, 0, 2))
        spread = np.maximum(_SPREAD * variations.max(axis=0), np.ptp(means, axis=0))
        is_narrow = spread < _NARROW * sizes.min(axis=0)
        return np.where(is_narrow, np.maximum(spread, _LEAST_SPREAD * sizes), sizes)

    def _share(self, seen: Floats, sizes: Floats) -> float:
        errors = np.sqrt(np.mean(seen**2, axis=-1)) / self._gains
        # A field that is zero but for round-off has no relative error.
        sizes = np.maximum(sizes, 1e-12 * np.max(sizes))
        with np.errstate(all="ignore"):
            return float(np.max(np.where(errors == 0, 0.0, errors / sizes)))

    def value(
        self, space: SnapshotModes, times: Floats, missed: Floats | None, *, each_step: bool
    ) -> float:
        """The largest relative error of any group of unknowns.

        Args:
            space: That of the run.
            times: Where it is relative to the state then.
            missed: What the witnesses see of the sample's own error in the last state.
            each_step: Whether an error that is soon over counts too, beside the largest state.
        """
        if not self._sightings:
            return 0.0
        self._gains = self._measured_gains(space)
        when = np.array([each.time for each in self._sightings])
        seen = np.array([each.seen for each in self._sightings])
        sizes = self._sizes()
        largest = sizes.max(axis=0)
        lengths = np.diff(when, prepend=self._start or 0.0)
        gathered = np.empty_like(seen)
        total = np.zeros(seen.shape[1:])
        for step, share in enumerate(-np.expm1(-space.shift * lengths)):
            gathered[step] = total = total + share * (seen[step] - total)
        wanted = np.unique(np.searchsorted(when, [*times, when[-1]]).clip(max=len(when) - 1))
        then = np.maximum(sizes[wanted], _SMALL_STATE * largest)
        errors = [self._share(seen[wanted], then), self._share(gathered, largest)]
        if each_step:
            errors.append(self._share(seen, largest))
        if missed is not None:
            errors.append(self._share(seen[-1] + missed.reshape(seen[-1].shape), then[-1]))
        return float(np.nan_to_num(np.max(errors), nan=np.inf))

    def _measured_gains(self, space: SnapshotModes) -> Floats:
        """The witnesses should see each of the space's own unit vectors as an error of 1."""
        system = self._system
        if system is None or system.last_jacobian is None:
            return np.ones(len(space.parts) - 1)
        entries, shift = system.last_jacobian
        rows = slice(space.num_solved, None)
        seen = entries[rows] + (space.shift - shift) * space.entries(system.equations.mass)[rows]
        by_group = np.sqrt(np.mean(seen.reshape(len(space.parts) - 1, -1, space.size) ** 2, axis=1))
        gains = [np.median(each[part]) for each, part in zip(by_group, space.parts, strict=False)]
        return np.minimum(np.nan_to_num(gains, nan=1.0) / _USUAL_GAIN, 1.0)


def _squares(system: System, space: SnapshotModes, lift: Pattern) -> Floats:
    """The squared norm of some fixed values in each group."""

    def work() -> Floats:
        values = lift.dense(system.equations.size)
        local = [values[rows] @ values[rows] for rows in space.basis.rows]
        return global_sum(system.equations.unknowns.comm, local)

    return system.remembered("squares", lift, work)
