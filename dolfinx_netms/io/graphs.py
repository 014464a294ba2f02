"""Graphs with attributes on their nodes and edges: NetworkX objects, and JSON files."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io import names
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.columns import Contents, Table, as_column
from dolfinx_netms.io.layout import positions
from dolfinx_netms.io.limits import require_columns
from dolfinx_netms.io.npz import from_dictionary
from dolfinx_netms.io.text import read_text


def _flattened(record: Mapping[Any, Any], into: dict[str, Any], parent: str = "") -> dict[str, Any]:
    """Nested attributes by their own names; by their parent's too where those are taken."""
    for name, value in record.items():
        if isinstance(value, dict):
            _flattened(value, into, f"{name}.")
        else:
            into[f"{parent}{name}" if str(name) in into else str(name)] = value
    return into


def _table(item: str, records: Iterable[Mapping[Any, Any]]) -> Table:
    rows = [_flattened(record, {}) for record in records]
    keys = dict.fromkeys(name for row in rows for name in row)
    require_columns(len(keys))
    return Table(item, {name: as_column([row.get(name) for row in rows]) for name in keys})


def _objects(values: Iterable[Any]) -> np.ndarray:
    return np.fromiter(values, dtype=object)


def from_networkx(graph: Any, choices: Choices) -> Contents:
    """The nodes in the graph's order. Nodes that are tuples can be their own coordinates."""
    choices.require_unused(but="coordinates")
    links = list(graph.edges(data=True))
    contents = Contents(
        _table("node", (data for _, data in graph.nodes(data=True))),
        _table("edge", (data for _, _, data in links)),
        typed=False,
    )
    contents.edges.columns.pop("conns", None)
    columns, given = contents.nodes.columns, choices.coordinates
    placed = names.usual("x", columns) or names.usual("coords", columns)
    if given is not None:
        for name in names.usual("coords", columns):
            del columns[name]
        columns["coords"] = as_column(map(given.get, graph) if hasattr(given, "get") else given)
    elif not placed and all(isinstance(node, tuple) for node in graph):
        columns["coords"] = as_column(graph)
        contents.notes.append("coordinates: the nodes' own names")
    sources, targets = (_objects(link[side] for link in links) for side in (0, 1))
    contents.ends = positions(contents, _objects(graph), sources, targets)
    if graph.is_directed():
        contents.notes.append("the graph is directed: edges in both directions add up")
    return contents


def read_json(path: Path, choices: Choices) -> Contents:
    """JSON Graph Format as OpenPNM writes it, NetworkX's node-link form, or named arrays."""
    choices.require_unused()
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: the JSON is damaged or cut short ({error.msg})") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"the JSON cannot be read: {error}") from None
    if not isinstance(document, dict):
        raise InputError("the JSON must be an object with 'nodes' and 'edges'")
    graph = document if "nodes" in document else document.get("graph", document)
    if not isinstance(graph, dict) or "nodes" not in graph:
        return from_dictionary(document, choices)
    nodes = graph["nodes"]
    edges: Any = graph.get("edges", graph.get("links"))
    if isinstance(nodes, dict) and all(isinstance(node, dict) for node in nodes.values()):
        nodes = [{"id": name} | node for name, node in nodes.items()]
    if isinstance(nodes, list) and nodes and isinstance(nodes[0], list):
        return from_dictionary(graph, choices)
    metadata = graph.get("metadata")
    for records, plural, count in ((nodes, "nodes", "nodes"), (edges, "edges", "links")):
        if not isinstance(records, list) or not all(isinstance(r, dict) for r in records):
            raise InputError(f"the graph's {plural!r} must be a list of objects")
        claimed = metadata.get(f"number_of_{count}") if isinstance(metadata, dict) else None
        if claimed is not None and str(claimed).removesuffix(".0") != str(len(records)):
            raise InputError(f"the metadata claim {claimed} {plural}, but there are {len(records)}")
    contents = Contents(_table("node", nodes), _table("edge", edges), typed=False)
    if not edges:
        contents.ends = np.empty((0, 2))
    for table, name in ((contents.nodes, "node"), (contents.edges, "link")):
        if (squared := f"{name}_squared_radius") in table.columns:
            table.columns["radius"] = np.sqrt(table.numbers(squared))
            del table.columns[squared]
    return contents
