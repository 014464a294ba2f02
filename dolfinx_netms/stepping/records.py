"""Numbers that a run records at every step without rebuilding the nodal values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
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


def weight_patterns(quantities: Sequence[Quantity], transport: Operator) -> list[Pattern]:
    """The weights of each quantity. Collective."""
    return [Pattern.of(quantity.weights(transport)) for quantity in quantities]


class Functionals:
    """Weighted sums of the values, from the unknowns of one system. All methods are collective."""

    def __init__(self, system: System, weights: Sequence[Pattern]) -> None:
        self.system = system
        self._comm = system.equations.network.comm
        size = system.equations.size
        starts = np.cumsum([0, *(len(pattern.values) for pattern in weights)])
        values = np.concatenate([np.zeros(0), *(pattern.values for pattern in weights)])
        rows = np.concatenate([np.zeros(0, dtype=int), *(pattern.numbers for pattern in weights)])
        self.matrix = sparse.csr_array((values, rows, starts), shape=(len(weights), size))
        floating = system.equations.floating
        self._on_levels = np.zeros((floating.count, len(weights)))
        if floating.count and weights:
            on_nodes, self._on_levels = floating.split_functionals(self.matrix.T.toarray())
            weights = [Pattern.of(column.copy()) for column in on_nodes.T]
        restricted = np.reshape(
            [system.restrict(pattern) for pattern in weights],
            (len(weights), system.space.local_size),
        )
        self.on_unknowns = restricted.T
        self._of_lifts = WeakKeyDictionary[Pattern, Floats]()

    def of_lift(self, pattern: Pattern) -> Floats:
        """What some Dirichlet values add to each sum."""
        if pattern not in self._of_lifts:
            lift = self.system.space.lifted(pattern).dense(self.matrix.shape[1])
            self._of_lifts[pattern] = global_sum(self._comm, self.matrix @ lift)
        return self._of_lifts[pattern]

    def of_unknowns(self, x: Floats, levels: Floats) -> Floats:
        """The sums but for the Dirichlet values' share, by functional and load."""
        return self.system.space.inner(self.on_unknowns, x) + self._on_levels.T @ levels

    def __call__(self, state: State) -> Floats:
        """The sums, by functional and load."""
        if state.space is None:
            return self._of_values(state.x)
        sums = self.of_unknowns(state.x, state.levels)
        for column, terms in zip(sums.T, state.frame.loads, strict=True):
            for amplitude, pattern, is_lift in terms:
                if is_lift:
                    column += amplitude * self.of_lift(pattern)
        return sums

    def _of_values(self, values: Floats) -> Floats:
        read = self.matrix[:, used := np.unique(self.matrix.indices)]
        unknown = np.isnan(values[used])
        local = [read @ np.where(unknown, 0.0, values[used]), read @ unknown, abs(read) @ unknown]
        sums, on_unknown, size = global_sum(self._comm, local)
        # An undetermined level spoils an average over its cluster, but cancels in a rate.
        sums[np.abs(on_unknown) > 0.5 * size] = np.nan
        return sums
