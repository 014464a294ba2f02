"""The core with an operator that is not symmetric, and the algebra of operators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

import dolfinx_netms as netms
from dolfinx_netms.operators.diffusion import Diffusion
from dolfinx_netms.operators.operator import Jacobian, Operator
from dolfinx_netms.operators.reaction import Reaction
from dolfinx_netms.systems.equations import NetworkEquations
from support import lattice

pytestmark = pytest.mark.mpi

GRAPH = lattice(10, 10, spread=1)
DRIFT = 3 * np.ptp(GRAPH.x[GRAPH.edges, 0], axis=1)


class Wind(Operator):
    """Each edge carries the value at its first node, times thrice its length along x."""

    def __init__(self, network):
        self.network = network
        x = network.with_ghosts(network.x)[network.touching_edges, 0]
        self._jacobian = Jacobian(drift=3 * np.ptp(x, axis=1))

    def residual(self, u):
        matrix = self._jacobian.edge_matrix(self.network, np.arange(len(self._jacobian.drift)))
        return (matrix @ self.network.with_ghosts(u))[: len(u)]

    def flux(self, u):
        edges = self.network.edges
        return self._jacobian.drift[: len(edges)] * self.network.with_ghosts(u)[edges[:, 0]]

    def jacobian(self, u=None):
        return self._jacobian


class Windy(netms.TransientProblem):
    def _equations_for(self, fixed):
        transport = Diffusion(self.network) + Wind(self.network)
        return NetworkEquations(transport, None, fixed, steady=False)


def test_operators_add_up():
    network = GRAPH.network()
    u = network.x[:, 0] ** 2
    total = Diffusion(network) + Reaction(network, network.capacity)
    assert total.is_linear and total.is_symmetric
    assert not (total + Wind(network)).is_symmetric
    expected = (GRAPH.laplacian + sparse.diags_array(GRAPH.capacity)) @ GRAPH.x[:, 0] ** 2
    assert_allclose(network.gather(total.residual(u)), expected, atol=1e-13)
    assert_allclose(total.jacobian().diagonal, network.capacity)


@pytest.mark.parametrize("reduced", [False, True])
def test_steps_rates_and_records_follow_an_unsymmetric_operator(reduced):
    first, second = GRAPH.edges.T
    places = (np.append(first, second), np.tile(first, 2))
    matrix = GRAPH.laplacian + sparse.csr_array((np.append(DRIFT, -DRIFT), places), (100, 100))
    free = GRAPH.x[:, 0] > 0
    stepping = (matrix + sparse.diags_array(GRAPH.capacity)).tocsr()
    factor = splu(stepping[free][:, free].tocsc())
    exact = 1.0 * ~free
    for _ in range(20):
        exact[free] = factor.solve((GRAPH.capacity * exact - stepping @ ~free)[free])

    space = network = GRAPH.network()
    if reduced:
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
    problem = Windy(space, bcs=[netms.dirichletbc(1.0, "left")], dt=1.0)
    solution = problem.solve(20, record={"in": netms.Rate("left")}, tol=1e-7)
    assert_allclose(solution.gather(), exact, atol=1e-6)
    rates = [solution.rate("left"), solution.records["in"][-1]]
    assert_allclose(rates, (matrix @ exact)[~free].sum(), rtol=1e-5)
