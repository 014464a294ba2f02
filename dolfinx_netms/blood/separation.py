"""The haematocrits that a given flow leads to."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, group_by
from dolfinx_netms.base.parallel import global_any, private_comm
from dolfinx_netms.linalg.kernels import red_cells
from dolfinx_netms.linalg.kernels.sorting import INDEX
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.sharing import on_touching_edges


class PhaseSeparation:
    """Follows red cells from the inlets down. Making one, and its methods, are collective.

    A flow that pressure drives has no cycles, so one sweep reaches every vessel. A rank goes as
    far as it can, and goes on when its neighbours have sent what enters its part.

    Args:
        network: The vessels.
        diameter: Those of this rank's edges, in m.
        inlets: This rank's nodes where blood can come from outside.
        supplied: The haematocrit of that blood, for each of this rank's nodes.
    """

    def __init__(self, network: Network, diameter: Floats, inlets: Mask, supplied: Floats) -> None:
        self._network = network
        nodes = len(network.x)
        ends = network.touching_edges.ravel()
        order, starts = group_by(ends, nodes + network.index_map.num_ghosts)
        order = order[: starts[nodes]]
        vessel = (order // 2).astype(INDEX)
        self._junctions = red_cells.Junctions(
            starts=starts[: nodes + 1].astype(INDEX),
            vessel=vessel,
            neighbour=ends[order ^ 1].astype(INDEX),
            sign=(1 - 2 * (order % 2)).astype(np.int8),
            diameter=1e6 * self._on_touching(diameter)[vessel],
            is_inlet=inlets.astype(np.uint8),
            supplied=supplied,
        )
        self._outflow = np.empty(len(order))
        self._waiting, self._ready = np.empty((2, nodes), INDEX)
        self._branches = np.empty((np.diff(starts).max(initial=0), red_cells.COLUMNS))
        self._list_cut_vessels()

    def _list_cut_vessels(self) -> None:
        """The vessels to other ranks, in an order that both ends agree on."""
        network, at = self._network, self._junctions
        slots = np.flatnonzero(at.neighbour >= len(network.x))
        ranks = network.index_map.owners[at.neighbour[slots] - len(network.x)]
        numbers = self._on_touching(network.edge_ids.astype(float))[at.vessel[slots]]
        slots = slots[np.lexsort((numbers, ranks))]
        self._cut_vessels = at.vessel[slots]
        self._cut_nodes = np.searchsorted(at.starts, slots, side="right") - 1
        self._cut_counts = np.bincount(ranks, minlength=network.comm.size)

    def _on_touching(self, values: Floats) -> Floats:
        network = self._network
        return on_touching_edges(network.comm, network.index_map, network.touching_edges, values)

    def hematocrit(self, flow: Floats) -> Floats:
        """That of this rank's edges, for their flows. It is zero where nothing flows."""
        return self._sweep(flow, np.zeros(0), np.zeros(0))

    def anticipated(self, flow: Floats, assumed: Floats, thickening: Floats) -> Floats:
        """The same, allowing for how the flows will answer. Both agree once all has settled.

        Args:
            flow: The flows.
            assumed: The haematocrits that they were found with.
            thickening: The derivatives of the viscosities' logarithms by those.
        """
        return self._sweep(flow, self._on_touching(assumed), self._on_touching(thickening))

    def _sweep(self, own_flow: Floats, assumed: Floats, thickening: Floats) -> Floats:
        flow = self._on_touching(own_flow)
        hematocrit = np.where(flow == 0, 0.0, np.nan)
        waiting = self._waiting
        sweep = red_cells.Sweep(
            self._outflow, assumed, thickening, hematocrit, waiting, self._ready, self._branches
        )
        red_cells.begin_sweep(self._junctions, sweep, flow)
        self._carry_from(np.flatnonzero(waiting == 0), sweep)
        while global_any(self._network.comm, len(fed := self._receive(hematocrit))):
            np.subtract.at(waiting, fed, 1)
            self._carry_from(np.unique(fed[waiting[fed] == 0]), sweep)
        return hematocrit[: len(own_flow)]

    def _carry_from(self, nodes: Indices, sweep: red_cells.Sweep) -> None:
        sweep.ready[: len(nodes)] = nodes
        red_cells.carry_cells(self._junctions, sweep, len(nodes))

    def _receive(self, hematocrit: Floats) -> Indices:
        """Take in what other ranks have found since. Returns the node that each new value feeds."""
        ours = hematocrit[self._cut_vessels]
        theirs = np.empty_like(ours)
        counts = self._cut_counts
        private_comm(self._network.comm).Alltoallv([ours, counts], [theirs, counts])
        is_new = np.isnan(ours) & ~np.isnan(theirs)
        hematocrit[self._cut_vessels[is_new]] = theirs[is_new]
        return self._cut_nodes[is_new]
