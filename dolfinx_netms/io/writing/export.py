"""A network and its fields, for the writers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.parsing.unplaced import MARKER
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.graph import Network

Fields = Mapping[str, npt.ArrayLike]

_UNWRITABLE = re.compile("[\0\ud800-\udfff]")


@dataclass(frozen=True)
class Export:
    """What a writer takes: a rank's own rows, or all in the user's order."""

    data: NetworkData
    node_fields: dict[str, Column]
    edge_fields: dict[str, Column]

    def node_columns(self, own: Mapping[str, Column]) -> dict[str, Column]:
        """A format's own columns, then the fields, the labels and the further data."""
        if not self.data.has_coordinates:
            own = {**own, MARKER: np.ones(len(self.data.x), dtype=bool)}
        return _merge(own, self.node_fields, self.data.labels, self.data.node_data)

    def edge_columns(self, own: Mapping[str, Column]) -> dict[str, Column]:
        """A format's own columns, then the fields and the further data."""
        return _merge(own, self.edge_fields, {}, self.data.edge_data)


def _merge(
    own: Mapping[str, Column],
    fields: Mapping[str, Column],
    labels: Mapping[str, Column],
    data: Mapping[str, Column],
) -> dict[str, Column]:
    for name in own.keys() & fields.keys():
        raise InputError(f"a field cannot be called {name!r}: the format uses that name")
    columns = {**own, **fields}
    # A field replaces older data of its name, such as the result of an earlier run.
    older = {name: values for name, values in data.items() if name not in fields}
    for suffix, arrays in (("_label", labels), ("_data", older)):
        for name, values in arrays.items():
            while name in columns:
                name += suffix
            columns[name] = _storable(values)
    for name, values in columns.items():
        if not name or _UNWRITABLE.search(name):
            raise InputError(f"the name {name!r} cannot be written: it is empty, or is no text")
        if values.dtype.kind == "U" and _UNWRITABLE.search("".join(values.flat)):
            raise InputError(f"{name!r} cannot be written: it holds a NUL or half a character")
    return columns


def _storable(values: Column) -> Column:
    return values if values.dtype.kind in "biufU" else values.astype(str)


def own_fields(network: Network, fields: Fields | None, item: str) -> dict[str, Column]:
    """Fields over this rank's nodes or edges, checked. Collective."""
    count = len(network.x if item == "node" else network.edges)
    with collective_errors(network.comm):
        arrays = {str(name): np.asarray(values) for name, values in (fields or {}).items()}
        for name, values in arrays.items():
            if values.shape[:1] != (count,) or values.dtype.kind not in "biufU":
                raise InputError(
                    f"the {item} field {name!r} must have real values for the {count} {item}s of "
                    f"rank {network.comm.rank}, not {values.dtype} of shape {values.shape}"
                )
    kinds = network.comm.allgather([(name, v.shape[1:]) for name, v in arrays.items()])
    shapes = [kind for kind, rows in zip(kinds, network.comm.allgather(count), strict=True) if rows]
    if any([name for name, _ in kind] != list(arrays) for kind in kinds):
        raise InputError(f"every rank must pass the same {item} fields, in the same order")
    if any(kind != shapes[0] for kind in shapes):
        raise InputError(f"the rows of each {item} field must have one shape on every rank")
    return arrays


def gather_fields(network: Network, fields: Fields | None, item: str) -> dict[str, Column]:
    """The same, whole on rank 0. Collective."""
    arrays = own_fields(network, fields, item)
    gather = network.gather if item == "node" else network.gather_edges
    return {name: gather(values, root=0) for name, values in arrays.items()}


def gather_export(
    network: Network, node_fields: Fields | None, edge_fields: Fields | None
) -> Export | None:
    """The network and its fields on rank 0, and None elsewhere. Collective."""
    nodes = gather_fields(network, node_fields, "node")
    edges = gather_fields(network, edge_fields, "edge")
    data = network.gather_data()
    return None if data is None else Export(data, nodes, edges)
