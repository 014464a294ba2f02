"""What the nodes store: the volume of pores, of throats, or of tubes."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.interpretation.quantities import Found, Quantities
from dolfinx_netms.io.parsing import names

#: Leaving out more than this share of the volume is warned of.
_MUCH = 0.2


@dataclass(frozen=True)
class Capacity:
    """The nodes' capacities, where they came from, and the volume of all the pore space."""

    values: Floats
    origin: str
    void_volume: float


def find_capacity(
    found: Quantities, radius: Found | None, length: Found | None, nodes: Mask, edges: Mask
) -> Capacity:
    """The pores' volumes, or else the tubes'. ``nodes`` and ``edges`` mark the pore space."""
    choices = found.choices
    tubes = None
    if radius is not None and length is not None:
        mean = radius.values * (radius.taper.volume if radius.taper else 1.0)
        tubes = np.pi * mean**2 * length.values
    stated = _stated_volume(found)
    if pores := found.take("capacity"):
        is_total = any(_adds_up_to(pores.values, volumes) for volumes in (stated, tubes))
        throats = None if is_total else stated
        if choices.throat_volume and not is_total and stated is None:
            throats = _required(tubes)
        return _with_throats(found, pores, throats, nodes, edges)
    if spheres := _spheres(found, radius):
        pore_radius, pores = spheres
        if stated is None and radius is not None and not found.has("length"):
            between = np.maximum(found.distance - pore_radius[found.ends].sum(axis=1), 0.0)
            tubes = np.pi * radius.values**2 * between
        throats = tubes if stated is None else stated
        throats = _required(throats) if choices.throat_volume else throats
        return _with_throats(found, pores, throats, nodes, edges)

    if choices.throat_volume is False:
        raise InputError(
            "the nodes have no volume of their own, so the throats' cannot be left out"
        )
    if stated is not None:
        return Capacity(
            _halves(found, stated), "half the stated volume of a node's edges", _sum(stated, edges)
        )
    if tubes is not None or choices.throat_volume:
        tubes = _required(tubes)
        origin = "half the volume of a node's tubes"
        return _with_bodies(found, Capacity(_halves(found, tubes), origin, _sum(tubes, edges)))
    return _without_volume(found)


def _with_bodies(found: Quantities, tubes: Capacity) -> Capacity:
    """Add the spheres that some points stand for."""
    if (radius := found.contents.spheres) is None or not radius.any():
        return tubes
    bodies = 4 / 3 * np.pi * (radius * found.choices.metres) ** 3
    origin = f"{tubes.origin}, and a sphere for the soma"
    return Capacity(tubes.values + bodies, origin, tubes.void_volume + float(bodies.sum()))


def _sum(volumes: Floats, kept: Mask) -> float:
    return float(volumes[kept].sum())


def _halves(found: Quantities, volumes: Floats) -> Floats:
    return sum_by(found.ends.ravel(), np.repeat(volumes / 2, 2), len(found.x))


def _required(volumes: Floats | None) -> Floats:
    if volumes is None:
        raise InputError("the throats' volume cannot be counted: they have no volume and no radius")
    return volumes


def _adds_up_to(capacity: Floats, volumes: Floats | None) -> bool:
    """Whether the capacities are the edges' volumes, as in a file that we wrote."""
    return volumes is not None and bool(np.isclose(capacity.sum(), volumes.sum(), 1e-9, 0))


def _stated_volume(found: Quantities) -> Floats | None:
    columns = [name for name in found.edges.columns if names.key(name) in ("volume", "vol")]
    if len(columns) != 1:
        return None
    values = found.edges.columns[columns[0]]
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        if not found.contents.finished:
            found.contents.warn(f"the edges' {columns[0]!r} is not used: it is not all numbers")
        return None
    found.used["edge volume"] = columns[0]
    # OpenPNM takes the pores' caps off a throat, which can leave less than nothing.
    return np.maximum(values, 0.0)


def _spheres(found: Quantities, radius: Found | None) -> tuple[Floats, Found] | None:
    """The radii and volumes of the nodes, if they are pores and not points along vessels."""
    sizes = found.candidates("radius", found.nodes)
    if len(sizes) != 1 or found.radius_at_nodes:
        return None
    size = found.column("node size", found.nodes, sizes[0]).values
    if not size.any():
        return None
    pore_radius = size / 2 if names.is_diameter(sizes[0]) else size
    if radius is not None and len(found.ends) and not found.are_pores(pore_radius, radius.values):
        return None
    return pore_radius, Found(4 / 3 * np.pi * pore_radius**3, f"spheres of size {sizes[0]!r}")


def _with_throats(
    found: Quantities, pores: Found, throats: Floats | None, nodes: Mask, edges: Mask
) -> Capacity:
    wanted = found.choices.throat_volume
    in_pores = _sum(pores.values, nodes)
    if throats is None or wanted is False:
        return Capacity(pores.values, pores.origin, in_pores)
    in_throats = _sum(throats, edges)
    if wanted:
        if name := found.used.get("edge volume"):
            # Under its own name it would be counted again once this network is written and read.
            found.edges.columns[f"{name}_in_capacity"] = found.edges.columns.pop(name)
        values = pores.values + _halves(found, np.where(edges, throats, 0.0))
        return Capacity(values, f"{pores.origin}, and half of each throat", in_pores + in_throats)
    is_settled = (
        found.is_chosen("capacity")
        or "capacity" in found.contents.roles
        or found.contents.finished
        or found.used.get("capacity") == "capacity"
    )
    if not is_settled and in_throats > _MUCH * (in_pores + in_throats):
        found.contents.warn(
            f"the throats hold {in_throats / (in_pores + in_throats):.0%} of the volume, which the "
            "capacities leave out, so transients run too fast. Count it with --throat-volume, or "
            "say --no-throat-volume (in Python, throat_volume=True or False)"
        )
    return Capacity(pores.values, f"{pores.origin}, without the throats", in_pores + in_throats)


def _without_volume(found: Quantities) -> Capacity:
    contents = found.contents
    if contents.is_mesh:
        origin = "half the length of a node's cells, as they carry no volume"
        return Capacity(_halves(found, found.length().values), origin, np.nan)
    values = np.ones(len(found.x))
    origin = "1 everywhere, as the nodes carry no volume"
    if found.lines.line_ends is not None:
        values *= found.lines.line_ends
        origin = "1 at the ends of the lines and 0 along them, as they carry no volume"
    if found.lines.merged is not None:
        # Merged points add up, so the first of each group takes the one value.
        values = np.minimum(sum_by(found.lines.merged, values, len(values)), 1.0)
    return Capacity(values, origin, np.nan)
