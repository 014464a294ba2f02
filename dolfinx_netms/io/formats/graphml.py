"""GraphML, read by NetworkX once what that would pass over has been spelled out."""

import re
import warnings
from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.graphs import from_links
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.text import local_name, read_xml, shown, to_number

_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"


def read_graphml(path: Path, choices: Choices) -> Contents:
    """The first graph, with any inside it. The edges keep the file's order and direction."""
    import networkx as nx

    root = read_xml(path)
    own = root.tag[: root.tag.rfind("}") + 1]
    for element in root.iter():
        if element.tag == own + (name := element.tag.rpartition("}")[2]):
            element.tag = _NAMESPACE + name
    graphs = root.findall(f"{_NAMESPACE}graph")
    if not graphs:
        raise InputError("the GraphML file has no graph")
    nodes, edges = _flatten(root, graphs[0])
    _spell_out_data(root, {"graph": graphs[:1], "node": nodes, "edge": edges})
    # NetworkX lists edges by node, but keeps each one's id as its key.
    for number, element in enumerate(edges):
        element.set("id", str(number))
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(tostring(root, "unicode"), force_multigraph=True)
    except (nx.NetworkXError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"NetworkX cannot read this GraphML: {error}") from None
    by_number = {number: data for _, _, number, data in graph.edges(keys=True, data=True)}
    links = [
        (element.get("source"), element.get("target"), by_number.get(number, {}))
        for number, element in enumerate(edges)
    ]
    for _, data in graph.nodes(data=True):
        # GraphML has no vectors, so programs write them as text.
        for name in names.usual("coords", data):
            words = re.split(r"[\s,;]+", str(data[name]).strip().strip("()[] "))
            data[name] = [to_number(word) for word in words]
    contents = from_links(graph, links, choices)
    if len(graphs) > 1:
        contents.warn(f"the file holds {len(graphs)} graphs, and only the first is read")
    return contents


def _flatten(root: Element, graph: Element) -> tuple[list[Element], list[Element]]:
    """Make the nodes and edges of nested graphs the graph's own, and return them."""
    nodes, edges = (list(graph.iter(_NAMESPACE + name)) for name in ("node", "edge"))
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    holders = [item for item in (*nodes, *edges) if item.find(f"{_NAMESPACE}graph") is not None]
    for holder in holders:
        holder[:] = [child for child in holder if local_name(child) != "graph"]
        holder.attrib.pop("yfiles.foldertype", None)
    # A node that only holds others is a folder, and no place in the network.
    folders = {holder for holder in holders if holder.get("id") not in ends}
    nodes = [node for node in nodes if node not in folders]
    for name, count in Counter(node.get("id") for node in nodes).most_common(1):
        if count > 1:
            raise InputError(f"the node id {shown(name)} is used {count} times")
    graph[:] = [child for child in graph if local_name(child) not in ("node", "edge")]
    graph[:0] = root.findall(f"{_NAMESPACE}data")
    graph.extend([*nodes, *edges])
    return nodes, edges


def _spell_out_data(root: Element, items: dict[str, list[Element]]) -> None:
    """Give each item the defaults of its keys. An empty number is one that is not given."""
    keys = {key.get("id", ""): key for key in root.findall(f"{_NAMESPACE}key")}
    defaults: dict[str, dict[str, str]] = {kind: {} for kind in items}
    for name, key in keys.items():
        key.attrib.setdefault("attr.name", name)
        domain = key.get("for", "all").replace("graphml", "graph")
        for default in key.findall(f"{_NAMESPACE}default"):
            key.remove(default)
            for kind in items if domain == "all" else items.keys() & {domain}:
                defaults[kind][name] = default.text or ""
    for kind, elements in items.items():
        for element in elements:
            given = set()
            for data in element.findall(f"{_NAMESPACE}data"):
                if _tidy(data, keys):
                    given.add(data.get("key"))
                else:
                    element.remove(data)
            for name in (name for name in defaults[kind] if name not in given):
                data = SubElement(element, f"{_NAMESPACE}data", key=name)
                data.text = defaults[kind][name]
                if not _tidy(data, keys):
                    element.remove(data)


def _tidy(data: Element, keys: dict[str, Element]) -> bool:
    """Spell a number or a boolean as NetworkX needs it. False if it is empty."""
    key = keys.get(data.get("key", ""))
    if key is None or len(data) or key.get("attr.type", "string") == "string":
        return True
    data.text = text = (data.text or "").strip()
    if key.get("attr.type") in ("float", "double") and (number := to_number(text)) is not None:
        data.text = repr(number)
    return bool(text)


FORMAT = Format(
    "GraphML", lambda head, _: head.xml_root == "graphml", read_graphml, second_source="coordinates"
)
