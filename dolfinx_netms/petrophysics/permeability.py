"""The steady flow across a sample, and its absolute permeability by Darcy's law."""

import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, NetworkWarning, require_positive, warn
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.network.data import DEFAULT_VISCOSITY
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.network.sample import centre_of, face_pairs, sample_size, wrapping_edges
from dolfinx_netms.problems.network import SteadyProblem
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.systems.conditions import dirichletbc

MILLIDARCY = 9.869233e-16
#: Clean gravel has less than this, in m².
_MOST_PERMEABLE = 1e-7


@dataclass(frozen=True)
class Permeability:
    """k = rate × viscosity × length / area, for a unit pressure drop.

    Attributes:
        value: k, in the square of the length unit.
        rate: The flow through the sample.
        length: The distance between the mean positions of inlet and outlet, along the flow axis.
        area: The cross-section of the sample.
        viscosity: The viscosity that the rate is for.
        inlet: The inlet that was used.
        outlet: The outlet.
        notes: What was repaired or assumed.
    """

    value: float
    rate: float
    length: float
    area: float
    viscosity: float
    inlet: Nodes
    outlet: Nodes
    notes: tuple[str, ...] = ()

    @property
    def millidarcy(self) -> float:
        """k in mD, if lengths are in metres."""
        return self.value / MILLIDARCY


class Crossing:
    """The way across a sample from one set of nodes to another. Making one is collective.

    Attributes:
        axis: The coordinate axis along which the sets lie furthest apart.
        length: The distance between their mean positions along it.
        notes: What was repaired.
    """

    def __init__(self, network: Network, inlet: Nodes, outlet: Nodes) -> None:
        self._network = network
        self._bcs = [dirichletbc(1.0, inlet), dirichletbc(0.0, outlet)]
        self._ends = (network.mask(inlet), network.mask(outlet))
        apart = np.abs(centre_of(network, self._ends[1]) - centre_of(network, self._ends[0]))
        self.axis = int(np.argmax(apart))
        self.length = float(apart[self.axis])
        self._wraps = wrapping_edges(network)[: len(network.edges), self.axis]
        self.notes: tuple[str, ...] = ()
        if count := int(global_sum(network.comm, self._wraps.sum())):
            self.notes = (
                f"{count:,} periodic edges wrap around along {'xyz'[self.axis]}, and are cut for "
                "the flow along it",
            )
        self._warn_of_shortcuts()

    def _warn_of_shortcuts(self) -> None:
        network = self._network
        inlet, outlet = (network.with_ghosts(end)[network.edges] for end in self._ends)
        position = network.with_ghosts(network.x)[:, self.axis][network.edges]
        span = np.abs(position[:, 0] - position[:, 1])
        conducts = (network.conductance > 0) & ~self._wraps
        direct = conducts & inlet.any(axis=1) & outlet.any(axis=1) & (span > 0.9 * self.length)
        short = conducts & (span > 0) & (span < 0.4 * self.length)
        shortcuts, others = global_sum(network.comm, [direct.sum(), short.sum()])
        if 0 < 2 * shortcuts < others:
            warn(
                f"{shortcuts:,} edges join the inlet straight to the outlet; if they are periodic, "
                "give them conductance 0"
            )

    def unwrapped(self, conductance: Floats) -> Network:
        """The network with these values at this rank's edges, and periodic ones cut. Collective."""
        network = self._network
        conductance = np.where(self._wraps, 0.0, conductance)
        if global_any(network.comm, conductance != network.conductance):
            return network.with_conductance(conductance)
        return network

    def rate(self, conductance: Floats) -> float:
        """The steady rate for a unit drop, with these values at this rank's edges. Collective."""
        flow = self.flow(conductance)
        return flow.rate(self._bcs[0].nodes) if flow else 0.0

    def flow(self, conductance: Floats) -> Solution | None:
        """That steady flow itself; None, with a warning, if nothing crosses. Collective."""
        network = self.unwrapped(conductance)
        comm = network.comm
        reached = [
            np.bincount(network.cluster[m], minlength=network.num_clusters) for m in self._ends
        ]
        if not global_sum(comm, reached).all(axis=0).any():
            message = f"no path joins the inlet to the outlet, along {'xyz'[self.axis]}"
            warn(message)
            return None
        with warnings.catch_warnings():
            # Pores that touch neither end carry no flow, so they do not matter here.
            warnings.filterwarnings("ignore", r"\d+ floating nodes", NetworkWarning)
            return SteadyProblem(network, bcs=self._bcs).solve()


