"""Networks and fields as OpenPNM's objects."""

from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.base.stack import load_openpnm
from dolfinx_netms.io.writing.export import Export, Fields, gather_export
from dolfinx_netms.io.writing.npz import openpnm_arrays
from dolfinx_netms.network.graph import Network


def to_openpnm(
    network: Network,
    *,
    node_fields: Fields | None = None,
    edge_fields: Fields | None = None,
    into: Any = None,
) -> Any:
    """A network and its fields as an OpenPNM network, on rank 0. Collective.

    Edges keep their order and direction, so the signs of fluxes hold.

    Args:
        network: The network. Its conductance becomes ``throat.conductance``, and its capacity
            ``pore.volume``.
        node_fields: Named arrays over this rank's nodes. ``u`` becomes ``pore.u``.
        edge_fields: Named arrays over this rank's edges.
        into: An OpenPNM network or phase on rank 0, with the same pores and throats. It is given
            the fields alone, and no new network is made.

    Returns:
        The OpenPNM object on rank 0, and None elsewhere.
    """
    export = gather_export(network, node_fields, edge_fields)
    openpnm = load_openpnm()
    with collective_errors(network.comm):
        if export is None:
            return None
        if into is not None:
            return _fill(into, export)
        arrays = openpnm_arrays(export)
        made = openpnm.network.Network()
        made.update(arrays)
        return made


def _fill(target: Any, export: Export) -> Any:
    if not isinstance(target, dict) or not hasattr(target, "network"):
        raise InputError(f"into must be an OpenPNM network or phase, not {type(target).__name__}")
    theirs, ours = target.network["throat.conns"], export.data.edges
    if not export.edge_fields:
        theirs, ours = np.sort(theirs), np.sort(ours)
    if len(export.data.x) != target.network.Np or not np.array_equal(theirs, ours):
        raise InputError(
            f"{target.network.name} ({target.network.Np} pores, {len(theirs)} throats) is not "
            f"this network ({len(export.data.x)} nodes, {len(ours)} edges) in the same order"
        )
    arrays = {
        f"{item}.{name.removeprefix(f'{item}.')}": values
        for item, fields in (("pore", export.node_fields), ("throat", export.edge_fields))
        for name, values in fields.items()
    }
    for name in arrays.keys() & {"pore.coords", "throat.conns"}:
        raise InputError(f"a field cannot replace {name}")
    target.update(arrays)
    return target
