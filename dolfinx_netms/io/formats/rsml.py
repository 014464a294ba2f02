"""RSML, the Root System Markup Language: polylines that branch from each other."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import HOW_TO_GIVE_UNIT, Choices
from dolfinx_netms.io.formats.rsml_roots import WIDTHS, Root, children, read_roots, value_of
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.limits import require_columns
from dolfinx_netms.io.parsing.text import read_xml, shown, to_number
from dolfinx_netms.io.units import unit_sizes

#: The pixels of images of roots lie between these sizes, in metres.
_FINEST, _COARSEST = 2e-6, 5e-3
#: No traced root system is larger, in metres.
_LARGEST = 10.0
#: A lateral starts on a point if it is nearer than this share of the parent's typical piece.
_ON_A_POINT = 1e-3


def read_rsml(path: Path, choices: Choices) -> Contents:
    """An edge to each point from the one before, with that point's diameter and other values."""
    document = read_xml(path)
    roots = read_roots(document)
    x = np.concatenate([root.x for root in roots])
    contents = Contents(Table("node", {}), Table("edge", {}), kind="tubes", joins="empty edges")
    contents.notes.append(
        "a root conducts in its xylem alone: for water uptake, give conductances of kx / length"
    )
    _read_scale(contents, document, x, choices)
    _complete_widths(contents, document, roots, choices)

    before = np.arange(len(x)) - 1
    before[[root.first for root in roots]] = _joints(contents, roots)
    grown = np.flatnonzero(before >= 0)
    contents.ends = np.column_stack([before[grown], grown])
    is_tip = ~np.isin(np.arange(len(x)), before)
    contents.nodes.columns = {"coords": x, "collar": before < 0, "tips": is_tip}

    titles = dict.fromkeys(name for root in roots for name in root.values)
    require_columns(len(titles))
    sizes = [len(root.x) for root in roots]
    at_points = {
        "root": np.repeat(np.arange(len(roots)), sizes),
        "order": np.repeat([root.order for root in roots], sizes),
    }
    for name in titles:
        parts = [root.values.get(name, np.full(len(root.x), np.nan)) for root in roots]
        at_points[name] = np.concatenate(parts)
    contents.edges.columns = {name: values[grown] for name, values in at_points.items()}
    has_sizes = names.containing((*WIDTHS, "conductance"), titles)
    if not has_sizes and "conductance" not in choices.columns:
        # The format allows bare lines, which then conduct as any bare mesh does.
        contents.is_mesh = True
        contents.descriptive = set(at_points)
    return contents


def _joints(contents: Contents, roots: list[Root]) -> Indices:
    """The point that each root grows from, or -1."""
    joints = np.full(len(roots), -1)
    gaps = {
        k: np.linalg.norm(root.parent.x - root.x[0], axis=1)
        for k, root in enumerate(roots)
        if root.parent is not None
    }
    stated = {
        k: number for k in gaps if (number := roots[k].parent_node) is not None and number >= 0
    }
    first = _first_number(roots, stated, gaps)
    if first == 1:
        contents.notes.append("parent-node counts the parent's points from 1")
    far = []
    for k, gap in gaps.items():
        root = roots[k]
        assert root.parent is not None
        pieces = np.linalg.norm(np.diff(root.parent.x, axis=0), axis=1)
        step = float(np.median(pieces)) if len(pieces) else 0.0
        named = None if first is None or k not in stated else stated[k] - first
        point = _joint(root, named, gap, _ON_A_POINT * step)
        if gap[point] > 3 * (gap.min() + step):
            far.append(root.place)
        joints[k] = root.parent.first + point
    if far:
        contents.warn(
            f"{len(far):,} laterals start far from the point that their parent-node names, "
            f"{far[0]} first; they are joined to it all the same"
        )
    return joints


def _joint(root: Root, named: float | None, gap: Floats, reach: float) -> int:
    """The parent's point that the root starts on, or else the named one, or else the nearest."""
    starts_on_one = gap.min() <= reach
    if named is not None and _is_point(named, gap):
        if gap[int(named)] <= reach or not starts_on_one:
            return int(named)
    elif named is not None and not starts_on_one:
        raise InputError(f"{root.place}: parent-node is {root.parent_node:g}, of {len(gap)} points")
    return int(gap.argmin())


def _is_point(number: float, gap: Floats) -> bool:
    return 0 <= number < len(gap) and number == int(number)


def _first_number(
    roots: list[Root], stated: dict[int, float], gaps: dict[int, Floats]
) -> int | None:
    """Whether the file's ``parent-node`` counts from 0 or from 1; None if it is the parent's id.

    The format says 1, and its own examples do all three. Where the laterals start shows which.
    """
    if all(number == getattr(roots[k].parent, "id", None) for k, number in stated.items()):
        return None

    def misfit(first: int) -> tuple[int, float]:
        named = [
            gaps[k][int(n) - first] for k, n in stated.items() if _is_point(n - first, gaps[k])
        ]
        # Laterals that start beside their parent lean either way, so 1 must fit much better.
        return -len(named), sum(named) * (2 if first else 1)

    return min((0, 1), key=misfit)


