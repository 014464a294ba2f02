"""Response spaces, against SciPy's backward Euler on the whole network."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import dolfinx_netms as netms
from support import approx, lattice, reference_solve, relative_error

pytestmark = pytest.mark.mpi

T = 30.0
STEPS = 50
FIXTURE = Path(__file__).parents[1] / "fixtures" / "response_v1.npz"
RECORD = {"in": netms.Rate("left"), "middle": netms.Average(lambda x: abs(x[0] - 0.5) < 0.1)}


def make_graph(*shape):
    """With floating clusters, and nodes that store nothing."""
    graph = lattice(*shape, spread=1.5, keep=0.6)
    empty = (np.bincount(graph.edges.ravel(), minlength=len(graph.x)) > 2)[::7]
    graph.capacity[::7] *= ~empty
    return graph


GRAPH = make_graph(11, 11, 11)
LEFT = np.flatnonzero(GRAPH.x[:, 0] == 0)
INLETS = [np.ones(len(GRAPH.x)), np.cos(4 * GRAPH.x[:, 1])]
WELLS = [
    GRAPH.capacity * (np.linalg.norm(GRAPH.x - 0.5, axis=1) < 0.2),
    1.0 * (np.arange(len(GRAPH.x)) == 1000),
]
LOADS = [netms.Load(bcs=[netms.dirichletbc(inlet, "left")]) for inlet in INLETS]
LOADS += [netms.Load(source=well) for well in WELLS]
AMPLITUDES = [lambda t: np.sin(t / 2), lambda t: 1.0 * (t > 11), lambda t: np.exp(-t / 9)]


@pytest.fixture(scope="module")
def space():
    return netms.response_space(GRAPH.network(), LOADS, time_scale=T)


def pose(space, inlet=1, **options):
    wave, switch, decay = AMPLITUDES
    bcs = [netms.dirichletbc(netms.Modulated(INLETS[inlet], wave), "left")]
    source = [netms.Modulated(WELLS[0], decay), netms.Modulated(WELLS[1], switch)]
    return netms.TransientProblem(space, bcs=bcs, source=source, dt=T / STEPS, **options)


def exact(inlet=1, steps=STEPS):
    wave, switch, decay = AMPLITUDES
    return reference_solve(
        GRAPH,
        LEFT,
        lambda t: wave(t) * INLETS[inlet][LEFT],
        source=lambda t: decay(t) * WELLS[0] + switch(t) * WELLS[1],
        dt=T / STEPS,
        steps=steps,
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("iterative", [False, True])
def test_unseen_amplitudes(request, iterative, tol):
    if iterative:
        request.getfixturevalue("large")
    space = netms.response_space(GRAPH.network(), LOADS, time_scale=T, tol=tol)
    solution = pose(space).solve(STEPS, save_at=[T / 2], record=RECORD)
    u = exact()
    assert relative_error(solution.gather(), u) < tol
    assert relative_error(solution.gather(T / 2), exact(steps=STEPS // 2)) < tol
    inflow = solution.records["in"]
    assert inflow[-1] == approx((GRAPH.laplacian @ u)[LEFT].sum(), abs=tol * np.ptp(inflow))
    assert space.num_functions < 150


def test_the_tolerance_holds_for_the_worst_amplitude():
    space = netms.response_space(GRAPH.network(), LOADS[2:3], time_scale=T, tol=1e-3)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], STEPS + 1)

    def noise(t):
        return signs[round(t * STEPS / T)]

    run = {"dt": T / STEPS, "steps": STEPS}
    problem = netms.TransientProblem(space, source=netms.Modulated(WELLS[0], noise), dt=run["dt"])
    fine = reference_solve(GRAPH, [], 0.0, source=lambda t: noise(t) * WELLS[0], **run)
    constant = reference_solve(GRAPH, [], 0.0, source=WELLS[0], **run)
    error = np.linalg.norm(problem.solve(STEPS).gather() - fine)
    assert 0 < error < 1e-3 * np.linalg.norm(constant)


def test_records_alone_many_loads_and_plain_steps_agree(space):
    problem = pose(space)
    whole = problem.solve(STEPS, record=RECORD)
    other = netms.Load(bcs=pose(space, 0).bcs)
    many = problem.solve_many([other, netms.Load()], STEPS, record=RECORD, save_at=[])
    stepwise = pose(space, update=lambda t: None).solve(STEPS, record=RECORD)
    for name, values in whole.records.items():
        assert_allclose(many[1].records[name], values, atol=1e-11)
        assert_allclose(stepwise.records[name], values, atol=1e-11)
    inflow = (GRAPH.laplacian @ exact(0))[LEFT].sum()
    assert many[0].records["in"][-1] == approx(inflow, rel=1e-3)


def test_an_array_that_changes_in_place_is_read_again(space):
    well = WELLS[1].copy()
    problem = netms.TransientProblem(space, bcs=[netms.dirichletbc(0.0, "left")], source=well)
    first = problem.solve(STEPS, t_end=T).gather()
    well *= 3
    assert_allclose(problem.solve(STEPS, t_end=T).gather(), 3 * first, atol=1e-12)


def test_going_on_and_the_estimate(space):
    problem = pose(space)
    problem.initial = problem.solve(20)
    assert relative_error(problem.solve(30).gather(), exact()) < 1e-4
    solution = pose(space).solve(STEPS, tol=1e-3)
    error = relative_error(solution.gather(), exact())
    assert solution.estimate_error().relative == approx(error, rel=0.2)
    with pytest.raises(netms.ConvergenceError, match="cannot be enriched"):
        pose(space).solve(STEPS, tol=1e-9)


def test_an_initial_state_and_a_reaction():
    network = GRAPH.network()
    start = netms.Load(bcs=[netms.dirichletbc(0.0, "left")], initial=lambda x: x[2])
    space = netms.response_space(network, [start], time_scale=T, reaction=0.01)
    problem = netms.TransientProblem(
        space, bcs=start.bcs, reaction=0.01, initial=lambda x: 2 * x[2]
    )
    run = {"dt": T / STEPS, "steps": STEPS, "reaction": 0.01, "u0": 2 * GRAPH.x[:, 2]}
    fine = reference_solve(GRAPH, LEFT, 0.0, **run)
    assert relative_error(problem.solve(STEPS, t_end=T).gather(), fine) < 1e-4


def test_steady_states():
    graph = lattice(9, 9, spread=1.0)
    well = 1.0 * (np.arange(81) == 40)
    loads = [netms.Load(bcs=[netms.dirichletbc(lambda x: x[1], "left")], source=well)] * 2
    space = netms.response_space(graph.network(), loads)
    bcs = [netms.dirichletbc(lambda x: 2 * x[1], "left")]
    fine = reference_solve(graph, np.arange(9), 2 * graph.x[:9, 1], source=-well)
    assert_allclose(netms.SteadyProblem(space, bcs=bcs, source=-well).solve().gather(), fine)
    assert space.num_functions == 2
    with pytest.warns(netms.NetworkWarning, match="steady states alone"):
        netms.TransientProblem(space, bcs=bcs, dt=1.0).solve(3)


def test_the_state_space_model_and_integrate(space):
    times = np.linspace(0, T, 601)
    amplitudes = np.outer(np.sin(times / 4) ** 2, [1, 0, 0.5, 0])
    model = space.state_space(RECORD)
    outputs = signal.lsim(model, amplitudes, times)[1]
    assert model.inputs == len(LOADS)

    def smooth(t):
        return np.sin(t / 4) ** 2

    bcs = [netms.dirichletbc(netms.Modulated(1.0, smooth), "left")]
    for posed_on in (space, space.network):
        problem = netms.TransientProblem(
            posed_on, bcs=bcs, source=netms.Modulated(WELLS[0] / 2, smooth)
        )
        records = problem.integrate(T, rtol=1e-5, record=RECORD).records
        assert_allclose(outputs[-1], [records[name][-1] for name in RECORD], rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"source": 1.0 * (np.arange(len(GRAPH.x)) == 900)}, r"outside .* at node 900\)"),
        ({"source": lambda x, t: (t > 9) * x[0]}, "outside"),
        ({"bcs": [netms.dirichletbc(lambda x: x[2], "left")]}, "outside the response space"),
        ({"initial": lambda x: x[1]}, "initial state lies outside"),
        ({"dt": 1e-3 * T / STEPS}, "another time_scale"),
        ({"dt": 1e3 * T / STEPS}, "another time_scale"),
    ],
)
def test_what_lies_outside_is_warned_of_every_time(space, given, message):
    problem = netms.TransientProblem(space, **{"bcs": LOADS[0].bcs, "dt": T / STEPS} | given)
    for _ in range(2):
        with pytest.warns(netms.NetworkWarning) as caught:
            problem.solve(STEPS, save_at=[], record=RECORD)
        assert any(re.search(message, str(each.message)) for each in caught)


def test_refusals(space):
    network = space.network
    with pytest.raises(netms.InputError, match="only the space fixes node 0"):
        netms.TransientProblem(space, dt=1.0).solve(1)
    with pytest.raises(netms.InputError, match="same reaction"):
        pose(space, reaction=0.1).solve(1)
    other = netms.Load(bcs=[netms.dirichletbc(1.0, "top")])
    for loads, message in (
        ([LOADS[2], LOADS[0], other], "loads 1 and 2 must fix the same nodes"),
        ([netms.Load()], "all zero"),
        ([netms.Load(source=lambda x, t: t * x[0])], r"load 0 has a function f\(x, t\)"),
        ([1.0], "Load objects"),
    ):
        with pytest.raises(netms.InputError, match=message):
            netms.response_space(network, loads, time_scale=T)


def test_saving(space, shared_tmp_path):
    path = shared_tmp_path / "wells.npz"
    netms.io.save_basis(path, space)
    loaded = netms.io.load_basis(path, space.network)
    assert repr(loaded) == repr(space)
    assert_allclose(pose(loaded).solve(STEPS).u, pose(space).solve(STEPS).u, atol=1e-12)
    assert_allclose(loaded.state_space(RECORD).D, space.state_space(RECORD).D, atol=1e-10)
    with pytest.raises(netms.InputError, match="conductances differ"):
        netms.io.load_basis(path, space.network.with_conductance(1.0))
    if space.network.comm.rank == 0:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    with pytest.raises(netms.InputError, match="damaged"):
        netms.io.load_basis(path, space.network)


def test_a_file_of_version_1():
    graph = lattice(6, 5)
    space = netms.io.load_basis(FIXTURE, graph.network())
    bcs = [netms.dirichletbc(netms.Modulated(1.0, np.sin), "left")]
    well = 1.0 * (np.arange(30) == 17)
    solution = netms.TransientProblem(space, bcs=bcs, source=well, reaction=0.1, dt=0.2).solve(50)
    fine = reference_solve(graph, np.arange(5), np.sin, source=well, reaction=0.1, dt=0.2, steps=50)
    assert relative_error(solution.gather(), fine) < 1e-4
