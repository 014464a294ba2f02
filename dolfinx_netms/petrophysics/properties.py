"""The porosity, permeability, formation factor and tortuosity of a sample."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.network import laws
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.frame import FLATNESS
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.sample import face_pairs, sample_size
from dolfinx_netms.petrophysics.permeability import (
    MILLIDARCY,
    Crossing,
    hydraulic_conductance,
    warn_if_too_permeable,
)

DEFINITIONS = {
    "porosity": "the volume of pores and throats, joined or not, over that of the sample",
    "permeability": "k = Q mu L / (A dp), for the steady flow Q between two faces, others sealed",
    "formation_factor": "F = D A dc / (J L), for the steady diffusion J between the same faces",
    "tortuosity": "tau = F x porosity, so that D_eff = D x porosity / tau; not its square root",
    "L, A": "the distance between the faces' mean positions, and the sample's cross-section",
}


@dataclass(frozen=True)
class Properties:
    """A sample's properties. Arrays are over x, y and z, with NaN for what cannot be known.

    Attributes:
        porosity: The volume of pores and throats, joined or not, over that of the sample.
        permeability: k = Q μ L / (A Δp) in m², between two faces with the others sealed.
        formation_factor: F = D / D_eff between the same faces; infinite if no path joins them.
        size: The sides of the sample. A is the product of the other two.
        length: L, the distance between the mean positions of the two faces.
        faces: The labels of the two faces of each axis, or None if the network is flat along it.
        notes: What was repaired or assumed.
    """

    porosity: float
    permeability: Floats
    formation_factor: Floats
    size: Floats
    length: Floats
    faces: tuple[tuple[str, str] | None, ...]
    notes: tuple[str, ...]

    @property
    def millidarcy(self) -> Floats:
        """k in mD."""
        return self.permeability / MILLIDARCY

    @property
    def tortuosity(self) -> Floats:
        """τ = F × porosity, so that D_eff = D × porosity / τ."""
        return self.formation_factor * self.porosity


def properties(network: Network, *, size: npt.ArrayLike | None = None) -> Properties:
    """Porosity, and permeability, formation factor and tortuosity along each axis. Collective.

    Args:
        network: A network in metres, as :func:`read_network` makes it. That keeps what the source
            knows of both flow and diffusion, whichever of them the conductances are for.
        size: The three sides of the sample, such as those of the image that it came from. By
            default they are those of the box, or of a lattice's cells.

    Example:
        >>> import numpy as np, openpnm, dolfinx_netms as netms
        >>> lattice = openpnm.network.Cubic([4, 4, 4], spacing=1e-4)
        >>> lattice["throat.diameter"] = 2e-5
        >>> rock = netms.properties(netms.read_network(lattice))
        >>> print(rock.millidarcy.round(1), rock.formation_factor.round(2))
        [397.9 397.9 397.9] [31.83 31.83 31.83]
    """
    network.require_coordinates("measuring a sample's properties")
    notes: list[str] = []
    sides = _sides(network, size, notes)
    flow = hydraulic_conductance(network, None)
    diffusive = diffusive_factor(network)
    porosity = _void_volume(network) / sides.prod()
    for name, missing, needs in (
        ("porosity", np.isnan(porosity), "volumes"),
        ("permeability", flow is None, "hydraulic conductances"),
        ("formation factor", diffusive is None, "diffusive conductances with their diffusivity"),
    ):
        if missing:
            _warn(f"there is no {name}: the source gives neither {needs} nor enough geometry")

    permeability = np.full(3, np.nan)
    formation_factor = np.full(3, np.nan)
    length = np.full(3, np.nan)
    faces = _faces(network)
    for axis, pair in enumerate(faces):
        if pair is None:
            continue
        crossing = Crossing(network, *pair)
        notes += crossing.notes
        length[axis] = crossing.length
        per_area = crossing.length / np.delete(sides, axis).prod()
        if flow is not None:
            permeability[axis] = crossing.rate(flow[0]) * flow[1] * per_area
        if diffusive is not None:
            rate = 0.0 if permeability[axis] == 0 else crossing.rate(diffusive)
            formation_factor[axis] = 1 / (rate * per_area) if rate else np.inf
    result = Properties(
        float(porosity), permeability, formation_factor, sides, length, faces, tuple(notes)
    )
    _warn_if_impossible(result)
    return result


def _warn(message: str) -> None:
    warn(message)


def _sides(network: Network, size: npt.ArrayLike | None, notes: list[str]) -> Floats:
    if size is not None:
        sides = real_array("the size", size)
        if sides.shape != (3,) or not (np.isfinite(sides) & (sides > 0)).all():
            raise InputError(f"the size must be three positive lengths, not {sides}")
        return sides
    sides = sample_size(network)
    if sides.min() <= FLATNESS * sides.max():
        raise InputError(
            f"the network is {network.dim}D and has no volume, so give the sample's three sides "
            "with --size (in Python, size=)"
        )
    if network.sides is None and (sides != np.ptp(network.box, axis=0)).any():
        notes.append("the nodes form a lattice, so the sample includes its outer half cells")
    return sides


def _faces(network: Network) -> tuple[tuple[str, str] | None, ...]:
    spanned = np.abs(network.frame.axes).argmax(axis=1) if network.frame.extent.any() else ()
    best = {axis: (low, high) for low, high, axis in reversed(face_pairs(network))}
    return tuple(best.get(axis) if axis in spanned else None for axis in range(3))


def _void_volume(network: Network) -> float:
    if network.void_volume is not None:
        return network.void_volume
    return float(global_sum(network.comm, network.capacity.sum()))


def diffusive_factor(network: Network) -> Floats | None:
    """The conductances of this rank's edges for a diffusivity of 1."""
    data = network.edge_data
    if network.diffusivity is not None:
        return network.conductance / network.diffusivity
    if "diffusive_factor" in data:
        factor = data["diffusive_factor"]
    elif network.void_volume is None and {"radius", "length"} <= data.keys():
        # No reader has judged this network's geometry, so its edges are plain tubes.
        length = np.where(data["length"] > 0, data["length"], np.inf)
        factor = laws.diffusion(np.pi * data["radius"] ** 2, length, 1.0)
    else:
        return None
    return np.where(network.conductance > 0, factor, 0.0)


def _warn_if_impossible(result: Properties) -> None:
    warn_if_too_permeable(np.nan_to_num(result.permeability).max())
    if result.porosity > 1:
        _warn(
            f"the porosity is {result.porosity:.3g}, above 1: the volumes overlap, or are in "
            "another unit than the coordinates"
        )
    # A lattice's outer half cells hold no throats, which can take a little off.
    elif (result.tortuosity < 0.5).any():
        _warn(
            f"the tortuosity is {np.nanmin(result.tortuosity):.3g}, far below 1: the volumes leave "
            "out much of the pore space, or the throats' lengths leave out the pores"
        )
