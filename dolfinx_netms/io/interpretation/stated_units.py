"""The unit of length among the attributes of a whole file or graph."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_netms.io.choices import HOW_TO_GIVE_UNIT, Choices
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.units import PIXEL, unit_sizes

#: Words that say where an attribute is kept, and not what it is about.
_PLACES = {"param", "params", "parameters", "meta", "metadata", "header", "info", "graph"}
_PLACES |= {"attrs", "attributes", "properties", "settings", "network", "net", "of", "in"}
_OF_ALL = {"", "length", "lengths", "spatial", "space", "distance", "distances"}
_OF_AXES = {"coordinate", "coordinates", "coords", "position", "positions", "pos", "xyz"}
_OF_SIZES = {"radius", "radii", "diameter", "diameters", "area", "volume"}
_SCALES = {"scale", "scalefactor", "lengthscale"}
_VOXEL = re.compile(rf"(?:{PIXEL}(?:sizes?|spacing)?|resolution)(?:value)?")
_DEEPEST = 3


@dataclass(frozen=True)
class _Attribute:
    """The words of an attribute's name, and its value as text."""

    words: tuple[str, ...]
    text: str

    @property
    def unit_of(self) -> str | None:
        """What it is the unit of, if it is one."""
        others = [word for word in self.words if word not in ("unit", "units", "name")]
        return "".join(others) if {"unit", "units"} & set(self.words) else None


def _attributes(parameters: Mapping[Any, Any], above: tuple[str, ...] = ()) -> Iterator[_Attribute]:
    for name, value in parameters.items():
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z]|units?$)", " ", str(name)[:100])
        words = (*above, *(w for w in re.findall(r"[^\W_]+", spaced.lower()) if w not in _PLACES))
        if isinstance(value, Mapping):
            if len(words) <= _DEEPEST and value is not parameters:
                yield from _attributes(value, words)
        elif text := _as_text(value):
            yield _Attribute(words, text)


