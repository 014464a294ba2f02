"""Bringing every length, area and volume of a file to metres."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import GEOMETRY_ROLES, HOW_TO_GIVE_UNIT, Choices, UndecidedError
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.units import METRES, PIXEL, column_unit


@dataclass(frozen=True)
class Sized:
    """A column of lengths, areas or volumes, and its power of length."""

    table: Table
    name: str
    power: int

    @property
    def unit(self) -> str | None:
        """The unit that it states for itself."""
        return self.table.units.get(self.name) or names.split_unit(self.name)[1]

    @property
    def metres(self) -> float | None:
        """The length behind that unit, if it is known."""
        return column_unit(self.unit) if self.unit else None

    def scale(self, factor: float) -> None:
        """Multiply its lengths by a factor."""
        values = self.table.numbers(self.name)
        self.table.columns[self.name] = values * np.float64(factor) ** self.power


def length_powers(columns: dict[str, Column], choices: Choices) -> dict[str, int]:
    """The columns that hold lengths, areas or volumes, by their names or by the user's word."""
    powers = {name: names.length_power(name) for name in columns if columns[name].dtype != bool}
    for role, power in (GEOMETRY_ROLES | {"conductance": 0}).items():
        choice = choices.columns.get(role)
        if isinstance(choice, str) and (name := names.find(choice, columns)):
            powers[name] = power
    return {name: power for name, power in powers.items() if power}


def sized_columns(contents: Contents, axes: list[str], choices: Choices) -> list[Sized]:
    """The coordinates, and then all other columns that have a power of length."""
    at_nodes = dict.fromkeys(axes, 1) | length_powers(contents.nodes.columns, choices)
    if contents.roles.get("capacity") in contents.nodes.columns:
        at_nodes[contents.roles["capacity"]] = 3
    at_edges = length_powers(contents.edges.columns, choices)
    return [
        Sized(table, name, power)
        for table, powers in ((contents.nodes, at_nodes), (contents.edges, at_edges))
        for name, power in powers.items()
    ]


def _listed(columns: Iterable[Sized]) -> str:
    return names.listed(dict.fromkeys(each.name for each in columns))


def to_metres(contents: Contents, axes: list[str], choices: Choices) -> tuple[Choices, str | None]:
    """Scale the columns.

    Returns:
        The choices with the source's own unit if the user gave none, and a note on the unit. The
        note is None if nothing says what the unit is.
    """
    sized = sized_columns(contents, axes, choices)
    stated = [each for each in sized if each.metres]
    bare = [each for each in sized if not each.metres]
    sizes = {each.metres for each in stated}
    given = choices.length_unit is not None
    own = contents.unit
    reason = "as the source states"
    if given and own is not None and not np.isclose(own, choices.metres, rtol=1e-9, atol=0):
        contents.warn(f"the source's unit is {own:g} m, but {choices.metres:g} m is used, as asked")
    if given and not bare and choices.metres not in sizes:
        contents.warn(f"the length unit is not used: {_listed(stated)} state their own")
    if (
        not given
        and own is None
        and bare
        and [each.name for each in bare] == axes
        and sizes - {1.0}
    ):
        own = _unit_by_lengths(contents, axes, stated)
        reason = "as the edges' stated lengths show"
    if not given and own is not None:
        choices = replace(choices, length_unit=own)
        _warn_of_unknown_units(contents, bare, own)

    if choices.length_unit is None:
        if odd := [each for each in bare if each.unit]:
            raise UndecidedError(
                f"the unit of {_listed(odd)} is not known: give its size in metres with "
                f"{HOW_TO_GIVE_UNIT}"
            )
        if bare and sizes - {1.0}:
            raise UndecidedError(
                f"{_listed(stated)} state a unit, but {_listed(bare)} do not: "
                f"give theirs with {HOW_TO_GIVE_UNIT}"
            )
    for each in sized:
        if (size := each.metres or choices.metres) != 1:
            # Text in a column is an error only once the column is used.
            with suppress(InputError):
                each.scale(size)
    if not bare:
        return choices, f"length unit: as stated in {_listed(stated)}, converted to metres"
    if choices.length_unit is None:
        return choices, None
    unit = f"{choices.metres:g} m{'' if given else ', ' + reason}"
    return choices, f"length unit: {unit}; lengths, areas and volumes are converted to metres"


def _warn_of_unknown_units(contents: Contents, bare: list[Sized], metres: float) -> None:
    if odd := [c for c in bare if c.unit or re.search(rf"(?i)[_ ]{PIXEL}$", c.name)]:
        contents.warn(
            f"the unit of {_listed(odd)} is not known, and is taken for the source's, "
            f"{metres:g} m; give its size with {HOW_TO_GIVE_UNIT}"
        )


def _unit_by_lengths(contents: Contents, axes: list[str], stated: list[Sized]) -> float | None:
    """The unit of the coordinates in which the edges are as long as the file says."""
    lengths = [c for c in stated if c.table is contents.edges and names.usual("length", [c.name])]
    if len(lengths) != 1 or contents.ends is None or not len(contents.ends):
        return None
    x: Column = np.column_stack([contents.nodes.numbers(name) for name in axes])
    ends = contents.ends.astype(np.int64).clip(0, len(x) - 1)
    distance = np.linalg.norm(x[ends[:, 0]] - x[ends[:, 1]], axis=1)
    ratio = np.median(contents.edges.numbers(lengths[0].name) * (lengths[0].metres or 1) / distance)
    return next((size for size in METRES.values() if 0.98 < ratio / size < 2), None)
