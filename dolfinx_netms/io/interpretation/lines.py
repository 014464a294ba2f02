"""What edges that are pieces of lines, or follow centrelines, add to their columns."""

from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.io.interpretation.taper import Taper
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.network.data import NetworkData


@dataclass
class Lines:
    """What the geometry of a network's lines has shown.

    Attributes:
        tapers: For a radius that varies along the edges, what that does to them.
        share: Each edge's part of the polyline that it is a piece of.
        line_ends: The points at which polylines start or end.
        merged: For each point, the one that stands for all those that are one with it.
    """

    tapers: dict[str, Taper] = field(default_factory=dict)
    share: Floats | None = None
    line_ends: Mask | None = None
    merged: Indices | None = None

    def keep(self, contents: Contents, edges: Mask | Indices) -> None:
        """Keep some edges, in the contents and here."""
        assert contents.ends is not None
        contents.ends = contents.ends[edges]
        contents.edges.keep(edges)
        contents.closed = None if contents.closed is None else contents.closed[edges]
        contents.polyline = None if contents.polyline is None else contents.polyline[edges]
        self.tapers = {name: taper.of(edges) for name, taper in self.tapers.items()}
        self.share = None if self.share is None else self.share[edges]


def join_merged(data: NetworkData, first: Indices, *, add_up: bool) -> NetworkData:
    """The network with one node for each group. ``add_up`` adds the points' capacities."""
    kept, number = np.unique(first, return_inverse=True)
    node_data = {"file_id": np.arange(len(first))} | data.node_data
    return replace(
        data,
        x=data.x[kept],
        edges=number[data.edges].astype(data.edges.dtype),
        capacity=sum_by(number, data.capacity, len(kept)) if add_up else data.capacity[kept],
        labels={name: np.bincount(number, mask) > 0 for name, mask in data.labels.items()},
        node_data={name: values[kept] for name, values in node_data.items()},
    )
