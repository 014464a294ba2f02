"""From a file's columns to a network: units, coefficients and labels."""

from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation import plausibility, polylines
from dolfinx_netms.io.interpretation.capacity import find_capacity
from dolfinx_netms.io.interpretation.centrelines import follow_centrelines
from dolfinx_netms.io.interpretation.conductance import Conductance, find_conductance, other_factor
from dolfinx_netms.io.interpretation.fluid import PROPERTIES
from dolfinx_netms.io.interpretation.labels import take_labels, with_own_faces
from dolfinx_netms.io.interpretation.layout import take_coordinates, take_ends
from dolfinx_netms.io.interpretation.lines import Lines, join_merged
from dolfinx_netms.io.interpretation.metres import to_metres
from dolfinx_netms.io.interpretation.porespy import read_image_size, recognise_conduits
from dolfinx_netms.io.interpretation.quantities import Found, Quantities
from dolfinx_netms.io.interpretation.selection import select
from dolfinx_netms.io.interpretation.transforms import apply_stated_scales
from dolfinx_netms.io.interpretation.trunks import merge_shared_trunks
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.ids import coordinate_columns
from dolfinx_netms.io.parsing.limits import require_coordinates
from dolfinx_netms.io.parsing.unplaced import MARKER, lacks_coordinates, leave_unplaced
from dolfinx_netms.network import embedding
from dolfinx_netms.network.data import NetworkData, checked_coordinates, checked_edges, network_data

_LONGEST_TEXT = 256


def interpret(contents: Contents, choices: Choices) -> NetworkData:
    """The network that the columns describe, with a note on each choice made."""
    return with_own_faces(interpret_columns(contents, choices), contents.kind)


def interpret_columns(contents: Contents, choices: Choices) -> NetworkData:
    """The same without the faces, which only the whole network shows."""
    if contents.kind is None and contents.speaks_of_pores():
        contents.kind = "pores"
    found = lay_out(contents, choices)
    merge_shared_trunks(found)
    recognise_conduits(found)
    conductance = find_conductance(found)
    plausibility.warn_of_unused_columns(found, conductance)
    return assemble(found, conductance, choices)


def lay_out(contents: Contents, choices: Choices) -> Quantities:
    """The nodes in their places and the edges between them, with all sizes in metres."""
    if contents.finished:
        _set_users_columns_aside(contents, choices)
    nodes = contents.nodes
    sizes = [len(values) for values in nodes.columns.values() if values.ndim]
    if sizes and lacks_coordinates(nodes, choices):
        leave_unplaced(nodes, sizes[0])
    contents.has_coordinates = nodes.columns.pop(MARKER, None) is None
    axes = coordinate_columns(nodes, choices)
    read_image_size(contents)
    apply_stated_scales(contents, axes, choices)
    lines = _follow_lines(contents, choices)
    choices, unit_note = to_metres(contents, axes if contents.has_coordinates else [], choices)
    x, ends = _layout(contents, axes, choices)
    if not contents.has_coordinates:
        x = x if x.any() else embedding.embed(ends, len(x))
        contents.notes += [] if embedding.NOTE in contents.notes else [embedding.NOTE]
    return Quantities(contents, x, ends, choices, lines, unit_note)


def _set_users_columns_aside(contents: Contents, choices: Choices) -> None:
    """In a file of ours, a name such as "x" or "radius (um)" is a name and no more."""
    for table in (contents.nodes, contents.edges):
        own = contents.own_columns[table.item]
        # Another program may have dropped ours since, and then the others must serve.
        others = [name for name in table.columns if name not in own and own[-1] in table.columns]
        texts = [name for name in others if table.columns[name].dtype.kind == "U"]
        table.set_aside((name for name in others if names.is_reserved(name, table.item)), choices)
        table.set_aside(texts, choices)


def _follow_lines(contents: Contents, choices: Choices) -> Lines:
    """Measure centrelines, cut polylines into edges, and merge the points that are one."""
    lines = Lines()
    length = follow_centrelines(contents, lines, choices)
    if contents.polyline is None and contents.joins is None:
        return lines
    x = checked_coordinates(contents.nodes.numbers("coords"))
    require_coordinates(x)
    contents.ends = checked_edges(contents.ends, len(x))
    polylines.cut_polylines(contents, lines, x, choices)
    if contents.joins == "empty edges":
        polylines.join_empty_edges(contents, lines, x, length)
    elif contents.joins == "same place" and contents.polyline is None:
        polylines.join_cells(contents, lines, x)
    elif contents.joins == "same place":
        polylines.join_polylines(contents, lines, x, choices)
    return lines


