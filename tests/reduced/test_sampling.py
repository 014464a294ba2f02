"""Nonlinear terms on a sample, against the same space with all its items."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from nonlinear_studies import (
    DURATION,
    GRAPH,
    NODES,
    STEPS,
    Counting,
    error,
    filling,
    saturating,
    sheet,
    uptake,
)
from support import approx, lattice, relative_error

pytestmark = pytest.mark.mpi
MOST = 2 / DURATION * GRAPH.capacity


@cache
def probes():
    basis = netms.ProbeBasis(dirichlet=["left"], time_scale=DURATION)
    return netms.multiscale_space(
        netms.create_coarse_mesh(sheet(), 3), sheet(), modes=6, basis=basis
    )


def own(array):
    return array[sheet().node_ids]


def closure():
    most = own(MOST)
    return netms.NonlinearReaction(lambda u: saturating(u, most, 0.3))


def test_steps_visit_a_sample_and_lose_little():
    fine = filling(sheet(), closure()).solve(STEPS)
    whole = filling(probes(), closure()).solve(STEPS)
    filling(probes(), uptake(4.0, 0.5)).solve(2)
    law = Counting(saturating)
    sampled = filling(probes(), uptake(function=law)).solve(STEPS)
    assert law.passes(sheet().x) <= 4 < STEPS < len(law.sizes)
    assert np.median(law.sizes) < len(sheet().x) / 3
    assert 0 < error(sampled, whole) < 0.5 * error(whole, fine)
    assert sampled.estimate_error().relative == approx(error(sampled, fine), rel=0.05)


def test_data_give_the_fine_model_what_a_closure_does():
    network = GRAPH.network(node_data={"most": MOST})
    slope = lambda u, most, half: most * half / (half + abs(u)) ** 2  # noqa: E731
    named = netms.NonlinearReaction(saturating, slope, data={"most": "most", "half": 0.3})
    expected = filling(sheet(), closure()).solve(3)
    for reaction in (uptake(), named):
        assert error(filling(network, reaction).solve(3), expected) < 1e-9


def test_a_law_that_needs_all_nodes_gets_them():
    comm = sheet().comm
    rate = np.mean(MOST)
    shared = Counting(lambda u: rate * u / (0.3 + np.abs(u).max(initial=0.0) * (comm.size == 1)))
    scalar = Counting(lambda u: saturating(u, rate, 0.3))
    for law in (shared, scalar):
        filling(probes(), netms.NonlinearReaction(law)).solve(STEPS)
    assert scalar.passes(sheet().x) < STEPS
    assert comm.size > 1 or shared.passes(sheet().x) > STEPS


def test_a_law_with_both_data_and_whole_arrays_works():
    most = own(MOST)
    mixed = netms.NonlinearReaction(lambda u, half: saturating(u, most, half), data={"half": 0.3})
    found, expected = (filling(probes(), each).solve(2) for each in (mixed, closure()))
    assert error(found, expected) < 1e-12


def test_data_that_change_in_few_nodes_are_not_missed():
    filling(probes(), uptake()).solve(2)
    spot = np.linalg.norm(GRAPH.x - [0.2, 0.5], axis=1).argsort()[:2]
    most = MOST.copy()
    most[spot] *= 2e3
    mine = own(most)
    whole = filling(probes(), netms.NonlinearReaction(lambda u: saturating(u, mine, 0.3))).solve(
        STEPS
    )
    reaction = netms.NonlinearReaction(saturating, data={"most": most, "half": 0.3})
    assert error(filling(probes(), closure()).solve(STEPS), whole) > 0.05
    assert error(filling(probes(), reaction).solve(STEPS), whole) < 0.01


@pytest.mark.parametrize("peclet", [0.0, 10.0])
def test_an_edge_law(peclet):
    across = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
    flow = peclet * netms.SteadyProblem(sheet(), bcs=across).solve().flux()
    softness = 1 + GRAPH.x[GRAPH.edges[:, 0], 1]
    mine = softness[sheet().edge_ids]
    law = Counting(lambda a, b, softness: 1 + softness * (a + b) ** 2)
    laws = [
        netms.NonlinearConductance(lambda a, b: 1 + mine * (a + b) ** 2),
        netms.NonlinearConductance(law, data={"softness": softness}),
    ]
    whole, sampled = (
        netms.SteadyProblem(probes(), bcs=across, conductance=each, flow=flow).solve()
        for each in laws
    )
    assert np.median(law.sizes) < len(sheet().edges) / 3
    assert error(sampled, whole) < 0.01


def test_update_changes_data_in_place():
    def run(sampled):
        most = own(MOST).copy()

        def update(t):
            most[:] = own(MOST) * (1 + 3 * (t > DURATION / 2))

        reaction = netms.NonlinearReaction(lambda u: saturating(u, most, 0.3))
        if sampled:
            reaction = netms.NonlinearReaction(saturating, data={"most": most, "half": 0.3})
        return filling(probes(), reaction, update=update).solve(STEPS)

    assert 0 < error(run(True), run(False)) < 0.01


def test_a_tolerance_takes_all_nodes():
    fine = filling(sheet(), uptake()).solve(5)
    assert error(filling(probes(), uptake()).solve(5, tol=1e-4), fine) < 1e-4


def test_forms_with_a_nonlinear_storage():
    domain = netms.Domain(sheet())
    u, d = domain.function("u"), domain.difference
    v = ufl.TestFunction(u.function_space)
    w, c = domain.on_edges(GRAPH.conductance), domain.on_nodes(GRAPH.capacity)
    F = w * d(u) * d(v) * domain.edges + c / DURATION * u**2 * v * domain.nodes
    storage = c * (u + u**2 / 4) * v * domain.nodes
    results = []
    for space in (None, probes()):
        u.x.array[:] = 0.0
        bcs = [domain.dirichletbc(1.0, "left", u)]
        problem = netms.FormProblem(
            F, u, bcs=bcs, storage=storage, dt=DURATION / STEPS, space=space
        )
        results.append(problem.solve(STEPS))
    fine, reduced = results
    assert probes().recent_systems["last"].quadratures
    assert 1e-5 < error(reduced, fine) < 0.02
    assert reduced.estimate_error().relative == approx(error(reduced, fine), rel=0.05)


def test_small_clusters_stay_exact():
    graph = lattice(110, 110, keep=0.8)
    network = graph.network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=4)
    law = Counting(lambda u, volume: volume * 1e-3 * u**2)
    reaction = netms.NonlinearReaction(law, data={"volume": graph.capacity})
    solution = netms.TransientProblem(space, reaction=reaction, initial=1.0, dt=100.0).solve(10)
    expected = 1.0
    for _ in range(10):
        expected = (np.sqrt(1 + 0.4 * expected) - 1) / 0.2
    assert network.num_clusters > 5
    assert np.median(law.sizes) < len(network.x) / 3
    assert relative_error(solution.gather(), np.full(len(graph.x), expected)) < 1e-3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"most": np.ones(7), "half": 1}, f"'most' of the reaction has shape .* {NODES} nodes"),
        ({"most": "volume", "half": 1}, "node data 'volume', but the network has: none"),
        ({"most": 1, "half": 1, "other": 2}, "must take each of its data by name"),
        ({"most": np.where(np.arange(NODES) == 9, np.nan, 1), "half": 1}, "NaN at node 9"),
        ({"most": np.sin, "half": 1}, "must be a number or an array"),
        ([1, 2], "must be a dictionary"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(netms.InputError, match=message):
        filling(sheet(), netms.NonlinearReaction(saturating, data=data))


def test_an_exchange_law_beside_a_small_tissue():
    graph = lattice(110, 110, spread=0.5)
    network = graph.network()
    V = fem.functionspace(mesh.create_unit_square(network.comm, 5, 5), ("Lagrange", 1))
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(p), ufl.grad(v)) + p * v) * ufl.dx
    beta = 3e-4 * graph.capacity
    basis = netms.ProbeBasis(dirichlet=["left"], reaction=beta)
    space = netms.multiscale_space(
        netms.create_coarse_mesh(network, 3), network, modes=5, basis=basis
    )
    law = Counting(lambda u, p, beta: beta * (u * (1 + u) - p))
    mine = beta[network.node_ids]
    closed = coupling.NonlinearExchange(lambda u, p: mine * (u * (1 + u) - p))
    cases = [
        (space, coupling.NonlinearExchange(law, data={"beta": beta})),
        (space, closed),
        (network, closed),
    ]
    bcs = [netms.dirichletbc(1.0, "left")]
    sampled, whole, fine = (
        coupling.CoupledSteadyProblem(a, None, *each, bcs=bcs).solve().on_network for each in cases
    )
    assert np.median(law.sizes) < len(network.x) / 3
    assert error(sampled, fine) < 1.5 * error(whole, fine)
