"""Nonlinear reactions and conductances, demands, and steps that fail."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve

import dolfinx_netms as netms
from support import approx, chain, lattice, reference_solve, relative_error, steady_reference

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*floating nodes")]

INLET = netms.dirichletbc(1.0, "left")
ACROSS = [INLET, netms.dirichletbc(0.0, "right")]
GRAPH = lattice(8, 7, spread=1.0)
UPTAKE = netms.NonlinearReaction(lambda u: 0.05 * u / (0.1 + np.abs(u)))


def mean_of_exp(first, second):
    """The mean of exp(3 u) between the ends, which makes exp(3 u) obey the linear problem."""
    drop = 3 * (first - second)
    return np.exp(3 * second) * np.where(drop == 0, 1, np.expm1(drop) / drop)


def by_scipy(dt, steps):
    free = GRAPH.x[:, 0] > 0
    laplacian = GRAPH.laplacian.toarray()
    u = 1.0 * ~free
    for _ in range(steps):

        def residual(values, before=u):
            now = before.copy()
            now[free] = values
            return (GRAPH.capacity * (now - before) / dt + laplacian @ now + UPTAKE.rate(now))[free]

        u[free] = fsolve(residual, u[free], xtol=1e-12)
    return u


@pytest.mark.parametrize("iterative", [False, True])
def test_kirchhoff_s_transform_in_si_units(request, iterative):
    if iterative:
        request.getfixturevalue("large")
    graph = lattice(9, 8, spread=2.0, keep=0.7)
    graph = graph.changed(conductance=1e-15 * graph.conductance)
    law = netms.NonlinearConductance(mean_of_exp)
    problem = netms.SteadyProblem(graph.network(), bcs=ACROSS, conductance=law)
    solution = problem.solve(record={"in": netms.Rate("left")})
    linear = steady_reference(graph)
    assert_allclose(solution.gather(), np.log1p(np.expm1(3) * linear) / 3, atol=1e-9)
    rate = np.expm1(3) / 3 * (graph.laplacian @ np.nan_to_num(linear))[graph.x[:, 0] == 0].sum()
    assert_allclose([solution.rate("left"), solution.records["in"][0]], rate, rtol=1e-8)


@pytest.mark.parametrize("given", [False, True], ids=["differences", "derivatives"])
def test_newton_converges_quadratically_with_all_terms(caplog, given):
    reaction = netms.NonlinearReaction(lambda u: u**3, (lambda u: 3 * u**2) if given else None)
    slopes = (lambda a, b: (2 * a, 1.0)) if given else None
    law = netms.NonlinearConductance(lambda a, b: 1 + a**2 + b, slopes)
    terms = {"reaction": reaction, "conductance": law, "flow": 0.8, "source": 0.3}
    with caplog.at_level(logging.DEBUG, "dolfinx_netms.newton"):
        netms.SteadyProblem(GRAPH.network(), bcs=ACROSS, **terms).solve()
    residuals = np.array([record.args[1] for record in caplog.records])
    late = residuals[(residuals < 0.1) & (residuals > 1e-13)]
    assert len(late) >= 3
    assert (late[1:] < 3 * late[:-1] ** 2).all()


def test_michaelis_menten_steady_and_transient():
    network = GRAPH.network()
    steady = netms.SteadyProblem(network, bcs=[INLET], reaction=UPTAKE).solve()
    assert_allclose(steady.gather(), by_scipy(np.inf, 1), atol=1e-9)
    assert steady.inflow("left") == approx(UPTAKE.rate(steady.gather()).sum())
    problem = netms.TransientProblem(network, bcs=[INLET], reaction=UPTAKE, dt=3.0)
    plain, doubled = problem.solve_many([netms.Load(), netms.Load(source=0.01)], 3, save_at=[3.0])
    assert_allclose(plain.gather(), by_scipy(3.0, 3), atol=1e-9)
    assert_allclose(plain.gather(3.0), by_scipy(3.0, 1), atol=1e-9)
    assert doubled.gather().sum() > plain.gather().sum()


def test_on_a_multiscale_space():
    network = GRAPH.network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=2)
    problem = netms.TransientProblem(space, bcs=[INLET], reaction=UPTAKE, dt=3.0)
    exact = by_scipy(3.0, 2)
    afterwards = problem.solve(2).estimate_error()
    rough = problem.solve(2, tol=0.9)
    error = relative_error(rough.gather(), exact)
    assert rough.estimate_error().relative == approx(error, rel=1e-5)
    assert afterwards.relative == approx(error, rel=1e-5)
    assert relative_error(problem.solve(2, tol=5e-3).gather(), exact) < 5e-3 < error


def test_results_do_not_follow_the_functions_afterwards():
    level = [2.0]
    law = netms.NonlinearConductance(lambda a, b: level[0])
    sink = netms.NonlinearReaction(lambda u: level[0] * u)
    solution = netms.SteadyProblem(
        chain(2).network(), bcs=ACROSS, conductance=law, reaction=sink
    ).solve()
    level[0] = 7.0
    assert [solution.rate("left"), solution.inflow("left")] == approx([2.0, 4.0])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_demand_gives_its_rate_then_holds_its_bound_then_recovers(sign):
    bound = {"minimum": -2.5} if sign > 0 else {"maximum": 2.5}
    well = netms.Demand("left", lambda t: sign * (1.0 if t < 4.5 else 0.01), **bound)
    tank = netms.Network([0, 1], [[0, 1]], 1.0, [0.0, 1.0])
    record = {"value": netms.Average("left"), "in": netms.Rate("left")}
    records = netms.TransientProblem(tank, demands=[well], dt=1.0).solve(5, record=record).records
    assert_allclose(-sign * records["in"][1:], [1, 0.75, 0.375, 0.1875, 0.01])
    assert_allclose(-sign * records["value"][1:], [2, 2.5, 2.5, 2.5, 2.3325])


@pytest.mark.parametrize("reduced", [False, True])
def test_the_nodes_of_a_demand_share_their_value(reduced):
    space = network = GRAPH.network()
    if reduced:
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=3)
    linear = steady_reference(GRAPH)
    most = (GRAPH.laplacian @ linear)[GRAPH.x[:, 0] == 0].sum()
    for share, exact in ((0.5, (1 + linear) / 2), (3.0, linear)):
        well = netms.Demand("right", share * most, minimum=0.0)
        solution = netms.SteadyProblem(space, bcs=[INLET], demands=[well]).solve(tol=1e-5)
        assert relative_error(solution.gather(), exact) < 1e-5
        assert np.ptp(solution.gather()[network.nodes("right")]) < 1e-12
        assert -solution.inflow("right") == approx(min(share, 1) * most, rel=1e-3)


def test_a_steady_demand_that_nothing_feeds_holds_its_bound():
    well = netms.Demand("left", 1.0, minimum=-3.0)
    assert_allclose(netms.SteadyProblem(chain(4).network(), demands=[well]).solve().gather(), -3)


def test_a_step_that_fails_is_cut(caplog):
    steep = netms.NonlinearReaction(np.sinh)
    options = {"snes_max_it": 4}
    node = netms.Network([0.0], [], 1.0, 1.0)
    problem = netms.TransientProblem(
        node, source=30.0, reaction=steep, dt=5.0, petsc_options=options
    )
    with caplog.at_level(logging.INFO, "dolfinx_netms.newton"):
        u = problem.solve(1).gather()[0]
    assert "trying steps of 2.5" in caplog.text
    assert brentq(lambda v: v / 5 + np.sinh(v) - 30, 0, 9) < u < np.arcsinh(30) + 1e-9


def test_a_final_failure_keeps_the_states_so_far():
    ends_at_two = netms.NonlinearReaction(lambda u: 0 * np.sqrt(2.2 - u), lambda u: 0.0)
    problem = netms.TransientProblem(chain(3).network(), source=1.0, reaction=ends_at_two, dt=1.0)
    with pytest.raises(netms.ConvergenceError, match=r"at t = 3, .* residuals were \d") as caught:
        problem.solve(5, save_at=[0.5, 2.5, 4], record={"mean": netms.Average("left")})
    solution = caught.value.solution
    assert caught.value.time == 3
    assert_allclose(solution.times, [0.5, 2])
    assert_allclose([solution.gather(0.5), solution.gather()], [[0.5] * 3, [2] * 3])
    assert_allclose(solution.records["mean"], [0, 1, 2])
    problem.initial = solution
    problem.reaction = 0.0
    assert_allclose(problem.solve(1).gather(), 3)


def test_a_linear_problem_in_disguise_with_floating_clusters():
    graph = lattice(8, 8, spread=1.0, keep=0.5)
    law = netms.NonlinearConductance(lambda a, b: 1.0)
    problem = netms.TransientProblem(
        graph.network(), bcs=[INLET], conductance=law, source=0.1, dt=2.0
    )
    exact = reference_solve(graph, np.arange(8), 1.0, source=0.1, dt=2.0, steps=2)
    assert_allclose(problem.solve(2).gather(), exact, atol=1e-10)


def test_errors_name_their_cause_on_every_rank():
    network = GRAPH.network()

    def breaks_later(u):
        if (u[network.node_ids == 20] > 0.1).any():
            raise KeyError("mine")
        return u**2

    with pytest.raises(KeyError, match="mine"):
        netms.SteadyProblem(
            network, bcs=[INLET], reaction=netms.NonlinearReaction(breaks_later)
        ).solve()
    for terms, message in (
        (
            {"reaction": netms.NonlinearReaction(lambda u: [1, 2])},
            "must return one number or shape",
        ),
        ({"conductance": 2.0}, "must be a NonlinearConductance"),
        ({"demands": [netms.Demand("left", 1.0)]}, "node 0 has its value set twice"),
        ({"demands": [netms.Demand("right", lambda t: np.nan)]}, "one finite number"),
    ):
        with pytest.raises(netms.InputError, match=message):
            netms.SteadyProblem(network, bcs=[INLET], **terms).solve()
    with pytest.raises(netms.InputError, match="no fixed matrices"):
        netms.TransientProblem(network, reaction=UPTAKE).assemble()
    with pytest.raises(netms.ConvergenceError, match="steady state"):
        netms.SteadyProblem(network, source=1.0, reaction=UPTAKE).solve()