def _complete_widths(
    contents: Contents, document: Element, roots: list[Root], choices: Choices
) -> None:
    """Give every point a diameter, if any has one."""
    _spread_properties(contents, document, roots)
    for name in WIDTHS:
        known = [root for root in roots if np.isfinite(root.values.get(name, np.nan)).any()]
        lacking = [root for root in roots if np.isnan(root.values.get(name, np.nan)).any()]
        if not known:
            continue
        typical = float(np.nanmedian(np.concatenate([root.values[name] for root in known])))
        for root in lacking:
            values = root.values.get(name, np.full(len(root.x), np.nan))
            given = np.flatnonzero(~np.isnan(values))
            filled = (
                np.interp(np.arange(len(values)), given, values[given]) if len(given) else typical
            )
            root.values[name] = np.broadcast_to(filled, len(values))
        if lacking and not choices.columns.keys() & set(WIDTHS):
            contents.warn(
                f"{len(lacking):,} roots lack a {name} at some points, {lacking[0].place} first; "
                "these take that of their neighbours on the root, or else the file's median"
            )


def _spread_properties(contents: Contents, document: Element, roots: list[Root]) -> None:
    """Use a root's one diameter where it has no other. It may have a default, and its own unit."""
    default, unit = None, ""
    for definition in children(document, "metadata", "property-definitions", "property-definition"):
        if value_of(definition, "label").lower() == "diameter":
            default, unit = to_number(value_of(definition, "default")), value_of(definition, "unit")
    sizes = unit_sizes(unit)
    factor = 1.0
    if sizes and not any("diameter" in root.values for root in roots) and sizes[0] != contents.unit:
        contents.edges.units["diameter"] = unit
    elif sizes and contents.unit is not None:
        factor = sizes[0] / contents.unit
    elif sizes:
        # Beside diameters in pixels of no known size, one in another unit is of no use.
        return
    for root in roots:
        diameter = default if root.diameter is None else root.diameter
        if diameter is not None and "radius" not in root.values:
            values = root.values.get("diameter", np.full(len(root.x), np.nan))
            root.values["diameter"] = np.where(np.isnan(values), factor * diameter, values)


def _read_scale(contents: Contents, document: Element, x: Floats, choices: Choices) -> None:
    """Coordinates are pixels, and ``resolution`` converts between those and the ``unit``."""
    unit, resolution = (
        next(map(value_of, children(document, "metadata", name)), "")
        for name in ("unit", "resolution")
    )
    extent = float(np.ptp(x, axis=0).max())
    sizes = unit_sizes(unit)
    numbers = unit_sizes(f"{resolution} m")
    if unit_sizes(resolution):
        contents.parameters["unit"] = resolution
    elif sizes is None or len(sizes) > 1:
        contents.parameters["unit"] = unit
        if not unit and extent > _LARGEST and choices.length_unit is None:
            contents.warn(
                f"the roots span {extent:.3g} m, as lengths were taken as metres. If they are in "
                f"pixels, give their size with {HOW_TO_GIVE_UNIT}"
            )
    elif numbers is None:
        contents.unit = sizes[0]
        if choices.length_unit is None:
            contents.warn(
                f"the resolution {shown(resolution)} is not understood, and is not applied; give "
                f"the size of a pixel with {HOW_TO_GIVE_UNIT}"
            )
    else:
        pixel = _pixel_sizes(contents, sizes[0], np.array(numbers), x, choices)
        contents.unit = float(pixel.min())
        if np.ptp(pixel):
            contents.parameters["unit"] = " ".join([*map(str, pixel.tolist()), "m"])


def _pixel_sizes(
    contents: Contents, unit: float, resolution: Floats, x: Floats, choices: Choices
) -> Floats:
    """Some programs give the pixels to the unit, and others the size of a pixel."""
    if (resolution == 1).all():
        return np.array([unit])
    said = " x ".join(f"{each:g}" for each in resolution)
    by_count, by_size = unit / resolution, unit * resolution
    typical = np.sqrt(_FINEST * _COARSEST)
    if abs(np.log(by_size / typical).sum()) < abs(np.log(by_count / typical).sum()):
        said = f"coordinates and diameters are pixels, each {said} times the unit"
        if _FINEST <= by_count[0] <= _COARSEST and choices.length_unit is None:
            contents.warn(
                f"{said}. If there are that many to the unit instead, give {by_count[0]:g} with "
                f"{HOW_TO_GIVE_UNIT}"
            )
        else:
            contents.notes.append(said)
        return by_size
    # Simulators write lengths around the seed, and a resolution that belongs to no image.
    extent = np.ptp(x, axis=0).max()
    if x.min() < -0.05 * extent and extent * unit <= _LARGEST:
        contents.notes.append(
            f"the resolution {said} is not applied: negative coordinates are no pixels"
        )
        return np.array([unit])
    contents.notes.append(f"coordinates and diameters are pixels, {said} to the unit")
    return by_count


FORMAT = Format(
    "RSML", lambda head, _: (head.xml_root or "").lower() == "rsml", read_rsml, (".rsml",)
)
