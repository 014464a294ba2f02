"""Warnings of what was left unused, and of sizes that no real network has."""

import numpy as np

from dolfinx_netms.io.choices import GEOMETRY_ROLES, HOW_TO_GIVE_UNIT, IN_VIVO, how_to_choose
from dolfinx_netms.io.interpretation.conductance import Conductance
from dolfinx_netms.io.interpretation.ducts import conduit_lengths, default_law, law_inputs
from dolfinx_netms.io.interpretation.fluid import PROPERTIES, fluid_columns
from dolfinx_netms.io.interpretation.quantities import Found, Quantities
from dolfinx_netms.io.parsing import names

#: The typical radius of pores, vessels and roots lies between these, in metres.
_NARROWEST = 1e-10
_WIDEST = 1e-2
#: Words for what would give a conductance in place of the geometry.
_CONDUCTIVE = {"transmissibility", "conductivity", "permeability", "resistance", "kx", "kz"}
_LENGTH_LIKE = {"weight", "w", "distance", "dist", "arc", "path"}
_WIDTH_LIKE = {"distance", "thickness", "width", "calibre", "caliber"}


def warn_of_unused_options(found: Quantities, conductance: Conductance) -> None:
    """Options that have no bearing on these conductances."""
    choices = found.choices
    warn = found.contents.warn
    for physics, name in PROPERTIES.items():
        is_given = getattr(choices, name) is not None or (name == "viscosity" and choices.in_vivo)
        if is_given and conductance.physics != physics:
            kind = conductance.physics or "the source's own"
            warn(f"the {name} is not used, since the conductances are {kind}")
    is_as_given = conductance.ducts is None and not conductance.is_scaled
    is_declared = is_as_given and conductance.physics == "diffusive" and not choices.physics
    if (
        choices.diffusivity is not None
        and is_declared
        and names.physics(conductance.origin) is None
    ):
        warn("the diffusivity changes nothing: it is taken for the one in the conductances")
    needed = {"radius", "diameter", "length"}
    if conductance.ducts is not None:
        needed.update({"area"} if found.radius_is_from_area else ())
        law = choices.law or default_law(found, str(conductance.physics))
        needed.update(law_inputs(found, law))
    for role in sorted(choices.columns.keys() & GEOMETRY_ROLES.keys() - needed):
        warn(f"the {role} is not used for the conductance, which is from {conductance.origin}")


def warn_of_unused_columns(found: Quantities, conductance: Conductance) -> None:
    """Columns that would change the conductances, and that the user has not ruled out."""
    choices = found.choices
    if found.contents.finished:
        return
    if conductance.ducts is None or conductance.fluid is None:
        _warn_beside_own_conductances(found, conductance)
        return
    if getattr(choices, conductance.fluid.name) is None and not conductance.fluid.origin:
        _warn_of_other_fluids(found, conductance.fluid.name)
    if not conductance.ducts.inputs:
        return
    unused = [name for name in found.unexplained() if name not in found.used.values()]
    better = [name for name in unused if _CONDUCTIVE & set(names.words(name))]
    is_settled = choices.law or choices.has_geometry or conductance.physics != "hydraulic"
    if better and not is_settled:
        found.contents.warn(
            f"the conductances are made from the radius, without {names.listed(better)}; give "
            f"your own with {how_to_choose('conductance')}, or confirm with --law"
        )
    if not found.is_chosen("length") and "conduit" not in found.used:
        _warn_of_other_lengths(found, unused)


def _warn_beside_own_conductances(found: Quantities, conductance: Conductance) -> None:
    warn = found.contents.warn
    if "conductance" in found.used:
        column = found.used["conductance"]
        unit = names.split_unit(column)[1] or "m3"
        if conductance.physics in (None, *PROPERTIES) and not unit.startswith(("m3", "m^3", "m³")):
            warn(f"{column!r} is taken as it is: its unit is not converted to SI")
    elif not found.is_chosen("conductance") and "resistance" not in found.used:
        for name in found.nodes.columns:
            if _WIDTH_LIKE & set(names.words(name)):
                how = how_to_choose("radius", name)
                warn(f"{name!r} is not used; if it is the radius, say {how}")
        if found.contents.kind != "pores":
            for name in found.candidates("area", found.nodes):
                how = how_to_choose("area", name)
                warn(f"{name!r} is not used; if it is the area of the section, say {how}")


def _warn_of_other_fluids(found: Quantities, name: str) -> None:
    if stated := fluid_columns(found.edges, name) + fluid_columns(found.nodes, name):
        found.contents.warn(
            f"the default {name} is used, since {names.listed(stated)} is not one column of "
            f"positive numbers in a known unit; choose with --{name} NAME (in Python, {name}=)"
        )
    if name == "viscosity" and found.has("hematocrit"):
        found.contents.warn(
            "the hematocrit is not used, and the viscosity is water's; for blood, say "
            f"--viscosity {IN_VIVO} (in Python, viscosity={IN_VIVO!r})"
        )


def _warn_of_other_lengths(found: Quantities, unused: list[str]) -> None:
    warn = found.contents.warn
    if lengths := conduit_lengths(found):
        warn(f"{lengths[0]!r} is not used, as the pores have no single radius: they do not resist")
        return
    length = found.length()
    for name in unused:
        values = found.edges.columns[name]
        if values.ndim != 1 or values.dtype.kind not in "iuf":
            continue
        key = names.key(name)
        if key in ("tortuosity", "curveness") and "length" not in found.used:
            if np.median(values) > 1.01:
                warn(f"{name!r} is not used: the edges are taken to be straight")
        elif key == "totallength" or (key in _LENGTH_LIKE and "length" not in found.used):
            unit = 1.0 if key == "totallength" else found.choices.metres
            ratio = values * unit / length.values
            if np.mean(ratio > 0.99) >= 0.9 and 1.02 < np.median(ratio) < 100:
                warn(
                    f"{name!r} is longer than {length.origin}, which is used; if it is the length "
                    f"that resists, say {how_to_choose('length', name)}"
                )


def warn_of_impossible_sizes(
    found: Quantities, conductance: Conductance, radius: Found | None
) -> None:
    """Sizes that show a missing or a mixed unit of length."""
    warn = found.contents.warn
    if conductance.ducts is None or radius is None or not (radius.values > 0).any():
        return
    typical = np.median(radius.values[radius.values > 0])
    is_placed = found.contents.has_coordinates
    extent = np.linalg.norm(np.ptp(found.x, axis=0)) if is_placed else 0.0
    said = f"the typical edge is {2 * typical:.3g} m wide"
    if 0 < extent < typical / 2:
        warn(f"{said}, but the network only {extent:.3g} m: are radii and coordinates in one unit?")
    elif typical > _WIDEST and not found.unit_note and not found.contents.finished:
        warn(
            f"{said}, as lengths were taken as metres. If they are in voxels or micrometres, give "
            f"their size with {HOW_TO_GIVE_UNIT}"
        )
    elif typical < _NARROWEST:
        warn(f"{said}, less than an atom: is the length unit too small, or given twice?")
    elif (
        is_placed
        and "length" in found.used
        and "conduit" not in found.used
        and conductance.ducts.inputs
    ):
        ratio = np.nanmedian(found.length().values / found.distance)
        if 100 < ratio < np.inf:
            warn(
                f"the edges are {ratio:.3g} times as long as their nodes are apart: are "
                f"{found.used['length']!r} and the coordinates in one unit?"
            )
