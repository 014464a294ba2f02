"""The edges' conductances: the source's own, or else from its size factors or its geometry."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import UndecidedError, how_to_choose
from dolfinx_netms.io.interpretation.ducts import (
    Ducts,
    by_law,
    by_size_factors,
    conduit_lengths,
    conduit_parts,
    default_law,
)
from dolfinx_netms.io.interpretation.fluid import (
    PROPERTIES,
    Fluid,
    default_fluid,
    given_fluid,
    owner_of,
    stated_fluid,
    uniform,
)
from dolfinx_netms.io.interpretation.quantities import Found, Quantities
from dolfinx_netms.io.parsing import names

#: Even a tortuous vessel is seldom longer than this many times its chord.
_TORTUOUS = 3


@dataclass(frozen=True)
class Conductance:
    """Conductances and what is known of them.

    Attributes:
        values: One for each edge.
        origin: Where they came from, for the notes.
        physics: What they are for.
        fluid: The viscosity or diffusivity in them.
        ducts: The resistances that they were made of, unless they are the source's own.
        is_scaled: Whether the source's own were scaled to another fluid.
    """

    values: Floats
    origin: str
    physics: str | None = None
    fluid: Fluid | None = None
    ducts: Ducts | None = None
    is_scaled: bool = False

    @property
    def factor(self) -> Floats | None:
        """The conductances for a viscosity or a diffusivity of 1."""
        if self.ducts is not None:
            return self.ducts.factor
        return None if self.fluid is None else self.values * self.fluid.resistivity(1)[:, 0]


def find_conductance(found: Quantities) -> Conductance:
    """The conductances that the options ask for, or else the best that the source has."""
    choices = found.choices
    wanted = choices.wanted_physics
    from_geometry = choices.has_geometry or choices.law not in (None, "diffusion")
    is_overruled = from_geometry or choices.law or choices.physics
    is_set = "conductance" in found.contents.roles and not is_overruled
    if (found.is_chosen("conductance") or is_set) and (chosen := found.take("conductance")):
        return _own(found, chosen)
    if not from_geometry:
        if not choices.law and (own := _own_column(found, wanted)):
            return _own(found, own)
        if wanted is None and not _has_radius(found):
            order = list(PROPERTIES)
        else:
            order = [wanted or "hydraulic"]
        for physics in order:
            if ducts := by_size_factors(found, physics):
                return _filled(found, ducts, physics)
    physics = wanted or "hydraulic"
    has_section = found.has("radius") or (physics == "diffusive" and found.has("area"))
    if physics in PROPERTIES and (from_geometry or choices.law or has_section):
        return _filled(found, by_law(found, choices.law or default_law(found, physics)), physics)
    # A fluid alone does not rule out the only conductances that there are.
    if own := _own_column(found, None):
        return _own(found, own)
    if physics not in PROPERTIES and has_section:
        raise found.missing(f"{physics} conductance")
    return _own(found, _weights(found))


def other_factor(found: Quantities, main: Conductance, physics: str) -> Found | None:
    """The conductances of a physics for a fluid of 1, if the source gives them beyond doubt."""
    aside = replace(found, used={}, choices=replace(found.choices, law=None, physics=physics))
    aside.contents = replace(
        found.contents, notes=[], cautions=[], roles=dict(found.contents.roles)
    )
    if "distance" in vars(found):
        aside.distance = found.distance
    try:
        if not found.choices.has_geometry or main.ducts is None:
            columns = _columns_for(aside, physics)
            if len(columns) == 1:
                phase = owner_of(found.edges, columns[0])
                fluid = stated_fluid(aside, PROPERTIES[physics], phase)
                values = aside.column("conductance", found.edges, columns[0]).values
                if fluid is not None:
                    return Found(values * fluid.resistivity(1)[:, 0], f"{columns[0]!r}, {fluid}")
            if ducts := by_size_factors(aside, physics):
                return Found(ducts.factor, ducts.rule)
        # Shaped pores have a resistance, which the throats' geometry alone would leave out.
        shaped = found.candidates("shape_factor", found.nodes)
        if main.ducts is None and shaped and not conduit_lengths(aside):
            return None
        ducts = by_law(aside, default_law(aside, physics))
        return Found(ducts.factor, f"{ducts.rule}; {ducts.inputs}")
    except InputError:
        return None


def _has_radius(found: Quantities) -> bool:
    """Whether the radius is stated. A bare area does not outdo what the source has worked out."""
    return found.has("radius") and not found.radius_is_from_area


def _physics_of(found: Quantities, column: str) -> str | None:
    is_own = column == found.contents.roles.get("conductance", "conductance")
    return (found.contents.physics if is_own else None) or names.physics(column)


def _columns_for(found: Quantities, physics: str) -> list[str]:
    """The columns that are known to hold conductances of a physics."""
    own = found.contents.roles.get("conductance")
    if own is not None and _physics_of(found, own) == physics:
        return [own]
    columns = names.containing(("conductance",), found.edges.columns)
    return [column for column in columns if _physics_of(found, column) == physics]


def _own_column(found: Quantities, wanted: str | None) -> Found | None:
    """The one column of conductances that may be for the wanted physics."""
    edges = found.edges
    columns = found.candidates("conductance", edges)
    if wanted is not None:
        # A column of no stated physics serves, unless there is a better source beside it.
        is_outdone = f"{wanted}_factor" in edges.columns or (
            wanted == "diffusive" and _has_radius(found)
        )
        unnamed = [] if is_outdone else [c for c in columns if _physics_of(found, c) is None]
        columns = _columns_for(found, wanted) or unnamed
    else:
        columns = _flow_first(found, columns)
    if len(columns) > 1:
        raise UndecidedError(
            f"the conductance could be any of {names.listed(columns)}: choose with "
            f"{how_to_choose('conductance', columns[0])}, or with --physics"
        )
    if columns:
        return found.column("conductance", edges, columns[0])
    resistances = _resistances(found, wanted or "hydraulic")
    if len(resistances) == 1 and wanted in (None, "hydraulic"):
        resistance = found.column("resistance", edges, resistances[0])
        return Found(1 / resistance.values, f"the inverse of {resistance.origin}")
    return None


def _resistances(found: Quantities, physics: str) -> list[str]:
    keys = ("resistance", f"{physics}resistance")
    return [name for name in found.edges.columns if names.key(name) in keys]


def _flow_first(found: Quantities, columns: list[str]) -> list[str]:
    """The columns for flow. Those named for another physics serve only if nothing else does."""
    if flows := [name for name in columns if _physics_of(found, name) == "hydraulic"]:
        return flows
    if not columns or not all(map(names.physics, columns)):
        return columns
    said = f"{names.listed(columns)} is not used, as flow is wanted unless you say --physics"
    said += " (in Python, physics=)"
    factors = (conduit_parts(found, stem) for stem in names.SIZE_FACTORS["hydraulic"])
    if _resistances(found, "hydraulic") or any(factors):
        found.contents.notes.append(said)
    elif _has_radius(found) and not (found.doubt("radius") or found.doubt("length")):
        found.contents.warn(said)
    else:
        return columns
    return []


def _filled(found: Quantities, ducts: Ducts, physics: str) -> Conductance:
    name = PROPERTIES[physics]
    fluid = given_fluid(found, name) or stated_fluid(found, name) or default_fluid(name)
    resistance = ducts.resistance * fluid.resistivity(ducts.resistance.shape[1])
    origin = f"{ducts.rule}, {fluid}{ducts.inputs and '; '}{ducts.inputs}"
    return Conductance(1 / resistance.sum(axis=1), origin, physics, fluid, ducts)


def _own(found: Quantities, own: Found) -> Conductance:
    """Conductances as given. A fluid says what they were made with, unless the source knows."""
    choices = found.choices
    column = found.used.get("conductance") or found.used.get("resistance")
    known = None if column is None else _physics_of(found, column)
    if choices.physics and known not in (None, choices.physics):
        raise UndecidedError(
            f"{own.origin} is {known}, and the source has no {choices.physics} conductances"
        )
    physics = known or choices.wanted_physics
    if physics not in PROPERTIES:
        return Conductance(own.values, own.origin, physics)
    name = PROPERTIES[physics]
    given = given_fluid(found, name)
    stated = None
    if known and column:
        stated = stated_fluid(found, name, owner_of(found.edges, column))
        implied = _implied_fluid(found, own, physics)
        # OpenPNM's VTK files give all phases one name, so the fluid may be another phase's.
        if stated and implied and not np.allclose(stated.values, implied.values, 1e-6, 0):
            found.contents.warn(
                f"the source states the {stated}, but {own.origin} fits the {implied}"
            )
        stated = stated or implied
    if stated is None or given is None or np.allclose(stated.values, given.values, 1e-9, 0):
        fluid = stated or given
        made = "" if fluid is None else f", made with {fluid}"
        return Conductance(own.values, own.origin + made, physics, fluid)
    values = own.values * (stated.resistivity(1) / given.resistivity(1))[:, 0]
    origin = f"{own.origin}, scaled from {stated} to {given}"
    return Conductance(values, origin, physics, given, is_scaled=True)


def _implied_fluid(found: Quantities, own: Found, physics: str) -> Fluid | None:
    """The one fluid that makes these conductances of the source's size factors, if one does."""
    try:
        ducts = by_size_factors(found, physics)
    except InputError:
        return None
    if ducts is None or not (is_open := own.values > 0).any():
        return None
    ratio = ducts.factor[is_open] / own.values[is_open]
    if not np.ptp(ratio) < 1e-9 * ratio[0]:
        return None
    value = ratio[0] if physics == "hydraulic" else 1 / ratio[0]
    return uniform(PROPERTIES[physics], float(f"{value:.12g}"), "the size factors")


