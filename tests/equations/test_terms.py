"""A new term is one class: nothing else needs to know of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import fsolve

import dolfinx_netms as netms
from dolfinx_netms.base.petsc import create_matrix, product
from dolfinx_netms.equations.blocks import ExchangeBlock, GraphBlock, SparseBlock
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Unknowns
from dolfinx_netms.systems.system import System
from support import lattice

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

GRAPH = lattice(7, 7, spread=1)
DRIFT = 3 * np.ptp(GRAPH.x[GRAPH.edges, 0], axis=1)
FREE = GRAPH.x[:, 0] > 0
INLET = netms.dirichletbc(1.0, "left")
IN = netms.Rate("left")


class Wind(Term):
    """Each edge carries the value at its first node, times thrice its length along x."""

    def __init__(self, nodes):
        x = nodes.network.with_ghosts(nodes.network.x)[nodes.network.touching_edges, 0]
        self.stiffness = [GraphBlock(nodes, drift=3 * np.ptp(x, axis=1))]


class Sorption(NonlinearTerm):
    """Each node stores u³ more."""

    stores = True

    def __init__(self, nodes):
        self.nodes = nodes

    def residual(self, values):
        return {}

    def storage(self, values):
        return {self.nodes: values[self.nodes] ** 3}

    def jacobian(self, values, shift):
        return [GraphBlock(self.nodes, diagonal=3 * shift * values[self.nodes] ** 2)]


class WithOwnTerms(netms.TransientProblem):
    kinds = (Wind,)

    def _terms(self):
        (nodes,) = self._unknowns()
        return [*super()._terms(), *(self._reused(kind, kind, nodes) for kind in self.kinds)]


def windy_matrix():
    first, second = GRAPH.edges.T
    places = (np.append(first, second), np.tile(first, 2))
    return GRAPH.laplacian + sparse.csr_array((np.append(DRIFT, -DRIFT), places), (49, 49))


@pytest.mark.parametrize("sorbs", [False, True])
@pytest.mark.parametrize("reduced", [False, True])
def test_steps_rates_and_records_follow_new_terms(reduced, sorbs):
    matrix = windy_matrix()
    exact = 1.0 * ~FREE

    def stored(u):
        return GRAPH.capacity * u + sorbs * u**3

    def residual(values, before):
        u = before.copy()
        u[FREE] = values
        return (stored(u) - stored(before) + matrix @ u)[FREE]

    for _ in range(6):
        exact[FREE] = fsolve(residual, exact[FREE], (exact.copy(),), xtol=1e-11)

    space = network = GRAPH.network()
    if reduced:
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
    problem = WithOwnTerms(space, bcs=[INLET], dt=1.0)
    problem.kinds = (Wind, Sorption)[: 1 + sorbs]
    solution = problem.solve(6, record={"in": IN}, tol=1e-7)
    assert_allclose(solution.gather(), exact, atol=1e-6)
    rates = [solution.rate("left"), solution.records["in"][-1], solution.inflow("left")]
    assert_allclose(rates, (matrix @ exact)[~FREE].sum(), rtol=1e-5)


class TwoNetworks(netms.SteadyProblem):
    """A second network of the same nodes exchanges with the first, where x > 1/2."""

    def _unknowns(self):
        twin = self._reused("twin", self.network.with_conductance, 2.0)
        return [*super()._unknowns(), self._reused("second", Unknown.on_nodes, twin)]

    def _terms(self):
        first, second = self._unknowns()
        network = self.network
        start = network.index_map.local_range[0]
        pairs = sparse.eye_array(first.size, network.num_nodes, k=start, format="csr")
        between = ExchangeBlock(SparseBlock(first, second, pairs), 1.0 * (network.x[:, 0] > 0.5))
        own = GraphBlock(second, second.network.touching_conductance, None, np.ones(first.size))
        return [*super()._terms(), Term([between, own])]

    def _read_loads(self, loads, datum):
        read, fixed = super()._read_loads(loads, datum)
        return read, np.append(fixed, np.zeros_like(fixed))


@pytest.mark.parametrize("iterative", [False, True])
def test_two_networks_exchange_between_pairs_of_nodes(request, iterative):
    if iterative:
        request.getfixturevalue("large")
    between = np.diag(1.0 * (GRAPH.x[:, 0] > 0.5))
    second = GRAPH.changed(conductance=2 + 0 * DRIFT).laplacian + np.eye(49)
    matrix = np.block([[GRAPH.laplacian + between, -between], [-between, second + between]])
    free = np.append(FREE, np.ones(49, dtype=bool))
    exact = 1.0 * ~free
    exact[free] = np.linalg.solve(matrix[free][:, free], -(matrix @ exact)[free])
    solution = TwoNetworks(GRAPH.network(), bcs=[INLET]).solve()
    assert_allclose(solution.gather(), exact[:49], atol=1e-9)
    assert (solution.iterations is not None) == iterative


def test_products_transposes_and_assembled_blocks_agree():
    network = GRAPH.network()
    nodes = Unknown.on_nodes(network)
    ends = network.with_ghosts(network.node_ids)[network.touching_edges]
    blocks = [
        GraphBlock(nodes, np.sin(ends.sum(axis=1)), np.cos(ends[:, 0]), network.capacity),
        GraphBlock(nodes, None, np.sin(ends[:, 1])),
    ]
    operator = Operator.of(Unknowns(nodes), blocks)
    u, v = np.sin(network.node_ids), np.cos(network.node_ids)
    apart = sum(block.times({nodes: u})[nodes] for block in blocks)
    assert_allclose(operator @ u, apart, atol=1e-13)
    both_ways = network.comm.allreduce(np.array([v @ apart, u @ (operator.transposed() @ v)]))
    assert_allclose(*both_ways, rtol=1e-12)
    for each in (operator, operator.transposed()):
        rows = each.on_graph(nodes).assembled().rows
        assert_allclose(product(create_matrix(network.comm, rows), u), each @ u, atol=1e-13)


def test_a_linear_step_is_one_solve():
    problem = netms.TransientProblem(GRAPH.network(), bcs=[INLET], flow=DRIFT, dt=1.0)
    problem.setup()
    system = System.of(problem._read([netms.Load()])[0], problem._workspace)
    solver = system.solver(1.0)
    before = solver.iterations
    problem.solve(3)
    assert problem._workspace.last_solver is solver
    assert solver.iterations - before == 3
