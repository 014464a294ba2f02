"""NumPy archives with OpenPNM's keys."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.stored.archive import create_archive, write_array
from dolfinx_netms.io.stored.facts import NPZ_VERSION, facts_of
from dolfinx_netms.io.stored.slices import write_rows
from dolfinx_netms.io.writing.export import Export, Fields, own_fields
from dolfinx_netms.network.graph import Network


def openpnm_arrays(export: Export) -> dict[str, Column]:
    """A network and its fields under OpenPNM's keys."""
    data = export.data
    nodes = export.node_columns({"coords": data.x, "volume": data.capacity})
    edges = export.edge_columns({"conns": data.edges, "conductance": data.conductance})
    return {f"pore.{name}": values for name, values in nodes.items()} | {
        f"throat.{name}": values for name, values in edges.items()
    }


def write_npz(
    path: PathLike, network: Network, node_fields: Fields | None, edge_fields: Fields | None
) -> None:
    """Write an archive that reads back whole. Collective."""
    data = network.own_data()
    export = Export(
        data, own_fields(network, node_fields, "node"), own_fields(network, edge_fields, "edge")
    )
    with collective_errors(network.comm):
        arrays = openpnm_arrays(export)
    about = {
        "box": data.box,
        "notes": np.array(data.notes, dtype=str),
        "netms_version": NPZ_VERSION,
    }
    write_arrays(
        path,
        network,
        {name: values for name, values in arrays.items() if name.startswith("pore.")},
        {name: values for name, values in arrays.items() if name.startswith("throat.")},
        {f"param.{name}": value for name, value in (about | facts_of(data)).items()},
    )


def write_arrays(
    path: PathLike,
    network: Network,
    at_nodes: Mapping[str, Column],
    at_edges: Mapping[str, Column],
    others: Mapping[str, Any],
) -> None:
    """Write arrays over this rank's nodes and edges in slices, and others whole. Collective."""
    comm, archive = network.comm, None
    if len(set(comm.allgather((*at_nodes, *at_edges)))) > 1:
        raise InputError("every rank must have the same labels and data, in the same order")
    with ExitStack() as files:
        with collective_errors(comm):
            if comm.rank == 0:
                archive = create_archive(path, None, files)
        for name, values in at_nodes.items():
            write_rows(comm, archive, name, values, network.node_ids, network.num_nodes)
        for name, values in at_edges.items():
            write_rows(comm, archive, name, values, network.edge_ids, network.num_edges)
        with collective_errors(comm):
            if archive is not None:
                for name, value in others.items():
                    write_array(archive, name, np.asarray(value))
            files.close()
