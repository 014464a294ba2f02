"""The coefficients of a network's equation, as they were read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.network.fields import Field
from dolfinx_netms.network.graph import Network
from dolfinx_netms.operators.laws import NonlinearConductance, NonlinearReaction
from dolfinx_netms.systems.demand import Demand
from dolfinx_netms.systems.loads import read_reaction


@dataclass(frozen=True, eq=False)
class NetworkTerms:
    """All of a network's equation but its loads, on this rank.

    Attributes:
        network: The network.
        fixed: The Dirichlet nodes.
        reaction: The coefficients of a linear reaction, unless they are all zero.
        flow: The rates along the edges, likewise.
        uptake: A nonlinear reaction.
        conductance: A nonlinear factor on the conductances.
        demands: The demands.
        demanding: The nodes of each.
    """

    network: Network
    fixed: Mask
    reaction: Floats | None
    flow: Floats | None
    uptake: NonlinearReaction | None
    conductance: NonlinearConductance | None
    demands: tuple[Demand, ...]
    demanding: tuple[Mask, ...]

    @property
    def is_linear(self) -> bool:
        """Whether it needs no Newton's method."""
        return self.uptake is None and self.conductance is None and not self.demands

    def matches(self, other: "NetworkTerms | None") -> bool:
        """Whether other terms would give the same equations. Collective."""
        if other is None:
            return False
        objects = ("network", "uptake", "conductance", "demands")
        arrays = ("fixed", "reaction", "flow", "demanding")
        same = all(getattr(self, name) == getattr(other, name) for name in objects) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays
        )
        return not global_any(self.network.comm, not same)


def read_terms(
    network: Network,
    fixed: Mask,
    reaction: Field | NonlinearReaction,
    flow: Floats | None,
    conductance: NonlinearConductance | None,
    demands: Demand | Sequence[Demand],
) -> NetworkTerms:
    """The user's inputs as they are now, checked. Collective."""
    if not isinstance(conductance, NonlinearConductance | None):
        raise InputError(
            "a problem's conductance must be a NonlinearConductance; for other numbers, use "
            "network.with_conductance"
        )
    listed = tuple(demands) if isinstance(demands, Sequence) else (demands,)
    if wrong := [type(each).__name__ for each in listed if not isinstance(each, Demand)]:
        raise InputError(f"demands must hold Demand objects, not {wrong[0]}")
    demanding = tuple(network.mask(demand.nodes).copy() for demand in listed)
    if isinstance(reaction, NonlinearReaction):
        return NetworkTerms(network, fixed, None, flow, reaction, conductance, listed, demanding)
    linear = read_reaction(network, reaction)
    return NetworkTerms(network, fixed, linear, flow, None, conductance, listed, demanding)
