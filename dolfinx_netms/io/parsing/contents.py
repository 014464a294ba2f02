"""A file's contents as named columns over nodes and edges, before any physics."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices, how_to_choose
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.text import shown, to_number

Column = npt.NDArray[Any]

_OPENPNM_KEY = re.compile(r"(?:(.*?)[./])??(pore|throat)[./](.+)", re.DOTALL)


@dataclass
class Table:
    """Columns over nodes or over edges, and where their rows came from.

    Attributes:
        item: "node" or "edge".
        columns: Numbers, booleans, or text as objects.
        lines: The line of each row, if the file has lines.
        file: The file's name, if it is not the one that the user gave.
        owners: The OpenPNM network or phase that a column came from, where that is known.
        units: The units that the file gives for single columns, apart from their names.
        aside: Columns that are passed on as they are, and mean nothing for the coefficients.
    """

    item: str
    columns: dict[str, Column]
    lines: Indices | None = None
    file: str = ""
    owners: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    aside: dict[str, Column] = field(default_factory=dict)

    def keep(self, rows: Mask | Indices) -> None:
        """Drop the other rows."""
        self.columns = {name: values[rows] for name, values in self.columns.items()}
        self.lines = None if self.lines is None else self.lines[rows]

    def set_aside(self, wanted: Iterable[str], choices: Choices) -> None:
        """Keep columns out of the interpretation, unless an option names them."""
        named = {names.key(name) for name in choices.named_columns}
        for name in list(wanted):
            if name in self.columns and names.key(name) not in named:
                self.aside[name] = self.columns.pop(name)

    def place(self, row: int) -> str:
        """A row, for a message."""
        line = "" if self.lines is None else f"line {self.lines[row]}, "
        return f"{self.file and self.file + ', '}{line}{self.item} {row}"

    def numbers(self, name: str) -> Floats:
        """A column that must hold numbers."""
        values = self.columns[name]
        if values.dtype.kind in "biuf":
            return values.astype(np.float64, copy=False)
        parsed = [to_number(str(value)) for value in values.flat]
        reject_any(
            np.array([value is None for value in parsed], dtype=bool),
            "values",
            lambda i: (
                f"{self.place(i * len(values) // values.size)}: {shown(values.flat[i])} "
                f"in the column {name!r} is no number"
            ),
        )
        return np.array(parsed, dtype=np.float64).reshape(values.shape)

    def named(self, role: str, choices: Choices) -> str | None:
        """The column for a role in the layout: the user's, or the one with a usual name."""
        if role in choices.columns:
            wanted = str(choices.columns[role])
            if (name := names.find(wanted, self.columns)) is None:
                raise self.lacks(f"column {wanted!r}", role)
            return name
        free = [name for name in self.columns if name not in chosen_names(choices)]
        found = names.usual(role, free)
        if role == "id":
            found = [name for name in found if names.key(name) == "id"] or found
        if len(found) > 1:
            found = [name for name in found if name == role] or found
        if len(found) > 1:
            raise InputError(
                f"the {role} could be any of {names.listed(found)}; pick with {how_to_choose(role)}"
            )
        return found[0] if found else None

    def lacks(self, what: str, role: str) -> InputError:
        """The error for a column that is not there."""
        return InputError(
            f"the {self.item}s have no {what}; their columns are {names.listed(self.columns)}. "
            f"Name one with {how_to_choose(role)}"
        )


def chosen_names(choices: Choices) -> set[str]:
    """The columns that the user has given a role."""
    return {name for name in choices.columns.values() if isinstance(name, str)}


@dataclass(frozen=True)
class Centrelines:
    """The points along each edge, one edge after the other.

    Attributes:
        x: Their coordinates, if the file has them.
        counts: How many each edge has.
        values: What they carry, such as radii.
        give_lengths: Whether the lines through them are the edges' lengths.
    """

    x: Floats | None
    counts: Indices
    values: dict[str, Column] = field(default_factory=dict)
    give_lengths: bool = True


