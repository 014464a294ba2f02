"""SWC: a tree of points in micrometres, each with its type, its radius and its parent."""

import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation import polylines
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.parsing.layout import positions
from dolfinx_netms.io.parsing.taper import cones
from dolfinx_netms.io.parsing.text import Line, filled_lines, number_rows, read_text, to_number

_SOMA = 1
_UNIT = re.compile(r"(?im)^\s*#.*?\bunits?\"?\s*[:=]?\s*\"?(?:1 )?([^\W\d]+)\W*$")
_SCALE = re.compile(r"(?im)^\s*#\s*scale((?:[ \t]+[\d.e+-]+){1,3})[ \t]*$")


def _rows(text: str) -> list[Line]:
    rows = ((number, line.partition("#")[0]) for number, line in filled_lines(text))
    return [(number, line) for number, line in rows if line.strip()]


def is_swc(head: str) -> bool:
    """Whether a text starts with a root, as a line of seven numbers, and then with its child."""
    rows = [[to_number(word) for word in line.split()] for _, line in _rows(head[:8192])[:2]]
    if len(rows) < 2 or any(len(row) != 7 or None in row for row in rows):
        return False
    return rows[0][6] == -1 and rows[1][6] == rows[0][0]


def read_swc(path: Path, choices: Choices) -> Contents:
    """An edge from each point's parent to the point, which narrows from one radius to the other."""
    text = read_text(path)
    rows = _rows(text)
    if not rows:
        raise InputError("the SWC file has no points")
    values = number_rows(path, rows, 7, ragged=True)
    lines = np.array([number for number, _ in rows])
    whole = values[:, [0, 1, 6]]
    reject_any(
        ~(np.isfinite(values).all(axis=1) & (whole == np.round(whole)).all(axis=1))
        | (values[:, 5] < 0),
        "points",
        lambda i: f"line {lines[i]}: expected an id, a type, x, y, z, a radius and a parent's id",
    )
    ids, types, parents = whole.astype(np.int64).T
    x = values[:, 2:5]
    radius = values[:, 5]
    is_root = (parents < 0) | ((parents == 0) & (0 not in ids))
    at_nodes = {"coords": x, "radius": radius, "type": types, "root": is_root}
    contents = Contents(
        Table("node", at_nodes, lines),
        Table("edge", {"type": types[~is_root]}, lines[~is_root]),
        kind="tubes",
        unit=1e-6,
    )
    contents.ends = ends = positions(contents, ids, parents[~is_root], ids[~is_root])
    at_nodes["tips"] = ~np.isin(ids, parents)
    if (types == _SOMA).any():
        at_nodes["soma"] = types == _SOMA
    radii = radius[ends]
    # A neurite starts with its own radius, not with that of the cell's body.
    leaves_soma = (types[ends[:, 0]] == _SOMA) & (types[ends[:, 1]] != _SOMA)
    radii[leaves_soma, 0] = radii[leaves_soma, 1]
    contents.edges.columns["radius"], contents.tapers["radius"] = cones(radii)
    polylines.merge_empty_edges(contents, x)
    if unit := _UNIT.search(text[:8192]):
        contents.read_unit({"unit": unit[1]})
    if (scale := _SCALE.search(text[:8192])) and set(map(to_number, scale[1].split())) != {1.0}:
        contents.warn(f"the header's SCALE{scale[1]} is not applied")
    return contents
