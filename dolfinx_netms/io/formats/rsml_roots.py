"""The roots of an RSML document: their points, and the values along them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.parsing.text import local_name, shown, to_number

WIDTHS = ("diameter", "radius")


@dataclass
class Root:
    """One root.

    Attributes:
        place: Its name, for messages.
        id: Its id, if that is a number.
        x: Its points.
        first: The number of the first among those of all roots.
        parent: The root that it grows from.
        order: The number of its forebears.
        parent_node: What it says of the place where it does so.
        diameter: The one diameter among its properties.
        values: What it gives for each of its points, with NaN where it gives nothing.
    """

    place: str
    id: float | None
    x: Floats
    first: int
    parent: "Root | None"
    order: int
    parent_node: float | None = None
    diameter: float | None = None
    values: dict[str, Floats] = field(default_factory=dict)


def children(parent: Element, *path: str) -> Iterator[Element]:
    """The elements along a path of tags, in any case and namespace."""
    for child in parent:
        if local_name(child) == path[0]:
            yield from children(child, *path[1:]) if path[1:] else [child]


def value_of(element: Element, name: str = "value") -> str:
    """What an element gives as an attribute or as a child. Its value may be its text too."""
    for key, text in element.items():
        if key.lower() == name:
            return text.strip()
    inner = next(children(element, name), element if name == "value" else None)
    return "" if inner is None else (inner.text or "").strip()


def _numbers(words: list[str], place: str) -> Floats:
    values = [to_number(word) for word in words]
    if None in values:
        raise InputError(f"{place}: {shown(words[values.index(None)])} is no number")
    return np.array(values, dtype=float)


def _property(element: Element, name: str, place: str) -> float | None:
    texts = [value_of(each) for each in children(element, "properties", name)]
    return float(_numbers(texts[:1], place)[0]) if texts and texts[0] else None


def read_roots(document: Element) -> list[Root]:
    """All roots that have points, in the file's order. An empty one stands for nothing."""
    roots: list[Root] = []
    waiting: list[tuple[Element, Root | None]] = []
    waiting += [(scene, None) for scene in reversed(list(children(document, "scene")))]
    while waiting:
        element, parent = waiting.pop()
        if local_name(element) == "root" and (root := _root(element, parent, roots)):
            roots.append(parent := root)
        inner = [child for child in element if local_name(child) in ("plant", "root")]
        waiting += [(child, parent) for child in reversed(inner)]
    if not roots:
        raise InputError("the RSML file has no root with points")
    return roots


def _root(element: Element, parent: Root | None, earlier: list[Root]) -> Root | None:
    name = value_of(element, "id")
    place = f"root {shown(name or len(earlier) + 1)}"
    points = list(children(element, "geometry", "polyline", "point"))
    if not points:
        if any(len(shape) for geometry in children(element, "geometry") for shape in geometry):
            raise InputError(f"{place} has no polyline; splines are not read")
        return None
    fields = [{key.lower(): text for key, text in point.items()} for point in points]
    words = [point.get(axis, "0" if axis == "z" else "") for point in fields for axis in "xyz"]
    x = _numbers(words, place).reshape(-1, 3)
    if not np.isfinite(x).all():
        raise InputError(f"{place}: a coordinate is not finite")
    first = earlier[-1].first + len(earlier[-1].x) if earlier else 0
    root = Root(place, to_number(name), x, first, parent, parent.order + 1 if parent else 0)
    root.diameter = _property(element, "diameter", place)
    if parent is not None:
        root.parent_node = _property(element, "parent-node", place)
    for width in WIDTHS:
        if any(width in point for point in fields):
            root.values[width] = _numbers([point.get(width, "nan") for point in fields], place)
    for function in (child for group in children(element, "functions") for child in group):
        title = function.get("name", "").strip()
        title = title.lower() if title.lower() in WIDTHS else title
        if title and (values := _at_points(function, root, title)) is not None:
            root.values[title] = values
    return root


def _at_points(function: Element, root: Root, name: str) -> Floats | None:
    """A function's values at the root's points, unless it is empty or holds text."""
    place = f"{root.place}, function {name!r}"
    samples = list(children(function, "sample"))
    words = [value_of(sample) or "nan" for sample in samples]
    if not samples or (name not in WIDTHS and None in map(to_number, words)):
        return None
    values = _numbers(words, place)
    domain = function.get("domain", "polyline").strip().lower()
    if domain == "polyline":
        return np.append(values, np.full(len(root.x), np.nan))[: len(root.x)]
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(root.x, axis=0), axis=1)))
    if domain == "uniform":
        positions = np.linspace(0, along[-1], len(values))
    elif domain == "length":
        texts = [value_of(sample, "position") for sample in samples]
        if not all(texts) and name not in WIDTHS:
            return None
        positions = _numbers(texts, f"{place}, a sample's position")
    else:
        raise InputError(f"{place}: the domain {shown(domain)} is not polyline, uniform or length")
    if function.get("origin", "").strip().lower() in ("tip", "apex"):
        positions = along[-1] - positions
    order = np.argsort(positions)
    order = order[~np.isnan(values[order] + positions[order])]
    return np.interp(along, positions[order], values[order]) if len(order) else None
