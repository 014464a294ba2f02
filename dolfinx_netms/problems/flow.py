"""The flow that a problem is given."""

from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_max, reject_anywhere
from dolfinx_netms.network.fields import EdgeField, edge_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.solution import Solution

#: Rates along the edges, or the solution of a flow problem on the same nodes and edges.
Flow = EdgeField | Solution | None
#: A solved flow below this share of the largest is round-off, in a dead end.
_STAGNANT = 1e-14


def read_flow(network: Network, flow: Any) -> Floats | None:
    """The rates along this rank's edges, in a new array; None if nothing flows. Collective."""
    if flow is None:
        return None
    comm = network.comm
    flow = getattr(flow, "on_network", flow)
    if isinstance(flow, Solution):
        if not network.has_graph_of(flow.network):
            raise InputError("the flow is a solution on a network with other nodes or edges")
        # What fails to balance at a node would carry the solute out of the network there.
        is_inexact = flow.space is not None or flow.iterations is not None
        rates = flow.flux(conservative=is_inexact and flow._has_balance())
        rates = np.where(np.abs(rates) > _STAGNANT * global_max(comm, rates), rates, 0.0)
    else:
        rates = np.array(edge_array(network, flow, "the flow"))
    ids = network.edge_ids
    reject_anywhere(
        comm,
        ~np.isfinite(rates),
        ids,
        "edges",
        lambda i: f"the flow is {rates[i]} at edge {ids[i]}, but must be finite",
    )
    rates[network.edges[:, 0] == network.edges[:, 1]] = 0.0
    return rates if global_any(comm, rates) else None
