"""From a file's columns to a network: units, coefficients and labels."""

import unicodedata
import warnings
from contextlib import suppress

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, NetworkWarning
from dolfinx_netms.io import names
from dolfinx_netms.io.choices import GEOMETRY_ROLES, Choices, UndecidedError
from dolfinx_netms.io.coefficients import Coefficients
from dolfinx_netms.io.columns import Column, Contents, Table
from dolfinx_netms.io.layout import coordinate_columns, take_coordinates, take_ends
from dolfinx_netms.io.text import to_number
from dolfinx_netms.network.data import NetworkData, checked_coordinates, checked_edges, network_data

_MOST_LABELS = 32
_LONGEST_TEXT = 256
_LABEL_KEYS = {"label", "labels", "boundary", "boundarylabel", "marker", "tag", "type", "bc"}


def interpret(contents: Contents, choices: Choices) -> NetworkData:
    """The network that the columns describe, with a note on each choice made."""
    nodes, edges = contents.nodes, contents.edges
    axes = coordinate_columns(nodes, choices)
    unit_note = _to_metres(contents, axes, choices)
    x = checked_coordinates(take_coordinates(nodes, axes))
    ends = checked_edges(take_ends(contents, len(x), choices), len(x))
    for table, count in ((nodes, len(x)), (edges, len(ends))):
        for name, values in table.columns.items():
            if values.shape == ():
                table.columns[name] = np.full(count, values)
            elif len(values) != count:
                raise InputError(f"{name!r} has {len(values)} values for {count} {table.item}s")

    finder = Coefficients(nodes, edges, x, ends, choices)
    conductance = finder.conductance()
    geometry = _geometry(finder)
    tubes = (geometry["radius"], geometry["length"]) if len(geometry) == 2 else None
    capacity = finder.capacity(tubes)
    notes = contents.notes
    if not contents.finished or choices.law or choices.columns or choices.length_unit:
        notes += [f"conductance: {conductance.origin}", f"capacity: {capacity.origin}", unit_note]
    if not len(ends) and not contents.finished:
        notes.append("the source lists no edges")
    kept = _selected(edges, len(ends), choices, notes)
    for role, table in (("conductance", edges), ("capacity", nodes)):
        table.columns.pop(finder.used.get(role, ""), None)
    labels = _take_labels(nodes, contents.typed)
    return network_data(
        x,
        ends,
        np.where(kept, conductance.values, 0.0),
        capacity.values,
        labels=labels,
        box=None if contents.box is None else contents.box * choices.metres,
        node_data=_carried(nodes, notes),
        edge_data=_carried(edges, notes) | geometry,
        notes=tuple(notes),
        viscosity=conductance.viscosity,
    )


def _to_metres(contents: Contents, axes: list[str], choices: Choices) -> str:
    """Scale every length, area and volume, and say by what."""
    sized: list[tuple[Table, str, int]] = [(contents.nodes, name, 1) for name in axes]
    for table in (contents.nodes, contents.edges):
        powers = {name: names.length_power(name) for name in table.columns}
        for role, power in (GEOMETRY_ROLES | {"conductance": 0}).items():
            choice = choices.columns.get(role)
            if isinstance(choice, str) and (name := names.find(choice, table.columns)):
                powers[name] = power
        sized += [(table, name, power) for name, power in powers.items() if power]
    stated = {name: size for _, name, _ in sized if (size := names.stated_metres(name))}
    bare = list(dict.fromkeys(name for _, name, _ in sized if name not in stated))
    if choices.length_unit is None and (odd := [n for n in bare if names.split_unit(n)[1]]):
        raise UndecidedError(
            f"the unit of {names.listed(odd)} is not known: give its size in metres with "
            "--length-unit (in Python, length_unit=)"
        )
    if set(stated.values()) - {1.0} and bare and choices.length_unit is None:
        raise UndecidedError(
            f"{names.listed(stated)} state a unit, but {names.listed(bare)} do not: "
            "give theirs with --length-unit (in Python, length_unit=)"
        )
    for table, name, power in sized:
        if (size := stated.get(name, choices.metres)) != 1:
            # Text in a column is an error only once the column is used.
            with suppress(InputError):
                table.columns[name] = table.numbers(name) * np.float64(size) ** power
    if not bare:
        return f"length unit: as stated in {names.listed(stated)}, converted to metres"
    if choices.length_unit is None:
        return "length unit: none given, so lengths are taken as metres"
    return f"length unit: {choices.metres:g} m; lengths, areas and volumes are converted to metres"


