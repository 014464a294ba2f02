"""Error-controlled stepping, against the matrix exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import dolfinx_netms as netms
from dolfinx_netms.base.petsc import local_rows
from support import chain, lattice, relative_error

pytestmark = pytest.mark.mpi

INLET = np.arange(7)
TIMES = np.array([0.3, 1.7, 11.0, 20.0])


def exponential(stiffness, mass, stored, loads, times, frequency=0.0):
    """x(t) of mass x' + stiffness x = loads · (1, sin ωt), from mass x(0), for any mass."""
    scales, vectors = np.linalg.eigh(mass)
    stores = scales > 1e-13 * scales.max()
    slow, instant = vectors[:, stores], vectors[:, ~stores]
    settle = instant @ np.linalg.solve(instant.T @ stiffness @ instant, instant.T)
    spread, size = slow - settle @ stiffness @ slow, stores.sum()
    generator = np.zeros((size + 3, size + 3))
    generator[:size, :size] = -(slow.T @ stiffness @ spread) / scales[stores, None]
    generator[:size, size:-1] = spread.T @ loads / scales[stores, None]
    generator[-2, -1], generator[-1, -2] = frequency, -frequency
    start = np.append(slow.T @ stored / scales[stores], [1, 0, 1])
    states = np.array([expm(generator * time) @ start for time in times])
    return states[:, :size] @ spread.T + states[:, size:-1] @ (settle @ loads).T


def exact(graph, initial, times, *, frequency=0.0, source=0.0, restriction=None):
    """Nodal values with 1 + sin ωt at the inlet and a source times sin ωt, in the span of R."""
    lift = np.isin(np.arange(len(graph.x)), INLET) * 1.0
    rows = np.eye(len(lift))[lift == 0] if restriction is None else restriction
    laplacian, inflow = graph.laplacian.toarray(), -graph.laplacian @ lift
    x = exponential(
        rows @ laplacian @ rows.T,
        rows * graph.capacity @ rows.T,
        rows @ (graph.capacity * initial),
        rows @ np.column_stack([inflow, inflow + source]),
        times,
        frequency,
    )
    return x @ rows + np.outer(1 + np.sin(frequency * np.asarray(times)), lift)


def sample(**options):
    graph = lattice(7, 7, **{"spread": 1.5} | options)
    return graph, np.random.default_rng(1).random(len(graph.x))


def without_some_capacities(graph):
    stores = np.random.default_rng(2).random(len(graph.x)) > 0.3
    return graph.changed(capacity=graph.capacity * stores)


def pose(space, initial, *, frequency=0.0, source=0.0, **options):
    value = 1.0
    if frequency:
        value = netms.Modulated(1.0, lambda t: 1 + np.sin(frequency * t))
        options["source"] = netms.Modulated(source, lambda t: np.sin(frequency * t))
    bcs = [netms.dirichletbc(value, INLET)]
    return netms.TransientProblem(space, bcs=bcs, initial=initial, **options)


def space_of(network, modes):
    return netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=modes)


def worst_error(solution, reference):
    states = np.array([solution.gather(time) for time in solution.times])
    return (
        np.linalg.norm(states - reference, axis=1).max() / np.linalg.norm(reference, axis=1).max()
    )


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-8])
def test_error_follows_the_tolerance(rtol):
    graph, initial = sample()
    solution = pose(graph.network(), initial).integrate(20.0, rtol=rtol, save_at=TIMES)
    assert 1e-3 * rtol < worst_error(solution, exact(graph, initial, TIMES)) < 2 * rtol
    assert solution.step_times[-1] == 20.0


@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}], ids=["direct", "multigrid"])
def test_zero_capacities_under_changing_loads(options):
    graph, initial = sample()
    graph, loads = without_some_capacities(graph), {"frequency": 0.4, "source": initial[::-1]}
    problem = pose(graph.network(), initial, petsc_options=options, **loads)
    solution = problem.integrate(20.0, rtol=1e-4, save_at=TIMES)
    assert worst_error(solution, exact(graph, initial, TIMES, **loads)) < 2e-4
    assert (solution.iterations is not None) == bool(options)