def _as_text(value: Any) -> str:
    """One value or a few. Anything longer is no unit."""
    if isinstance(value, np.ndarray):
        value = value.ravel()[:4].tolist()
    parts = value if isinstance(value, list | tuple) else [value]
    if len(parts) > 3 or not all(isinstance(part, str | bytes | Real) for part in parts):
        return ""
    texts = (p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
    return " ".join(texts).strip()


def stated_unit(contents: Contents, axes: list[str], choices: Choices) -> tuple[float, ...] | None:
    """The size in metres of the source's unit, or that along each axis, if it states one.

    The units of single columns go to their tables. What is stated and not applied is warned of.
    """
    attributes = list(_attributes(contents.parameters))
    text = _unit_text(contents, axes, attributes)
    sizes = unit_sizes(text) if text else None
    if choices.length_unit is not None:
        # A source that names another unit is not in its format's.
        contents.unit = None if text else contents.unit
        return sizes
    if not text and not contents.finished:
        _warn_of_units_in_rows(contents)
    voxel = _voxel_size(attributes)
    voxel_sizes = unit_sizes(voxel) if voxel else None
    if text and sizes is None:
        if voxel_sizes and re.fullmatch(rf"(?i){PIXEL}", text):
            return voxel_sizes
        taken = "metres" if contents.unit is None else f"{contents.unit:g} m"
        contents.warn(
            f"the source's unit {text[:40]!r} has no known size, and is taken for {taken}; give "
            f"its size with {HOW_TO_GIVE_UNIT}"
        )
    elif voxel_sizes and sizes is None and contents.unit is None and _spans_voxels(contents, axes):
        contents.warn(
            f"lengths are taken to be in voxels, which the source states to be {voxel}; confirm "
            f"that or give their unit with {HOW_TO_GIVE_UNIT}"
        )
        return voxel_sizes
    elif scale := voxel or (sizes and _factor(attributes)):
        _warn_of_unused_scale(contents, axes, scale, has_unit=bool(sizes or contents.unit))
    return sizes


def _warn_of_units_in_rows(contents: Contents) -> None:
    """A column of units does not say which of the other columns it is for."""
    for table in (contents.nodes, contents.edges):
        for name, values in table.columns.items():
            if not names.is_about_units(name) or values.dtype.kind not in "OU" or not values.size:
                continue
            first = str(values.flat[0])
            if unit_sizes(first) not in (None, (1.0,)) or re.fullmatch(f"(?i){PIXEL}", first):
                contents.warn(
                    f"the {table.item}s' column {name!r} says {first!r}, which is not applied; "
                    f"give the unit of length with {HOW_TO_GIVE_UNIT}"
                )


def _unit_text(contents: Contents, axes: list[str], attributes: list[_Attribute]) -> str | None:
    """The statement for all lengths. That for the coordinates or the edges serves in its place."""
    general: list[str] = []
    partial: list[str] = []
    for attribute in attributes:
        subject, text = attribute.unit_of, attribute.text
        # A bare number is a size in metres, as it is in our own option.
        if subject and re.fullmatch(r"[\d.e+\- ]+", text):
            text += " m"
        if subject in _OF_ALL:
            general.append(_with_factor(text, attributes))
        elif subject in _OF_AXES or subject in ("x", "y", "z"):
            partial.insert(0, text)
            own = axes if subject in _OF_AXES else names.usual(subject, axes)
            _give_unit(contents.nodes, own, text)
        elif subject == "edge":
            partial.append(text)
            own = [name for name in contents.edges.columns if names.length_power(name)]
            _give_unit(contents.edges, own, text)
        elif subject in _OF_SIZES:
            stem = subject[:4]
            for table in (contents.nodes, contents.edges):
                own = [n for n in table.columns if stem in names.key(n) and names.length_power(n)]
                _give_unit(table, own, text)
    if len({unit_sizes(text) for text in general}) > 1:
        contents.warn(f"the source states the units {names.listed(general)}; the last is taken")
    text_of_all = general[-1] if general else next(iter(partial), None)
    # Columns that only repeat it follow the user's unit, if one is given.
    if set(partial) == {text_of_all}:
        for table in (contents.nodes, contents.edges):
            table.units = {name: unit for name, unit in table.units.items() if unit != text_of_all}
    return text_of_all


def _give_unit(table: Table, columns: list[str], unit: str) -> None:
    table.units |= {name: unit for name in columns if not names.split_unit(name)[1]}


def _with_factor(text: str, attributes: list[_Attribute]) -> str:
    """A unit with the factor that is stated as the unit's own."""
    factors = [a.text for a in attributes if a.unit_of in ("scale", "factor", "value", "size")]
    return " ".join([*factors[:1], text])


def _factor(attributes: list[_Attribute]) -> str | None:
    """A scale that may or may not be in the coordinates already."""
    return next((a.text for a in attributes if "".join(a.words) in _SCALES), None)


def _voxel_size(attributes: list[_Attribute]) -> str | None:
    """The size of a voxel, with its unit if the name or another attribute gives that."""
    units = [a.text for a in attributes if _VOXEL.fullmatch(a.unit_of or "")]
    for attribute in attributes:
        *first, last = attribute.words or ("",)
        as_ratio = " ".join([attribute.text, *attribute.words])
        if "per" in attribute.words and unit_sizes(as_ratio):
            return as_ratio
        if _VOXEL.fullmatch("".join(first)) and unit_sizes(last):
            return f"{attribute.text} {last}"
        if _VOXEL.fullmatch("".join(attribute.words)):
            text = " ".join([attribute.text, *units[:1]])
            # A bare "resolution" is as often a count of cells.
            if attribute.words != ("resolution",) or unit_sizes(text):
                return text
    return None


def _spans_voxels(contents: Contents, axes: list[str]) -> bool:
    """Whether the coordinates are large enough to count voxels. PoreSpy's are scaled already."""
    extent = max(np.abs(contents.nodes.numbers(name)).max(initial=0) for name in axes)
    return bool(extent >= 2) and "region_volume" not in contents.nodes.columns


def _warn_of_unused_scale(contents: Contents, axes: list[str], scale: str, has_unit: bool) -> None:
    if unit_sizes(f"{scale} m") == (1.0,) or not _spans_voxels(contents, axes):
        return
    said = f"the source states a scale or a voxel size of {scale[:40]}, which is not applied"
    coordinates = [contents.nodes.numbers(name) for name in axes]
    if has_unit and any((x != np.round(x)).any() for x in coordinates):
        contents.notes.append(f"{said}: the coordinates are no whole numbers of voxels")
    else:
        contents.warn(f"{said}; if lengths are in voxels, give their size with {HOW_TO_GIVE_UNIT}")
