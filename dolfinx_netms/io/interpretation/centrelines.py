"""Edges that follow a line of points: its length, and the cones between its radii."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation.lines import Lines
from dolfinx_netms.io.interpretation.metres import length_powers
from dolfinx_netms.io.interpretation.overlaps import overlapping_lines
from dolfinx_netms.io.interpretation.polylines import lengths_of, shares_of
from dolfinx_netms.io.interpretation.taper import chain_of_cones
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Centrelines, Contents, pieces_of
from dolfinx_netms.io.parsing.limits import require_coordinates
from dolfinx_netms.network.data import checked_coordinates


def average_points(contents: Contents, along: Centrelines) -> None:
    """Give each edge the plain mean of what its points carry."""
    edge = np.repeat(np.arange(len(along.counts)), along.counts)
    for name, values in along.values.items():
        mean = sum_by(edge, values, len(along.counts)) / along.counts
        contents.edges.columns.setdefault(name, mean)


def follow_centrelines(contents: Contents, lines: Lines, choices: Choices) -> Floats | None:
    """Give each edge the mean along its line of what the points carry. Returns the lengths."""
    along = contents.centrelines
    if along is None or not len(along.counts):
        return None
    if along.x is None or (along.counts < 2).any():
        average_points(contents, along)
        return None
    columns = contents.edges.columns
    count = len(along.counts)
    x = checked_coordinates(along.x)
    require_coordinates(x)
    pieces, edge = pieces_of(np.arange(len(x)), along.counts)
    piece_length = lengths_of(x, pieces)
    share = shares_of(piece_length, edge)
    powers = length_powers(along.values, choices)
    for name, values in along.values.items():
        if name not in columns:
            # Between two sections it is the radius that changes evenly.
            power = 2 if powers.get(name) == 2 else 1
            mean, lines.tapers[name] = chain_of_cones(
                values[pieces] ** (1 / power), share, edge, count
            )
            columns[name] = mean**power
    length = sum_by(edge, piece_length, count)
    if along.give_lengths and not names.stated_lengths(columns):
        columns["length"] = length
        contents.descriptive.add("length")
        contents.notes.append("the edges' lengths are those of their centrelines")
    if contents.kind != "pores" and not contents.is_mesh:
        _warn_of_overlaps(contents, along, x, pieces, edge)
    return length


def _warn_of_overlaps(
    contents: Contents, along: Centrelines, x: Floats, pieces: Indices, edge: Indices
) -> None:
    radius = None
    for name in names.containing(("radius", "diameter", "thickness"), along.values):
        radius = along.values[name][pieces].mean(axis=1) / (2 if names.is_diameter(name) else 1)
    if len(shared := overlapping_lines(x, pieces, edge, radius)):
        contents.warn(
            f"{len(shared):,} edges run along another for part of their length, edge {shared[0]} "
            "first, so that part conducts twice. Split them where they fork, or save them as "
            "VTK polylines, whose shared trunks count once"
        )
