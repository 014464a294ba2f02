"""The paper's three relative errors.

Each takes values at this rank's nodes, at all nodes in the user's order, or a solution. Nodes
where the reference is NaN (floating clusters) are left out; a NaN anywhere else gives NaN.
"""

import math
from typing import Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import (
    collective_errors,
    global_any,
    global_max,
    global_norm,
    global_sum,
)
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.fields import own_rows
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.cover import locate_nodes
from dolfinx_netms.spaces.multiscale.grid import gather_grid


@runtime_checkable
class _Solved(Protocol):
    @property
    def states(self) -> Floats: ...

    @property
    def u(self) -> Floats: ...


#: An array, or a solution.
Values = npt.ArrayLike | _Solved


def l2_error(network: Network, u: Values, reference: Values) -> float:
    """‖u − reference‖ / ‖reference‖ in the plain 2-norm over the nodes. Collective."""
    error, exact = _error_and_reference(network, u, reference)
    known = ~np.isnan(exact)
    return _ratio(network, error[known], exact[known])


def energy_error(network: Network, u: Values, reference: Values) -> float:
    """The relative error in the norm whose square is Σ w_ij (e_i − e_j)², over all edges.

    Collective. A constant reference has no energy, and nothing is small compared with it.
    """
    error, exact = map(network.with_ghosts, _error_and_reference(network, u, reference))
    known = ~np.isnan(exact)
    if global_any(network.comm, ~np.isfinite(error[known])):
        return math.nan
    counted = known[network.edges].all(axis=1)
    (first, second), root = network.edges[counted].T, np.sqrt(network.conductance[counted])
    return _ratio(network, *(root * (v[first] - v[second]) for v in (error, exact)))


def cell_average_error(mesh: Mesh, network: Network, u: Values, reference: Values) -> float:
    """The relative 2-norm error of the capacity-weighted means over the cells. Collective."""
    error, exact = _error_and_reference(network, u, reference)
    known, grid = ~np.isnan(exact), gather_grid(mesh)[0]
    cells = locate_nodes(grid, network)[known]
    weights = mean_weights(network, cells, network.capacity[known], len(grid.cells))
    means = [sum_by(cells, weights * v[known], len(grid.cells)) for v in (error, exact)]
    summed = global_sum(network.comm, means)
    return _ratio(network, *summed[:, network.comm.rank :: network.comm.size])


def cell_averages(mesh: Mesh, network: Network, u: Values) -> Floats:
    """At each of this rank's nodes, the capacity-weighted mean of u over its cell. Collective.

    Nodes where u is NaN stay NaN, and are left out of the means.
    """
    values, grid = own_values(network, u, "u"), gather_grid(mesh)[0]
    known, count = ~np.isnan(values), len(grid.cells)
    cells = locate_nodes(grid, network)[known]
    weights = mean_weights(network, cells, network.capacity[known], count)
    averaged = values.copy()
    averaged[known] = global_sum(network.comm, sum_by(cells, weights * values[known], count))[cells]
    return averaged


def mean_weights(network: Network, groups: Indices, capacity: Floats, count: int) -> Floats:
    """Each node's share of its group's capacity; equal shares where there is none. Collective."""
    local = [sum_by(groups, capacity, count), np.bincount(groups, minlength=count)]
    total, size = global_sum(network.comm, local)[:, groups]
    return np.divide(capacity, total, out=1 / size, where=total > 0)


def own_values(network: Network, values: Values, name: str) -> Floats:
    """The values at this rank's nodes, NaN included. Collective."""
    with collective_errors(network.comm):
        array = real_array(name, values.u if isinstance(values, _Solved) else values)
        return own_rows(network, array, name, ndim=1)


def _error_and_reference(network: Network, u: Values, reference: Values) -> tuple[Floats, Floats]:
    exact = own_values(network, reference, "the reference")
    if not global_any(network.comm, ~np.isnan(exact)):
        raise InputError("the reference is NaN at every node, so there is nothing to compare with")
    return own_values(network, u, "u") - exact, exact


def _ratio(network: Network, error: Floats, reference: Floats) -> float:
    comm = network.comm
    # Squares of very small or large values would leave the range of floats.
    unit = global_max(comm, reference) or global_max(comm, error) or 1.0
    above, below = global_norm(comm, error / unit), global_norm(comm, reference / unit)
    if below == 0:
        return math.inf if above > 0 else above
    return above / below
