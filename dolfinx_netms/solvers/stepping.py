"""Backward Euler on a model, for a block of loads at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, scale_rows
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.solvers.forcing import Forcing
from dolfinx_netms.solvers.loading import Loading
from dolfinx_netms.solvers.model import Model
from dolfinx_netms.solvers.times import TimeGrid


@dataclass(frozen=True)
class Step:
    """The state after a step, with a column for each load.

    Attributes:
        index: 0 for the start.
        time: Its time.
        x: The unknowns; None at the start, which need not lie in the space.
        levels: The mean of each floating cluster.
        records: The value of each record.
    """

    index: int
    time: float
    x: Floats | None
    levels: Floats
    records: Floats


@dataclass(frozen=True)
class Run:
    """Some loads on one model over one time grid.

    Attributes:
        model: The model.
        grid: The times.
        loadings: The loads.
        initial: The initial nodal values, with a column for each load.
    """

    model: Model
    grid: TimeGrid
    loadings: Sequence[Loading]
    initial: Floats

    def single(self, column: int) -> "Run":
        """The run of one of the loads."""
        return Run(self.model, self.grid, [self.loadings[column]], self.initial[:, column, None])

    def march(self, functionals: Floats | None = None) -> Iterator[Step]:
        """The start, and then each step. Collective.

        Args:
            functionals: The nodal weights of the records, one in each column.
        """
        model, grid, floating = self.model, self.grid, self.model.floating
        comm, shift = model.network.comm, 1 / grid.dt
        functionals = np.zeros((len(model.free), 0)) if functionals is None else functionals
        forcings = [Forcing(model, loading, functionals) for loading in self.loadings]
        on_nodes, on_levels = floating.split_functionals(functionals)
        on_unknowns = model.restrict(on_nodes) if functionals.shape[1] else None
        solver = model.solver(shift)

        levels = np.stack([floating.means(column) for column in self.initial.T], axis=1)
        records = global_sum(comm, functionals.T @ self.initial)
        yield Step(0, grid.start, None, levels, records)
        # The first step needs only R C u₀, which is C_H times the projection of u₀.
        stored: Floats | float = 0.0
        if global_any(comm, self.initial):
            stored = model.restrict(scale_rows(model.network.capacity, self.initial))
        for index in range(1, grid.steps + 1):
            loads = [forcing.at(grid.time(index)) for forcing in forcings]
            means = [
                floating.advance(mean, load.net, load.gross, grid.dt)
                for mean, load in zip(levels.T, loads, strict=True)
            ]
            levels = np.stack(means, axis=1)
            x = solver.solve(np.stack([load.load for load in loads], axis=1) + shift * stored)
            if on_unknowns is not None:
                lifted = np.stack([load.recorded for load in loads], axis=1)
                records = model.inner(on_unknowns, x) + on_levels.T @ levels + lifted
            yield Step(index, grid.time(index), x, levels, records)
            if index < grid.steps:
                stored = model.mass(x)

    def reconstruct(self, step: Step) -> Floats:
        """The nodal values of a step, with a column for each load. Collective."""
        if step.x is None:
            return self.initial.copy()
        u = self.model.prolong(step.x)
        if global_any(self.model.network.comm, ~np.isfinite(u)):
            raise ConvergenceError(
                f"the solution overflowed by t = {step.time:g}; rescale the coefficients or loads"
            )
        for column, levels, loading in zip(u.T, step.levels.T, self.loadings, strict=True):
            column += loading.lift(step.time)
            self.model.floating.level(column, levels)
        return u
