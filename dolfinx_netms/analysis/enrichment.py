"""Growing a multiscale space until a run meets a tolerance."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.analysis.estimate import FIRST_TOL, ErrorEstimate, FineReference
from dolfinx_netms.analysis.record_errors import results_of
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.equations.records import Quantity, Record
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.workspace import Workspace

#: The estimate must be this far under the tolerance, to cover its own error.
_MARGIN = 0.7
_MAX_ROUNDS = 30
#: Rounds in a row that may fail to lower the estimate by a tenth.
_PATIENCE = 3
_MODES_PER_ROUND = 2
#: After each this many rounds, a round adds one mode more.
_SLOW_ROUNDS = 8
_SNAPSHOTS = 12
#: A quantity below this share of the largest, or of its terms' sizes, is held to that share.
_SMALL_BESIDE_OTHERS = 1e-4
_SMALL_BESIDE_TERMS = 1e-9


def enrich(
    run: Run,
    workspace: Workspace,
    times: Floats,
    tol: float,
    quantities: Sequence[Quantity],
    record: Record | None = None,
) -> tuple[Workspace, ErrorEstimate]:
    """The workspace of a space that is good enough for a run, and its estimate. Collective.

    Each round adds, to the patches with a large indicator, the hat times the leading local shapes
    of the error over time.

    Args:
        run: A run of one load.
        workspace: That of the space to begin with.
        times: Where the tolerance must hold; at the end if there are none.
        tol: The relative L2 error wanted.
        quantities: What must be within the same share of its own size then.
        record: What must be within that share of its largest size at every step.
    """
    target = _MARGIN * tol
    record = record or {}
    # A space that cannot grow is not refused for values that nobody will see.
    needs_values = bool(len(times)) or not record or isinstance(workspace.model, MultiscaleSpace)
    times = times if len(times) else np.array([run.grid.end])
    # The error changes fastest early on.
    steps = np.unique(np.geomspace(1, run.grid.steps, _SNAPSHOTS).round().astype(int))[:-1]
    snapshots = [run.grid.time(step) for step in steps]
    first_tol = min(FIRST_TOL, target / 20)
    reference = FineReference(run, times, first_tol, snapshots, quantities, record)
    weights = [quantity.weights(run.first.equations.transport()) for quantity in quantities]
    history: list[float] = []
    while True:
        space = workspace.model
        accuracy = coarse_accuracy(tol, reference.steps)
        values, recorded = results_of(run, workspace, accuracy, reference.times, record)
        estimate = reference.compare(workspace, values, recorded)
        errors = {f" in the record {name!r}": error for name, error in estimate.records.items()}
        in_values = max(estimate.relative, estimate.continuum) * needs_values
        in_quantities = _worst_quantity(run, weights, values[: len(times)], reference.values)
        errors[""] = max(in_values, in_quantities)
        worst = max(errors, key=errors.__getitem__)
        history.append(errors[worst])
        if history[-1] <= target:
            return workspace, estimate
        if not isinstance(space, MultiscaleSpace):
            raise ConvergenceError(
                f"the tolerance {tol:g} was not met: the estimated error is {history[-1]:.2e}"
                f"{worst}, and a response space cannot be enriched; build it with this "
                f"{'record' if worst else 'load'}, or a smaller tol"
            )
        _require_progress(history, worst, tol, space)
        modes = _MODES_PER_ROUND + len(history) // _SLOW_ROUNDS
        marked = _marked(estimate.by_patch, target * estimate.relative / history[-1])
        fields, weight = _errors_to_fit(run, workspace, len(times), values, reference.values)
        workspace = Workspace(
            space.with_fields(fields, modes * marked, weight=weight), workspace.settings
        )


def coarse_accuracy(tol: float, steps: Sequence[int], records: Sequence[Quantity] = ()) -> Accuracy:
    """How well to step in a space that must meet a tolerance."""
    return Accuracy(min(1e-6, max(1e-3 * tol, 1e-12)), steps, records)


def _require_progress(history: list[float], worst: str, tol: float, space: MultiscaleSpace) -> None:
    stalled = min(history[-_PATIENCE:]) > 0.9 * min(history[:-_PATIENCE], default=np.inf)
    if stalled or len(history) == _MAX_ROUNDS:
        raise ConvergenceError(
            f"the tolerance {tol:g} was not met: the estimated error reached "
            f"{min(history):.2e}{worst} after {len(history) - 1} rounds of enrichment, with "
            f"{space.num_functions:,} functions, and must be below {_MARGIN * tol:.2g} to be "
            "sure. Ask for less, or solve the fine model"
        )


def _worst_quantity(run: Run, weights: list[Floats], values: Floats, fine: Floats) -> float:
    """The largest relative error of some quantities, at any of the values' times."""
    if not weights:
        return 0.0
    matrix = np.array(weights).T
    fine = fine[: len(values), : len(matrix)]
    local = [(fine - values[:, : len(matrix)]) @ matrix, fine @ matrix, abs(fine) @ abs(matrix)]
    errors, exact, terms = np.abs(global_sum(run.first.equations.network.comm, local))
    floor = _SMALL_BESIDE_OTHERS * exact.max(axis=1, keepdims=True) + _SMALL_BESIDE_TERMS * terms
    sizes = np.maximum(exact, floor)
    return float(np.max(errors / np.where(sizes > 0, sizes, np.inf)))


def _errors_to_fit(
    run: Run, workspace: Workspace, saved: int, values: Floats, fine: Floats
) -> tuple[Floats, Floats]:
    """What the space misses at some times, as columns, and the weights of the fit."""
    equations = run.first.equations
    network = equations.network
    rows = sorted({*range(0, saved, -(-saved // _SNAPSHOTS)), *range(saved - 1, len(fine))})
    errors = [
        (fine[row] - values[row]) / (global_norm(network.comm, fine[row]) or 1.0) for row in rows
    ]
    equations = run.instant(run.grid.steps).equations
    errors = list(map(workspace.space_for(equations)[0].without_ties, errors))
    return np.array(errors)[:, : len(network.x)].T, equations.nodal_weights(1 / run.grid.dt)


def _marked(indicators: Floats, target: float) -> Mask:
    """All patches but those of least error, which together stay well under the target."""
    order = np.argsort(indicators, kind="stable")
    spared = np.cumsum(indicators[order] ** 2) <= (0.1 * target) ** 2
    return indicators > 1.001 * indicators[order][spared].max(initial=0.0)
