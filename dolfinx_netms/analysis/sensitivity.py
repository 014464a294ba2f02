"""Derivatives of a steady record by the conductances, from the adjoint problem.

A record is J = gᵀ u, where A u = f. With A λ = g, an edge (i, j) has
dJ/dw = (u_i − u_j) (φ_i − φ_j). Here φ = −λ, plus 1 on the nodes of a rate, which counts the flow
along the edge itself. On a reduced space, u and λ are both Galerkin solutions.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.network.graph import Network
from dolfinx_netms.stepping.records import Functionals, Quantity, Rate
from dolfinx_netms.stepping.steady import response_to
from dolfinx_netms.systems.equations import Equations, NetworkEquations
from dolfinx_netms.systems.system import System


def require_symmetric(equations: Equations, wanted: str) -> None:
    """Refuse equations whose adjoint is another problem."""
    if not isinstance(equations, NetworkEquations) or not equations.transport.is_symmetric:
        raise InputError(f"{wanted} needs a linear problem on a network alone, with no flow")


def sensitivity(system: System, u: Floats, quantity: Quantity) -> Floats:
    """dJ/dw at this rank's edges, for the steady values u. Collective.

    It is NaN if the record is, and zero at a closed edge of a floating cluster's border.
    """
    network = system.equations.network
    functionals = Functionals.of(system, [quantity])
    if np.isnan(functionals.of_values(u[:, None])).any():
        return np.full(len(network.edges), np.nan)
    potential = -response_to(system, functionals.levelled[0])
    if isinstance(quantity, Rate):
        potential += network.mask(quantity.nodes)
    derivatives = _drops(network, np.nan_to_num(u)) * _drops(network, potential)
    members = system.equations.floating.members
    if global_any(network.comm, members):
        # Such a cluster has no level of its own, so no flow would start across its border.
        floating_cluster = np.where(members, network.cluster, -1)
        derivatives[_drops(network, floating_cluster) != 0] = 0.0
    return derivatives


def _drops(network: Network, values: Floats) -> Floats:
    ends = network.with_ghosts(values).take(network.edges)
    return ends[:, 0] - ends[:, 1]
