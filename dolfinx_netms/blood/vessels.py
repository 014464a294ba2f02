"""What the flow of blood needs to know of a network: its vessels' sizes, and its inlets."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import global_any, global_sum, reject_anywhere
from dolfinx_netms.network.fields import Field, edge_array, nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laws import hagen_poiseuille, narrowest_vessel
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import DirichletBC

USUAL_HEMATOCRIT = 0.45
#: The node data in which a reader leaves the haematocrits of a file's inlets.
_FILES_OWN = "boundary_hematocrit"
#: In m. No aorta is as wide, so the sizes are in another unit.
_WIDEST = 0.1
#: The viscosity is taken no nearer than this to its pole, as a ratio of diameters.
_CLEAR_OF_POLE = 1.05


def open_vessels(network: Network) -> Mask:
    """This rank's edges that can carry blood."""
    return (network.conductance > 0) & (network.edges[:, 0] != network.edges[:, 1])


def diameters(network: Network) -> Floats:
    """Those of this rank's edges, in m. A closed edge gets one that does no harm. Collective."""
    if not {"radius", "diameter"} & network.edge_data.keys():
        raise InputError(
            "the flow of blood needs each vessel's radius in m, as edge_data['radius'], but the "
            f"network has: {', '.join(network.edge_data) or 'no edge data'}; to name the "
            "file's column, say --column radius=NAME (in Python, columns=)"
        )
    if "radius" in network.edge_data:
        diameter = 2 * edge_array(network, "radius", "the radius")
    else:
        diameter = edge_array(network, "diameter", "the diameter")
    is_open = open_vessels(network)
    ids = network.edge_ids
    reject_anywhere(
        network.comm,
        is_open & ~((diameter > 0) & (diameter < _WIDEST)),
        ids,
        "edges",
        lambda e: (
            f"edge {ids[e]} is {diameter[e]:g} m wide, which no blood vessel is; sizes must be "
            "in metres, so give the reader the file's length unit"
        ),
    )
    return np.where(is_open, diameter, 1e-5)


def within_the_law(network: Network, diameter: Floats, cell_volume: float) -> Floats:
    """The diameters, raised with a warning where the in vivo viscosity has no value. Collective."""
    least = _CLEAR_OF_POLE * narrowest_vessel(cell_volume)
    is_narrow = diameter < least
    narrow, count = global_sum(network.comm, [is_narrow.sum(), open_vessels(network).sum()])
    if not narrow:
        return diameter
    first = min(network.comm.allreduce(network.edge_ids[is_narrow][:1].tolist()))
    found = (
        f"{narrow:,} of {count:,} vessels, such as edge {first}, are narrower than {least:.2g} m"
    )
    if 2 * narrow > count:
        raise InputError(f"{found}, where the in vivo law ends; check the length unit")
    warn(
        f"{found}, where the in vivo law ends; they are taken as that wide in it, and carry little"
    )
    return np.maximum(diameter, least)


def hydraulic_factors(network: Network, diameter: Floats) -> Floats:
    """The conductances for a viscosity of 1: the reader's, or else those of tubes. Collective."""
    is_open = open_vessels(network)
    if "hydraulic_factor" in network.edge_data:
        return np.where(is_open, network.edge_data["hydraulic_factor"], 0.0)
    if network.physics == "hydraulic" and network.viscosity:
        return np.where(is_open, network.conductance * network.viscosity, 0.0)
    if "length" in network.edge_data:
        length = edge_array(network, "length", "the length")
    else:
        network.require_coordinates("blood flow")
        x = network.with_ghosts(network.x)
        length = np.linalg.norm(x[network.edges[:, 0]] - x[network.edges[:, 1]], axis=1)
    ids = network.edge_ids
    reject_anywhere(
        network.comm,
        is_open & ~((length > 0) & np.isfinite(length)),
        ids,
        "edges",
        lambda e: (
            f"edge {ids[e]} has length {length[e]:g}; give one above 0 in edge_data['length']"
        ),
    )
    return hagen_poiseuille(diameter / 2, np.where(is_open, length, np.inf), 1.0)


def inlets(
    network: Network, bcs: Sequence[DirichletBC], source: Field, hematocrit: Field | None
) -> tuple[Mask, Floats]:
    """This rank's nodes where blood can enter, and its haematocrit at all of them. Collective."""
    fed = nodal_values(network, source, "the source")
    can_enter = Boundary(network, bcs).fixed | (fed > 0)
    if not global_any(network.comm, can_enter):
        raise InputError("no blood can enter: fix some pressures with bcs, or give a source")
    if hematocrit is None:
        own = network.node_data.get(_FILES_OWN, np.full(len(fed), np.nan))
        hematocrit = np.where(np.isnan(own), USUAL_HEMATOCRIT, own)
    supplied = np.zeros(len(fed))
    supplied[can_enter] = nodal_values(network, hematocrit, "the haematocrit", where=can_enter)
    ids = network.node_ids
    reject_anywhere(
        network.comm,
        (supplied < 0) | (supplied >= 1),
        ids,
        "nodes",
        lambda i: (
            f"the haematocrit is {supplied[i]:g} at node {ids[i]}, but must be a fraction from 0 "
            "to below 1"
        ),
    )
    return can_enter, supplied