@pytest.mark.parametrize("frequency", [0.0, 0.4])
def test_coarse_system_with_clusters_outside_the_space(frequency):
    graph, initial = sample(keep=0.6, seed=3)
    network, loads = graph.network(), {"frequency": frequency, "source": initial * frequency}
    assert network.num_clusters > 1
    problem = pose(space_of(network, 2), initial, **loads)
    rows = local_rows(problem.assemble().restriction).toarray()
    rows = np.concatenate(network.comm.allgather(rows))
    rows = rows[:, np.argsort(np.concatenate(network.comm.allgather(network.node_ids)))]
    solution = problem.integrate(20.0, rtol=1e-5, save_at=TIMES)
    assert worst_error(solution, exact(graph, initial, TIMES, restriction=rows, **loads)) < 2e-5
    assert worst_error(solution, exact(graph, initial, TIMES, **loads)) > 1e-3


@pytest.mark.parametrize("reduced", [False, True])
def test_si_scales_with_a_singular_mass(reduced):
    graph, initial = sample()
    graph = without_some_capacities(graph)
    tiny = graph.changed(conductance=1e-18 * graph.conductance, capacity=1e-27 * graph.capacity)
    network = tiny.network()
    bcs = [netms.dirichletbc(1e-18, INLET)]
    problem = netms.TransientProblem(
        space_of(network, 30) if reduced else network, bcs=bcs, initial=1e-18 * initial
    )
    solution = problem.integrate(20e-9, save_at=1e-9 * TIMES)
    assert worst_error(solution, 1e-18 * exact(graph, initial, TIMES)) < 2e-6
    assert len(solution.step_times) < 150


def test_a_time_too_early_for_a_singular_coarse_mass_is_refused():
    graph = lattice(12, 12, spread=2)
    network = graph.changed(capacity=np.random.default_rng(0).random(144) > 0.8).network()
    problem = pose(space_of(network, 8), 0.3)
    usual, early = (problem.integrate(1.0, rtol=1e-4, save_at=[t]).gather() for t in (1.0, 1e-4))
    assert relative_error(early, usual) < 2e-4
    with pytest.raises(netms.ConvergenceError, match="lost in the round-off"):
        problem.integrate(1.0, save_at=[1e-12])


def test_a_tiny_capacity_costs_no_steps():
    graph, initial = sample()
    stiff = graph.changed(capacity=graph.capacity * np.where(np.arange(49) == 20, 1e-9, 1))
    usual, solution = (pose(g.network(), initial).integrate(20.0) for g in (graph, stiff))
    assert len(solution.step_times) <= len(usual.step_times) + 2
    assert worst_error(solution, exact(stiff, initial, [20.0])) < 2e-6


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("t_end", [3.0, 1e15])
def test_floating_clusters_keep_their_mass(reduced, t_end):
    network = chain(6).changed(edges=[[0, 1], [1, 2], [3, 4]], conductance=np.ones(3)).network()
    problem = netms.TransientProblem(
        space_of(network, 8) if reduced else network,
        source=np.array([1, 1, 1, 0, 0, 0]) / t_end,
        initial=[0, 0, 0, 1, 0, 7],
    )
    gap = np.exp(-2 * t_end) / 2
    assert_allclose(
        problem.integrate(t_end).gather(), [1, 1, 1, 0.5 + gap, 0.5 - gap, 7], atol=1e-5
    )


def test_records_are_right_at_every_step():
    graph, initial = sample()
    record = {"in": netms.Rate(INLET), "mean": netms.Average(np.arange(49))}
    solution = pose(graph.network(), initial).integrate(20.0, save_at=[], record=record)
    u = exact(graph, initial, solution.step_times[1:])
    rates = (graph.laplacian @ u.T)[INLET].sum(axis=0)
    assert_allclose(solution.records["in"][1:], rates, atol=1e-5 * rates.max())
    assert_allclose(solution.records["mean"][1:], u @ graph.capacity / graph.capacity.sum(), 2e-6)
    assert solution.step_times[1] < 0.1
    assert not len(solution.states)


