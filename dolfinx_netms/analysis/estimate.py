"""The error of a reduced solution, against a fine run that is just accurate enough to show it.

Two digits of the error are plenty, so the fine model is solved only to a small share of the error.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.analysis.record_errors import Recorded, record_errors, record_sizes, results_of
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.equations.records import Quantity, Record
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.workspace import Workspace

#: The tolerance of the first fine run, which is enough for most spaces.
FIRST_TOL = 5e-4
#: An error is trusted if it is this many times the tolerance, which the fine run stays well under.
_CLEARANCE = 2.0
_TIGHTEST = 1e-11
#: A run with the same inputs comes out the same to this share.
_REPEATED = 1e-7


@dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """An estimate of ‖u_fine − u‖ / ‖u_fine‖ in the nodal 2-norm.

    It covers the reduced space and any tolerance: the fine solution meant has the same time steps.

    Attributes:
        relative: The largest over the saved times.
        by_time: One for each saved time.
        by_patch: An indicator for each patch, at the worst time. Their squares add up to the
            square of ``relative``. A response space has no patches.
        correction: The estimate of u_fine − u itself at this rank's nodes, at the last time.
        continuum: In a coupled problem, the same as ``relative`` for the continuum's dofs.
        records: By name, each record's largest error over all steps, as a share of its largest
            magnitude. One that stays below 1e-4 of the values' root mean square, or for a rate of
            the flow through the network, is measured against that.
    """

    relative: float
    by_time: Floats
    by_patch: Floats
    correction: Floats
    continuum: float = 0.0
    records: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        records = ", ".join(f"{name!r}: {error:.3g}" for name, error in self.records.items())
        more = f", records={{{records}}}" if records else ""
        return f"ErrorEstimate(relative={self.relative:.3g}{more})"

    def __float__(self) -> float:
        return self.relative


class FineReference:
    """The fine solution of a run of one load, as accurate as has been needed. Collective.

    Args:
        run: The run.
        times: Where it must be accurate.
        tol: The tolerance to begin with.
        snapshots: More times, at which any approximation serves.
        quantities: What must be accurate besides the values.
        record: What must be accurate at every step.

    Attributes:
        times: The times, with the snapshots after them.
        values: The values then, less the run's datum.
    """

    def __init__(
        self,
        run: Run,
        times: Floats,
        tol: float = FIRST_TOL,
        snapshots: Sequence[float] = (),
        quantities: Sequence[Quantity] = (),
        record: Record | None = None,
    ) -> None:
        self._run = run
        self._count = len(times)
        self.times = np.concatenate([times, snapshots])
        self.steps = sorted(run.grid.shares(times))
        self._quantities = quantities
        self._record = record or {}
        self._network = run.first.equations.network
        self._workspace = Workspace(self._network)
        self._solve(max(tol, _TIGHTEST))

    def _solve(self, tol: float) -> None:
        accuracy = Accuracy(tol, self.steps, with_values=self._quantities)
        run = self._run
        self.values, self._recorded = results_of(
            run, self._workspace, accuracy, self.times, self._record
        )
        self._sizes = record_sizes(run, self._recorded, self.values)
        self._tol = tol

    def compare(
        self, workspace: Workspace, values: Floats, recorded: Recorded | None = None
    ) -> ErrorEstimate:
        """The estimate for a reduced run's values at the same times, and for its records."""
        while True:
            errors = self.values[: self._count] - values[: self._count]
            pairs = zip(errors, self.values, strict=False)
            seen = max(self._relative(error, fine) for error, fine in pairs)
            records = record_errors(recorded, self._recorded, self._sizes) if recorded else {}
            # A record on which two models agree to all digits is exact in both.
            seen = min([seen, *(error for error in records.values() if error > _TIGHTEST)])
            if seen >= _CLEARANCE * self._tol or self._tol <= _TIGHTEST:
                return replace(self._summary(workspace.model, errors), records=records)
            self._solve(max(min(seen / 20, self._tol / 10), _TIGHTEST))

    def _relative(self, error: Floats, values: Floats) -> float:
        comm = self._network.comm
        return global_norm(comm, error) / (global_norm(comm, values) or 1.0)

    def _summary(self, space: object, errors: Floats) -> ErrorEstimate:
        nodes = len(self._network.x)
        datum = self._run.datum * self._run.first.equations.unknowns.constant
        pairs = list(zip(errors, self.values[: self._count] + datum, strict=True))
        by_time = np.array([self._relative(error[:nodes], y[:nodes]) for error, y in pairs])
        continuum = max(self._relative(error[nodes:], y[nodes:]) for error, y in pairs)
        by_patch = np.zeros(0)
        if isinstance(space, MultiscaleSpace):
            by_patch = _by_patch(space.cover, errors[np.argmax(by_time), :nodes])
        by_patch *= by_time.max() / (np.linalg.norm(by_patch) or 1.0)
        correction = errors[-1, :nodes].copy()
        return ErrorEstimate(float(by_time.max()), by_time, by_patch, correction, continuum)


