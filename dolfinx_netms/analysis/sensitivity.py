"""Derivatives of a steady record by the conductances, from the adjoint problem.

A record J has the gradient g by the values, and the equations have the Jacobian A. With Aᵀ λ = g,
an edge (i, j) that carries q has dJ/dw = (dq/dw) (φ_i − φ_j). Here φ = −λ, plus 1 on the nodes of
a rate, which counts the flow along the edge itself. On a reduced space, λ is a Galerkin solution.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Quantity, Rate
from dolfinx_netms.network.graph import Network
from dolfinx_netms.stepping.steady import response_to
from dolfinx_netms.systems.functionals import Functionals
from dolfinx_netms.systems.system import System
from dolfinx_netms.systems.workspace import Workspace


def sensitivity(
    equations: Equations, workspace: Workspace, y: Floats, quantity: Quantity
) -> Floats:
    """dJ/dw at this rank's edges, for the steady values y. Collective.

    It is NaN if the record is, and zero at a closed edge of a floating cluster's border.
    """
    network = equations.network
    nodes = equations.unknowns.rows(equations.first)
    known = np.nan_to_num(y)
    system = System.of(equations.adjoint(known), workspace)
    gradient = Pattern.of(quantity.weights(system.equations.transport(known)))
    functionals = Functionals.with_weights(system, [gradient])
    if np.isnan(functionals.of_values(y[:, None])).any():
        return np.full(len(network.edges), np.nan)
    potential = -response_to(system, functionals.levelled[0])[nodes]
    if isinstance(quantity, Rate):
        potential += network.mask(quantity.nodes)
    values = equations.unknowns.split(known)
    derivatives = _drops(network, potential) * sum(
        t.flux_by_conductance(values) for t in equations.terms
    )
    if equations.floating.count:
        # Such a cluster has no level of its own, so no flow would start across its border.
        floating_cluster = np.where(equations.floating.members[nodes], equations.graph.cluster, -1)
        derivatives[_drops(network, floating_cluster) != 0] = 0.0
    return derivatives


def _drops(network: Network, values: Floats) -> Floats:
    ends = network.with_ghosts(values).take(network.edges)
    return ends[:, 0] - ends[:, 1]
