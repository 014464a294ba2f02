"""Records for any load, on a network alone, against SciPy's backward Euler."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import splu

import dolfinx_netms as netms
from support import approx, lattice, reference_solve, relative_error

pytestmark = pytest.mark.mpi

T, STEPS, TOL = 60.0, 50, 1e-4
DT = T / STEPS
FIXTURES = Path(__file__).parents[1] / "fixtures"
GRAPH = lattice(9, 9, 9, spread=1.5, keep=0.6)
SIZE = len(GRAPH.x)
LEFT = np.flatnonzero(GRAPH.x[:, 0] == 0)
GAUGE = 500
BALL = np.flatnonzero(np.linalg.norm(GRAPH.x - 0.6, axis=1) < 0.3)
RECORD = {"in": netms.Rate("left"), "gauge": netms.Average([GAUGE]), "ball": netms.Average(BALL)}
SHUT = [netms.dirichletbc(0.0, "left")]
ONLY_RECORDS = "only the space's records hold"


def well(node):
    return 1.0 * (np.arange(SIZE) == node)


def flow_through(graph, drop):
    """From left to right, and the matrix of the edges with the fluid's exits."""
    ends = np.flatnonzero(np.isin(graph.x[:, 0], [0, 1]))
    pressure = reference_solve(graph, ends, drop * (graph.x[ends, 0] == 0), reaction=1e-14)
    flow = graph.conductance * (graph.incidence @ pressure)
    peclet = np.where(flow == 0, 1e-30, flow / graph.conductance)
    forward, backward = (graph.conductance * s / np.expm1(s) for s in (-peclet, peclet))
    first, second = (sparse.eye_array(len(graph.x)).tocsr()[nodes] for nodes in graph.edges.T)
    carried = sparse.diags_array(forward) @ first - sparse.diags_array(backward) @ second
    exits = np.maximum(-(graph.incidence.T @ flow), 0.0)
    return flow, graph.incidence.T @ carried, exits


class Model:
    """A problem, its response space, and SciPy's steps for a block of loads."""

    def __init__(self, drop):
        self.flow, self.edges, self.exits = (
            flow_through(GRAPH, drop) if drop else (None, GRAPH.laplacian, np.zeros(SIZE))
        )
        self.network = GRAPH.network()
        self.matrix = (self.edges + sparse.diags_array(self.exits)).tocsr()

    def build(self, loads=(), **options):
        loads = [netms.Load(bcs=SHUT), *loads]
        options = {"records": RECORD, "time_scale": T, "flow": self.flow} | options
        return netms.response_space(self.network, loads, **options)

    def pose(self, space, **options):
        return netms.TransientProblem(space, **{"bcs": SHUT, "flow": self.flow, "dt": DT} | options)

    def records_of(self, u):
        share = GRAPH.capacity[BALL] / GRAPH.capacity[BALL].sum()
        return np.array([(self.edges @ u)[LEFT].sum(axis=0), u[GAUGE], share @ u[BALL]])

    def states(self, source=0.0, values=0.0, initial=0.0, amplitude=lambda t: 1.0):
        free = np.setdiff1d(np.arange(SIZE), LEFT)
        matrix = (self.matrix + sparse.diags_array(GRAPH.capacity / DT)).tocsr()
        factor = splu(matrix[free][:, free].tocsc())
        u = np.zeros((SIZE, 1)) + initial + 0 * source
        for step in range(1, STEPS + 1):
            rhs = GRAPH.capacity[:, None] / DT * u + amplitude(step * DT) * source
            u = np.zeros(u.shape)
            u[LEFT] = amplitude(step * DT) * values
            u[free] = factor.solve((rhs - matrix @ u)[free])
            yield u

    @cached_property
    def of_each_well(self):
        return self.records(source=np.eye(SIZE))

    def records(self, **load):
        """By load, record and step."""
        return np.transpose([self.records_of(u) for u in self.states(**load)])


@pytest.fixture(scope="module", params=[0.0, 30.0], ids=["diffusion", "flow"])
def model(request):
    return Model(request.param)


@pytest.fixture(scope="module")
def space(model):
    return model.build()


def table(solution):
    return np.array([solution.records[name][1:] for name in RECORD])


def errors(solution, exact):
    return np.abs(table(solution) - exact).max(axis=1) / np.abs(exact).max(axis=1)


@pytest.mark.parametrize("iterative", [False, True])
def test_a_well_at_any_node(request, model, space, iterative):
    if iterative:
        request.getfixturevalue("large")
        space = model.build()
    nodes = np.setdiff1d(np.arange(SIZE), LEFT)[iterative::13]
    exact = model.of_each_well
    loads = [netms.Load(source=well(node)) for node in nodes]
    solutions = model.pose(space).solve_many(loads, STEPS, record=RECORD, save_at=[])
    sizes = np.abs(exact).max(axis=2)
    sizes = np.maximum(sizes, 1e-3 * np.sqrt(np.mean(sizes**2, axis=0)))
    found = np.array(list(map(table, solutions)))
    assert np.all(np.abs(found - exact[nodes]).max(axis=2) < TOL * sizes[nodes])
    assert space.num_functions < 90


