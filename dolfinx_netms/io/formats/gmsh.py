"""gmsh's files: the line elements, with their physical groups and their data."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats import gmsh_mesh
from dolfinx_netms.io.formats.gmsh_sections import Section, read_sections
from dolfinx_netms.io.formats.line_cells import from_cells
from dolfinx_netms.io.parsing.contents import Column, Contents
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.headers import header_parameters
from dolfinx_netms.io.parsing.limits import require_columns
from dolfinx_netms.io.parsing.text import shown, to_number
from dolfinx_netms.network.data import checked_coordinates

_PHYSICAL_NAME = re.compile(r'([0-3])\s+(\d{1,12})\s+"?(.*?)"?')


@dataclass(frozen=True)
class _View:
    """A section of data: a row of values for each of some tags."""

    section: str
    name: str
    tags: Indices
    values: Floats


@dataclass
class _File:
    """What the sections hold."""

    version: float = 2.2
    titles: dict[tuple[int, int], str] = field(default_factory=dict)
    groups: gmsh_mesh.Groups = field(default_factory=dict)
    nodes: list[tuple[Indices, Floats]] = field(default_factory=list)
    blocks: list[gmsh_mesh.ElementBlock] = field(default_factory=list)
    views: list[_View] = field(default_factory=list)
    comments: str = ""
    cautions: list[str] = field(default_factory=list)

    def read(self, section: Section) -> None:
        """Take in a section. The format says to pass over those that are not known."""
        match section.name:
            case "MeshFormat":
                version = to_number(text := section.text().split()[0])
                if version is None or not 2 <= version < 5:
                    raise section.fault(f"the version {shown(text)} is not 2 or 4")
                self.version = version
                return
            case "PhysicalNames":
                self._read_titles(section)
            case "Entities" | "PartitionedEntities":
                self.groups |= gmsh_mesh.read_entities(section, self.version)
            case "Nodes":
                self.nodes.append(gmsh_mesh.read_nodes(section, self.version))
            case "Elements":
                self.blocks += gmsh_mesh.read_elements(section, self.version, self.groups)
            case "NodeData" | "ElementData" | "ElementNodeData":
                self.views += _read_views(section)
            case _:
                self.comments += section.remaining_text() if "Comment" in section.name else ""
                return
        if section.has_more():
            self.cautions.append(
                f"{section.place()}: the rows from here on are not read, as they are past the "
                "section's count; raise the count if they belong to the network"
            )

    def _read_titles(self, section: Section) -> None:
        for _ in range(section.count_in_text()):
            if not (match := _PHYSICAL_NAME.fullmatch(text := section.text())):
                raise section.fault(f"{shown(text)} is not a dimension, a tag and a name")
            self.titles[int(match[1]), int(match[2])] = match[3]


def _read_views(section: Section) -> list[_View]:
    strings, _, integers = (
        [section.text() for _ in range(section.count_in_text())] for _ in range(3)
    )
    if (
        not strings
        or len(integers) < 3
        or not all(re.fullmatch(r"\d{1,12}", n) for n in integers[1:3])
    ):
        raise section.fault("expected a name, and the numbers of components and of rows")
    name, width, count = strings[0].strip('"'), int(integers[1]), int(integers[2])
    require_columns(width)
    if section.name != "ElementNodeData":
        tags, values = section.rows(count, ("int", 1), ("double", width))
        return [_View(section.name, name, tags[:, 0], values)]
    # Each row has a value for each node of its element. A line's two ends come first.
    at_ends = {}
    for _ in range(count):
        tag, nodes = section.take("int", 2)
        at_ends[tag] = section.take("double", nodes * width)[:2]
    at_ends = {tag: pair for tag, pair in at_ends.items() if len(pair) == 2 and width == 1}
    pairs = np.reshape(list(at_ends.values()), (-1, 2))
    return [_View(section.name, name, np.array(list(at_ends), dtype=np.int64), pairs)]


class _Rows:
    """Finds the rows that have some tags."""

    def __init__(self, tags: Indices, item: str) -> None:
        self.count = len(tags)
        self._order = np.argsort(tags)
        self._sorted = ordered = tags[self._order]
        reject_any(
            np.diff(ordered) == 0, f"{item}s", lambda i: f"two {item}s have the tag {ordered[i]}"
        )

    def of(self, tags: Indices) -> Indices:
        """The row of each tag, or -1."""
        at = np.searchsorted(self._sorted, tags).clip(max=self.count - 1)
        return np.where(self._sorted[at] == tags, self._order[at], -1)


def read_gmsh(path: Path, choices: Choices) -> Contents:
    """The line elements. Physical points, and the nodes of physical lines, become labels."""
    file = _File()
    for section in read_sections(path):
        file.read(section)
    try:
        contents = _contents(file)
    except InputError as error:
        raise InputError("; ".join([str(error), *file.cautions])) from None
    for caution in file.cautions:
        contents.warn(caution)
    contents.parameters = header_parameters(file.comments)
    contents.joins = "same place"
    if others := sum(len(block.tags) for block in file.blocks if block.dim > 1):
        contents.notes.append(f"dropped {others:,} cells that are not lines")
    return contents


def _contents(file: _File) -> Contents:
    lines = [block for block in file.blocks if block.dim == 1 and len(block.tags)]
    if not lines or not file.nodes:
        raise InputError("this gmsh file has no line elements, so it holds no network")
    if len({block.nodes.shape[1] for block in lines}) > 1:
        raise InputError("this gmsh file mixes line elements of several orders")
    x = checked_coordinates(np.concatenate([x for _, x in file.nodes]))
    node_rows = _Rows(np.concatenate([tags for tags, _ in file.nodes]), "node")
    cells = np.concatenate([_points_of(block, node_rows) for block in lines])
    # Version 2 lists an element once for each physical group that it is in.
    _, first, same = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    kept, cell_of = np.unique(first[same.ravel()], return_inverse=True)

    at_points = _columns(file, "NodeData", node_rows, np.arange(len(x)))
    at_cells, at_ends = {}, {}
    if any(view.section != "NodeData" for view in file.views):
        line_rows = _Rows(np.concatenate([block.tags for block in lines]), "element")
        at_cells = _columns(file, "ElementData", line_rows, cell_of)
        at_ends = _columns(file, "ElementNodeData", line_rows, cell_of)
    if any(block.groups for block in lines):
        firsts = [(*block.groups, 0)[0] for block in lines]
        at_cells["physical"] = np.repeat(firsts, [len(block.tags) for block in lines])[kept]
    start = 0
    for block in (block for block in file.blocks if block.dim < 2):
        rows = cell_of[start : (start := start + block.dim * len(block.tags))]
        for group in filter(None, block.groups):
            name = file.titles.get(
                (block.dim, group), f"{'line' if block.dim else 'point'}_{group}"
            )
            _mark(at_points, name, len(x), _points_of(block, node_rows))
            if block.dim:
                _mark(at_cells, name, len(kept), rows)
    return from_cells(x, cells[kept], at_points, at_cells, at_ends)


def _points_of(block: gmsh_mesh.ElementBlock, node_rows: _Rows) -> Indices:
    points = node_rows.of(block.nodes)
    reject_any(
        (points < 0).any(axis=1),
        "elements",
        lambda e: f"element {block.tags[e]} names a node that is not listed, in {block.nodes[e]}",
    )
    return points


def _mark(columns: dict[str, Column], name: str, count: int, rows: Indices) -> None:
    while name == "coords" or (name in columns and columns[name].dtype != bool):
        name += "_label"
    if name not in columns:
        columns[name] = np.zeros(count, dtype=bool)
    columns[name][rows] = True


def _columns(file: _File, section: str, rows: _Rows, item_of: Indices) -> dict[str, Column]:
    """The data of one kind, each value in the row of its tag. A later step replaces an earlier."""
    columns: dict[str, Column] = {}
    for view in file.views:
        found = rows.of(view.tags)
        if view.section != section or not (found >= 0).any():
            continue
        values = view.values[:, 0] if view.values.shape[1] == 1 else view.values
        shape = (item_of.max() + 1, *values.shape[1:])
        if view.name not in columns or columns[view.name].shape != shape:
            columns[view.name] = np.full(shape, np.nan)
        columns[view.name][item_of[found[found >= 0]]] = values[found >= 0]
    return columns


FORMAT = Format(
    "gmsh", lambda head, _: head.has(r"(?m)^[ \t]*\$MeshFormat[ \t]*$"), read_gmsh, (".msh",)
)
