"""Graphs with attributes on their nodes and edges: NetworkX's, and what files of them share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Centrelines, Contents, Table, as_column
from dolfinx_netms.io.parsing.ids import positions
from dolfinx_netms.io.parsing.limits import require_columns
from dolfinx_netms.io.parsing.unplaced import lacks_coordinates, leave_unplaced

_CENTRELINES = {"pts", "points", "path", "centreline", "centerline", "polyline", "geometry"}


def _flattened(record: Mapping[Any, Any], into: dict[str, Any], parent: str = "") -> dict[str, Any]:
    """Nested attributes by their own names; by their parent's too where those are taken."""
    for name, value in record.items():
        if isinstance(value, dict):
            _flattened(value, into, f"{name}.")
        else:
            into[f"{parent}{name}" if str(name) in into else str(name)] = value
    return into


def table_of(item: str, records: Iterable[Mapping[Any, Any]]) -> Table:
    """The attributes of some nodes or edges as columns."""
    rows = [_flattened(record, {}) for record in records]
    keys = dict.fromkeys(name for row in rows for name in row)
    require_columns(len(keys))
    return Table(item, {name: as_column([row.get(name) for row in rows]) for name in keys})


def as_objects(values: Iterable[Any]) -> np.ndarray:
    """One object for each value, even if it is a tuple."""
    return np.fromiter(values, dtype=object)


def from_networkx(graph: Any, choices: Choices) -> Contents:
    """The nodes in the graph's order. Nodes that are tuples can be their own coordinates."""
    choices.require_unused(but="coordinates")
    return from_links(graph, list(graph.edges(data=True)), choices)


def from_links(graph: Any, links: list[tuple[Any, Any, Any]], choices: Choices) -> Contents:
    """A graph's nodes with these edges, each of which is two nodes and its attributes."""
    contents = Contents(
        table_of("node", (data for _, data in graph.nodes(data=True))),
        table_of("edge", (data for _, _, data in links)),
        typed=False,
    )
    contents.parameters = dict(graph.graph)
    find_centrelines(contents)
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
    elif lacks_coordinates(contents.nodes, choices):
        leave_unplaced(contents.nodes, len(graph))
    sources, targets = (as_objects(link[side] for link in links) for side in (0, 1))
    contents.ends = positions(contents, as_objects(graph), sources, targets)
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


def find_centrelines(contents: Contents) -> None:
    """Edges may list their points, as skeletons do."""
    columns = contents.edges.columns
    lines = [name for name in columns if names.key(name) in _CENTRELINES]
    if len(lines) != 1:
        return
    try:
        points = [np.array(line, dtype=float, ndmin=2) for line in columns[lines[0]]]
        x = np.concatenate(points)
    except (TypeError, ValueError):
        return
    if x.ndim == 2 and x.shape[1] <= 3 and min(map(len, points)) > 1 and np.isfinite(x).all():
        contents.centrelines = Centrelines(x, np.array([len(line) for line in points]))
