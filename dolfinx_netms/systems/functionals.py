"""Weighted sums of the values, which a run records without rebuilding those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern, PatternCache
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.systems.system import State, System


@dataclass(frozen=True)
class _Functional:
    """One weighted sum of the values.

    Attributes:
        weights: The weights.
        levelled: Those of the values as they are solved for, before floating clusters are levelled.
        on_levels: Those of the floating clusters' means.
        of_lifts: What each pattern of Dirichlet values adds.
    """

    weights: Pattern
    levelled: Pattern
    on_levels: Floats
    of_lifts: PatternCache[float]

    @classmethod
    def of(cls, system: System, weights: Pattern) -> "_Functional":
        floating = system.equations.floating
        if not floating.count:
            return cls(weights, weights, np.zeros(0), system.new_cache())
        dense = weights.dense(system.equations.size)
        on_nodes, on_levels = floating.split_functionals(dense[:, None])
        return cls(weights, Pattern.of(on_nodes[:, 0]), on_levels[:, 0], system.new_cache())


class Functionals:
    """Weighted sums of the values, from the unknowns of one system. All methods are collective.

    Attributes:
        weights: The weights of each.
        levelled: The same, less what acts on the floating clusters' means alone.
        on_unknowns: Those restricted to the space, as columns.
    """

    def __init__(self, system: System, sums: Sequence[_Functional]) -> None:
        self.system = system
        self._comm = system.equations.network.comm
        self._sums = sums
        self.weights = [each.weights for each in sums]
        self.levelled = [each.levelled for each in sums]
        restricted = [system.restrict(weights) for weights in self.levelled]
        self.on_unknowns = np.reshape(restricted, (len(sums), system.space.local_size)).T
        on_levels = [each.on_levels for each in sums]
        self._on_levels = np.reshape(on_levels, (len(sums), system.equations.floating.count))

    @classmethod
    def of(cls, system: System, quantities: Sequence[Quantity]) -> "Functionals":
        """The sums that give some rates and averages."""
        parent = system.parent
        equations = parent.equations

        def functional(quantity: Quantity) -> _Functional:
            nodes = np.flatnonzero(equations.network.mask(quantity.nodes))
            return parent.remembered(
                type(quantity).__name__,
                Pattern(nodes, np.ones(len(nodes))),
                lambda: _Functional.of(parent, Pattern.of(quantity.weights(equations.transport()))),
            )

        return cls(system, [functional(quantity) for quantity in quantities])

    @classmethod
    def with_weights(cls, system: System, weights: Sequence[Pattern]) -> "Functionals":
        """The sums with some weights."""
        return cls(system, [_Functional.of(system, pattern) for pattern in weights])

    def of_lift(self, pattern: Pattern) -> Floats:
        """What some Dirichlet values add to each sum."""

        def added(weights: Pattern) -> float:
            lift = self.system.space.lifted(pattern).dense(self.system.equations.size)
            return float(self._comm.allreduce(weights.values @ lift[weights.rows]))

        found = [each.of_lifts.get(pattern, partial(added, each.weights)) for each in self._sums]
        return np.array(found)

    def of_unknowns(self, x: Floats, levels: Floats) -> Floats:
        """The sums but for the Dirichlet values' share, by functional and load."""
        return self.system.space.inner(self.on_unknowns, x) + self._on_levels @ levels

    def __call__(self, state: State) -> Floats:
        """The sums, by functional and load."""
        if state.known is not None:
            return self.of_values(state.known)
        sums = self.of_unknowns(state.x, state.levels)
        for column, terms in zip(sums.T, state.instant.loads, strict=True):
            for amplitude, pattern, is_lift in terms:
                if is_lift:
                    column += amplitude * self.of_lift(pattern)
        return sums

    def of_values(self, values: Floats) -> Floats:
        """The sums for each column of a block of values, by functional and column."""
        return weighted_sums(self._comm, self.weights, values)


def weighted_sums(comm: MPI.Comm, patterns: Sequence[Pattern], values: Floats) -> Floats:
    """Each pattern's product with each column of a block, which may hold NaN. Collective."""
    local = np.zeros((3, len(patterns), values.shape[1]))
    for number, weights in enumerate(patterns):
        read = values[weights.rows]
        unknown = np.isnan(read)
        local[0, number] = weights.values @ np.where(unknown, 0.0, read)
        local[1:, number] = [weights.values, np.abs(weights.values)] @ unknown
    sums, on_unknown, size = global_sum(comm, local)
    # An undetermined level spoils an average over its cluster, but cancels in a rate.
    sums[np.abs(on_unknown) > 0.5 * size] = np.nan
    return sums
