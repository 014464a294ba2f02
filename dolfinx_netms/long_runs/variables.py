"""A problem's unknowns as its user knows them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.fem.forms import num_own_entries
from dolfinx_netms.network.graph import Network


@dataclass(frozen=True, eq=False)
class Variable:
    """One unknown, on a network or on a mesh.

    Attributes:
        name: What files call it.
        network: Its network, if it has one.
        space: Its DOLFINx space, if it has one.
        on_edges: Whether its values are on the network's edges.
    """

    name: str
    network: Network | None = None
    space: fem.FunctionSpace | None = None
    on_edges: bool = False

    @property
    def ids(self) -> Indices:
        """The user's numbers of this rank's nodes or edges."""
        assert self.network is not None
        return self.network.edge_ids if self.on_edges else self.network.node_ids

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one value."""
        return () if self.space is None else tuple(self.space.value_shape)

    @property
    def size(self) -> int:
        """Its rows on this rank."""
        return len(self.ids) if self.space is None else num_own_entries(self.space)

    def by_item(self, rows: Floats) -> Floats:
        """A view of its rows by node or edge. A domain has further cells, which hold nothing."""
        return rows[: len(self.ids) * int(np.prod(self.shape))].reshape(len(self.ids), *self.shape)


def shares(variables: Sequence[Variable], y: Floats) -> Iterator[Floats]:
    """A view of each one's rows of a vector."""
    first = 0
    for variable in variables:
        yield y[first : (first := first + variable.size)]
