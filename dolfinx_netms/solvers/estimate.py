"""The error of a multiscale solution, from its residual.

The error e obeys the network's own equation, with the residual as its source. Two digits of e
are plenty, so a few multigrid iterations on that equation are enough.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.multiscale.cover import Cover
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.solvers.stepping import Run

#: The tolerance of one step. What the steps leave out adds up, so a long run needs a tighter one.
_RTOL, _RTOL_OF_RUN = 2e-3, 0.2


@dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """An estimate of ‖u_fine − u‖ / ‖u_fine‖ in the nodal 2-norm.

    It covers the multiscale space alone: the fine solution meant has the same time steps.

    Attributes:
        relative: The largest over the saved times.
        by_time: One for each saved time.
        by_patch: An indicator for each patch, at the worst time. Their squares add up to the
            square of ``relative``.
        correction: The estimate of u_fine − u itself at this rank's nodes, at the last time.
    """

    relative: float
    by_time: Floats
    by_patch: Floats
    correction: Floats

    def __repr__(self) -> str:
        return f"ErrorEstimate(relative={self.relative:.3g})"

    def __float__(self) -> float:
        return self.relative


class ErrorEquation:
    """The fine solver for the errors of one kind of run. It outlives changes of the space."""

    def __init__(self, run: Run) -> None:
        model, network, self._shift = run.model, run.model.network, 1 / run.grid.dt
        # The other clusters are solved exactly.
        self._free = model.free & (network.cluster == 0)
        diagonal = (
            model.reaction + self._shift * network.capacity + model.floating.leak(self._shift)
        )
        self._rtol = min(_RTOL, _RTOL_OF_RUN / run.grid.steps)
        self._solver = LinearSolver(laplacian(network, diagonal, free=self._free))

    def _solve(self, residual: Floats, *, last: bool) -> Floats:
        # Rates are read from the last error, and its gradients need a digit more.
        rtol = self._rtol / 20 if last else self._rtol
        return self._solver.solve_in_series(residual, rtol) * self._free

    def march(self, run: Run) -> Iterator[tuple[int, Floats, Floats]]:
        """The index, the nodal values and the error of the start and of each step. Collective."""
        model, storage = run.model, self._shift * run.model.network.capacity
        previous, no_level = run.initial[:, 0], np.zeros(model.floating.count)
        for step in run.march():
            u, error = np.nan_to_num(run.reconstruct(step)[:, 0]), np.zeros(len(previous))
            if step.index:
                supply = run.loadings[0].source(step.time) - storage * (u - previous)
                residual = model.residual(u, supply) * self._free
                error = self._solve(residual, last=step.index == run.grid.steps)
                model.floating.level(error, no_level)
            yield step.index, u, error
            previous = u + error
            report_progress("error estimate", step.index, run.grid.steps)


def estimate_error(run: Run, times: Floats) -> ErrorEstimate:
    """The estimate at some times of a multiscale run, or at its end if none. Collective."""
    with Timer("netms: error estimate"):
        return summarise(run, times, ErrorEquation(run).march(run))


def summarise(
    run: Run, times: Floats, steps: Iterator[tuple[int, Floats, Floats]]
) -> ErrorEstimate:
    """The estimate from the nodal values and errors of all steps. Collective."""
    assert run.model.space is not None
    comm, cover = run.model.network.comm, run.model.space.cover
    times = times if len(times) else np.array([run.grid.end])
    shares, by_time = run.grid.shares(times), np.zeros(len(times))
    partial: dict[int, Floats] = {}
    by_patch = np.zeros(cover.num_patches)
    for index, u, error in steps:
        for saved, share in shares.get(index, []):
            partial[saved] = partial.get(saved, 0.0) + share * np.array([u + error, error])
            if run.grid.position(times[saved])[0] == index:
                fine, correction = partial.pop(saved)
                missed = correction / (global_norm(comm, fine) or 1.0)
                if (size := global_norm(comm, missed)) > by_time.max():
                    by_patch = _by_patch(cover, missed)
                by_time[saved] = size
    return ErrorEstimate(float(by_time.max()), by_time, by_patch, correction)


def _by_patch(cover: Cover, error: Floats) -> Floats:
    """The norm of the error, shared out by the hats."""
    squares = cover.sort(error**2)
    local = [cover.hat(patch) @ cover.piece(patch, squares) for patch in range(cover.num_patches)]
    return np.sqrt(global_sum(cover.network.comm, local))
