"""The error estimate, enrichment to a tolerance, and conservative fluxes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from support import lattice, relative_error

pytestmark = pytest.mark.mpi

BCS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
SCENARIOS = {
    "steady": ({"bcs": BCS, "reaction": 1e-4}, None),
    "front": ({"bcs": BCS[:1], "dt": 4.0}, {"steps": 12}),
    "waves": (
        {
            "bcs": [netms.dirichletbc(lambda x, t: np.sin(t / 4 + 5 * x[1]), "left")],
            "source": lambda x, t: 0.02 * np.cos(t / 9) * (x[0] > 0.6),
            "dt": 3.0,
        },
        {"steps": 12, "save_at": [0, 3, 19]},
    ),
    "closed": ({"initial": lambda x: 1.0 * (x[1] > 0.5), "dt": 2.0}, {"steps": 6}),
}


@pytest.fixture(scope="module")
def graph():
    return lattice(30, 30, spread=1.5, keep=0.8)


@pytest.fixture(scope="module")
def space(graph):
    network = graph.network()
    return netms.multiscale_space(netms.create_coarse_mesh(network, 3), network, modes=3)


def solve(model, scenario, **more):
    options, run = SCENARIOS[scenario]
    if run is None:
        return netms.SteadyProblem(model, **options).solve(**more)
    return netms.TransientProblem(model, **options).solve(**run, **more)


def true_errors(solution, scenario):
    fine = solve(solution.network, scenario)
    pairs = [(solution.gather(t), fine.gather(t)) for t in fine.times]
    return np.array([relative_error(u, exact) if exact.any() else 0.0 for u, exact in pairs])


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_estimate_is_close_to_the_true_error(space, scenario):
    solution = solve(space, scenario)
    estimate, errors = solution.estimate_error(), true_errors(solution, scenario)
    assert_allclose(estimate.by_time, errors, rtol=0.1)
    assert estimate.relative == estimate.by_time.max() > 0.01
    assert_allclose(np.linalg.norm(estimate.by_patch), estimate.relative)


def test_estimate_holds_where_multigrid_is_blind():
    graph = lattice(14, 14, 14)
    strong = np.random.default_rng(0).random(len(graph.edges)) < 0.2
    network = graph.changed(conductance=np.where(strong, 1e8, 1.0)).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network)
    solution = solve(space, "steady")
    assert_allclose(solution.estimate_error().by_time, true_errors(solution, "steady"), rtol=0.1)


def test_indicator_points_at_what_the_space_misses(space):
    spike = np.zeros(900)
    spike[space.network.nodes(lambda x: np.hypot(x[0] - 2 / 3, x[1] - 1 / 3) < 0.04)] = 1.0
    with pytest.warns(netms.NetworkWarning, match="too concentrated"):
        estimate = netms.TransientProblem(space, source=spike, dt=0.1).solve(1).estimate_error()
    assert_allclose(space.vertices[np.argmax(estimate.by_patch)], [2 / 3, 1 / 3, 0])


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_tolerance_is_met_by_a_space_that_can_be_reused(space, scenario, tol):
    solution = solve(space, scenario, tol=tol)
    assert true_errors(solution, scenario).max() <= tol
    assert solution.estimate_error().relative <= tol
    assert space.num_functions < solution.space.num_functions < 450
    assert solve(solution.space, scenario, tol=tol).space is solution.space


def test_unreachable_tolerance_says_what_was_reached(space):
    with pytest.raises(netms.ConvergenceError, match=r"1e-18 was not met.* reached \d\.\d\de-"):
        solve(space, "steady", tol=1e-18)


@pytest.mark.parametrize("bcs", [BCS, []], ids=["open", "closed"])
def test_conservative_fluxes_balance_at_every_node(graph, space, bcs):
    network, dt = space.network, 2.0
    source, reaction = 0.01 * graph.capacity, 0.003 * graph.capacity * bool(bcs)
    problem = netms.TransientProblem(
        space, bcs=bcs, source=source, reaction=reaction, initial=lambda x: x[1] ** 2, dt=dt
    )
    solution = problem.solve(5, save_at=[4 * dt])
    u, before = solution.gather(), solution.gather(4 * dt)
    supply = source - reaction * u - graph.capacity * (u - before) / dt
    free = ~np.isin(graph.x[:, 0], [0, 1]) if bcs else np.ones(900, dtype=bool)

    def imbalance(**options):
        flux = network.gather_edges(solution.flux(**options))
        out = np.bincount(graph.edges[:, 0], flux, 900) - np.bincount(graph.edges[:, 1], flux, 900)
        return np.abs(out - supply)[free].max() / np.abs(flux).max()

    assert imbalance(conservative=True) < 1e-10 < 1e-2 < imbalance()
    rates = [solution.rate(bc.nodes, conservative=True) for bc in bcs]
    assert_allclose(sum(rates), -supply[free].sum(), atol=1e-11)