def no_error(network: Network, times: int, names: Iterable[str] = ()) -> ErrorEstimate:
    """The estimate of the fine model's own solution."""
    records = dict.fromkeys(names, 0.0)
    return ErrorEstimate(0.0, np.zeros(times), np.zeros(0), np.zeros(len(network.x)), 0.0, records)


def estimate_error(
    run: Run,
    workspace: Workspace,
    times: Floats,
    values: Floats,
    tol: float | None,
    recorded: Recorded | None = None,
) -> ErrorEstimate:
    """The estimate for a run's values at some times, or else at its end. Collective.

    ``tol`` is what its steps were solved to.
    """
    equations = run.first.equations
    shown = equations.shown(np.zeros(equations.size))
    recorded = recorded or Recorded({}, {})
    calls_the_user = run.tape.is_live or not equations.is_linear
    is_saved = bool(len(times))
    if calls_the_user and not (is_saved or recorded.record):
        raise InputError(
            "a nonlinear run has an estimate only if it saved values or records, or was given tol"
        )
    times = times if is_saved else np.array([run.grid.end])
    values = np.nan_to_num(values)
    with Timer("netms: error estimate"), ExitStack() as afterwards:
        afterwards.callback(equations.show, shown)
        if calls_the_user or not is_saved:
            accuracy = Accuracy(tol, sorted(run.grid.shares(times)))
            again, repeated = results_of(run, workspace, accuracy, times, recorded.record)
            if is_saved:
                comm = equations.network.comm
                apart = global_norm(comm, again - values) / (global_norm(comm, values) or 1.0)
                _require_repeated(apart, tol)
            elif calls_the_user:
                sizes = record_sizes(run, repeated, again)
                _require_repeated(max(record_errors(recorded, repeated, sizes).values()), tol)
            values = values if is_saved else again
        reference = FineReference(run, times, record=recorded.record)
        return reference.compare(workspace, values, recorded)


def _require_repeated(apart: float, tol: float | None) -> None:
    """The fine run calls the user's functions, which must still be those of this one."""
    if not apart <= max(_REPEATED, 2 * (tol or 0.0)):
        raise InputError(
            f"repeating the run gives values that differ by {apart:.1e}, so its functions or "
            "inputs have changed since; estimate the error before changing them, or give tol"
        )


def _by_patch(cover: Cover, error: Floats) -> Floats:
    """The norm of the error, shared out by the hats."""
    squares = cover.sort(error**2)
    local = np.zeros(cover.num_patches)
    for cell in np.flatnonzero(np.diff(cover.start)):
        span = slice(cover.start[cell], cover.start[cell + 1])
        local[cover.grid.cells[cell]] += cover.hats[:, span] @ squares[span]
    return np.sqrt(global_sum(cover.network.comm, local))
