"""JSON: graphs as lists of nodes and edges, or named arrays."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.arrays import from_dictionary
from dolfinx_netms.io.formats.foreign import refuse_geojson
from dolfinx_netms.io.formats.graphs import as_objects, find_centrelines, table_of
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.format import Format, Head
from dolfinx_netms.io.parsing.text import read_text


def _hashable(name: Any) -> Any:
    """JSON has lists for NetworkX's tuples."""
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _name_by_tuples(contents: Contents, nodes: list[Any], edges: list[Any]) -> None:
    columns = contents.nodes.columns
    if not names.usual("x", columns) and not names.usual("coords", columns):
        columns["coords"] = columns["id"]
        contents.notes.append("coordinates: the nodes' own names")
    columns["id"] = as_objects(_hashable(node["id"]) for node in nodes)
    for end in contents.edges.columns.keys() & {"source", "target"}:
        contents.edges.columns[end] = as_objects(_hashable(edge.get(end)) for edge in edges)


def read_json(path: Path, choices: Choices) -> Contents:
    """JSON Graph Format as OpenPNM writes it, NetworkX's node-link form, or named arrays."""
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        if error.msg == "Extra data":
            refuse_geojson(json.loads(error.doc[: error.pos]))
            raise InputError(f"{place}: a second JSON document starts; a network is one") from None
        raise InputError(f"{place}: the JSON is damaged or cut short ({error.msg})") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"the JSON cannot be read: {error}") from None
    if not isinstance(document, dict):
        raise InputError("the JSON must be an object with 'nodes' and 'edges'")
    refuse_geojson(document)
    graph = document if "nodes" in document else document.get("graph", document)
    if not isinstance(graph, dict) or "nodes" not in graph:
        return from_dictionary(document, choices)
    nodes = graph["nodes"]
    edges: Any = graph.get("edges", graph.get("links"))
    if isinstance(nodes, dict) and all(isinstance(node, dict) for node in nodes.values()):
        nodes = [{"id": name} | node for name, node in nodes.items()]
    if isinstance(nodes, list) and nodes and isinstance(nodes[0], list):
        return from_dictionary(document | graph, choices)
    metadata = graph.get("metadata")
    for records, plural, count in ((nodes, "nodes", "nodes"), (edges, "edges", "links")):
        if not isinstance(records, list) or not all(isinstance(r, dict) for r in records):
            raise InputError(f"the graph's {plural!r} must be a list of objects")
        claimed = metadata.get(f"number_of_{count}") if isinstance(metadata, dict) else None
        if claimed is not None and str(claimed).removesuffix(".0") != str(len(records)):
            raise InputError(f"the metadata claim {claimed} {plural}, but there are {len(records)}")
    contents = Contents(table_of("node", nodes), table_of("edge", edges), typed=False)
    for attributes in (document, graph):
        contents.parameters |= {
            k: v for k, v in attributes.items() if k != "nodes" and v is not graph
        }
    find_centrelines(contents)
    if nodes and all(isinstance(node.get("id"), list) for node in nodes):
        _name_by_tuples(contents, nodes, edges)
    if not edges:
        contents.ends = np.empty((0, 2))
    for table, name in ((contents.nodes, "node"), (contents.edges, "link")):
        if (squared := f"{name}_squared_radius") in table.columns:
            table.columns["radius"] = np.sqrt(table.numbers(squared))
            del table.columns[squared]
    return contents


def _is_json(head: Head, choices: Choices) -> bool:
    return head.has(r'\A\s*\{\s*["}]') or (bool(head.raw) and head.suffix == ".json")


FORMAT = Format("JSON", _is_json, read_json)
