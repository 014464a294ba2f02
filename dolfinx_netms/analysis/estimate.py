"""The error of a reduced solution, against a fine run that is just accurate enough to show it.

Two digits of the error are plenty, so the fine model is solved only to a small share of the error.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.stepping.march import values_at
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
        self._network = run.first.equations.network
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
                return self._summary(workspace.model, errors)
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


def no_error(network: Network, times: int) -> ErrorEstimate:
    """The estimate of the fine model's own solution."""
    return ErrorEstimate(0.0, np.zeros(times), np.zeros(0), np.zeros(len(network.x)))


def estimate_error(
    run: Run, workspace: Workspace, times: Floats, values: Floats, tol: float | None
) -> ErrorEstimate:
    """The estimate for a run's values at some times, or else at its end. Collective.

    ``tol`` is what its steps were solved to.
    """
    equations = run.first.equations
    shown = equations.shown(np.zeros(equations.size))
    values = np.nan_to_num(values)
    with Timer("netms: error estimate"), ExitStack() as afterwards:
        afterwards.callback(equations.show, shown)
        if run.tape.is_live or not equations.is_linear:
            _require_repeatable(run, workspace, times, values, tol)
        elif not len(times):
            times = np.array([run.grid.end])
            values = values_at(run, workspace, Accuracy(tol, [run.grid.steps]), times)
        return FineReference(run, times).compare(workspace, values)


def _require_repeatable(
    run: Run, workspace: Workspace, times: Floats, values: Floats, tol: float | None
) -> None:
    """The fine run calls the user's functions, which must still be those of this one."""
    if not len(times):
        raise InputError(
            "a nonlinear run has an estimate only if it saved values, or was given tol"
        )
    comm = run.first.equations.network.comm
    again = values_at(run, workspace, Accuracy(tol, sorted(run.grid.shares(times))), times)
    apart = global_norm(comm, again - values) / (global_norm(comm, values) or 1.0)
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
