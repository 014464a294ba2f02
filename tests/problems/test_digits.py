"""Weak links, high levels and clock times: each path is right, or says that it cannot be."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from coupling.continua import Darcy, box
from dolfinx_netms import coupling
from support import approx, chain, lattice

pytestmark = pytest.mark.mpi

SIDE = 12
GRID = lattice(SIDE, SIDE, spread=0.3)
COLUMN = np.rint(GRID.x[:, 0] * (SIDE - 1))
LAYER = (COLUMN > 3) & (COLUMN < 8)
ACROSS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
#: In these tests, our warnings are raised.
REFUSALS = (netms.ConvergenceError, netms.NetworkWarning)
PATHS = ["default", "factor", "multigrid", "nonlinear", "flow", "multiscale", "coupled"]


def sealed(path, seal, pose, **given):
    """A layer between a seal and one that is three times as leaky."""
    first, second = COLUMN[GRID.edges].T
    leaks = np.select([first == second, first == 3, first == 7], [0, 1, 3], 0)
    space = GRID.changed(conductance=np.where(leaks, seal * leaks, GRID.conductance)).network()
    given["bcs"] = ACROSS
    if path in ("factor", "multigrid"):
        given["petsc_options"] = {"pc_type": "lu" if path == "factor" else "gamg"}
    if path == "nonlinear":
        given["conductance"] = netms.NonlinearConductance(lambda a, b: 1 + 0 * a)
    if path == "flow":
        given["flow"] = 1e-9 * seal * (second > first)
    if path == "multiscale":
        space = netms.multiscale_space(netms.create_coarse_mesh(space, 2), space, modes=4)
    if path != "coupled":
        return pose(space, **given)
    soil = Darcy(box([0, 0], [1, 1], [3, 3]))
    sides = (soil.a, None, space, coupling.Exchange(1.0 * (COLUMN == 1)))
    if pose is netms.SteadyProblem:
        return coupling.CoupledSteadyProblem(*sides, **given)
    return coupling.CoupledTransientProblem(*sides, mass=None, **given)


@pytest.mark.parametrize("steady", [True, False], ids=["steady", "transient"])
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("size", ["small", "large"])
def test_a_layer_behind_seals(request, size, path, steady):
    if size == "large":
        request.getfixturevalue("large")
    refused = []
    is_cut = path == "nonlinear" and not steady
    # At 1e-18 a nonlinear step succeeds, but only in a thousand pieces.
    for seal in (1e-11, 1e-14, 1e-16, 1e-30, *[1e-18] * (not is_cut)):
        # In each step the layer, as one tank, goes a fifth of the way.
        dt = GRID.capacity[LAYER].sum() / (4 * SIDE * seal) / 4
        try:
            if steady:
                solution = sealed(path, seal, netms.SteadyProblem).solve()
            else:
                solution = sealed(path, seal, netms.TransientProblem, dt=dt).solve(2)
        except REFUSALS:
            refused.append(seal)
            continue
        u = getattr(solution, "on_network", solution).gather()
        least = most = 0.25 if steady else 0.25 * (1 - 0.8**2)
        if is_cut:
            # Steps that fail are cut, which brings them nearer to the exponential.
            most = -0.25 * np.expm1(-0.5)
        assert_allclose(u[LAYER], np.clip(u[LAYER].mean(), least, most), rtol=1e-5)
    assert max(refused, default=0) < (1e-18 if path == "default" else 1e-11)


@pytest.mark.parametrize("seal", [1e-12, 1e-16, 1e-25])
def test_two_closed_tanks_behind_a_seal(seal):
    network = chain(8).changed(conductance=[0.7, 1.3, 0.9, seal, 1.1, 0.3, 1.7]).network()
    problem = netms.TransientProblem(network, initial=lambda x: 1.0 * (x[0] < 3.5), dt=2 / seal)
    try:
        assert_allclose(problem.solve(1).gather(), np.repeat([0.75, 0.25], 4), rtol=1e-6)
    except REFUSALS:
        assert seal < 1e-12


@pytest.mark.parametrize("decades", [10, 14, 17, 25])
def test_conductances_over_many_decades(large, decades):
    """Eliminating nodes one by one subtracts nothing, and so is exact to round-off."""
    graph = lattice(7, 7, 7)
    weights = 10 ** np.random.default_rng(decades).uniform(-decades, decades, len(graph.edges))
    w = np.zeros((343, 343))
    w[tuple(graph.edges.T)] = weights
    w += w.T
    inner = np.flatnonzero((graph.x[:, 0] > 0) & (graph.x[:, 0] < 1))
    shares = []
    for node in inner:
        shares.append(w[node] / w[node].sum())
        w += np.outer(w[node], shares[-1])
        w[node] = w[:, node] = 0
        np.fill_diagonal(w, 0)
    exact = 1.0 * (graph.x[:, 0] == 0)
    for node, share in zip(inner[::-1], shares[::-1], strict=True):
        exact[node] = share @ exact
    problem = netms.SteadyProblem(graph.changed(conductance=weights).network(), bcs=ACROSS)
    try:
        assert_allclose(problem.solve().gather(), exact, atol=1e-7)
    except REFUSALS:
        assert decades > 17


def rate_at_level(kind, method, level):
    """A drop of 100 on top of a level."""
    network = lattice(6, 6, spread=1.0).network()
    bcs = [netms.dirichletbc(level + 100, "left"), netms.dirichletbc(level, "right")]
    given = {"bcs": bcs} | ({} if method == "steady" else {"initial": level, "dt": 1.0})
    if kind == "thinning":
        given["conductance"] = netms.NonlinearConductance(lambda a, b: (1 + (a - b) ** 2) ** 0.25)
    if kind == "relief":
        given["reaction"] = netms.NonlinearReaction(lambda u: np.sinh((u - level) / 30))
    if kind == "leaky":
        given |= {"reaction": 0.1, "source": 0.1 * level}
    if kind == "demand":
        given |= {"bcs": bcs[:1], "demands": [netms.Demand("right", 1e3, minimum=level)]}
    if kind == "update" and method != "steady":
        given["update"] = lambda t: None
    if kind in ("walls", "residual"):
        soil = Darcy(box([0, 0], [1, 1], [3, 3]))
        bcs.append(soil.bc(level + 30, 1, 1))
        p = fem.Function(soil.V)
        forms = (soil.a, None) if kind == "walls" else (ufl.action(soil.a, p), p)
        name = "Coupled" if kind == "walls" else "Nonlinear"
        name += "SteadyProblem" if method == "steady" else "TransientProblem"
        if method != "steady":
            stored = (
                {"mass": soil.mass} if kind == "walls" else {"storage": ufl.action(soil.mass, p)}
            )
            given |= stored | {"initial_p": level}
        problem = getattr(coupling, name)(*forms, network, coupling.Exchange(0.5), **given)
    else:
        problem = (netms.SteadyProblem if method == "steady" else netms.TransientProblem)(
            network, **given
        )
    if method == "integrate":
        solution = problem.integrate(2.0, rtol=1e-3)
    else:
        solution = problem.solve(*([] if method == "steady" else [2]))
    solution = getattr(solution, "on_network", solution)
    assert solution.gather()[0] == level + 100
    return [solution.rate("left"), solution.inflow("right")]


@pytest.mark.parametrize("method", ["steady", "steps", "integrate"])
@pytest.mark.parametrize(
    "kind", ["thinning", "relief", "leaky", "demand", "update", "walls", "residual"]
)
def test_a_constant_on_all_pressures_changes_no_rate(large, kind, method):
    at_zero, at_depth = (rate_at_level(kind, method, level) for level in (0.0, 2e7))
    assert_allclose(at_depth, at_zero, rtol=1e-3 if method == "integrate" else 1e-7)


def test_a_wrong_derivative_gives_no_result():
    law = netms.NonlinearReaction(lambda u: u**2, lambda u: 1e14)
    with pytest.raises(netms.ConvergenceError):
        netms.SteadyProblem(chain(5).network(), bcs=ACROSS, reaction=law, guess=0.5).solve()


@pytest.fixture
def pair():
    network = netms.Network([0, 1], [[0, 1]], 1.0, 1.0)
    return netms.TransientProblem(network, bcs=[netms.dirichletbc(1.0, [0])], dt=0.1)


def test_a_time_that_was_not_saved_is_refused_however_long_the_run(pair):
    solution = pair.integrate(1e9, save_at=[1e-6, 1e-3])
    assert solution.gather(1e-6)[1] == approx(1e-6, rel=1e-3)
    for time in (0.0, 2e-3, 0.5):
        with pytest.raises(netms.InputError, match="was not saved"):
            solution.gather(time)


def test_clock_times_meet_their_own_steps(pair):
    start = 1.7e9
    times = [start + 0.1 * k for k in range(1, 8)]
    solution = pair.solve(t_start=start, t_end=times[-1], save_at=times)
    assert len(solution.step_times) == 8
    time = start
    for step in range(1, 8):
        time += 0.1
        assert solution.gather(time)[1] == approx(1 - 1.1**-step)
        assert solution.inflow([0], time) == approx(1.1**-step + (step == 1) * 10)
    with pytest.raises(netms.InputError, match="was not saved"):
        solution.gather(start + 0.101)
    smooth = pair.integrate(start + 2, t_start=start, save_at=[start + 0.5], rtol=1e-8)
    assert smooth.gather(start + 0.5)[1] == approx(-np.expm1(-0.5), rel=1e-7)
