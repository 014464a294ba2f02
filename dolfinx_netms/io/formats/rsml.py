"""RSML, the Root System Markup Language: polylines that branch from each other."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation import polylines
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.parsing.limits import require_columns
from dolfinx_netms.io.parsing.text import local_name, read_xml, shown, to_number


@dataclass(frozen=True)
class _Root:
    """One root: its points, the number of the first, the point it grows from, and its values."""

    x: Floats
    first: int
    joint: int | None
    order: int
    values: dict[str, Floats]


def _children(parent: Element, *path: str) -> Iterator[Element]:
    """The elements along a path of tags, in any case and namespace."""
    for child in parent:
        if local_name(child) == path[0]:
            yield from _children(child, *path[1:]) if path[1:] else [child]


def _text(element: Element) -> str:
    return element.get("value", element.text or "").strip()


def _numbers(words: list[str], place: str) -> Floats:
    values = [to_number(word) for word in words]
    if None in values:
        raise InputError(f"{place}: {shown(words[values.index(None)])} is no number")
    return np.array(values, dtype=float)


def _values(element: Element, points: list[Element], place: str) -> dict[str, Floats]:
    """What a root gives for each of its points: as functions, as attributes, or once for all."""
    values = {}
    for attribute in _children(element, "properties", "diameter"):
        values["diameter"] = np.repeat(_numbers([_text(attribute)], place), len(points))
    for name in sorted(points[0].attrib.keys() & {"diameter", "radius"}):
        values[name] = _numbers([point.get(name, "nan") for point in points], place)
    for function in (child for group in _children(element, "functions") for child in group):
        name = function.get("name", "")
        samples = [to_number(_text(sample)) for sample in _children(function, "sample")]
        if name and samples and None not in samples and function.get("domain") != "length":
            if len(samples) != len(points):
                raise InputError(
                    f"{place}: {len(samples)} values of {name!r} for {len(points)} points"
                )
            values[name] = np.array(samples, dtype=float)
    return values


def _joint(element: Element, start: Floats, parent: _Root, place: str) -> int:
    """The parent's point that ``parent-node`` names, or else its nearest."""
    for stated in _children(element, "properties", "parent-node"):
        number = _numbers([_text(stated)], place)[0]
        if number >= 0:
            if number not in range(len(parent.x)):
                raise InputError(f"{place}: parent-node is {number:g}, of {len(parent.x)} points")
            return parent.first + int(number)
    return parent.first + int(np.argmin(np.linalg.norm(parent.x - start, axis=1)))


def _roots(document: Element) -> list[_Root]:
    """All roots in the file's order."""
    roots: list[_Root] = []
    primary = list(_children(document, "scene", "plant", "root"))
    waiting: list[tuple[Element, _Root | None]] = [(root, None) for root in reversed(primary)]
    while waiting:
        element, parent = waiting.pop()
        place = f"root {shown(element.get('ID') or element.get('id') or len(roots) + 1)}"
        points = list(_children(element, "geometry", "polyline", "point"))
        if not points:
            raise InputError(f"{place} has no polyline; splines are not read")
        words = [p.get(axis, "0" if axis == "z" else "") for p in points for axis in "xyz"]
        x = _numbers(words, place).reshape(-1, 3)
        if not np.isfinite(x).all():
            raise InputError(f"{place}: a coordinate is not finite")
        root = _Root(
            x,
            roots[-1].first + len(roots[-1].x) if roots else 0,
            None if parent is None else _joint(element, x[0], parent, place),
            0 if parent is None else parent.order + 1,
            _values(element, points, place),
        )
        roots.append(root)
        waiting += [(child, root) for child in _children(element, "root")][::-1]
    if not roots:
        raise InputError("the RSML file has no root")
    return roots


def read_rsml(path: Path, choices: Choices) -> Contents:
    """An edge to each point from the one before, with that point's diameter and other values."""
    document = read_xml(path)
    roots = _roots(document)
    x = np.concatenate([root.x for root in roots])
    sizes = [len(root.x) for root in roots]
    firsts = np.array([root.first for root in roots])
    before = np.arange(len(x)) - 1
    before[firsts] = [-1 if root.joint is None else root.joint for root in roots]
    grown = np.flatnonzero(before >= 0)

    names = dict.fromkeys(name for root in roots for name in root.values)
    require_columns(len(names))
    at_points = {
        "root": np.repeat(np.arange(len(roots)), sizes),
        "order": np.repeat([root.order for root in roots], sizes),
    }
    for name in names:
        parts = [root.values.get(name, np.full(len(root.x), np.nan)) for root in roots]
        at_points[name] = np.concatenate(parts)
    at_nodes = {"coords": x, "collar": before < 0, "tips": ~np.isin(np.arange(len(x)), before)}
    contents = Contents(
        Table("node", at_nodes),
        Table("edge", {name: values[grown] for name, values in at_points.items()}),
        np.column_stack([before[grown], grown]),
        kind="tubes",
    )
    contents.notes.append(
        "a root conducts in its xylem alone: for water uptake, give conductances of kx / length"
    )
    _read_scale(contents, document, x)
    polylines.merge_empty_edges(contents, x)
    return contents


def _read_scale(contents: Contents, document: Element, x: Floats) -> None:
    """Coordinates are pixels, of which there are ``resolution`` to the ``unit``."""
    for unit in _children(document, "metadata", "unit"):
        contents.read_unit({"unit": _text(unit)})
    stated = [to_number(_text(each)) for each in _children(document, "metadata", "resolution")]
    resolution = stated[0] if stated else None
    if contents.unit is None or resolution is None or not resolution > 0 or resolution == 1:
        return
    if (x < 0).any():
        contents.notes.append(
            f"the resolution {resolution:g} is not applied: negative coordinates are no pixels"
        )
    else:
        contents.unit /= resolution
        contents.notes.append(f"coordinates and diameters are pixels, {resolution:g} to the unit")
