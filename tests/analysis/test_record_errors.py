"""The errors of records, and the warning of concentrated sources, against SciPy's steps."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from support import approx, lattice, reference_solve

pytestmark = pytest.mark.mpi

GRAPH = lattice(13, 13, 13, spread=1.0)
LEFT = np.flatnonzero(GRAPH.x[:, 0] == 0)
NODE = 1200
WELL = 1.0 * (np.arange(len(GRAPH.x)) == NODE)
SMOOTH = GRAPH.capacity * np.exp(-np.sum((GRAPH.x - 0.6) ** 2, axis=1) / 0.04)
BCS = [netms.dirichletbc(0.0, "left")]
RECORD = {"in": netms.Rate("left"), "well": netms.Average([NODE])}
DT, STEPS = 8.0, 8
TOO_CONCENTRATED = f"source at node {NODE} is too concentrated"


@pytest.fixture(scope="module")
def space():
    network = GRAPH.network()
    basis = netms.ProbeBasis(dirichlet=["left"], time_scale=DT * STEPS)
    return netms.multiscale_space(
        netms.create_coarse_mesh(network, 2), network, modes=4, basis=basis
    )


def pulse(t):
    """Off at the end, so that the last values show nothing of the well."""
    return 1.0 * (t < 3.5 * DT)


@pytest.fixture(scope="module")
def exact():
    run = {"source": lambda t: pulse(t) * WELL, "dt": DT}
    u = np.array([reference_solve(GRAPH, LEFT, 0.0, steps=k, **run) for k in range(STEPS + 1)])
    return {"in": (u @ GRAPH.laplacian)[:, LEFT].sum(axis=1), "well": u[:, NODE]}


def pumping(model, **options):
    source = netms.Modulated(WELL, pulse)
    return netms.TransientProblem(model, bcs=BCS, source=source, dt=DT, **options)


def growing_well(x, t):
    return t * np.isclose(x.T, GRAPH.x[NODE]).all(axis=1)


def errors(found, exact):
    return {name: abs(found[name] - each).max() / abs(each).max() for name, each in exact.items()}


@pytest.mark.parametrize("save_at", [None, []])
def test_the_estimate_has_each_record_over_all_steps(space, exact, save_at):
    nodes = np.array([NODE])
    with pytest.warns(netms.NetworkWarning, match=TOO_CONCENTRATED):
        solution = pumping(space).solve(
            STEPS, record=RECORD | {"well": netms.Average(nodes)}, save_at=save_at
        )
    nodes[0] = 0
    estimate = solution.estimate_error()
    assert estimate.records == approx(errors(solution.records, exact), rel=0.05)
    assert estimate.records["well"] > 5 * estimate.relative
    assert "'well': 0." in repr(estimate)
    fine = pumping(space.network).solve(1, record=RECORD)
    assert fine.estimate_error().records == {"in": 0.0, "well": 0.0}


def test_a_tolerance_holds_for_records_and_its_space_needs_no_warning(space, exact):
    solution = pumping(space).solve(STEPS, record=RECORD, tol=1e-3)
    assert max(errors(solution.records, exact).values()) < 1e-3
    assert max(solution.estimate_error().records.values()) < 1e-3
    pumping(solution.space).solve(STEPS)


def test_a_record_that_is_negligible_stands_in_no_way(space):
    record = {"out": netms.Rate("right"), "fixed": netms.Average("left")}
    problem = netms.TransientProblem(space, bcs=[netms.dirichletbc(1.0, "left")], dt=0.02)
    estimate = problem.solve(2, record=record, tol=1e-2).estimate_error()
    assert estimate.records["out"] < 1e-2
    assert estimate.records["fixed"] < 1e-14


@pytest.mark.usefixtures("large")
def test_a_loose_steady_solve_holds_its_records():
    graph = lattice(16, 16, 16, spread=2.5)
    ends = np.flatnonzero(np.isin(graph.x[:, 0], [0, 1]))
    u = reference_solve(graph, ends, 1 - graph.x[ends, 0])
    bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
    problem = netms.SteadyProblem(graph.network(), bcs=bcs)
    solution = problem.solve(record={"out": netms.Rate("right")}, tol=1e-2)
    rate = (graph.laplacian @ u)[graph.x[:, 0] == 1].sum()
    error = abs(solution.records["out"][0] / rate - 1)
    assert error < 1e-3
    assert solution.estimate_error().records["out"] == approx(error, rel=0.1)


def test_a_nonlinear_run_that_saved_only_records(space):
    strength = [0.02]
    uptake = netms.NonlinearReaction(lambda u: strength[0] * u / (1 + u**2))
    options = {"bcs": [netms.dirichletbc(1.0, "left")], "reaction": uptake, "dt": DT}
    fine, reduced, later = (
        netms.TransientProblem(model, **options).solve(3, record=RECORD, save_at=[])
        for model in (space.network, space, space)
    )
    assert reduced.estimate_error().records == approx(errors(reduced.records, fine.records), 0.1)
    strength[0] *= 2
    with pytest.raises(netms.InputError, match="have changed since"):
        later.estimate_error()


def test_a_coupled_problem(space):
    block = mesh.create_unit_cube(space.network.comm, 3, 3, 3)
    V = fem.functionspace(block, ("Lagrange", 1))
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = 50 * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
    wall = netms.coupling.Exchange(0.01)

    def solve(model, **options):
        problem = netms.coupling.CoupledSteadyProblem(a, None, model, wall, bcs=BCS, source=WELL)
        return problem.solve(record=RECORD, **options)

    fine = solve(space.network)
    with pytest.warns(netms.NetworkWarning, match=TOO_CONCENTRATED):
        reduced = solve(space)
    assert reduced.estimate_error().records == approx(errors(reduced.records, fine.records), 0.05)
    assert max(errors(solve(space, tol=1e-3).records, fine.records).values()) < 1e-3


def test_the_warning_says_how_far_off_the_source_is(space):
    exact = reference_solve(GRAPH, LEFT, 0.0, source=WELL)[NODE]
    for _ in range(2):
        with pytest.warns(netms.NetworkWarning, match=TOO_CONCENTRATED) as caught:
            u = netms.SteadyProblem(space, bcs=BCS, source=-WELL).solve().gather()
        said = float(str(caught[0].message).split("about ")[1].split()[0])
        assert said == approx(100 * (1 + u[NODE] / exact), rel=0.15)


@pytest.mark.parametrize(
    "run",
    [
        lambda space: pumping(space, update=lambda t: None).solve(STEPS),
        lambda space: pumping(space, flow=1e-3 * (GRAPH.incidence @ -GRAPH.x[:, 0])).solve(STEPS),
        lambda space: pumping(space, reaction=netms.NonlinearReaction(lambda u: u**3)).solve(2),
        lambda space: pumping(space).integrate(DT, rtol=1e-2),
        lambda space: pumping(space).solve_many([netms.Load(source=SMOOTH), netms.Load()], 200),
        lambda space: netms.SteadyProblem(space, bcs=BCS, source=WELL + 1e-3 * SMOOTH).solve(),
        lambda space: netms.TransientProblem(space, source=growing_well, dt=DT).solve(2),
    ],
    ids=["update", "flow", "nonlinear", "integrate", "many", "among others", "closed"],
)
def test_every_kind_of_run_warns_of_a_well(space, run):
    with pytest.warns(netms.NetworkWarning, match=TOO_CONCENTRATED):
        run(space)


def test_smooth_sources_weak_wells_and_spaces_that_hold_a_well_give_no_warning(space):
    network = space.network
    for source in (SMOOTH, 1.0, GRAPH.capacity):
        netms.TransientProblem(space, bcs=BCS, source=source, dt=DT).solve(STEPS)
    netms.SteadyProblem(space, bcs=BCS, source=1e-3 * WELL + SMOOTH).solve()
    netms.TransientProblem(space, bcs=BCS, source=1e-2 * WELL, initial=1.0, dt=DT).solve(STEPS)
    response = netms.SteadyProblem(network, bcs=BCS, source=WELL).solve().u
    pumping(space.with_fields(response[:, None], 1)).solve(STEPS)
