"""Transport by a flow, against closed forms, SciPy and OpenPNM."""

import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.sparse.linalg import splu

import dolfinx_netms as netms
from dolfinx_netms.linalg import methods
from support import Graph, approx, chain, lattice, relative_error, steady_reference

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.filterwarnings("ignore:.*floating nodes"),
]

INLET = netms.dirichletbc(1.0, "left")
ACROSS = [INLET, netms.dirichletbc(0.0, "right")]
GRAPH = lattice(10, 9, 8, spread=1.5, keep=0.7)
FLOW = GRAPH.conductance * -np.diff(np.nan_to_num(steady_reference(GRAPH))[GRAPH.edges])[:, 0]


def matrix_of(graph, flow):
    """Each edge's two coefficients, straight from their definition."""
    with np.errstate(all="ignore"):
        peclet = flow / graph.conductance
        ahead, back = (graph.conductance / special.exprel(s * peclet) for s in (-1, 1))
    ahead = np.where(graph.conductance > 0, ahead, np.maximum(flow, 0))
    back = np.where(graph.conductance > 0, back, np.maximum(-flow, 0))
    i, j = graph.edges.T
    size = len(graph.x)
    entries = (np.concatenate([ahead, -back, -ahead, back]), (np.r_[i, i, j, j], np.r_[i, j, i, j]))
    exits = np.maximum(np.bincount(j, flow, size) - np.bincount(i, flow, size), 0)
    return sparse.csr_array(entries, (size, size)), exits


def stepped(graph, flow, dt, steps):
    edges, exits = matrix_of(graph, flow)
    matrix = (edges + sparse.diags_array(exits + graph.capacity / dt)).tocsr()
    free = graph.x[:, 0] > 0
    factor = splu(matrix[free][:, free].tocsc())
    u = 1.0 * ~free
    for _ in range(steps):
        u[free] = factor.solve((graph.capacity / dt * u - matrix @ ~free)[free])
    return u


@pytest.mark.parametrize("peclet", [-3.0, 1e-9, 0.5, 40.0, 1e6])
def test_a_steady_chain_is_exact_at_any_peclet_number(peclet):
    solution = netms.SteadyProblem(chain(11).network(), bcs=ACROSS, flow=peclet).solve()
    exact = np.expm1(peclet * np.arange(-10.0, 1)) / np.expm1(-10 * peclet)
    assert_allclose(solution.gather(), exact, atol=1e-12)
    assert solution.rate("left") == approx(-peclet / np.expm1(-10 * peclet), abs=1e-12)


def test_a_front_converges_to_ogata_and_banks():
    errors = []
    for cells in (50, 100):
        h = 1 / cells
        graph = chain(cells + 1).changed(x=np.linspace(0, 1, cells + 1)[:, None])
        graph = graph.changed(conductance=0.02 / h * graph.conductance, capacity=h * graph.capacity)
        problem = netms.TransientProblem(graph.network(), bcs=[INLET], flow=1.0)
        x = graph.x[:, 0]
        ahead, behind = (special.erfc((x + s * 0.3) / np.sqrt(4 * 0.02 * 0.3)) for s in (-1, 1))
        exact = (ahead + np.exp(x / 0.02) * behind) / 2
        errors.append(np.abs(problem.integrate(0.3, rtol=1e-5).gather() - exact).max())
    assert errors[1] < errors[0] / 3.5 < 0.005


def test_a_lattice_as_openpnm_s_exponential_scheme():
    rng = np.random.default_rng(0)
    pn = op.network.Cubic([7, 6, 5])
    phase = op.phase.Phase(network=pn)
    phase["throat.hydraulic_conductance"] = rng.lognormal(0, 1, pn.Nt)
    phase["throat.diffusive_conductance"] = rng.lognormal(-1, 1, pn.Nt)
    left, right = pn.pores("left"), pn.pores("right")
    stokes = op.algorithms.StokesFlow(network=pn, phase=phase)
    stokes.set_value_BC(left, 10.0)
    stokes.set_value_BC(right, 0.0)
    stokes.run(solver=op.solvers.ScipySpsolve())
    phase["pore.pressure"] = stokes.x
    model = op.models.physics.ad_dif_conductance.ad_dif
    phase.add_model("throat.ad_dif_conductance", model, s_scheme="exponential")
    given = rng.random(len(left))
    theirs = op.algorithms.AdvectionDiffusion(network=pn, phase=phase)
    theirs.set_value_BC(left, given)
    theirs.set_outflow_BC(right)
    theirs.run(solver=op.solvers.ScipySpsolve())

    pores = netms.Network(pn.coords, pn.conns, phase["throat.hydraulic_conductance"], 1.0)
    pressures = [netms.dirichletbc(10.0, left), netms.dirichletbc(0.0, right)]
    flow = netms.SteadyProblem(pores, bcs=pressures).solve()
    tracer = pores.with_conductance(phase["throat.diffusive_conductance"])
    ours = netms.SteadyProblem(tracer, bcs=[netms.dirichletbc(given, left)], flow=flow).solve()
    assert_allclose(ours.gather(), theirs.x, atol=1e-8)
    assert ours.rate(left) == approx(theirs.rate(left)[0], rel=1e-8)
    op.Workspace().clear()


