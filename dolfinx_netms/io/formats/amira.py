"""Pore networks and spatial graphs in Avizo's ASCII format, as PerGeos writes them.

OpenPNM 3.6's own importer reads no data section and returns zeros, so it is not used.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Centrelines, Column, Contents, Table
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.headers import comments_of, header_parameters
from dolfinx_netms.io.parsing.limits import require_items
from dolfinx_netms.io.parsing.text import filled_lines, read_text, shown, to_number

_COUNT = re.compile(r"^[ \t]*define[ \t]+(VERTEX|EDGE|POINT)[ \t]+(\d{1,30})", re.MULTILINE)
_FIELD = re.compile(
    r"^[ \t]*(VERTEX|EDGE|POINT)\s*\{\s*(\w+)(?:\[([1-9]\d?)\])?\s+([^\s}]+)\s*\}\s*=?\s*@(\d+)",
    re.MULTILINE,
)
_UNIT = re.compile(r'\bUnits\s*\{[^{}]*?\bCoordinates\s+"([^"]*)"')
_TRANSFORM = re.compile(r"(?m)^[^#\n]*?\bTransformationMatrix\b\s*\"?((?:[-+.\d][-+.\deE]*\s*)*)")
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


def read_amira(path: Path, choices: Choices) -> Contents:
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
        if number in sections:
            raise InputError(f"{path}, line {line}: there is a second section @{number}")
        sections[number] = (line, body)
        line += body.count("\n")

    fields: dict[str, dict[str, Column]] = {"VERTEX": {}, "EDGE": {}, "POINT": {}}
    for kind, dtype, width, name, number in _FIELD.findall(header):
        if kind not in counts:
            raise InputError(f"the header has no line 'define {kind}' for {name}")
        if not counts[kind]:
            sections.setdefault(number, (line, ""))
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
    for number, (start, body) in sections.items():
        if body.strip() and not re.search(rf"@{number}\b", header):
            contents.warn(f"line {start}: the section @{number} is not read, as no field names it")
    contents.parameters = header_parameters(comments_of(header, "#"))
    if unit := _UNIT.search(header):
        contents.parameters["unit"] = unit[1]
    contents.transform = _transform(path, header)
    if spans is None or spans.shape != (len(ends),) or not points:
        return contents
    if spans.dtype.kind != "i" or (spans < 1).any() or spans.sum(dtype=float) != counts["POINT"]:
        raise InputError(f"NumEdgePoints does not add up to the {counts['POINT']} points")
    x = points.get("EdgePointCoordinates")
    along = {name: values for name, values in points.items() if values.ndim == 1}
    contents.centrelines = Centrelines(x, spans, along, give_lengths=bool((spans > 2).any()))
    is_drawn = x is not None and (spans > 1).all()
    if is_drawn and contents.kind == "tubes" and not names.stated_lengths([*edges, *along]):
        contents.joins = "empty edges"
    return contents


def _transform(path: Path, header: str) -> Floats | None:
    """The matrix that places the graph. The file lists it by columns."""
    match = _TRANSFORM.search(header)
    if match is None:
        return None
    numbers = [to_number(word) for word in match[1].split()]
    if len(numbers) == 16 and None not in numbers:
        matrix = np.reshape(np.array(numbers), (4, 4)).T
        if np.isfinite(matrix).all() and np.allclose(matrix[3], [0, 0, 0, 1]):
            return matrix[:3]
    raise InputError(
        f"{path}, line {header.count('\n', 0, match.start()) + 1}: the TransformationMatrix must "
        "be the 16 numbers of an affine map, by columns"
    )


FORMAT = Format(
    "Avizo",
    lambda head, _: head.has(r"\A\s*# *(Avizo|AmiraMesh)|(?m:^define VERTEX)"),
    read_amira,
    (".am",),
)
