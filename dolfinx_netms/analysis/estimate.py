"""The error of a reduced solution, against a fine run that is just accurate enough to show it.

Two digits of the error are plenty, so the fine model is solved only to a small share of the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.stepping.march import values_at
from dolfinx_netms.stepping.records import Quantity
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.system import Workspace

#: The tolerance of the first fine run, which is enough for most spaces.
FIRST_TOL = 5e-4
#: An error is trusted if it is this many times the tolerance, which the fine run stays well under.
_CLEARANCE = 2.0
_TIGHTEST = 1e-11


@dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """An estimate of ‖u_fine − u‖ / ‖u_fine‖ in the nodal 2-norm.

    It covers the reduced space alone: the fine solution meant has the same time steps.

    Attributes:
        relative: The largest over the saved times.
        by_time: One for each saved time.
        by_patch: An indicator for each patch, at the worst time. Their squares add up to the
            square of ``relative``. A response space has no patches.
        correction: The estimate of u_fine − u itself at this rank's nodes, at the last time.
        continuum: In a coupled problem, the same as ``relative`` for the continuum's dofs.
    """

    relative: float
    by_time: Floats
    by_patch: Floats
    correction: Floats
    continuum: float = 0.0

    def __repr__(self) -> str:
        return f"ErrorEstimate(relative={self.relative:.3g})"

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
    ) -> None:
        self._run = run
        self._count = len(times)
        self.times = np.concatenate([times, snapshots])
        self.steps = sorted(run.grid.shares(times))
        self._quantities = quantities
        self._network = run.frame(1).equations.network
        self._workspace = Workspace(self._network)
        self._solve(max(tol, _TIGHTEST))

    def _solve(self, tol: float) -> None:
        accuracy = Accuracy(tol, self.steps, with_values=self._quantities)
        self.values = values_at(self._run, self._workspace, accuracy, self.times)
        self._tol = tol

    def compare(self, workspace: Workspace, values: Floats) -> ErrorEstimate:
        """The estimate for a reduced run's values at the same times."""
        while True:
            errors = self.values[: self._count] - values[: self._count]
            pairs = zip(errors, self.values, strict=False)
            seen = max(self._relative(error, fine) for error, fine in pairs)
            if seen >= _CLEARANCE * self._tol or self._tol <= _TIGHTEST:
                return self._summary(workspace.space, errors)
            self._solve(max(min(seen / 20, self._tol / 10), _TIGHTEST))

    def _relative(self, error: Floats, values: Floats) -> float:
        comm = self._network.comm
        return global_norm(comm, error) / (global_norm(comm, values) or 1.0)

    def _summary(self, space: object, errors: Floats) -> ErrorEstimate:
        nodes = len(self._network.x)
        pairs = list(zip(errors, self.values[: self._count] + self._run.datum, strict=True))
        by_time = np.array([self._relative(error[:nodes], y[:nodes]) for error, y in pairs])
        continuum = max(self._relative(error[nodes:], y[nodes:]) for error, y in pairs)
        by_patch = np.zeros(0)
        if isinstance(space, MultiscaleSpace):
            by_patch = _by_patch(space.cover, errors[np.argmax(by_time), :nodes])
        by_patch *= by_time.max() / (np.linalg.norm(by_patch) or 1.0)
        correction = errors[-1, :nodes].copy()
        return ErrorEstimate(float(by_time.max()), by_time, by_patch, correction, continuum)


def estimate_error(run: Run, workspace: Workspace, times: Floats, values: Floats) -> ErrorEstimate:
    """The estimate for a run's values at some times, or else at its end. Collective."""
    with Timer("netms: error estimate"):
        if not len(times):
            times = np.array([run.grid.end])
            values = values_at(run, workspace, Accuracy(None, [run.grid.steps]), times)
        return FineReference(run, times).compare(workspace, np.nan_to_num(values))


def _by_patch(cover: Cover, error: Floats) -> Floats:
    """The norm of the error, shared out by the hats."""
    squares = cover.sort(error**2)
    local = np.zeros(cover.num_patches)
    for cell in np.flatnonzero(np.diff(cover.start)):
        span = slice(cover.start[cell], cover.start[cell + 1])
        local[cover.grid.cells[cell]] += cover.hats[:, span] @ squares[span]
    return np.sqrt(global_sum(cover.network.comm, local))