@pytest.mark.parametrize("solver", ["direct", "sweeps", "cholesky too"])
@pytest.mark.parametrize("diffusion", [0.0, 1e-3, 10.0])
def test_mass_and_bounds_at_any_peclet_number(request, monkeypatch, solver, diffusion):
    if solver != "direct":
        request.getfixturevalue("large")
    if solver == "cholesky too":
        monkeypatch.setitem(methods._SWEEPS_ALONE, "ksp_max_it", 0)
    graph = GRAPH.changed(conductance=1e-15 * diffusion * GRAPH.conductance)
    flow = 1e-15 * FLOW
    dt = 30e15 / (1 + diffusion)
    record = {"in": netms.Rate("left"), "out": netms.Rate("right")}
    problem = netms.TransientProblem(graph.network(), bcs=[INLET], flow=flow, dt=dt)
    solution = problem.solve(6, record=record)
    u = solution.gather()
    assert_allclose(u, stepped(graph, flow, dt, 6), atol=1e-10)
    assert -1e-11 <= u.min() <= u.max() <= 1 + 1e-11
    inner = (graph.x[:, 0] > 0) & (graph.x[:, 0] < 1)
    net = dt * (solution.records["in"] + solution.records["out"])[1:].sum()
    assert net == approx(graph.capacity[inner] @ u[inner], rel=1e-10)
    assert solution.records["in"][-1] == approx(solution.rate("left"), rel=1e-10)


def test_sweeps_in_the_order_of_the_flow_are_exact_without_diffusion(large):
    shuffle = np.random.default_rng(0).permutation(len(GRAPH.x))
    back = np.argsort(shuffle)
    graph = Graph(GRAPH.x[shuffle], back[GRAPH.edges], 0 * FLOW, GRAPH.capacity[shuffle])
    solution = netms.TransientProblem(graph.network(), bcs=[INLET], flow=FLOW, dt=50.0).solve(3)
    assert solution.iterations <= (1 if solution.network.comm.size == 1 else 15)
    assert_allclose(solution.gather(), stepped(graph, FLOW, 50.0, 3), atol=1e-10)


def test_a_solved_flow_balances_so_that_a_uniform_value_stays(large):
    network = GRAPH.network()
    flow = netms.SteadyProblem(network, bcs=ACROSS).solve(tol=1e-3)
    solution = netms.TransientProblem(network, bcs=[INLET], flow=flow, initial=1.0, dt=1e3).solve(1)
    assert_allclose(solution.gather(), 1.0, atol=1e-8)


def test_what_enters_from_outside_is_clean_and_what_leaves_takes_its_value():
    network = chain(3).network().with_conductance(0.0)
    solution = netms.SteadyProblem(network, bcs=[INLET], flow=[1.0, 4.0]).solve()
    assert_allclose(solution.gather(), [1, 0.25, 0.25])
    assert_allclose(network.gather_edges(solution.flux()), [1, 1])


def test_a_closed_ring_keeps_its_mass_and_floats():
    angles = np.arange(8) * np.pi / 4
    edges = np.column_stack([np.arange(8), np.roll(np.arange(8), -1)])
    ring = netms.Network(np.column_stack([np.cos(angles), np.sin(angles)]), edges, 0.0, 1.0)
    pulse = 8.0 * (np.arange(8) == 0)
    solution = netms.TransientProblem(ring, flow=2.0, initial=pulse, dt=1e12).solve(2)
    assert_allclose(solution.gather(), 1.0)
    with pytest.raises(netms.InputError, match="no steady state"):
        netms.SteadyProblem(ring, flow=2.0, source=pulse).solve()


def test_a_flow_that_turns_is_read_anew_and_rates_keep_their_own():
    flow = np.ones(2)

    def update(t):
        flow[:] = 1.0 if t < 1.5 else -2.0

    network = chain(3).network().with_conductance(0.0)
    problem = netms.TransientProblem(network, bcs=[INLET], flow=flow, dt=1.0, update=update)
    solution = problem.solve(2, save_at=[1.0])
    flow[:] = 0
    assert solution.rate("left", 1.0) == approx(1.0)
    assert solution.rate("left") == approx(-2 * (0.5 + 2 * 0.25 / 3) / 3)


@pytest.mark.parametrize("diffusion", [1e-3, 1.0])
def test_on_a_multiscale_space(diffusion):
    graph = GRAPH.changed(
        conductance=diffusion * GRAPH.conductance * (np.arange(len(FLOW)) % 9 > 0)
    )
    network = graph.network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
    problem = netms.TransientProblem(space, bcs=[INLET], flow=FLOW, dt=10.0)
    exact = stepped(graph, FLOW, 10.0, 5)
    solution = problem.solve(5)
    error = relative_error(solution.gather(), exact)
    assert solution.estimate_error().relative == approx(error, rel=0.01)
    assert relative_error(problem.solve(5, tol=1e-2).gather(), exact) < 1e-2 < error


def test_the_assembled_system_gives_the_solution():
    graph = lattice(6, 5, spread=1.0)
    problem = netms.SteadyProblem(graph.network(), bcs=ACROSS, flow=0.7)
    system = problem.assemble()
    x, image = system.stiffness.createVecs()
    x.array_w[:] = problem.solve().u - system.lift.array_r
    system.stiffness.mult(x, image)
    assert (image - system.load).norm() < 1e-12 * system.load.norm()


def test_refusals():
    network = chain(3).network()
    other = netms.SteadyProblem(chain(4).network(), bcs=ACROSS).solve()
    for flow, message in (
        ([1.0, np.nan], "the flow is nan at edge 1"),
        ([1.0] * 5, "one for each of the 2 edges"),
        (other, "other nodes or edges"),
    ):
        with pytest.raises(netms.InputError, match=message):
            netms.SteadyProblem(network, flow=flow)
    carried = netms.SteadyProblem(network, bcs=ACROSS, flow=1.0)
    with pytest.raises(netms.InputError, match="with no flow"):
        carried.vary_edges([0], {"in": netms.Rate("left")})
    with pytest.raises(netms.InputError, match="must be lu"):
        netms.SteadyProblem(network, flow=1.0, petsc_options={"pc_type": "cholesky"}).solve()