@dataclass
class Contents:
    """All that a source states, in its own units.

    Attributes:
        nodes: Node columns, the coordinates among them.
        edges: Edge columns, the two ends among them.
        ends: The edges as positions from 0, if the reader has them apart from the columns.
        typed: Whether the format tells labels from numbers. If not, labels are recognised.
        box: The sample's corners, if the file gives them.
        notes: What the reader has to say.
        finished: Whether this library wrote the file, so that its notes already say it all.
        own_columns: In such a file, the nodes' and the edges' columns that are the format's.
        cautions: What the user must be warned of.
        kind: "pores" or "tubes", if the format shows which the network is made of.
        parameters: The attributes of the whole file or graph, such as its unit or voxel size.
        unit: The format's own unit of length, in metres. One among the parameters replaces it.
        transform: The affine map that puts the points in place, of shape (3, 4).
        roles: The columns that the source itself names as conductance, capacity or length.
        physics: What it says that its conductances are for.
        fluids: The viscosity or diffusivity that it gives for all edges.
        void_volume: The volume of its pore space.
        sides: The sample's sides, if it is smaller than the box.
        padding: The nodes that lie outside it.
        closed: The edges that it says carry nothing.
        has_conduits: Whether the format itself puts pore, throat and pore in series.
        may_count_from_one: Whether pairs of node numbers may start at 1, as MATLAB's do.
        polyline: The line that each edge is a piece of. The edges' columns are the whole line's.
        centrelines: The points along the edges.
        joins: Which points are one node: the ends of an edge without length, or any at one place.
        spheres: The radius of a body at each node, such as a soma, which no tube accounts for.
        descriptive: The edges' columns that cannot be a conductance under another name.
        is_mesh: Whether the edges are cells that divide lines, however finely.
        has_coordinates: False if they are made from the graph.
    """

    nodes: Table
    edges: Table
    ends: Column | None = None
    typed: bool = True
    box: Floats | None = None
    notes: list[str] = field(default_factory=list)
    finished: bool = False
    own_columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    kind: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    unit: float | None = None
    transform: Floats | None = None
    roles: dict[str, str] = field(default_factory=dict)
    physics: str | None = None
    fluids: dict[str, float | str] = field(default_factory=dict)
    void_volume: float | None = None
    sides: Floats | None = None
    padding: Mask | None = None
    closed: Mask | None = None
    has_conduits: bool = False
    may_count_from_one: bool = False
    polyline: Indices | None = None
    centrelines: Centrelines | None = None
    joins: Literal["empty edges", "same place"] | None = None
    spheres: Floats | None = None
    descriptive: set[str] = field(default_factory=set)
    is_mesh: bool = False
    has_coordinates: bool = True

    def warn(self, message: str) -> None:
        """Make a note, which is also raised as a warning on every rank."""
        self.notes.append(message)
        self.cautions.append(message)

    def speaks_of_pores(self) -> bool:
        """Whether a column's name shows that this is a pore network."""
        titles = (*self.nodes.columns, *self.edges.columns)
        return any(title.lower().startswith(("pore", "throat")) for title in titles)


def pieces_of(points: Indices, sizes: Indices) -> tuple[Indices, Indices]:
    """The two points of each piece, and its line, for lines that list their points in a row."""
    line = np.repeat(np.arange(len(sizes)), sizes)
    first = np.flatnonzero(line[:-1] == line[1:])
    return np.column_stack([points[first], points[first + 1]]), line[first]


def from_openpnm_keys(arrays: Mapping[str, Column]) -> Contents | None:
    """Arrays named ``pore.*`` and ``throat.*``, perhaps after the name of a network or phase."""
    keys = [(match, name) for name in arrays if (match := _OPENPNM_KEY.fullmatch(name))]
    owner = next((match[1] for match, _ in keys if match.group(2, 3) == ("pore", "coords")), None)
    if not keys:
        return None
    holders: dict[tuple[str, ...], int] = {}
    for match, _ in keys:
        holders[match.group(2, 3)] = holders.get(match.group(2, 3), 0) + 1
    tables = {"pore": Table("node", {}), "throat": Table("edge", {})}
    for match, name in keys:
        prefix, item, short = match.groups()
        is_openpnm_s = short == "all" and "param.netms_version" not in arrays
        if is_openpnm_s and (item == "throat" or prefix != owner):
            continue
        plain = prefix == owner or holders[item, short] == 1
        column = short if plain else f"{prefix}.{short}"
        tables[item].columns[column] = arrays[name]
        if prefix != owner:
            tables[item].owners[column] = prefix
    return Contents(tables["pore"], tables["throat"], kind="pores")


def as_column(values: Any) -> Column:
    """Values of any kind as numbers or booleans if all are, else as objects."""
    if isinstance(values, np.ndarray) and (values.dtype.kind != "O" or not values.ndim):
        return values
    values = list(values)
    if not any(isinstance(value, str) for value in values):
        try:
            if all(value is None or isinstance(value, bool | np.bool_) for value in values):
                return np.array(values, dtype=bool)
            array = np.array(values)
            return array if array.dtype.kind != "O" else array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            pass
    return np.fromiter(values, dtype=object, count=len(values))
