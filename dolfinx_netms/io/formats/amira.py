"""Pore networks and spatial graphs in Avizo's ASCII format, as PerGeos writes them.

OpenPNM 3.6's own importer reads no data section and returns zeros, so it is not used.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation import polylines
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.limits import require_items
from dolfinx_netms.io.parsing.taper import chain_of_cones
from dolfinx_netms.io.parsing.text import filled_lines, read_text, shown, to_number
from dolfinx_netms.network.data import checked_coordinates, checked_edges

_COUNT = re.compile(r"^[ \t]*define[ \t]+(VERTEX|EDGE|POINT)[ \t]+(\d{1,30})", re.MULTILINE)
_FIELD = re.compile(
    r"^[ \t]*(VERTEX|EDGE|POINT)\s*\{\s*(\w+)(?:\[([1-9]\d?)\])?\s+([^\s}]+)\s*\}\s*=?\s*@(\d+)",
    re.MULTILINE,
)
_UNIT = re.compile(r'\bUnits\s*\{[^{}]*?\bCoordinates\s+"([^"]*)"')
_SECTION = re.compile(r"^[ \t]*@(\d+)[ \t]*$", re.MULTILINE)


def _numbers(path: Path, body: str, line: int) -> Floats:
    """The numbers of a section that starts at a line."""
    try:
        return np.array(body.split(), dtype=np.float64)
    except ValueError:
        values = []
    for offset, text in filled_lines(body):
        for word in text.partition("#")[0].split():
            if (value := to_number(word)) is None:
                raise InputError(f"{path}, line {line + offset - 1}: {shown(word)} is no number")
            values.append(value)
    return np.array(values, dtype=np.float64)


def read_pergeos(path: Path, choices: Choices) -> Contents:
    """Read every field of the vertices and edges. An edge follows its centreline."""
    if "BINARY" in read_text(path, 200).lstrip().partition("\n")[0]:
        raise InputError("this is a binary Avizo file; export the network as Avizo ASCII")
    header, *pieces = _SECTION.split(read_text(path))
    counts = {}
    for match in _COUNT.finditer(header):
        place = f"{path}, line {header.count('\n', 0, match.start()) + 1}"
        counts[match[1]] = require_items(place, int(match[2]), f"{match[1]} items")
    sections, line = {}, header.count("\n") + 1
    for number, body in zip(pieces[::2], pieces[1::2], strict=True):
        sections[number] = (line, body)
        line += body.count("\n")

    fields: dict[str, dict[str, Column]] = {"VERTEX": {}, "EDGE": {}, "POINT": {}}
    for kind, dtype, width, name, number in _FIELD.findall(header):
        if kind not in counts:
            raise InputError(f"the header has no line 'define {kind}' for {name}")
        if number not in sections:
            raise InputError(f"{path}, line {line}: the file is cut short before @{number}, {name}")
        start, body = sections.pop(number)
        values, wanted = _numbers(path, body, start), counts[kind] * int(width or 1)
        if len(values) != wanted:
            raise InputError(
                f"{path}, line {start}: {name} has {len(values):,} numbers, but the header claims "
                f"{wanted:,}; the file is damaged or cut short"
            )
        if dtype == "int" and (values == values.astype(np.int64)).all():
            values = values.astype(np.int64)
        fields[kind][name] = values.reshape(-1, int(width)) if width else values

    nodes, edges, points = fields.values()
    if "VertexCoordinates" not in nodes or "EdgeConnectivity" not in edges:
        raise InputError("this Avizo file has no VertexCoordinates, or no EdgeConnectivity")
    nodes["coords"] = nodes.pop("VertexCoordinates")
    ends = edges.pop("EdgeConnectivity")
    spans = edges.pop("NumEdgePoints", None)
    contents = Contents(Table("node", nodes), Table("edge", edges), ends, typed=False)
    is_rock = "HxPoreNetworkModel" in header or "EqRadius" in nodes
    contents.kind = "pores" if is_rock else "tubes"
    if unit := _UNIT.search(header):
        contents.read_unit({"unit": unit[1]})
    if spans is None or spans.shape != (len(ends),) or not points:
        return contents
    if spans.dtype.kind != "i" or (spans < 1).any() or spans.sum(dtype=float) != counts["POINT"]:
        raise InputError(f"NumEdgePoints does not add up to the {counts['POINT']} points")
    if not choices.legacy and "EdgePointCoordinates" in points and (spans > 1).all():
        _follow_centrelines(contents, points, spans)
        return contents
    owner = np.repeat(np.arange(len(ends)), spans)
    for name, values in points.items():
        if values.ndim == 1:
            contents.edges.columns.setdefault(name, sum_by(owner, values, len(ends)) / spans)
    return contents


def _follow_centrelines(contents: Contents, points: dict[str, Column], spans: Indices) -> None:
    """Give each edge the length of its line, and the mean along it of what its points carry."""
    columns = contents.edges.columns
    x = checked_coordinates(points["EdgePointCoordinates"])
    pieces, edge = polylines.pieces_of(np.arange(len(x)), spans)
    piece_length = polylines.lengths_of(x, pieces)
    share = polylines.shares_of(piece_length, edge)
    for name, values in points.items():
        if values.ndim == 1 and name not in columns:
            columns[name], contents.tapers[name] = chain_of_cones(
                values[pieces], share, edge, len(spans)
            )
    length = sum_by(edge, piece_length, len(spans))
    stated = [n for n in names.containing(("length",), columns) if "chord" not in names.words(n)]
    if (spans > 2).any() and not stated:
        columns["length"] = length
        contents.measured.add("length")
        contents.notes.append("the edges' lengths are those of their centrelines")
    if contents.kind == "tubes" and not stated:
        vertices = checked_coordinates(contents.nodes.columns["coords"])
        contents.ends = checked_edges(contents.ends, len(vertices))
        polylines.merge_empty_edges(contents, vertices, length)
