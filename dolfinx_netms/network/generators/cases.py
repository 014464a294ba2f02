"""The paper's nine test cases, and pore networks of the same kinds at any size."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from dolfinx_netms.base.errors import InputError, require_count, require_positive
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.resources import machine_memory
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.generators import pores
from dolfinx_netms.network.generators.fields import Range, field_data
from dolfinx_netms.network.generators.topologies import REMOVED, TOPOLOGIES

_BYTES_PER_NODE = 600
_CHOICES: dict[str, list[object]] = {
    "topology": list(TOPOLOGIES),
    "diameters": ["random", "inclusions"],
    "dim": [2, 3],
}


@dataclass(frozen=True)
class FieldRecipe:
    """A finite-volume lattice with the given ranges of coefficients."""

    dim: int
    side: int
    capacity: Range
    conductance: Range


@dataclass(frozen=True)
class PoreRecipe:
    """A pore network. ``deviation`` is that of random diameters."""

    dim: int
    side: int
    topology: str
    diameters: str
    viscosity: float
    deviation: float = 0.1


# The paper gives ranges of c and w only. These deviations and viscosities reproduce them.
RECIPES: dict[str, FieldRecipe | PoreRecipe] = {
    "1a": FieldRecipe(2, 200, capacity=(4.08e-6, 3.82e-5), conductance=(1e-4, 0.5085)),
    "1b": FieldRecipe(3, 25, capacity=(3.01e-6, 2.0), conductance=(2.58e-7, 2.0)),
    "1c": PoreRecipe(3, 25, "regular", "inclusions", viscosity=0.1),
    "2a": PoreRecipe(2, 240, "diluted", "random", viscosity=1.2, deviation=0.06),
    "2b": PoreRecipe(3, 30, "diluted", "random", viscosity=0.12),
    "2c": PoreRecipe(3, 30, "diluted", "inclusions", viscosity=0.1),
    "3a": PoreRecipe(2, 200, "delaunay", "random", viscosity=1.0),
    "3b": PoreRecipe(3, 25, "delaunay", "random", viscosity=1.0),
    "3c": PoreRecipe(3, 25, "delaunay", "inclusions", viscosity=0.1),
}


def case_data(name: str, scale: float, seed: int, spe10: PathLike | None) -> NetworkData:
    """One of the paper's networks, with ``scale`` times as many nodes per side."""
    if name not in RECIPES:
        raise InputError(f"there is no case {name!r}; the cases are: {', '.join(RECIPES)}")
    recipe = RECIPES[name]
    side = round(min(require_positive("the scale", scale) * recipe.side, 1e12))
    if side < 3:
        raise InputError(f"the scale {scale} leaves case {name} fewer than 3 nodes per side")
    if isinstance(recipe, PoreRecipe):
        return pore_network_data(replace(recipe, side=side), seed)
    _require_room(side, recipe.dim)
    return field_data(
        side,
        recipe.dim,
        _streams(seed)[1],
        spe10,
        capacity=recipe.capacity,
        conductance=recipe.conductance,
    )


def pore_network_data(recipe: PoreRecipe, seed: int) -> NetworkData:
    """The network of a recipe."""
    for option, choices in _CHOICES.items():
        if (given := getattr(recipe, option)) not in choices:
            raise InputError(f"{option} must be one of {choices}, not {given!r}")
    if (side := require_count("the nodes per side", recipe.side)) < 3:
        raise InputError(f"a network needs at least 3 nodes per side, not {side}")
    viscosity = require_positive("the viscosity", recipe.viscosity)
    _require_room(side, recipe.dim)
    for_topology, for_diameters = _streams(seed)
    topology = TOPOLOGIES[recipe.topology](side, recipe.dim, for_topology)
    if recipe.diameters == "random":
        diameters = pores.random_diameters(topology, for_diameters, recipe.deviation)
        guess = f"pore diameters are normal, {pores.MEAN_DIAMETER} +/- {recipe.deviation}"
    else:
        diameters = pores.inclusion_diameters(topology, for_diameters)
        guess = f"the inclusions are balls of radius {pores.INCLUSION_RADIUS} at random places"
    notes = [f"{guess}, and the viscosity is {viscosity:g} (the paper gives neither)"]
    if recipe.topology == "diluted":
        notes.append(f"{REMOVED:.0%} of nodes and edges are removed, to meet the paper's counts")
    return pores.pore_data(topology, diameters, viscosity, tuple(notes))


def _streams(seed: int) -> list[np.random.Generator]:
    """One for the topology and one for the coefficients, so that cases b and c share a graph."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, not {seed!r}")
    return np.random.default_rng(seed).spawn(2)


def _require_room(side: int, dim: int) -> None:
    needed = _BYTES_PER_NODE * float(side) ** dim
    if needed > machine_memory():
        raise InputError(
            f"{side:,} nodes per side in {dim}D need at least {needed / 1e9:.3g} GB of memory, and "
            f"this machine has {machine_memory() / 1e9:.1f} GB"
        )
