"""The numbers that a user may ask for at every step."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.equations.blocks import GraphBlock
from dolfinx_netms.network.graph import Nodes


@dataclass(frozen=True, eq=False)
class Rate:
    """The net flow along edges from a set of nodes into the rest of the network."""

    nodes: Nodes
    #: What adding 1 to all values adds to it.
    of_constant: ClassVar[float] = 0.0

    def weights(self, transport: GraphBlock) -> Floats:
        """The nodal vector whose product with u is this number. Collective.

        :meta private:
        """
        network = transport.network
        inside = network.with_ghosts(network.mask(self.nodes))
        ends = inside.take(network.touching_edges)
        leaving = np.flatnonzero(ends[:, 0] != ends[:, 1])
        return (inside @ transport.edge_matrix(leaving))[: len(network.x)]


@dataclass(frozen=True, eq=False)
class Average:
    """The capacity-weighted mean over a set of nodes; the plain one if they have no capacity.

    Of a single node, it is that node's value.
    """

    nodes: Nodes
    of_constant: ClassVar[float] = 1.0

    def weights(self, transport: GraphBlock) -> Floats:
        """The nodal vector whose product with u is this number. Collective.

        :meta private:
        """
        network = transport.network
        mask = network.mask(self.nodes)
        if total := network.comm.allreduce(network.capacity[mask].sum()):
            return mask * network.capacity / total
        return mask / network.comm.allreduce(mask.sum())


class Functional(ABC):
    """Any number that follows from all the values."""

    @abstractmethod
    def __call__(self, y: Floats) -> float:
        """The number. Collective."""


Quantity = Rate | Average
Record = Mapping[str, Quantity]


def checked_record(record: Record | None) -> Record:
    """The user's record, or an empty one."""
    if not isinstance(record, Mapping | None):
        raise InputError("record must be a dictionary from names to a Rate or an Average each")
    for name, quantity in (record or {}).items():
        if not isinstance(quantity, Quantity | Functional):
            raise InputError(f"the record {name!r} must be a Rate or an Average, not {quantity!r}")
    return record or {}
