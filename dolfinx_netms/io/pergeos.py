"""Pore networks and spatial graphs in Avizo's ASCII format, as PerGeos writes them.

OpenPNM 3.6's own importer reads no data section and returns zeros, so it is not used.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.columns import Column, Contents, Table
from dolfinx_netms.io.limits import require_items
from dolfinx_netms.io.text import filled_lines, read_text, shown, to_number

_COUNT = re.compile(r"^[ \t]*define[ \t]+(VERTEX|EDGE|POINT)[ \t]+(\d{1,30})", re.MULTILINE)
_FIELD = re.compile(
    r"^[ \t]*(VERTEX|EDGE|POINT)\s*\{\s*(\w+)(?:\[([1-9]\d?)\])?\s+([^\s}]+)\s*\}\s*=?\s*@(\d+)",
    re.MULTILINE,
)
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


def read_pergeos(path: Path) -> Contents:
    """Read every field of the vertices and edges. One along an edge's points is averaged."""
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
    ends, spans = edges.pop("EdgeConnectivity"), edges.pop("NumEdgePoints", None)
    for name, values in points.items():
        if values.ndim == 1 and spans is not None and spans.shape == (len(ends),):
            if (
                spans.dtype.kind != "i"
                or (spans < 1).any()
                or spans.sum(dtype=float) != len(values)
            ):
                raise InputError(f"NumEdgePoints does not add up to the {len(values)} of {name}")
            owner = np.repeat(np.arange(len(ends)), spans)
            edges.setdefault(name, sum_by(owner, values, len(ends)) / spans)
    return Contents(Table("node", nodes), Table("edge", edges), ends, typed=False)
