"""Carrying out a run and collecting its solutions."""

from collections.abc import Mapping

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.network.graph import Network
from dolfinx_netms.solvers.records import Average, Rate
from dolfinx_netms.solvers.refinement import refine
from dolfinx_netms.solvers.solution import Solution
from dolfinx_netms.solvers.stepping import Run

Record = Mapping[str, Rate | Average]


def record_weights(network: Network, record: Record) -> Floats:
    """The nodal weights of the records, one in each column. Collective."""
    if not isinstance(record, Mapping):
        raise InputError("record must be a dictionary from names to a Rate or an Average each")
    weights = np.zeros((len(network.x), len(record)), order="F")
    for column, (name, quantity) in enumerate(record.items()):
        if not isinstance(quantity, Rate | Average):
            raise InputError(f"the record {name!r} must be a Rate or an Average, not {quantity!r}")
        weights[:, column] = quantity.weights(network)
    return weights


def carry_out(run: Run, times: Floats, record: Record) -> list[Solution]:
    """A solution for each load of a run, with nodal values at ``times``. Collective."""
    model, grid, network, loads = run.model, run.grid, run.model.network, len(run.loadings)
    require_memory(
        network.comm,
        8.0 * loads * (len(times) * len(network.x) + grid.steps * len(record)) + 8.0 * grid.steps,
        f"keeping {len(times) * loads:,} states and {grid.steps:,} steps",
        "save fewer times, record rates and averages instead, or take fewer steps",
    )
    weights, nodal = record_weights(network, record), model.solver(1 / grid.dt).nodal
    counted = nodal if model.space is None else None
    before = counted.iterations if counted else 0
    with Timer("netms: solve"):
        states, records = (_steady if model.steady else _transient)(run, times, weights)
    iterations = None
    if counted and not counted.is_direct:
        iterations = (counted.iterations - before) / (grid.steps * loads)
    step_times = np.zeros(1) if model.steady else np.linspace(grid.start, grid.end, grid.steps + 1)
    return [
        Solution(
            network,
            model.space,
            times,
            states[load],
            step_times,
            dict(zip(record, records[load], strict=True)),
            iterations,
            run.single(load),
        )
        for load in range(loads)
    ]


def _transient(run: Run, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
    loads, grid = len(run.loadings), run.grid
    states = np.zeros((loads, len(times), len(weights)))
    records = np.zeros((loads, weights.shape[1], grid.steps + 1))
    shares = grid.shares(times)
    for step in run.march(weights):
        records[:, :, step.index] = step.records.T
        if step.index in shares:
            u = run.reconstruct(step).T
            for saved, share in shares[step.index]:
                states[:, saved] += share * u
        report_progress("time steps", step.index, grid.steps)
    return states, records


def _steady(run: Run, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
    *_, step = run.march()
    columns = zip(run.reconstruct(step).T, run.loadings, step.levels.T, strict=True)
    u = np.array([refine(run.model, u, load.source(0.0), levels) for u, load, levels in columns])
    run.model.floating.warn_if_undetermined(step.levels.sum(axis=1))
    # An undetermined level spoils an average over its cluster, but cancels in a rate.
    comm, unknown = run.model.network.comm, np.isnan(u)
    records = global_sum(comm, np.where(unknown, 0.0, u) @ weights)
    on_unknown, size = global_sum(comm, [unknown @ weights, unknown @ np.abs(weights)])
    records[np.abs(on_unknown) > 0.5 * size] = np.nan
    return u[:, None], records[:, :, None]
