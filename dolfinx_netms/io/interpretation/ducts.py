"""The resistance of each edge for a viscosity or a diffusivity of 1, from what a file has."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import UndecidedError, physics_of_law
from dolfinx_netms.io.interpretation.quantities import Found, Quantities
from dolfinx_netms.io.interpretation.taper import cones
from dolfinx_netms.io.parsing import names
from dolfinx_netms.network import laws

_PARTS = ("pore1", "throat", "pore2")


@dataclass(frozen=True)
class Ducts:
    """Resistances in series: one column for a tube, or three for pore, throat and pore.

    Attributes:
        resistance: Of shape (edges, 1 or 3).
        rule: The law or the column that gave them.
        inputs: What the law was given, for the notes.
    """

    resistance: Floats
    rule: str
    inputs: str = ""

    @property
    def factor(self) -> Floats:
        """The conductance for a viscosity or a diffusivity of 1."""
        return 1 / self.resistance.sum(axis=1)


def conduit_parts(found: Quantities, stem: str) -> tuple[str, Floats] | None:
    """A quantity of the edges in one column or in OpenPNM's three, and its name."""
    by_key = {names.key(name): name for name in reversed(found.edges.columns)}
    for plural in (stem, f"{stem}s"):
        if plural in by_key:
            values = found.edges.numbers(by_key[plural])
            return by_key[plural], values[:, None] if values.ndim == 1 else values
        if all(plural + part in by_key for part in _PARTS):
            parts = [by_key[plural + part] for part in _PARTS]
            values = np.column_stack([found.edges.numbers(name) for name in parts])
            return parts[1][: -len(".throat")], values
    return None


def by_size_factors(found: Quantities, physics: str) -> Ducts | None:
    """From OpenPNM's size factors, DuMux's transmissibilities, or our own factors."""
    stems = names.SIZE_FACTORS.get(physics, ())
    parts = next(filter(None, (conduit_parts(found, stem) for stem in stems)), None)
    if parts is None:
        return None
    name, factors = parts
    # Adding 0 makes 0 of -0, whose inverse would be negative.
    factors = factors + 0.0
    if factors.shape[1:] not in ((1,), (3,)):
        raise InputError(f"{name!r} has shape {factors.shape}, not one or three values per edge")
    # Where pores overlap, OpenPNM's models may give one of them a negative length.
    reject_any(
        ~((1 / factors).sum(axis=1) > 0),
        "edges",
        lambda e: (
            f"{found.edge(e)} has {name} {factors[e]}; they must be given, and not negative in "
            "series"
        ),
    )
    found.used[f"{physics} factor"] = name
    return Ducts(1 / factors, repr(name) + " in series" * (factors.shape[1] == 3))


def default_law(found: Quantities, physics: str) -> str:
    """The law that the file's geometry fits."""
    if physics == "diffusive":
        return "diffusion"
    return "shape-factor" if found.has("shape_factor") else "hagen-poiseuille"


def law_inputs(found: Quantities, law: str) -> list[str]:
    """The quantities that give a law its cross-section."""
    is_round = law == "diffusion" and (found.radius_is_from_area or found.pore_size)
    if law == "hagen-poiseuille" or is_round:
        return ["radius"]
    by_area = found.is_chosen("area") or (found.has("area") and not found.is_chosen("radius"))
    needs = ["area" if by_area else "radius"]
    if law == "shape-factor" or (not by_area and found.has("shape_factor")):
        needs.append("shape_factor")
    return needs


def by_law(found: Quantities, law: str) -> Ducts:
    """From the geometry of the edges, and of the pores at their ends if the file has it."""
    needs = law_inputs(found, law)
    conduit = _conduit(found)
    if not conduit:
        _mend_overlaps(found)
    to_settle = needs if conduit or found.pore_size else [*needs, "length"]
    if doubts := [doubt for name in to_settle if (doubt := found.doubt(name))]:
        raise UndecidedError("; ".join(doubts))
    inputs = {}
    for name in needs:
        if (taken := found.take(name)) is None:
            raise found.missing(f"{name}, which the {law} law needs")
        inputs[name] = taken
    section = {name: taken.values for name, taken in inputs.items()}
    if "radius" in inputs and (taper := inputs["radius"].taper):
        section["radius"] = section["radius"] * getattr(taper, physics_of_law(law))
    if "shape_factor" in inputs:
        is_open = section[needs[0]] > 0
        _reject_zero(found, "shape_factor", inputs["shape_factor"], is_open, law)
    origins = ", ".join(f"{name} from {taken.origin}" for name, taken in inputs.items())

    if found.pore_size and law != "shape-factor":
        return _cones_and_cylinders(found, found.pore_size, law, section["radius"], origins)
    per_length = _resistance_per_length(law, section)[:, None]
    if conduit:
        lengths, pores = conduit
        in_pores = _resistance_per_length(law, _pore_sections(found, pores, law))[found.ends]
        per_length = np.column_stack([in_pores[:, 0], per_length, in_pores[:, 1]])
        origins += f"; pore, throat and pore in series, over {lengths.origin}"
    else:
        length = found.length()
        lengths = Found(length.values[:, None], length.origin)
        origins += f", length from {length.origin}"
    whole = Found(lengths.values.sum(axis=1), lengths.origin)
    _reject_zero(found, "length", whole, np.True_, law)
    resistance = np.where(lengths.values > 0, lengths.values * per_length, 0.0)
    resistance[found.loops] = np.inf
    return Ducts(resistance, f"{law} law", origins)