def test_a_run_goes_on_from_a_solution_with_a_function_of_time():
    graph, initial = sample()
    bcs = [netms.dirichletbc(lambda x, t: 1 + np.sin(t), INLET)]
    problem = netms.TransientProblem(graph.network(), bcs=bcs, initial=initial)
    problem.initial = problem.integrate(1.0, rtol=1e-5)
    solution = problem.integrate(2.0, rtol=1e-5, save_at=[1.0, 1.5])
    assert worst_error(solution, exact(graph, initial, [1, 1.5, 2], frequency=1.0)) < 2e-5


def test_a_pulse_on_a_zero_state_is_caught_with_dt():
    network = chain(3).changed(capacity=[1.0, 0.0, 2.0]).network()
    pulse = netms.Modulated(1.0, lambda t: float(0.5003 < t < 0.5013))
    bcs = [netms.dirichletbc(pulse, [0])]
    solution = netms.TransientProblem(network, bcs=bcs, dt=2e-3).integrate(0.6, rtol=1e-4)
    stored = -np.expm1(-0.001 / 4) * np.exp(-(0.6 - 0.5013) / 4)
    assert_allclose(solution.gather(), [0, stored / 2, stored], rtol=1e-3)


def test_atol_follows_a_decay_far_down():
    problem = netms.TransientProblem(chain(2).network(), reaction=1.0, initial=1.0)
    u = problem.integrate(15.0, rtol=1e-4, atol=1e-12).gather()
    assert relative_error(u, np.full(2, np.exp(-15))) < 1e-3


def test_nothing_stays_nothing():
    assert not netms.TransientProblem(chain(3).network()).integrate(1.0).gather().any()


def test_few_step_sizes_are_factorised():
    graph, initial = sample()
    options = {"rtol": 1e-7, "save_at": np.geomspace(0.5, 20, 100)}
    steps = np.diff(pose(graph.network(), initial).integrate(20.0, **options).step_times)[1:]
    assert len(np.unique(np.round(np.log2(steps / steps[0]), 6))) <= min(9, len(steps) / 8)


def test_the_third_order_method_takes_more_steps():
    graph, initial = sample()
    problem = pose(graph.network(), initial)
    third = problem.integrate(20.0, petsc_options={"ts_arkimex_type": 3})
    assert worst_error(third, exact(graph, initial, [20.0])) < 2e-6
    assert len(third.step_times) > 1.5 * len(problem.integrate(20.0).step_times)


def test_failures_raise_and_leave_the_problem_usable():
    graph, initial = sample()
    problem = pose(graph.network(), initial)
    with pytest.raises(netms.ConvergenceError, match="5 steps reached only"):
        problem.integrate(20.0, petsc_options={"ts_max_steps": 5})
    problem.source = netms.Modulated(1.0, lambda t: np.nan if t > 0.5 else 0.0)
    with pytest.raises(netms.InputError, match="amplitude must be one finite number"):
        problem.integrate(20.0, rtol=1e-3)
    problem.source = 0.0
    assert worst_error(problem.integrate(20.0), exact(graph, initial, [20.0])) < 2e-6


def test_a_load_that_is_singular_at_the_start():
    source = netms.Modulated(1.0, lambda t: 0.5 / np.sqrt(t))
    solution = netms.TransientProblem(chain(2).network(), source=source).integrate(1.0, rtol=1e-4)
    assert_allclose(solution.gather(), 1.0, rtol=2e-4)


def test_a_load_without_bound_is_not_stepped_over():
    source = netms.Modulated(1.0, lambda t: (t - 0.3) ** -2)
    problem = netms.TransientProblem(chain(2).network(), source=source)
    with pytest.raises(netms.ConvergenceError, match=r"t = 0\.(3|2999)"):
        problem.integrate(1.0, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": -1.0}, "t_end must be"),
        ({"t_end": None}, "t_end must be"),
        ({"rtol": 1e-16}, "rtol must be"),
        ({"atol": -1.0}, "atol must be"),
        ({"save_at": [2.0]}, "outside the run"),
        ({"petsc_options": {"pc_type": "gamg"}}, "go to the problem"),
        ({"petsc_options": {"ts_arkimex_type": "2e"}}, "3 or 4"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(netms.InputError, match=message):
        netms.TransientProblem(chain(3).network()).integrate(**{"t_end": 1.0} | options)