def _geometry(finder: Coefficients) -> dict[str, Floats]:
    """The edges' radii and lengths, where they are known beyond doubt."""
    found = {}
    for quantity in ("radius", "length"):
        try:
            taken = finder.take(quantity)
        except InputError:
            if finder.choices.columns.keys() & {"radius", "diameter", "length"} and not (
                finder.doubt(quantity)
            ):
                raise
            continue
        if taken is not None:
            found[quantity] = taken.values
    if "radius" in found and not finder.has("length"):
        found["length"] = finder.distance()
    return found


def _selected(edges: Table, count: int, choices: Choices, notes: list[str]) -> Mask:
    """The edges that ``only`` keeps."""
    kept = np.ones(count, dtype=bool)
    for wanted, value in choices.only.items():
        name = names.find(str(wanted), edges.columns)
        if name is None or edges.columns[name].ndim != 1:
            known = names.listed(edges.columns)
            raise InputError(f"the edges have no column {wanted!r} to select by; they have {known}")
        column = edges.columns[name]
        if column.dtype.kind in "biuf":
            kept &= column == {"true": 1, "false": 0}.get(str(value).lower(), to_number(str(value)))
        else:
            kept &= column == str(value)
        if not kept.any():
            raise InputError(f"no edge is left with {name} = {value}")
        notes.append(
            f"{count - kept.sum():,} edges have conductance 0: their {name} is not {value}"
        )
    for name, column in edges.columns.items():
        # DuMux keeps the pores, the solid and their contacts in one grid.
        mixed = names.key(name) == "domaintype" and (column != column[:1]).any()
        if mixed and not choices.only:
            notes.append(
                f"the edges are of several kinds ({name}), and all of them conduct; "
                f"keep one kind with --only {name}=0 (in Python, only={{{name!r}: 0}})"
            )
            warnings.warn(notes[-1], NetworkWarning, stacklevel=2)
    return kept


def _take_labels(nodes: Table, typed: bool) -> dict[str, Mask]:
    """Booleans, and where a format has none: flags of 0 and 1, and columns of few names."""
    labels = {}
    for name, values in list(nodes.columns.items()):
        if values.ndim != 1:
            continue
        if values.dtype == bool:
            labels[name] = nodes.columns.pop(name)
        elif typed or name == "file_id" or names.length_power(name):
            continue
        elif values.dtype.kind in "iu" and values.min() >= 0 and values.max() <= 1:
            labels[name] = nodes.columns.pop(name) == 1
        elif names.key(name) in _LABEL_KEYS:
            labels = _labels_by_value(name, values) | labels
    return labels


def _labels_by_value(name: str, values: Column) -> dict[str, Mask]:
    if values.dtype.kind in "iuf":
        kinds = np.unique(values[np.isfinite(values)])
        few = len(kinds) <= _MOST_LABELS
        return {f"{name}_{kind:.15g}": values == kind for kind in kinds} if few else {}
    words = [word for word in dict.fromkeys(map(str, values)) if word not in ("", "None")]
    if len(words) > _MOST_LABELS:
        return {}
    plain = [unicodedata.normalize("NFKC", word).casefold().rstrip(". ") for word in words]
    if alike := [word for word, form in zip(words, plain, strict=True) if plain.count(form) > 1]:
        message = f"the labels {names.listed(alike)} differ only in spelling, and are kept apart"
        warnings.warn(message, NetworkWarning, stacklevel=2)
    return {word: values == word for word in words}


def _carried(table: Table, notes: list[str]) -> dict[str, Column]:
    """The other columns, as numbers or short text."""
    carried = {}
    for name, values in table.columns.items():
        if values.dtype.kind == "O":
            text = ["" if value is None else str(value) for value in values.flat]
            if max(map(len, text), default=0) > _LONGEST_TEXT:
                notes.append(f"dropped the {table.item} column {name!r}, which holds long text")
                continue
            values = np.array(text, dtype=str).reshape(values.shape)
        carried[name] = values
    return carried