def _cones_and_cylinders(
    found: Quantities, size: str, law: str, throat: Floats, origins: str
) -> Ducts:
    """OpenPNM's conduit: a cone from each pore's centre to its rim, and a cylinder between."""
    pores = found.column("pore size", found.nodes, size).values[found.ends] / 2
    spacing = Found(found.distance, "the distance between the nodes")
    if "spacing" in found.edges.columns:
        spacing = found.column("spacing", found.edges, "spacing")
        spacing = Found(spacing.values * found.choices.metres, spacing.origin)
    _reject_zero(found, "length", spacing, np.True_, law)
    found.used["conduit"] = size
    whole = spacing.values
    # Pores that overlap meet in the plane where their spheres cut each other.
    to_plane = (whole**2 + pores[:, 0] ** 2 - pores[:, 1] ** 2) / (2 * whole)
    overlap = whole < pores.sum(axis=1)

    def resistances(first: Floats) -> Floats:
        in_pores = np.where(overlap[:, None], np.column_stack([first, whole - first]), pores)
        parts = [np.maximum(whole - in_pores.sum(axis=1), 0) * ~overlap * per_length(throat)]
        for length, radius in zip(in_pores.T, pores.T, strict=True):
            mean, taper = cones(np.column_stack([radius, throat]))
            parts.append(length * per_length(mean * getattr(taper, physics_of_law(law))))
        return np.column_stack([parts[1], parts[0], parts[2]])

    def per_length(radius: Floats) -> Floats:
        return _resistance_per_length(law, {"radius": radius})

    # The plane may lie beyond a small pore's centre. OpenPNM then counts a negative length.
    resistance = resistances(to_plane)
    is_sound = resistance.sum(axis=1, keepdims=True) > 0
    resistance = np.where(is_sound, resistance, resistances(to_plane.clip(0, whole)))
    resistance[found.loops | (throat == 0)] = np.inf
    origins += f", pores from {size!r}, over {spacing.origin}"
    return Ducts(resistance, f"{law} law in OpenPNM's cones_and_cylinders", origins)


def conduit_lengths(found: Quantities) -> tuple[str, Floats] | None:
    """The lengths in the first pore, the throat and the second pore, and their name."""
    parts = conduit_parts(found, "conduitlength")
    if parts is not None and parts[1].shape[1:] == (3,):
        return parts
    edges = found.edges
    by_key = {"".join(filter(str.isalnum, name.lower())): name for name in edges.columns}
    split = [by_key.get(key, "") for key in ("pore1length", "length", "pore2length")]
    if all(split):
        return split[0], np.column_stack([edges.numbers(name) for name in split])
    return None


def _conduit(found: Quantities) -> tuple[Found, str] | None:
    """The three lengths of each conduit, and the column of the pores' sizes."""
    if found.is_chosen("length") or not (lengths := conduit_lengths(found)):
        return None
    sizes = found.candidates("radius", found.nodes)
    # Of several sizes, the pores' is the one that goes by the same name as the throats'.
    for role in ("radius", "diameter"):
        choice = found.choices.columns.get(role)
        if isinstance(choice, str) and (name := names.find(choice, sizes)):
            sizes = [name]
    if len(sizes) != 1:
        return None
    name, values = lengths
    reject_any(
        ~(np.isfinite(values) & (values >= 0)).all(axis=1),
        "edges",
        lambda e: f"{found.edge(e)} has {name} {values[e]}; they must be finite and not negative",
    )
    found.used["conduit"] = name
    if "clay_volume" in found.edges.columns and (found.ends[:, 0] < found.ends[:, 1]).all():
        found.contents.notes.append(
            "OpenPNM's Statoil importer sorts each throat's pores but not their lengths, and drops "
            "the reservoirs; the four files themselves give a better result"
        )
    return Found(values, repr(name)), sizes[0]


def _pore_sections(found: Quantities, size: str, law: str) -> dict[str, Floats]:
    radius = found.column("pore size", found.nodes, size).values
    section = {"radius": radius / 2 if names.is_diameter(size) else radius}
    shapes = found.candidates("shape_factor", found.nodes)
    if law != "hagen-poiseuille":
        section["shape_factor"] = np.full(len(radius), 1 / (4 * np.pi))
        if len(shapes) == 1:
            section["shape_factor"] = found.column("pore shape", found.nodes, shapes[0]).values
    return section


def _resistance_per_length(law: str, section: dict[str, Floats]) -> Floats:
    if law == "hagen-poiseuille":
        return 1 / laws.hagen_poiseuille(section["radius"], 1.0, 1.0)
    if "area" in section:
        area = section["area"]
    elif "shape_factor" in section:
        # Without a radius an element blocks the way, whatever its shape.
        radius = section["radius"]
        area = np.where(radius > 0, laws.duct_area(radius, section["shape_factor"]), 0.0)
    else:
        area = np.pi * section["radius"] ** 2
    if law == "diffusion":
        return 1 / laws.diffusion(area, 1.0, 1.0)
    return 1 / laws.shape_factor(area, section["shape_factor"], 1.0, 1.0)


def _reject_zero(found: Quantities, name: str, taken: Found, where: object, law: str) -> None:
    reject_any(
        (taken.values == 0) & ~found.loops & np.asarray(where),
        "edges",
        lambda e: (
            f"{found.edge(e)} has {name} 0, from {taken.origin}, and the {law} law divides by it"
        ),
    )


def _mend_overlaps(found: Quantities) -> None:
    """Take the lengths from centre to centre, if overlapping pores leave throats without any."""
    edges = found.edges
    total = names.find("total_length", edges.columns)
    plain = names.usual("length", edges.columns)
    if found.is_chosen("length") or total is None or len(plain) != 1:
        return
    if count := np.count_nonzero((edges.numbers(plain[0]) <= 0) & ~found.loops):
        found.contents.roles["length"] = total
        found.contents.warn(
            f"{plain[0]!r} is not positive at {count:,} edges, where pores overlap, so all edges "
            f"take {total!r}, as with --column length={total}"
        )
