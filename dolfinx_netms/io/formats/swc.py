"""SWC: a tree of points in micrometres, each with its type, its radius and its parent."""

import re
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing.contents import Centrelines, Contents, Table
from dolfinx_netms.io.parsing.format import Format, Head
from dolfinx_netms.io.parsing.headers import comments_of, header_parameters
from dolfinx_netms.io.parsing.ids import positions
from dolfinx_netms.io.parsing.text import Line, filled_lines, number_rows, read_text, to_number

_SOMA = 1
_SCALE = re.compile(r"(?im)^\s*scale((?:[ \t]+[\d.e+-]+){1,3})[ \t]*$")


def _rows(text: str) -> list[Line]:
    rows = ((number, line.partition("#")[0]) for number, line in filled_lines(text))
    return [(number, line) for number, line in rows if line.strip()]


def _is_swc(head: Head, choices: Choices) -> bool:
    """Whether a text starts with a root, as a line of seven numbers, and then with its child."""
    if head.suffix == ".swc":
        return bool(head.raw)
    rows = [[to_number(word) for word in line.split()] for _, line in _rows(head.text[:8192])[:2]]
    if len(rows) < 2 or any(len(row) != 7 or None in row for row in rows):
        return False
    is_table = choices.edges is not None or "x" in choices.columns
    return rows[0][6] == -1 and rows[1][6] == rows[0][0] and not is_table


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
    header = comments_of(text, "#")
    contents = Contents(
        Table("node", at_nodes, lines),
        Table("edge", {"type": types[~is_root]}, lines[~is_root]),
        kind="tubes",
        parameters=header_parameters(header),
        unit=1e-6,
        joins="empty edges",
    )
    contents.ends = ends = positions(contents, ids, parents[~is_root], ids[~is_root])
    at_nodes["tips"] = ~np.isin(ids, parents)
    is_soma = types == _SOMA
    if is_soma.any():
        at_nodes["soma"] = is_soma
        contents.spheres = _soma_spheres(
            contents, x, radius, ends[is_soma[ends].all(axis=1)], is_soma
        )
    radii = radius[ends]
    # A neurite starts with its own radius, not with that of the cell's body.
    for side in (0, 1):
        leaves_soma = is_soma[ends[:, side]] & ~is_soma[ends[:, 1 - side]]
        radii[leaves_soma, side] = radii[leaves_soma, 1 - side]
    contents.centrelines = Centrelines(
        x[ends.ravel()], np.full(len(ends), 2), {"radius": radii.ravel()}, give_lengths=False
    )
    if (scale := _SCALE.search(header)) and set(map(to_number, scale[1].split())) != {1.0}:
        contents.warn(f"the header's SCALE{scale[1]} is not applied")
    return contents


def _soma_spheres(
    contents: Contents, x: Floats, radius: Floats, inner: Indices, is_soma: Mask
) -> Floats:
    """A sphere's radius at the first point of each soma that is one point, or an outline.

    Any other soma is a stack of cones, which its edges ``inner`` stand for.
    """
    graph = sparse.coo_array((np.ones(len(inner)), tuple(inner.T)), shape=(len(x), len(x)))
    soma = csgraph.connected_components(graph, directed=False)[1]
    path = sum_by(
        soma[inner[:, 0]], np.linalg.norm(x[inner[:, 0]] - x[inner[:, 1]], axis=1), len(x)
    )
    spheres = np.zeros(len(x))
    for number in np.unique(soma[is_soma]):
        points = np.flatnonzero(soma == number)
        from_centre = np.linalg.norm(x[points] - x[points].mean(axis=0), axis=1).mean()
        # A straight row is at most 4 times as long as that; a square around the centre is more.
        is_outline = len(points) > 3 and path[number] > 4.2 * from_centre
        is_closed = np.linalg.norm(x[points[0]] - x[points[-1]]) < 0.4 * path[number]
        if path[number] == 0:
            spheres[points[0]] = radius[points].max()
        elif is_outline and is_closed and radius[points].max() < from_centre / 2:
            spheres[points[0]] = from_centre
            contents.warn(
                f"{contents.nodes.place(int(points[0]))}: the soma is drawn as an outline, and is "
                "given the volume of a sphere with the outline's mean radius"
            )
    return spheres


FORMAT = Format("SWC", _is_swc, read_swc)