def test_any_boundary_values_amplitudes_and_initial_state(model, space):
    rng = np.random.default_rng(0)
    values, initial, signs = rng.random(len(LEFT)), rng.random(SIZE), rng.choice([-1, 1], STEPS + 1)

    def noise(t):
        return signs[round(t / DT)]

    bcs = [netms.dirichletbc(netms.Modulated(values, noise), LEFT)]
    solution = model.pose(space, bcs=bcs).solve(STEPS, record=RECORD)
    assert errors(solution, model.records(values=values[:, None], amplitude=noise)[0]).max() < TOL
    solution = model.pose(space, initial=initial).solve(STEPS, record=RECORD)
    assert errors(solution, model.records(initial=initial[:, None])[0]).max() < TOL
    moving = model.pose(space, source=lambda x, t: 1.0 * (np.abs(x[0] - t / T) < 0.1))
    solution = moving.solve(STEPS, record=RECORD, save_at=[], tol=TOL)
    assert solution.estimate_error().relative > 100 * TOL


def test_the_warning_waits_for_the_values_or_another_record(model, space):
    problem = model.pose(space, source=well(300))
    solution = problem.solve(STEPS, record=RECORD)
    assert solution.rate("left") == approx(solution.records["in"][-1], rel=1e-8)
    estimate = solution.estimate_error()
    assert max(estimate.records.values()) < TOL < 0.01 < estimate.relative
    for read in (
        lambda: solution.u,
        lambda: solution.states,
        solution.gather,
        solution.flux,
        solution.balance,
        lambda: solution.rate("right"),
    ):
        with pytest.warns(netms.NetworkWarning, match=f"{ONLY_RECORDS}.* at node 300"):
            read()
    with pytest.warns(netms.NetworkWarning, match="record 'other' is none of the space's"):
        problem.solve(STEPS, record={"same": netms.Rate(LEFT), "other": netms.Average([300])})
    with pytest.raises(netms.ConvergenceError, match="in the record 'other'"):
        problem.solve(STEPS, record={"other": netms.Average([300])}, save_at=[], tol=1e-2)
    with pytest.raises(netms.ConvergenceError, match="with this load"):
        problem.solve(STEPS, record=RECORD, tol=1e-2)


def test_values_that_go_to_files_are_warned_of_at_once(model, space, shared_tmp_path):
    problem = model.pose(space, source=well(300))
    with pytest.warns(netms.NetworkWarning, match=ONLY_RECORDS):
        problem.solve(2, output=shared_tmp_path / "run.xdmf")
    for steps in (3, 6, 6):
        checkpoint = netms.Checkpoint(shared_tmp_path / "run.npz")
        solution = problem.solve(steps, record=RECORD, checkpoint=checkpoint)
        with pytest.warns(netms.NetworkWarning, match=ONLY_RECORDS):
            solution.gather()


def test_other_time_scales(model, space):
    problem = model.pose(space, source=well(GAUGE - 81))
    fine = model.pose(model.network, source=well(GAUGE - 81))
    for steps in (10, 300):
        found, exact = (each.solve(steps, t_end=T, record=RECORD) for each in (problem, fine))
        # Against the flow, next to nothing of the well's unit rate reaches the inlet.
        sizes = np.maximum(np.abs(table(exact)).max(axis=1), [1e-3, 0, 0])
        assert np.all(np.abs(table(found) - table(exact)).max(axis=1) < TOL * sizes)
    for run in (
        lambda: problem.solve(STEPS, t_end=T / 1000, record=RECORD),
        lambda: problem.integrate(T / 1000, rtol=1e-3, record=RECORD),
    ):
        with pytest.warns(netms.NetworkWarning, match="error of the record .* another time_scale"):
            run()


def test_loads_beside_records_have_their_values_and_a_state_space(model):
    inlet = netms.Load(bcs=[netms.dirichletbc(1.0, "left")])
    for space in (model.build([inlet]), model.build([inlet], records=None)):
        loads = [inlet, netms.Load(source=well(300))][: 1 + len(space.record_names[:1])]
        known, *others = model.pose(space).solve_many(loads, STEPS)
        assert relative_error(known.gather(), list(model.states(values=1.0))[-1][:, 0]) < TOL
        for other in others:
            with pytest.warns(netms.NetworkWarning, match=ONLY_RECORDS):
                other.gather()

    free = np.setdiff1d(np.arange(SIZE), LEFT)
    rates = -model.matrix.toarray() / GRAPH.capacity[:, None]
    rates[LEFT] = 0.0
    u = linalg.expm(rates * T / 2) @ np.isin(np.arange(SIZE), free, invert=True)
    times = np.linspace(0, T / 2, 3)
    outputs = signal.lsim(space.state_space(RECORD), np.outer(np.ones(3), [0, 1]), times)[1]
    assert_allclose(outputs[-1], model.records_of(u), rtol=1e-3)


