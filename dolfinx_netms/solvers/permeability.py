"""The absolute permeability of a sample, by Darcy's law."""

import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.errors import InputError, NetworkWarning, require_positive
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.solvers.conditions import dirichletbc
from dolfinx_netms.solvers.problem import SteadyProblem

MILLIDARCY = 9.869233e-16


@dataclass(frozen=True)
class Permeability:
    """k = rate × viscosity × length / area, for a unit pressure drop.

    Attributes:
        value: k, in the square of the length unit.
        rate: The flow through the sample.
        length: The distance between the mean positions of inlet and outlet, along the flow axis.
        area: The cross-section of the network's box.
        viscosity: The viscosity that was used.
        inlet: The inlet that was used.
        outlet: The outlet.
    """

    value: float
    rate: float
    length: float
    area: float
    viscosity: float
    inlet: Nodes
    outlet: Nodes

    @property
    def millidarcy(self) -> float:
        """k in mD, if lengths are in metres."""
        return self.value / MILLIDARCY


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
        network: A network of hydraulic conductances.
        inlet: The nodes at pressure 1. By default ``inlet``, or ``left`` without that label.
        outlet: The nodes at pressure 0; likewise ``outlet`` or ``right``.
        viscosity: The viscosity that the conductances were made with. By default the network's
            own, or if that is not known, 1e-3 Pa s with a warning.
        length: The sample's length, instead of the distance from inlet to outlet.
        area: Its cross-section, instead of that of the network's box.
    """
    ends = (
        ("inlet", "outlet") if {"inlet", "outlet"} <= network.labels.keys() else ("left", "right")
    )
    inlet, outlet = ends[0] if inlet is None else inlet, ends[1] if outlet is None else outlet
    if (viscosity := network.viscosity if viscosity is None else viscosity) is None:
        viscosity = 1e-3
        warnings.warn(
            "the conductances are taken to be hydraulic ones for a viscosity of 1e-3 Pa s; give "
            "the viscosity that they were made with",
            NetworkWarning,
            stacklevel=2,
        )
    comm, masks = network.comm, (network.mask(inlet), network.mask(outlet))
    start, end = (
        global_sum(comm, network.x[m].sum(axis=0)) / global_sum(comm, m.sum()) for m in masks
    )
    axis = int(np.argmax(np.abs(end - start)))
    if length is None and not (length := abs(end - start)[axis]):
        raise InputError("the inlet and the outlet are at the same place, so give the length")
    if area is None and not (area := np.delete(np.ptp(network.box, axis=0), axis).prod()):
        raise InputError(
            f"the network is {network.dim}D and has no cross-section, so give the area"
        )
    length, area = require_positive("the length", length), require_positive("the area", area)
    viscosity = require_positive("the viscosity", viscosity)

    with warnings.catch_warnings():
        # Pores that touch neither end carry no flow, so they do not matter here.
        warnings.filterwarnings("ignore", r"\d+ floating nodes", NetworkWarning)
        bcs = [dirichletbc(1.0, inlet), dirichletbc(0.0, outlet)]
        rate = SteadyProblem(network, bcs=bcs).solve().rate(inlet)
    reached = [np.bincount(network.cluster[m], minlength=network.num_clusters) for m in masks]
    if not global_sum(comm, reached).all(axis=0).any():
        warnings.warn("no path joins the inlet to the outlet", NetworkWarning, stacklevel=2)
        rate = 0.0
    return Permeability(
        rate * viscosity * length / area, rate, length, area, viscosity, inlet, outlet
    )