def assemble(found: Quantities, conductance: Conductance, asked: Choices) -> NetworkData:
    """The network with these conductances. ``asked`` has the options as the user gave them."""
    contents, choices = found.contents, found.choices
    nodes, edges, notes = contents.nodes, contents.edges, contents.notes
    as_written = contents.finished and not (
        asked.law or asked.columns or asked.length_unit or asked.throat_volume is not None
    )
    plausibility.warn_of_unused_options(found, conductance)
    radius, length = _geometry(found)
    plausibility.warn_of_impossible_sizes(found, conductance, radius)
    pore_space, conducting = select(found, conductance)
    if not as_written or conductance.ducts is not None or conductance.is_scaled:
        notes.append(f"conductance: {conductance.origin}")
    derived = _derived(found, conductance, conducting)
    derived |= {
        name: taken.values for name, taken in (("radius", radius), ("length", length)) if taken
    }
    capacity = find_capacity(found, radius, length, pore_space, conducting)

    if not as_written:
        notes.append(f"capacity: {capacity.origin}")
        if contents.has_coordinates or radius or length:
            notes.append(
                found.unit_note or "length unit: none given, so lengths are taken as metres"
            )
    if not len(found.ends) and not contents.finished:
        notes.append("the source lists no edges")
    for role, table in (("conductance", edges), ("capacity", nodes)):
        table.columns.pop(found.used.get(role, ""), None)
        table.columns |= table.aside
    labels = take_labels(contents)
    data = network_data(
        found.x,
        found.ends,
        np.where(conducting, conductance.values, 0.0),
        capacity.values,
        labels=labels,
        box=None if contents.box is None else contents.box * choices.metres,
        node_data=_carried(nodes, notes),
        edge_data=_carried(edges, notes) | derived,
        notes=tuple(notes),
    )
    void_volume = capacity.void_volume
    if as_written and not choices.only and contents.void_volume is not None:
        void_volume = contents.void_volume
    constant = conductance.fluid.constant if conductance.fluid else None
    data = replace(
        data,
        physics=conductance.physics,
        viscosity=constant if conductance.physics == "hydraulic" else None,
        diffusivity=constant if conductance.physics == "diffusive" else None,
        void_volume=void_volume,
        sides=None if contents.sides is None else contents.sides * choices.metres,
        has_coordinates=contents.has_coordinates,
    )
    if found.lines.merged is None:
        return data
    return join_merged(
        data,
        found.lines.merged,
        add_up=not (found.is_chosen("capacity") or "capacity" in found.used),
    )


def _layout(contents: Contents, axes: list[str], choices: Choices) -> tuple[Floats, Indices]:
    """Take the coordinates and the edges' ends out of the columns, and check the others' sizes."""
    x = checked_coordinates(take_coordinates(contents.nodes, axes))
    require_coordinates(x)
    ends = checked_edges(take_ends(contents, len(x), choices), len(x))
    for table, count in ((contents.nodes, len(x)), (contents.edges, len(ends))):
        for name, values in table.columns.items():
            if values.shape == ():
                table.columns[name] = np.full(count, values)
            elif len(values) != count:
                raise InputError(f"{name!r} has {len(values)} values for {count} {table.item}s")
    return x, ends


def _geometry(found: Quantities) -> tuple[Found | None, Found | None]:
    """The edges' radii and lengths, where they are known beyond doubt."""
    is_chosen = found.is_chosen("radius") or found.is_chosen("length")

    def take(quantity: str) -> Found | None:
        try:
            return found.take(quantity)
        except InputError:
            if is_chosen and not found.doubt(quantity):
                raise
            return None

    radius = take("radius")
    is_drawn = found.contents.is_mesh or found.contents.kind == "tubes"
    if (
        (radius is not None or is_drawn)
        and not found.has("length")
        and found.contents.has_coordinates
    ):
        return radius, found.length()
    return radius, take("length")


def _derived(found: Quantities, conductance: Conductance, conducting: Mask) -> dict[str, Floats]:
    """What the source knows of flow and of diffusion, and the conductances do not show."""
    derived = {}
    fluid = conductance.fluid
    if fluid is not None and fluid.constant is None:
        derived[fluid.name] = np.broadcast_to(fluid.values[:, 1], len(conducting)).copy()
    for physics in PROPERTIES:
        name = f"{physics}_factor"
        factor = None
        if physics == conductance.physics:
            found.edges.columns.pop(name, None)
            factor = conductance.factor if fluid and fluid.constant is None else None
        # Conductances of no stated physics are the user's word on the flow.
        elif (conductance.physics or physics == "diffusive") and (
            other := other_factor(found, conductance, physics)
        ):
            factor = other.values
            if not found.contents.finished:
                found.contents.notes.append(f"{name}, kept beside the conductances: {other.origin}")
        if factor is not None:
            derived[name] = np.where(conducting, factor, 0.0)
    return derived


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