def test_steady_records(model):
    space = model.build(time_scale=None)
    assert space.num_functions == len(RECORD)
    values = np.random.default_rng(0).random(len(LEFT))
    problem = netms.SteadyProblem(
        space, bcs=[netms.dirichletbc(values, LEFT)], source=9 * well(300), flow=model.flow
    )
    with pytest.warns(netms.NetworkWarning, match="floating nodes"):
        found, exact = (
            each.solve(record=RECORD).records for each in (problem, problem._on(model.network))
        )
    assert_allclose(list(found.values()), list(exact.values()), rtol=1e-8)


def test_a_closed_network_needs_no_loads():
    space = netms.response_space(GRAPH.network(), [], records={"g": RECORD["gauge"]}, time_scale=T)
    solution = netms.TransientProblem(space, source=well(30), dt=DT).solve(
        STEPS, record={"g": RECORD["gauge"]}
    )
    exact = reference_solve(GRAPH, [], 0.0, source=well(30), dt=DT, steps=STEPS)[GAUGE]
    assert solution.records["g"][-1] == approx(exact, rel=TOL)
    assert "0 loads, 1 records" in repr(space)
    with pytest.raises(netms.InputError, match="loads as its inputs"):
        space.state_space(RECORD)


def test_a_drawdown_beside_a_high_level_keeps_its_digits():
    model = Model(0.0)
    level = {"bcs": [netms.dirichletbc(1e9, "left")], "initial": 1e9, "source": well(300)}
    solution = model.pose(model.build(), **level).solve(STEPS, record=RECORD)
    exact = model.records(source=well(300)[:, None])[0]
    assert errors(solution, exact)[0] < TOL


def test_a_link_that_the_solver_loses():
    graph = lattice(8, 8)
    across = (graph.x[graph.edges, 0] > 0.5).sum(axis=1) == 1
    graph = graph.changed(conductance=np.where(across, 1e-12, 1.0))
    record = {"far": netms.Average("right")}
    space = netms.response_space(graph.network(), [netms.Load(bcs=SHUT)], records=record)
    problem = netms.SteadyProblem(space, bcs=SHUT, source=1e-12 * (np.arange(64) == 50))
    assert problem.solve(record=record).records["far"][0] == approx(1 / 8, rel=TOL)


def test_refusals(model, space):
    other = flow_through(GRAPH, 3.0)[0]
    law = netms.NonlinearReaction(lambda u: u**2)
    for given, message in (
        ({"flow": other}, "the problem's flow is not its response space's"),
        ({"reaction": 1e-3 * well(300)}, "the problem's reaction is not"),
        ({"reaction": law}, "only a linear problem"),
        ({"petsc_options": {"pc_type": "lu"}}, "leave petsc_options out"),
    ):
        with pytest.raises(netms.InputError, match=message):
            model.pose(space, **given).solve(1)
    problem = model.pose(model.network)
    for first, options, message in (
        (model.network, {"records": {"r": "left"}}, "record 'r' must be a Rate"),
        (model.network, {}, "one or more Load"),
        (problem, {"records": {"r": netms.Average("left")}}, "and so are the records"),
        (problem, {"records": RECORD, "reaction": 1.0}, "brings its own reaction and flow"),
        (model.pose(model.network, reaction=law), {"records": RECORD}, "only a linear problem"),
        (GRAPH, {"records": RECORD}, "a Network, or a linear problem, not Graph"),
    ):
        with pytest.raises(netms.InputError, match=message):
            netms.response_space(first, [], **options)


def test_saving(model, space, shared_tmp_path):
    netms.io.save_basis(shared_tmp_path / "records.npz", space)
    loaded = netms.io.load_basis(shared_tmp_path / "records.npz", model.network)
    assert repr(loaded) == repr(space)
    found, exact = (
        model.pose(each, source=well(300)).solve(STEPS, record=RECORD) for each in (loaded, space)
    )
    assert errors(found, table(exact)).max() < 1e-10
    with pytest.warns(netms.NetworkWarning, match=ONLY_RECORDS):
        found.gather()


def test_a_file_of_version_2():
    graph = lattice(6, 5)
    space = netms.io.load_basis(FIXTURES / "response_v2_flow.npz", graph.network())
    record = {"out": netms.Average("right")}
    options = {"flow": flow_through(graph, 4.0)[0], "reaction": 0.1, "bcs": SHUT, "dt": 0.2}
    found, exact = (
        netms.TransientProblem(each, source=1.0 * (np.arange(30) == 17), **options)
        .solve(STEPS, record=record)
        .records["out"]
        for each in (space, space.network)
    )
    assert_allclose(found, exact, atol=TOL * exact.max())
