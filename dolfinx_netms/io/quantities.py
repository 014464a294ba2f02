"""Conductances and capacities from the columns that a file has."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io import names
from dolfinx_netms.io.choices import GEOMETRY_ROLES, Choices, UndecidedError, how_to_choose
from dolfinx_netms.io.columns import Table
from dolfinx_netms.network import laws
from dolfinx_netms.network.data import real_array

#: For each quantity, the roles that give it and the words that mark a candidate.
_QUANTITIES = {
    "conductance": (("conductance",), ("conductance",)),
    "capacity": (("capacity",), ("volume",)),
    "radius": (("radius", "diameter"), ("radius", "diameter")),
    "length": (("length",), ("length",)),
    "area": (("area",), ("area",)),
    "shape_factor": (("shape_factor",), ("shapefactor",)),
}
_BOOKKEEPING = {"id", "index", "type", "label", "numedgepoints", "key", "column1"}


@dataclass(frozen=True)
class Found:
    """Values, and where they came from; with the viscosity, if that went into them."""

    values: Floats
    origin: str
    viscosity: float | None = None


@dataclass
class Coefficients:
    """Finds each quantity among the columns, which are already in metres.

    Attributes:
        used: The quantities taken from the file, by name.
        radius_at_nodes: Whether the nodes' radii are those of tubes, and so not of spheres.
    """

    nodes: Table
    edges: Table
    x: Floats
    ends: Indices
    choices: Choices
    used: dict[str, str] = field(default_factory=dict)
    radius_at_nodes: bool = False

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
        return names.containing(marks, free if quantity == "conductance" else single)

    def has(self, quantity: str) -> bool:
        """Whether the user or the file gives a quantity on the edges."""
        chosen = self.choices.columns.keys() & set(_QUANTITIES[quantity][0])
        return bool(chosen or self.candidates(quantity, self.edges))

    def doubt(self, quantity: str) -> str | None:
        """What the user must decide before a quantity can be taken."""
        if self.choices.columns.keys() & set(_QUANTITIES[quantity][0]):
            return None
        found = self.candidates(quantity, self.nodes if quantity == "capacity" else self.edges)
        if len(found) < 2:
            return None
        role = "diameter" if _is_diameter(found[0]) else quantity
        return (
            f"the {'radius or diameter' if quantity == 'radius' else quantity} could be any of "
            f"{names.listed(found)}: choose with {how_to_choose(role, found[0])}"
        )

    def take(self, quantity: str) -> Found | None:
        """A quantity as the user chose it, or from its one candidate, or None."""
        table = self.nodes if quantity == "capacity" else self.edges
        if doubt := self.doubt(quantity):
            raise UndecidedError(doubt)
        for role in _QUANTITIES[quantity][0]:
            if role in self.choices.columns:
                found = self._chosen(role, table)
                break
        else:
            if not (candidates := self.candidates(quantity, table)):
                return None
            role = "diameter" if _is_diameter(candidates[0]) else quantity
            found = self._column(role, table, candidates[0])
        if role == "diameter":
            return Found(found.values / 2, f"half of {found.origin}")
        return found

    def _chosen(self, role: str, table: Table) -> Found:
        choice = self.choices.columns[role]
        if isinstance(choice, str):
            # "pore.diameter" must not be taken for the throats' "diameter".
            foreign = choice.startswith("pore." if table is self.edges else "throat.")
            if not foreign and (name := names.find(choice, table.columns)) is not None:
                return self._column(role, table, name)
            if role in ("radius", "diameter") and (name := names.find(choice, self.nodes.columns)):
                at_nodes = self._column(role, self.nodes, name)
                self.radius_at_nodes = True
                return Found(at_nodes.values[self.ends].mean(axis=1), f"{name!r} at the two ends")
            try:
                choice = float(choice)
            except ValueError:
                raise table.lacks(f"column {choice!r}", role) from None
        values = real_array(f"the {role}", choice)
        count = len(self.x if table is self.nodes else self.ends)
        if values.shape not in ((), (count,)):
            raise InputError(f"the {role} has shape {values.shape} for {count} {table.item}s")
        origin = "the given array" if values.ndim else f"{values:g} everywhere"
        values = np.broadcast_to(values, count) * self.choices.metres ** GEOMETRY_ROLES.get(role, 0)
        return self._checked(role, table, Found(values, origin))

    def _column(self, role: str, table: Table, name: str) -> Found:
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
        return self._checked(role, table, Found(values, repr(name)))

    def _checked(self, role: str, table: Table, found: Found) -> Found:
        def describe(i: int) -> str:
            place = self._edge(i) if table is self.edges else table.place(i)
            return (
                f"{place} has {role} {found.values[i]:g}, from {found.origin}; "
                "it must be given, finite and not negative"
            )

        reject_any(~(np.isfinite(found.values) & (found.values >= 0)), f"{table.item}s", describe)
        return found

    def _edge(self, e: int) -> str:
        return f"{self.edges.place(e)} (nodes {self.ends[e, 0]} and {self.ends[e, 1]})"

    def distance(self) -> Floats:
        """How far apart each edge's nodes are."""
        return np.linalg.norm(self.x[self.ends[:, 0]] - self.x[self.ends[:, 1]], axis=1)

    def length(self) -> Found:
        """The edges' lengths, from the file or from the coordinates."""
        return self.take("length") or Found(self.distance(), "the distance between the nodes")

    def conductance(self) -> Found:
        """From a column if there is one, and otherwise by a law."""
        columns = self.choices.columns
        wants_law = self.choices.law is not None or (
            "conductance" not in columns and columns.keys() & GEOMETRY_ROLES.keys()
        )
        if not wants_law and (found := self.take("conductance")):
            return found
        if not wants_law and (name := names.find("hydraulic_size_factors", self.edges.columns)):
            return self._by_size_factors(name)
        if wants_law or self.has("radius"):
            default = "shape-factor" if self.has("shape_factor") else "hagen-poiseuille"
            return self._by_law(self.choices.law or default)
        others = self._unexplained()
        # Where nodes have a size the network is physical, and 1 would be a made-up conductance.
        sized = any(self.candidates(name, self.nodes) for name in ("radius", "capacity"))
        if not others and not sized:
            return Found(np.ones(len(self.ends)), "1 everywhere, as the edges carry no values")
        if len(others) == 1 and names.key(others[0]) in ("weight", "w", "g", "cond"):
            found = self._column("conductance", self.edges, others[0])
            distance = self.distance()
            like_length = (found.values > 0.99 * distance) & (found.values < 2 * distance)
            if like_length.mean() < 0.9 or np.ptp(found.values) == 0:
                return found
        raise self._missing("conductance ('throat.conductance') or radius")

    def _by_size_factors(self, name: str) -> Found:
        """OpenPNM's conduit: pore, throat and pore, each of conductance factor / viscosity."""
        factors = self.edges.numbers(name) * self.choices.metres**3
        resistance = (1 / factors).sum(axis=tuple(range(1, factors.ndim)))
        origin = f"{name!r} in series, viscosity {self.choices.viscosity:g} Pa s"
        return Found(1 / (self.choices.viscosity * resistance), origin, self.choices.viscosity)

    def _unexplained(self) -> list[str]:
        return [
            name
            for name, values in self.edges.columns.items()
            if values.dtype != bool and len(values) and names.key(name) not in _BOOKKEEPING
        ]

    def _missing(self, what: str) -> UndecidedError:
        candidates = self._unexplained() + self.candidates("radius", self.nodes)
        return UndecidedError(
            f"no column is known to be the edges' {what}; the candidates are "
            f"{names.listed(candidates)}. Choose with {how_to_choose('conductance')}, or likewise "
            "a radius or a diameter, and a length. A number in place of NAME holds everywhere"
        )

    def _by_law(self, law: str) -> Found:
        needs = ["radius"]
        if law != "hagen-poiseuille":
            by_radius = self.choices.columns.keys() & {"radius", "diameter"}
            if "area" in self.choices.columns or (self.has("area") and not by_radius):
                needs = ["area"]
            if law == "shape-factor" or (needs == ["radius"] and self.has("shape_factor")):
                needs.append("shape_factor")
        if doubts := [doubt for name in (*needs, "length") if (doubt := self.doubt(name))]:
            raise UndecidedError("; ".join(doubts))
        inputs = {}
        for name in needs:
            if (found := self.take(name)) is None:
                raise self._missing(f"{name}, which the {law} law needs")
            inputs[name] = found
        inputs["length"] = self.length()
        loop = self.ends[:, 0] == self.ends[:, 1]
        for name in {"length", "shape_factor"} & inputs.keys():
            self._reject_zero(name, inputs[name], loop, law)
        values = _apply(law, {name: found.values for name, found in inputs.items()}, self.choices)
        origins = ", ".join(f"{name} from {found.origin}" for name, found in inputs.items())
        origin = f"{self.choices.describe_law(law)}; {origins}"
        return Found(np.where(loop, 0.0, values), origin, self.choices.viscosity_in(law))

    def _reject_zero(self, name: str, found: Found, loop: np.ndarray, law: str) -> None:
        reject_any(
            (found.values == 0) & ~loop,
            "edges",
            lambda e: (
                f"{self._edge(e)} has {name} 0, from {found.origin}, "
                f"and the {law} law divides by it"
            ),
        )

    def capacity(self, tubes: tuple[Floats, Floats] | None) -> Found:
        """From a column, or else the volume of spheres or of the tubes (radius, length)."""
        if found := self.take("capacity"):
            return found
        sizes = self.candidates("radius", self.nodes)
        if len(sizes) == 1 and not self.radius_at_nodes:
            size = self._column("node size", self.nodes, sizes[0]).values
            if size.any():
                radius = size / 2 if _is_diameter(sizes[0]) else size
                return Found(4 / 3 * np.pi * radius**3, f"spheres of size {sizes[0]!r}")
        if tubes is None:
            return Found(np.ones(len(self.x)), "1 everywhere, as the nodes carry no volume")
        halves = np.repeat(np.pi * tubes[0] ** 2 * tubes[1] / 2, 2)
        return Found(
            sum_by(self.ends.ravel(), halves, len(self.x)), "half the volume of a node's tubes"
        )


def _is_diameter(name: str) -> bool:
    return "diameter" in names.key(name) or names.key(name) in names.USUAL["diameter"]


def _apply(law: str, inputs: dict[str, Floats], choices: Choices) -> Floats:
    length, shape = inputs["length"], inputs.get("shape_factor")
    if law == "hagen-poiseuille":
        return laws.hagen_poiseuille(inputs["radius"], length, choices.viscosity)
    if "area" in inputs:
        area = inputs["area"]
    elif shape is None:
        area = np.pi * inputs["radius"] ** 2
    else:
        area = laws.duct_area(inputs["radius"], shape)
    if law == "diffusion":
        return laws.diffusion(area, length, choices.diffusivity)
    return laws.shape_factor(area, inputs["shape_factor"], length, choices.viscosity)
