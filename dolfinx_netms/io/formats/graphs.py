"""Graphs with attributes on their nodes and edges: NetworkX objects, JSON and GraphML."""

import json
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import tostring

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.arrays import from_dictionary
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents, Table, as_column
from dolfinx_netms.io.parsing.layout import positions
from dolfinx_netms.io.parsing.limits import require_columns
from dolfinx_netms.io.parsing.text import local_name, read_text, read_xml, to_number

_CENTRELINES = {"pts", "points", "path", "centreline", "centerline", "polyline", "geometry"}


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
    return _from_links(graph, list(graph.edges(data=True)), choices)


def _from_links(graph: Any, links: list[tuple[Any, Any, Any]], choices: Choices) -> Contents:
    contents = Contents(
        _table("node", (data for _, data in graph.nodes(data=True))),
        _table("edge", (data for _, _, data in links)),
        typed=False,
    )
    contents.read_unit({name: v for name, v in graph.graph.items() if isinstance(v, str)})
    if not choices.legacy:
        _measure_centrelines(contents)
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
        _point_out_reverse_edges(contents)
    return contents


def _point_out_reverse_edges(contents: Contents) -> None:
    assert contents.ends is not None
    pairs = set(map(tuple, contents.ends.tolist()))
    note = "the graph is directed: edges in both directions add up"
    if any((second, first) in pairs for first, second in pairs if first != second):
        contents.warn(f"{note}. If each pair is one vessel or throat, make the graph undirected")
    else:
        contents.notes.append(note)


def _measure_centrelines(contents: Contents) -> None:
    """Edges that list their points, as skeletons do, are as long as the line through them."""
    columns = contents.edges.columns
    lines = [name for name in columns if names.key(name) in _CENTRELINES]
    stated = names.usual("length", columns) or names.containing(("length",), columns)
    if len(lines) != 1 or stated:
        return
    try:
        points = [np.array(line, dtype=float, ndmin=2) for line in columns[lines[0]]]
    except (TypeError, ValueError):
        return
    if all(line.ndim == 2 and len(line) > 1 and line.shape[1] <= 3 for line in points):
        steps = (np.linalg.norm(np.diff(line, axis=0), axis=1) for line in points)
        columns["length"] = np.array([step.sum() for step in steps])
        contents.notes.append(f"the edges' lengths are those of their centrelines, {lines[0]!r}")


def read_graphml(path: Path, choices: Choices) -> Contents:
    """GraphML, by NetworkX. The edges keep the file's order and direction."""
    import networkx as nx

    choices.require_unused(but="coordinates")
    root = read_xml(path)
    elements = [element for element in root.iter() if local_name(element) == "edge"]
    # NetworkX lists edges by node, but keeps each one's id as its key.
    for number, element in enumerate(elements):
        element.set("id", str(number))
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(tostring(root, "unicode"), force_multigraph=True)
    except (nx.NetworkXError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"NetworkX cannot read this GraphML: {error}") from None
    by_number = {number: data for _, _, number, data in graph.edges(keys=True, data=True)}
    defaults = graph.graph.get("edge_default", {})
    links = [
        (element.get("source"), element.get("target"), defaults | by_number.get(number, {}))
        for number, element in enumerate(elements)
    ]
    for _, data in graph.nodes(data=True):
        data.update(graph.graph.get("node_default", {}) | data)
        # GraphML has no vectors, so programs write them as text.
        for name in names.usual("coords", data):
            words = re.split(r"[\s,;]+", str(data[name]).strip("()[] "))
            data[name] = [to_number(word) for word in words]
    return _from_links(graph, links, choices)


def _hashable(name: Any) -> Any:
    """JSON has lists for NetworkX's tuples."""
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _name_by_tuples(contents: Contents, nodes: list[Any], edges: list[Any]) -> None:
    columns = contents.nodes.columns
    if not names.usual("x", columns) and not names.usual("coords", columns):
        columns["coords"] = columns["id"]
        contents.notes.append("coordinates: the nodes' own names")
    columns["id"] = _objects(_hashable(node["id"]) for node in nodes)
    for end in contents.edges.columns.keys() & {"source", "target"}:
        contents.edges.columns[end] = _objects(_hashable(edge.get(end)) for edge in edges)


def read_json(path: Path, choices: Choices) -> Contents:
    """JSON Graph Format as OpenPNM writes it, NetworkX's node-link form, or named arrays."""
    choices.require_unused()
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        if error.msg == "Extra data":
            raise InputError(f"{place}: a second JSON document starts; a network is one") from None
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
    for attributes in (document, document.get("graph"), metadata):
        if isinstance(attributes, dict):
            contents.read_unit({name: v for name, v in attributes.items() if isinstance(v, str)})
    if not choices.legacy:
        _measure_centrelines(contents)
    if nodes and all(isinstance(node.get("id"), list) for node in nodes):
        _name_by_tuples(contents, nodes, edges)
    if not edges:
        contents.ends = np.empty((0, 2))
    for table, name in ((contents.nodes, "node"), (contents.edges, "link")):
        if (squared := f"{name}_squared_radius") in table.columns:
            table.columns["radius"] = np.sqrt(table.numbers(squared))
            del table.columns[squared]
    return contents