def hydraulic_conductance(network: Network, viscosity: float | None) -> tuple[Floats, float] | None:
    """Conductances of this rank's edges for flow, and their viscosity; None if there are none."""
    if viscosity is not None:
        viscosity = require_positive("the viscosity", viscosity)
    if network.viscosity is not None:
        if viscosity is None or np.isclose(viscosity, network.viscosity, rtol=1e-9, atol=0):
            return network.conductance, network.viscosity
        warn(
            f"the conductances were made with a viscosity of {network.viscosity:g} Pa s, so the "
            f"rate is scaled to {viscosity:g}; the permeability does not depend on the fluid"
        )
        return network.conductance * network.viscosity / viscosity, viscosity
    if "hydraulic_factor" in network.edge_data:
        viscosity = viscosity or DEFAULT_VISCOSITY
        return network.edge_data["hydraulic_factor"] / viscosity, viscosity
    if network.physics not in (None, "hydraulic"):
        return None
    if viscosity is None:
        warn(
            "the conductances are taken to be hydraulic ones for a viscosity of 1e-3 Pa s; give "
            "the viscosity that they were made with"
        )
    return network.conductance, viscosity or DEFAULT_VISCOSITY


def warn_if_too_permeable(value: float) -> None:
    """Point out a permeability that no porous material has."""
    if value > _MOST_PERMEABLE:
        warn(
            f"a permeability of {value:.2g} m^2 is more than gravel has. If the lengths are in "
            "voxels or micrometres, give their size with --length-unit (in Python, length_unit=)"
        )


def permeability(
    network: Network,
    inlet: Nodes | None = None,
    outlet: Nodes | None = None,
    *,
    viscosity: float | None = None,
    length: float | None = None,
    area: float | None = None,
) -> Permeability:
    """The permeability between two sets of nodes, from a steady fine solve. Collective.

    Args:
        network: A network of hydraulic conductances, or one whose source also gave those.
        inlet: The nodes at pressure 1. By default the first of the labels ``inlet``, ``inlets``,
            ``inflow``, ``xmin`` and ``left`` that has a partner.
        outlet: The nodes at pressure 0. By default that partner.
        viscosity: The viscosity that the conductances were made with, if the network does not
            know it. Without either, 1e-3 Pa s is taken, with a warning.
        length: The sample's length, instead of the distance from inlet to outlet.
        area: Its cross-section, instead of that of the network's box, or of a lattice's cells.

    Example:
        >>> tube = netms.Network([0, 1e-3], [[0, 1]], conductance=1e-13, capacity=1)
        >>> k = netms.permeability(tube, viscosity=1e-3, area=1e-6)
        >>> round(k.millidarcy)
        101
    """
    network.require_coordinates("a permeability")
    if inlet is None or outlet is None:
        inlet, outlet = default_ends(network, inlet, outlet)
    flow = hydraulic_conductance(network, viscosity)
    if flow is None:
        raise InputError(
            f"the network's conductances are {network.physics}, and a permeability needs "
            "hydraulic ones; its source gave neither those nor the sizes of the edges"
        )
    conductance, viscosity = flow
    crossing = Crossing(network, inlet, outlet)
    notes = crossing.notes
    if length is None and not (length := crossing.length):
        raise InputError("the inlet and the outlet are at the same place, so give the length")
    if area is None:
        size = sample_size(network)
        if not (area := np.delete(size, crossing.axis).prod()):
            raise InputError(
                f"the network is {network.dim}D and has no cross-section, so give the area"
            )
        if network.sides is None and (size != np.ptp(network.box, axis=0)).any():
            notes += ("the nodes form a lattice, so the area includes its outer half cells",)
    length = require_positive("the length", length)
    area = require_positive("the area", area)
    rate = crossing.rate(conductance)
    value = rate * viscosity * length / area
    warn_if_too_permeable(value)
    return Permeability(value, rate, length, area, viscosity, inlet, outlet, notes)


def default_ends(
    network: Network, inlet: Nodes | None, outlet: Nodes | None
) -> tuple[Nodes, Nodes]:
    """The first pair of faces; or if one face is named, the pair that it belongs to."""
    pairs = [(low, high) for low, high, _ in face_pairs(network)]
    given = outlet if inlet is None else inlet
    for pair in pairs if isinstance(given, str) else ():
        if given in pair:
            other = pair[0] if given == pair[1] else pair[1]
            return (other, given) if inlet is None else (given, other)
    # Where a source labels only its y or z faces, the default is still x.
    along_x = [pair for pair in pairs if pair[0].casefold()[0] not in "yz"]
    low, high = along_x[0] if along_x else ("left", "right")
    return low if inlet is None else inlet, high if outlet is None else outlet
