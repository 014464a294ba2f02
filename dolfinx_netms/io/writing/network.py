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

_ON_RANK_0 = {".csv": write_tables, ".vtp": write_vtk, ".vtu": write_vtk}
SUFFIXES = (".npz", *_ON_RANK_0)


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
            with that of the edges beside it in ``<stem>_edges.csv``. Only ``.npz`` is
            written in slices; the others are gathered on rank 0.
        network: The network.
        node_fields: Named arrays over this rank's nodes.
        edge_fields: Named arrays over this rank's edges.
    """
    target = Path(path)
    if target.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {target}: the suffix must be one of {', '.join(SUFFIXES)}")
    if target.suffix.lower() == ".npz":
        write_npz(target, network, node_fields, edge_fields)
        return
    export = gather_export(network, node_fields, edge_fields)
    with collective_errors(network.comm):
        if export is not None:
            _ON_RANK_0[target.suffix.lower()](target, export)