def _weights(found: Quantities) -> Found:
    """For a graph without sizes: its one value on the edges, or else 1."""
    contents = found.contents
    others = found.unexplained()
    # Where nodes have a size the network is physical, and 1 would be a made-up conductance.
    sized = any(found.candidates(name, found.nodes) for name in ("radius", "capacity"))
    if contents.is_mesh and not others and not sized:
        return Found(1 / found.length().values, "1 / length, as the cells carry no values")
    if not others and not sized:
        if found.lines.share is not None:
            return Found(1 / found.lines.share, "1 for each whole line, as they carry no values")
        return Found(np.ones(len(found.ends)), "1 everywhere, as the edges carry no values")
    if len(others) == 1 and names.key(others[0]) in ("weight", "w", "g", "cond"):
        weight = found.column("conductance", found.edges, others[0])
        share = 1.0 if found.lines.share is None else found.lines.share
        if not _is_length(found, others[0], weight.values * share):
            return replace(weight, values=weight.values / share)
    raise found.missing("conductance ('throat.conductance') or radius")


def _is_length(found: Quantities, name: str, weight: Floats) -> bool:
    """Whether weights look like the lengths of edges that may be curved, in any unit."""
    if not found.contents.has_coordinates:
        return False
    distance = found.distance
    if names.key(name) in ("g", "cond"):
        like_length = (weight > 0.99 * distance) & (weight < 2 * distance)
        return bool(like_length.mean() >= 0.9 and np.ptp(weight) > 0)
    apart = (distance > 0) & (weight > 0)
    if not apart.any():
        return False
    # The coordinates are in metres by now, and the weights are as the file has them.
    chord = distance[apart] / found.choices.metres
    weight = weight[apart]
    ratio = weight / chord
    if np.ptp(weight) == 0:
        return bool(weight[0] != 1 and np.allclose(ratio, 1))
    # Among few edges a high correlation can be chance.
    is_telling = len(weight) > 4 and np.ptp(chord) > 0.1 * chord.max()
    least = max(0.7, 1 - len(weight) / 100)
    if is_telling and np.corrcoef(np.log(weight), np.log(chord))[0, 1] > least:
        return True
    if np.mean(ratio > 0.99) < 0.9:
        return False
    if np.median(ratio) < _TORTUOUS:
        return True
    if np.median(ratio) < _TORTUOUS**2:
        found.contents.warn(
            f"{name!r} is taken for the conductance, but could be the length of very tortuous "
            f"edges; say which it is, as with {how_to_choose('conductance', name)}"
        )
    return False
