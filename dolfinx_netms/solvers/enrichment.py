"""Growing a multiscale space until a run meets a tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, require_positive
from dolfinx_netms.base.parallel import global_norm
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.solvers.estimate import ErrorEquation, ErrorEstimate, summarise
from dolfinx_netms.solvers.model import Model
from dolfinx_netms.solvers.stepping import Run

#: The estimate must be this far under the tolerance, to cover its own error.
_MARGIN = 0.7
_MAX_ROUNDS = 30
#: Rounds in a row that may fail to lower the estimate by a tenth.
_PATIENCE = 3
_MODES_PER_ROUND = 2
#: After each this many rounds, a round adds one mode more.
_SLOW_ROUNDS = 8
_SNAPSHOTS = 12


def enrich(
    run: Run, times: Floats, tol: float, model_on: Callable[[MultiscaleSpace], Model]
) -> tuple[Run, ErrorEstimate]:
    """The run on a space that is good enough for it, and its estimate. Collective.

    Each round adds, to the patches with a large indicator, the hat times the leading local shapes
    of the estimated error over time.

    Args:
        run: A multiscale run of one load.
        times: Where the tolerance must hold.
        tol: The relative L2 error wanted.
        model_on: Makes the run's model on another space.
    """
    target = _MARGIN * require_positive("tol", tol)
    equation, history = ErrorEquation(run), list[float]()
    while True:
        space, snapshots = run.model.space, list[Floats]()
        assert space is not None
        estimate = summarise(run, times, _sampling(run, times, equation, snapshots))
        if estimate.relative <= target:
            return run, estimate
        history.append(estimate.relative)
        stalled = min(history[-_PATIENCE:]) > 0.9 * min(history[:-_PATIENCE], default=np.inf)
        if stalled or len(history) == _MAX_ROUNDS:
            raise ConvergenceError(
                f"the tolerance {tol:g} was not met: the estimated error reached "
                f"{min(history):.2e} after {len(history) - 1} rounds of enrichment, with "
                f"{space.num_functions:,} functions, and must be below {target:.2g} to be sure. "
                "Ask for less, or solve the fine model"
            )
        modes = (_MODES_PER_ROUND + len(history) // _SLOW_ROUNDS) * _marked(
            estimate.by_patch, target
        )
        network = space.network
        weight = network.degree + run.model.reaction + network.capacity / run.grid.dt
        grown = space.with_fields(np.column_stack(snapshots), modes, weight=weight * run.model.free)
        run = replace(run, model=model_on(grown))


def _sampling(
    run: Run, times: Floats, equation: ErrorEquation, snapshots: list[Floats]
) -> Iterator[tuple[int, Floats, Floats]]:
    """Pass the errors on, and keep some: at the saved times, and more often early than late."""
    steps, comm = run.grid.steps, run.model.network.comm
    saved = sorted(run.grid.shares(times)) or [steps]
    saved = saved[:: -(-len(saved) // _SNAPSHOTS)] + saved[-1:]
    spaced = np.geomspace(1, steps, _SNAPSHOTS).round()
    for index, u, error in equation.march(run):
        if index and (index in saved or index in spaced):
            snapshots.append(error / (global_norm(comm, u + error) or 1.0))
        yield index, u, error


def _marked(indicators: Floats, target: float) -> np.ndarray:
    """All patches but those of least error, which together stay well under the target."""
    order = np.argsort(indicators, kind="stable")
    spared = np.cumsum(indicators[order] ** 2) <= (0.1 * target) ** 2
    return indicators > 1.001 * indicators[order][spared].max(initial=0.0)
