"""Numbers that a run records at every step without rebuilding the nodal values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern, PatternCache
from dolfinx_netms.network.graph import Nodes
from dolfinx_netms.operators.operator import Operator
from dolfinx_netms.systems.system import State, System


@dataclass(frozen=True, eq=False)
class Rate:
    """The net flow along edges from a set of nodes into the rest of the network."""

    nodes: Nodes
    #: What adding 1 to all values adds to it.
    of_constant: ClassVar[float] = 0.0

    def weights(self, transport: Operator) -> Floats:
        """The nodal vector whose product with u is this number. Collective.

        :meta private:
        """
        network = transport.network
        inside = network.with_ghosts(network.mask(self.nodes))
        ends = inside.take(network.touching_edges)
        leaving = np.flatnonzero(ends[:, 0] != ends[:, 1])
        return (inside @ transport.jacobian().edge_matrix(network, leaving))[: len(network.x)]


@dataclass(frozen=True, eq=False)
class Average:
    """The capacity-weighted mean over a set of nodes; the plain one if they have no capacity.

    Of a single node, it is that node's value.
    """

    nodes: Nodes
    of_constant: ClassVar[float] = 1.0

    def weights(self, transport: Operator) -> Floats:
        """The nodal vector whose product with u is this number. Collective.

        :meta private:
        """
        network = transport.network
        mask = network.mask(self.nodes)
        if total := network.comm.allreduce(network.capacity[mask].sum()):
            return mask * network.capacity / total
        return mask / network.comm.allreduce(mask.sum())


Quantity = Rate | Average
Record = Mapping[str, Quantity]


def checked_record(record: Record | None) -> Record:
    """The user's record, or an empty one."""
    if not isinstance(record, Mapping | None):
        raise InputError("record must be a dictionary from names to a Rate or an Average each")
    for name, quantity in (record or {}).items():
        if not isinstance(quantity, Quantity):
            raise InputError(f"the record {name!r} must be a Rate or an Average, not {quantity!r}")
    return record or {}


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
        transport = parent.equations.transport

        def functional(quantity: Quantity) -> _Functional:
            nodes = np.flatnonzero(transport.network.mask(quantity.nodes))
            return parent.remembered(
                type(quantity).__name__,
                Pattern(nodes, np.ones(len(nodes))),
                lambda: _Functional.of(parent, Pattern.of(quantity.weights(transport))),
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
        if state.space is None:
            return self.of_values(state.x)
        sums = self.of_unknowns(state.x, state.levels)
        for column, terms in zip(sums.T, state.frame.loads, strict=True):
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
