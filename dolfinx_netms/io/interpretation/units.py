"""Bringing every length, area and volume of a file to metres."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import (
    GEOMETRY_ROLES,
    HOW_TO_GIVE_UNIT,
    METRES,
    Choices,
    UndecidedError,
)
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table

#: A column, the table that it is in, and its power of length.
_Sized = tuple[Table, str, int]


def to_metres(contents: Contents, axes: list[str], choices: Choices) -> tuple[Choices, str | None]:
    """Scale the columns.

    Returns:
        The choices with the source's own unit if the user gave none, and a note on the unit. The
        note is None if nothing says what the unit is.
    """
    sized = _sized_columns(contents, axes, choices)
    stated = {name: size for _, name, _ in sized if (size := names.stated_metres(name))}
    bare = list(dict.fromkeys(name for _, name, _ in sized if name not in stated))
    given = choices.length_unit is not None
    own = None if choices.legacy else contents.unit
    reason = "as the source states"
    if given and own is not None and not np.isclose(own, choices.metres, rtol=1e-9, atol=0):
        contents.warn(f"the source's unit is {own:g} m, but {choices.metres:g} m is used, as asked")
    if not given and contents.unit is None and contents.unit_name and bare:
        contents.warn(
            f"the source's unit {contents.unit_name[:40]!r} has no known size, and is taken for "
            f"metres; give its size with {HOW_TO_GIVE_UNIT}"
        )
    if given and not bare and choices.metres not in stated.values():
        contents.warn(f"the length unit is not used: {names.listed(stated)} state their own")
    if not given and own is None and bare == axes and set(stated.values()) - {1.0}:
        own = _unit_by_lengths(contents, axes, stated)
        reason = "as the edges' stated lengths show"
    if not given and own is not None:
        choices = replace(choices, length_unit=own)

    if choices.length_unit is None:
        if odd := [name for name in bare if names.split_unit(name)[1]]:
            raise UndecidedError(
                f"the unit of {names.listed(odd)} is not known: give its size in metres with "
                f"{HOW_TO_GIVE_UNIT}"
            )
        if bare and set(stated.values()) - {1.0}:
            raise UndecidedError(
                f"{names.listed(stated)} state a unit, but {names.listed(bare)} do not: "
                f"give theirs with {HOW_TO_GIVE_UNIT}"
            )
    for table, name, power in sized:
        if (size := stated.get(name, choices.metres)) != 1:
            # Text in a column is an error only once the column is used.
            with suppress(InputError):
                table.columns[name] = table.numbers(name) * np.float64(size) ** power
    if not bare:
        return choices, f"length unit: as stated in {names.listed(stated)}, converted to metres"
    if choices.length_unit is None:
        return choices, None
    unit = f"{choices.metres:g} m{'' if given else ', ' + reason}"
    return choices, f"length unit: {unit}; lengths, areas and volumes are converted to metres"


def _sized_columns(contents: Contents, axes: list[str], choices: Choices) -> list[_Sized]:
    sized = [(contents.nodes, name, 1) for name in axes]
    for table in (contents.nodes, contents.edges):
        powers = {name: names.length_power(name) for name in table.columns}
        for role, power in (GEOMETRY_ROLES | {"conductance": 0}).items():
            choice = choices.columns.get(role)
            if isinstance(choice, str) and (name := names.find(choice, table.columns)):
                powers[name] = power
        if table is contents.nodes and contents.roles.get("capacity") in powers:
            powers[contents.roles["capacity"]] = 3
        sized += [(table, name, power) for name, power in powers.items() if power]
    return sized


def _unit_by_lengths(contents: Contents, axes: list[str], stated: dict[str, float]) -> float | None:
    """The unit of the coordinates in which the edges are as long as the file says."""
    lengths = [name for name in names.usual("length", contents.edges.columns) if name in stated]
    if len(lengths) != 1 or contents.ends is None or not len(contents.ends):
        return None
    x: Column = np.column_stack([contents.nodes.numbers(name) for name in axes])
    ends = contents.ends.astype(np.int64).clip(0, len(x) - 1)
    distance = np.linalg.norm(x[ends[:, 0]] - x[ends[:, 1]], axis=1)
    ratio = np.median(contents.edges.numbers(lengths[0]) * stated[lengths[0]] / distance)
    return next((size for size in METRES.values() if 0.98 < ratio / size < 2), None)
