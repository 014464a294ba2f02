"""Fixed patterns, records and blocks of loads."""

import logging
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms.base.resources import progress_log
from support import lattice

pytestmark = pytest.mark.mpi

RECORD = {
    "in": netms.Rate("left"),
    "point": netms.Average([200]),
    "mean": netms.Average(lambda x: x[0] > 0.3),
}


@pytest.fixture(scope="module")
def graph():
    return lattice(20, 20, spread=1, keep=0.7)


@pytest.fixture(scope="module", params=["fine", "multiscale"])
def model(request, graph):
    network = graph.network()
    if request.param == "fine":
        return network
    return netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=4)


def test_modulated_patterns_equal_functions_of_time(model):
    inlet = netms.Modulated(lambda x: 1 + x[1], np.sin)
    source = [netms.Modulated(0.1, np.cos), netms.Modulated(lambda x: x[0], lambda t: t)]
    quick = netms.TransientProblem(
        model, bcs=[netms.dirichletbc(inlet, "left")], source=source, dt=0.2
    )
    general = netms.TransientProblem(
        model,
        bcs=[netms.dirichletbc(lambda x, t: (1 + x[1]) * np.sin(t), "left")],
        source=lambda x, t: 0.1 * np.cos(t) + x[0] * t,
        dt=0.2,
    )
    assert_allclose(quick.solve(6).u, general.solve(6).u, atol=1e-12)


def test_records_equal_what_the_nodal_values_give(graph, model):
    bcs = [netms.dirichletbc(netms.Modulated(1.0, np.cos), "left")]
    problem = netms.TransientProblem(model, bcs=bcs, source=0.1, initial=lambda x: x[1], dt=0.5)
    full = problem.solve(4, save_at=np.arange(5) / 2)
    u, far = np.array([full.gather(t) for t in full.times]), graph.x[:, 0] > 0.3
    lean = problem.solve(4, save_at=[], record=RECORD)
    assert_allclose(lean.records["in"], [full.rate("left", t) for t in full.times], atol=1e-11)
    assert_allclose(lean.records["point"], u[:, 200], atol=1e-12)
    assert_allclose(lean.records["mean"], np.average(u[:, far], 1, graph.capacity[far]), atol=1e-12)
    with pytest.raises(netms.InputError, match="no nodal values were saved"):
        lean.gather()


def test_a_block_of_loads_equals_its_single_runs(model):
    loads = [
        netms.Load(bcs=[netms.dirichletbc(float(k), "left")], initial=lambda x, k=k: x[0] ** k)
        for k in range(9)
    ]
    problem = netms.TransientProblem(model, source=0.1, dt=0.5)
    for load, together in zip(loads, problem.solve_many(loads, 3, record=RECORD), strict=True):
        problem.bcs, problem.initial = load.bcs, load.initial
        alone = problem.solve(3, record=RECORD)
        assert_allclose(together.u, alone.u, atol=1e-10)
        assert_allclose(together.records["in"], alone.records["in"], atol=1e-9)
    with pytest.raises(netms.InputError, match="must fix the same nodes"):
        problem.solve_many([loads[0], netms.Load(bcs=[])], 1)


def test_steady_block(model):
    problem = netms.SteadyProblem(model, reaction=0.5)
    one, two = problem.solve_many([netms.Load(source=1.0), netms.Load(source=-3.0)])
    assert_allclose([one.u, two.u], np.outer([2, -6], np.ones(len(one.u))))


def test_a_step_allocates_nothing_of_the_networks_size(caplog):
    network = lattice(300, 300).network()
    mesh = netms.create_coarse_mesh(network, 2)
    space = netms.multiscale_space(mesh, network, modes=2, basis=netms.ProbeBasis())
    peaks = []

    def after_each_step(record):
        now, peak = tracemalloc.get_traced_memory()
        peaks.append(peak - now)
        tracemalloc.reset_peak()
        return False

    def largest_step(value):
        problem = netms.TransientProblem(space, bcs=[netms.dirichletbc(value, "left")], dt=1.0)
        tracemalloc.start()
        problem.solve(8, save_at=[], record=RECORD)
        tracemalloc.stop()
        return max(peaks[-4:])

    caplog.set_level(logging.DEBUG, progress_log.name)
    progress_log.addFilter(after_each_step)
    try:
        assert largest_step(netms.Modulated(1.0, np.sin)) < len(network.x)
        assert largest_step(lambda x, t: np.sin(t)) > 7 * len(network.x)
    finally:
        progress_log.removeFilter(after_each_step)
