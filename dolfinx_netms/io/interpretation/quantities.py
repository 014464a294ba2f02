"""Finding a radius, a length or another quantity among the columns that a file has."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import GEOMETRY_ROLES, Choices, UndecidedError, how_to_choose
from dolfinx_netms.io.interpretation.lines import Lines
from dolfinx_netms.io.interpretation.polylines import SHARED_OUT
from dolfinx_netms.io.interpretation.taper import Taper, cones
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents, Table
from dolfinx_netms.io.parsing.text import to_number
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.sample import periods

#: For each quantity, the roles that give it and the words that mark a candidate.
_QUANTITIES = {
    "conductance": (("conductance",), ("conductance",)),
    "capacity": (("capacity",), ("volume",)),
    "radius": (("radius", "diameter"), ("radius", "diameter")),
    "length": (("length",), ("length",)),
    "area": (("area",), ("area",)),
    "shape_factor": (("shape_factor",), ("shapefactor",)),
    "hematocrit": (("hematocrit",), ("hematocrit", "haematocrit")),
}
_BOOKKEEPING = {
    *("id", "index", "type", "label", "numedgepoints", "key", "column1", "physical"),
    *("vtkoriginalcellids", "centerlineids", "viscosity", "diffusivity"),
}


@dataclass(frozen=True)
class Found:
    """Values, and where they came from. A radius that varies along the edges has a taper."""

    values: Floats
    origin: str
    taper: Taper | None = None


@dataclass
class Quantities:
    """Finds each quantity among the columns, which are already in metres.

    Attributes:
        lines: What the geometry of the lines has shown.
        unit_note: Where the unit of length came from, if anything says what it is.
        pore_size: The column of the pores' sizes, if the edges are cones and cylinders.
        used: The columns taken so far, by role.
        radius_at_nodes: Whether the nodes' radii are those of tubes, and so not of spheres.
    """

    contents: Contents
    x: Floats
    ends: Indices
    choices: Choices
    lines: Lines = field(default_factory=Lines)
    unit_note: str | None = None
    pore_size: str | None = None
    used: dict[str, str] = field(default_factory=dict)
    radius_at_nodes: bool = False

    @property
    def nodes(self) -> Table:
        """The nodes' columns."""
        return self.contents.nodes

    @property
    def edges(self) -> Table:
        """The edges' columns."""
        return self.contents.edges

    @property
    def loops(self) -> Mask:
        """The edges that end where they start."""
        return self.ends[:, 0] == self.ends[:, 1]

    def candidates(self, quantity: str, table: Table) -> list[str]:
        """The columns that could hold a quantity. A usual name shuts out the others."""
        roles, marks = _QUANTITIES[quantity]
        taken = {
            names.key(choice)
            for role, choice in self.choices.columns.items()
            if isinstance(choice, str) and (role == "capacity") == (table is self.nodes)
        }
        free = [
            name
            for name, values in table.columns.items()
            if names.key(name) not in taken and values.dtype != bool
        ]
        for role in roles:
            if found := names.usual(role, free):
                own = "volume" if role == "capacity" and "capacity" not in found else role
                return [own] if own in found else found
        single = [name for name in free if table.columns[name].ndim == 1]
        found = names.containing(marks, free if quantity == "conductance" else single)
        return [name for name in found if self.is_eligible(name)]

    def is_eligible(self, name: str) -> bool:
        """Whether a column may be taken unasked. A minimum or a deviation may not."""
        return not names.is_statistic(name)

    def is_chosen(self, quantity: str) -> bool:
        """Whether the user has named a quantity."""
        return bool(self.choices.columns.keys() & set(_QUANTITIES[quantity][0]))

    def has(self, quantity: str) -> bool:
        """Whether the user or the file gives a quantity for the edges."""
        if quantity == "radius" and self.radius_is_from_area:
            return True
        return self.is_chosen(quantity) or bool(self._offered(quantity)[1])

    def _offered(self, quantity: str) -> tuple[Table, list[str]]:
        """The candidates for a quantity, and the table that they are in."""
        table = self.nodes if quantity == "capacity" else self.edges
        if (setting := self.contents.roles.get(quantity, "")) in table.columns:
            return table, [setting]
        found = self.candidates(quantity, table)
        if not found and quantity == "radius" and self.contents.kind == "tubes":
            return self.nodes, self.candidates(quantity, self.nodes)
        return table, found

    def _sections(self) -> tuple[Table, list[str]]:
        """The columns that are the areas of cross-sections, and the table that they are in."""
        if found := list(filter(names.is_section, self.candidates("area", self.edges))):
            return self.edges, found
        found = list(filter(names.is_section, self.candidates("area", self.nodes)))
        # A pore's area is that of its surface, and so is a plain "area" unless the node is a point.
        if self.contents.kind is None:
            found = [name for name in found if names.key(name) != "area"]
        return self.nodes, [] if self.contents.kind == "pores" else found

    @property
    def radius_is_from_area(self) -> bool:
        """Whether the radius is that of a circle with the section's area."""
        if self.is_chosen("radius"):
            return False
        has_radius = bool(self._offered("radius")[1])
        if not self.is_chosen("area"):
            return not has_radius and bool(self._sections()[1])
        # One number for all edges does not replace the radii of each.
        choice = self.choices.columns["area"]
        is_number = not np.ndim(choice) and to_number(str(choice)) is not None
        return not has_radius or not (is_number or self.has("shape_factor"))

    def doubt(self, quantity: str) -> str | None:
        """What the user must decide before a quantity can be taken."""
        found = self._offered(quantity)[1]
        if quantity == "radius" and self.radius_is_from_area:
            quantity, found = "area", self._sections()[1]
        if self.is_chosen(quantity) or len(found) < 2:
            return None
        hint = min(found, key=_unlikeliness)
        role = "diameter" if names.is_diameter(hint) else quantity
        example = "NAME" if names.is_statistic(hint) else hint
        return (
            f"the {'radius or diameter' if quantity == 'radius' else quantity} could be any of "
            f"{names.listed(found)}: choose with {how_to_choose(role, example)}"
        )

    def take(self, quantity: str) -> Found | None:
        """A quantity as the user chose it, or from its one candidate, or None."""
        if doubt := self.doubt(quantity):
            raise UndecidedError(doubt)
        if quantity == "radius" and self.radius_is_from_area:
            return self._radius_of_area()
        for role in _QUANTITIES[quantity][0]:
            if role in self.choices.columns:
                found = self._chosen(role)
                break
        else:
            table, candidates = self._offered(quantity)
            if not candidates:
                return None
            role = "diameter" if names.is_diameter(candidates[0]) else quantity
            if quantity == "radius" and table is self.nodes:
                found = self._between_nodes(role, candidates[0])
            else:
                found = self.column(role, table, candidates[0])
        if role == "diameter":
            return Found(found.values / 2, f"half of {found.origin}", found.taper)
        return found

    def _radius_of_area(self) -> Found:
        if self.is_chosen("area"):
            area = self._chosen("area")
        else:
            table, (name,) = self._sections()
            at_nodes = table is self.nodes
            area = (
                self._between_nodes("area", name) if at_nodes else self.column("area", table, name)
            )
        return Found(np.sqrt(area.values / np.pi), f"the area {area.origin}", area.taper)

    def _chosen(self, role: str) -> Found:
        table = self.nodes if role == "capacity" else self.edges
        choice = self.choices.columns[role]
        if isinstance(choice, str):
            # "pore.diameter" must not be taken for the throats' "diameter".
            foreign = choice.startswith("pore." if table is self.edges else "throat.")
            if not foreign and (name := names.find(choice, table.columns)) is not None:
                return self.column(role, table, name)
            is_width = role in ("radius", "diameter", "area")
            if is_width and (name := names.find(choice, self.nodes.columns)):
                return self._between_nodes(role, name)
            try:
                choice = float(choice)
            except ValueError:
                raise table.lacks(f"column {choice!r}", role) from None
        found = self.given(role, table, choice)
        values = found.values * self.choices.metres ** GEOMETRY_ROLES.get(role, 0)
        if self.lines.share is not None and role in SHARED_OUT and not np.ndim(choice):
            values = values * self.lines.share ** SHARED_OUT[role]
        return self._checked(role, table, replace(found, values=values))

    def given(self, role: str, table: Table, choice: Any) -> Found:
        """The user's number or array, with a value for each node or edge."""
        values = real_array(f"the {role}", choice)
        count = len(self.x if table is self.nodes else self.ends)
        merged = self.lines.merged
        if table is self.nodes and merged is not None:
            kept, position = np.unique(merged, return_inverse=True)
            values = values[position] if values.shape == kept.shape else values
        if values.shape not in ((), (count,)):
            raise InputError(f"the {role} has shape {values.shape} for {count} {table.item}s")
        origin = "the given array" if values.ndim else f"{values:g} everywhere"
        return Found(np.broadcast_to(values, count), origin)

    def _between_nodes(self, role: str, name: str) -> Found:
        self.radius_at_nodes = True
        # Between two sections it is the radius that changes evenly.
        power = GEOMETRY_ROLES[role]
        radii = self.column(role, self.nodes, name).values[self.ends] ** (1 / power)
        origin = f"{name!r} at the two ends"
        # A throat is a cylinder between its pores, but a vessel narrows from point to point.
        if self.contents.kind == "pores":
            return Found(radii.mean(axis=1) ** power, origin)
        mean, taper = cones(radii)
        return Found(mean**power, f"{origin}, with a cone between", taper)

    def are_pores(self, node_radius: Floats, edge_radius: Floats) -> bool:
        """Whether nodes with a radius are bodies, and not points along vessels."""
        kind = self.contents.kind
        widths = np.nan_to_num(edge_radius / node_radius[self.ends].mean(axis=1))
        return kind != "tubes" and bool(np.median(widths) <= (0.99 if kind == "pores" else 0.75))

    def column(self, role: str, table: Table, name: str) -> Found:
        """A column that must hold one finite number, not negative, for each node or edge."""
        values = table.numbers(name)
        if values.shape[1:] == (1,):
            values = values[:, 0]
        elif role == "conductance" and values.shape[1:] == (2,):
            reject_any(
                ~np.isclose(values[:, 0], values[:, 1], rtol=1e-12, atol=0, equal_nan=True),
                "edges",
                lambda e: f"{table.place(e)}: {name!r} is not symmetric, but {values[e]}",
            )
            values = values[:, 0]
        if values.ndim != 1:
            raise InputError(f"{name!r} has shape {values.shape}, not one {role} per {table.item}")
        self.used[role] = name
        taper = self.lines.tapers.get(name) if table is self.edges else None
        origin = repr(name) + (" along the centreline" if taper else "")
        return self._checked(role, table, Found(values, origin, taper))

    def _checked(self, role: str, table: Table, found: Found) -> Found:
        def describe(i: int) -> str:
            place = self.edge(i) if table is self.edges else table.place(i)
            return (
                f"{place} has {role} {found.values[i]:g}, from {found.origin}; "
                f"it must be given, finite and not negative{self._way_on(role, table)}"
            )

        reject_any(~(np.isfinite(found.values) & (found.values >= 0)), f"{table.item}s", describe)
        return found

    def _way_on(self, role: str, table: Table) -> str:
        others = [
            name
            for name in names.containing((role,), table.columns)
            if name != self.used.get(role) and not names.is_statistic(name)
        ]
        if not others:
            return ""
        return (
            f". Another column can be chosen: {how_to_choose(role, min(others, key=_unlikeliness))}"
        )

    def edge(self, e: int) -> str:
        """An edge, for a message."""
        return f"{self.edges.place(e)} (nodes {self.ends[e, 0]} and {self.ends[e, 1]})"

    @cached_property
    def distance(self) -> Floats:
        """How far apart each edge's nodes are; across the faces, if the network is periodic."""
        if not self.contents.has_coordinates:
            raise UndecidedError(
                "the nodes have no coordinates, so the edges' lengths are not known: give them "
                f"with {how_to_choose('length')}"
            )
        steps = np.abs(self.x[self.ends[:, 0]] - self.x[self.ends[:, 1]])
        period = periods(self.x, self.ends)
        if (wraps := steps > period / 2).any():
            steps = np.where(wraps, np.abs(period - steps), steps)
            count = np.count_nonzero(wraps.any(axis=1))
            self.contents.notes.append(f"{count:,} edges are periodic: they pass through the faces")
        return np.linalg.norm(steps, axis=1)

    def length(self) -> Found:
        """The edges' lengths, from the file or from the coordinates."""
        return self.take("length") or Found(self.distance, "the distance between the nodes")

    def unexplained(self) -> list[str]:
        """The edges' columns that may hold something physical."""
        return [
            name
            for name, values in self.edges.columns.items()
            if values.dtype != bool
            and len(values)
            and names.key(name) not in _BOOKKEEPING
            and name not in self.contents.descriptive
        ]

    def missing(self, what: str) -> UndecidedError:
        """The error for a quantity that no column is known to hold."""
        candidates = self.unexplained() + self.candidates("radius", self.nodes)
        return UndecidedError(
            f"no column is known to be the edges' {what}; the candidates are "
            f"{names.listed(candidates)}. Choose with {how_to_choose('conductance')}, or likewise "
            "a radius or a diameter, and a length. A number in place of NAME holds everywhere"
        )


def _unlikeliness(name: str) -> tuple[bool, bool]:
    """For a hint: a tube is longer than its chord, and no statistic is the quantity itself."""
    straight = {"direct", "chord", "euclidean", "straight"} & set(names.words(name))
    return names.is_statistic(name), bool(straight)
