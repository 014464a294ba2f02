"""Writing a network, in the format that the suffix names."""

from pathlib import Path

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.io.writing.export import Fields, gather_export
from dolfinx_netms.io.writing.npz import write_npz
from dolfinx_netms.io.writing.tables import write_tables
from dolfinx_netms.io.writing.vtk import write_vtk
from dolfinx_netms.network.graph import Network

WRITERS = {".npz": write_npz, ".csv": write_tables, ".vtp": write_vtk, ".vtu": write_vtk}


def write_network(
    path: PathLike,
    network: Network,
    *,
    node_fields: Fields | None = None,
    edge_fields: Fields | None = None,
) -> None:
    """Write a network with its labels, data and fields, in the user's order. Collective.

    Args:
        path: The file. ``.npz`` has OpenPNM's keys (a node field ``u`` is ``pore.u``) and reads
            back whole. ``.vtp`` and ``.vtu`` are for ParaView. ``.csv`` is the table of nodes,
            with that of the edges beside it in ``<stem>_edges.csv``.
        network: The network.
        node_fields: Named arrays over this rank's nodes.
        edge_fields: Named arrays over this rank's edges.
    """
    target = Path(path)
    if target.suffix.lower() not in WRITERS:
        raise InputError(f"cannot write {target}: the suffix must be one of {', '.join(WRITERS)}")
    export = gather_export(network, node_fields, edge_fields)
    with collective_errors(network.comm):
        if export is not None:
            WRITERS[target.suffix.lower()](target, export)
