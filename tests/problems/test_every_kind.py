"""Every kind of problem has every feature, against a dense model that SciPy solves."""

from functools import cached_property
from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from scipy import special
from scipy.integrate import solve_ivp
from scipy.optimize import root

import dolfinx_netms as netms
from coupling.continua import WORLD, Darcy, box
from dolfinx_netms import coupling
from dolfinx_netms.base.petsc import local_rows
from support import Graph, approx, relative_error

pytestmark = pytest.mark.filterwarnings("ignore:the flow does not balance")

NODES, DOFS, DT, BETA = 16, 6, 0.5, 4.0
RNG = np.random.default_rng(0)
EDGES = np.array([[k, k + step] for step in (1, 2) for k in range(NODES - step)])
GRAPH = Graph(
    np.linspace(0, 1, NODES)[:, None],
    EDGES,
    RNG.lognormal(0, 0.7, len(EDGES)),
    RNG.lognormal(-1, 0.5, NODES),
)
FLOW = RNG.uniform(-0.5, 1.5, len(EDGES))
SOURCE = 0.2 * (np.arange(NODES) == 9)
INLET = netms.dirichletbc(1.0, [0])
RECORD = {"in": netms.Rate([0]), "far": netms.Average([NODES - 1])}
VERTICES = np.linspace(0, 1, DOFS)
GAUSS = ((np.arange(DOFS - 1)[:, None] + 0.5 + [-(12**-0.5), 12**-0.5]) / (DOFS - 1)).ravel()


def hats(x):
    return np.array([np.interp(x, VERTICES, row) for row in np.eye(DOFS)]).T


def uptake(u):
    return 0.1 * u / (0.3 + np.sqrt(0.01 + u**2))


def swelling(first, second):
    return 1 + first**2 + second / 2


def leak(u, p):
    return BETA * (u - p) + 0.3 * u**3


class Kind:
    """One kind of problem, for us and as dense equations. The rod is held at 0 on its right."""

    def __init__(self, flow, nonlinear, coupled, reduced):
        self.flow = FLOW * flow
        self.nonlinear = nonlinear
        self.coupled = coupled
        self.network = self.space = GRAPH.network()
        self.rod = Darcy(box([0], [1], [DOFS - 1]))
        if reduced:
            coarse = netms.create_coarse_mesh(self.network, 2)
            self.space = netms.multiscale_space(coarse, self.network, modes=2)
        self.lift = np.eye(NODES + DOFS * coupled)[0]
        self.fine = np.eye(len(self.lift))[:, 1 : len(self.lift) - coupled]

    def pose(self, *, steady=False, nonlinear=None, **given):
        nonlinear = self.nonlinear if nonlinear is None else nonlinear
        given = {"source": SOURCE, "flow": self.flow, "bcs": [INLET]} | given
        given |= {} if steady else {"dt": DT}
        given["reaction"] = netms.NonlinearReaction(uptake) if nonlinear else 0.05
        given["conductance"] = netms.NonlinearConductance(swelling) if nonlinear else None
        if not self.coupled:
            return (netms.SteadyProblem if steady else netms.TransientProblem)(self.space, **given)
        rod = self.rod
        given["bcs"] = [INLET, rod.bc(0.0, 0, 1)]
        if not nonlinear:
            sides = (rod.a, None, self.space, coupling.Exchange(BETA))
            if steady:
                return coupling.CoupledSteadyProblem(*sides, **given)
            return coupling.CoupledTransientProblem(*sides, mass=rod.mass, **given)
        p = fem.Function(rod.V)
        sides = (ufl.action(rod.a, p), p, self.space, coupling.NonlinearExchange(leak))
        if steady:
            return coupling.NonlinearSteadyProblem(*sides, **given)
        storage = (p + p**2) * ufl.TestFunction(rod.V) * ufl.dx
        return coupling.NonlinearTransientProblem(*sides, storage=storage, initial_p=0.0, **given)

    @cached_property
    def dof_order(self):
        own = self.rod.V.tabulate_dof_coordinates()[: self.rod.V.dofmap.index_map.size_local, 0]
        return np.argsort(np.concatenate(WORLD.allgather(own)))

    def values(self, solution, time=None):
        if not self.coupled:
            return solution.gather(time)
        own = solution.p_at(time).x.array[: self.rod.V.dofmap.index_map.size_local]
        p = np.concatenate(WORLD.allgather(own))[self.dof_order]
        return np.append(solution.on_network.gather(time), p)

    @cached_property
    def basis(self):
        """The functions that span the values: those of the linear problem's matrices."""
        if self.space is self.network:
            return self.fine
        system = self.pose(nonlinear=False).assemble()
        at_nodes = self.network.gather(local_rows(system.restriction.transpose()).toarray())
        if not self.coupled:
            return at_nodes
        trace = self.network.gather(local_rows(system.trace).toarray())[:, self.dof_order]
        assert trace.max() > 0.1
        at_dofs = np.hstack([np.zeros((DOFS, at_nodes.shape[1])), np.eye(DOFS)])
        return np.vstack([np.hstack([at_nodes, trace]), at_dofs])[:, :-1]

    def carried(self, u, conductance):
        first, second = u[EDGES].T
        w = conductance * (swelling(first, second) if self.nonlinear else 1)
        return w * (first / special.exprel(-self.flow / w) - second / special.exprel(self.flow / w))

    def losses(self, y, source=SOURCE, conductance=GRAPH.conductance):
        u, p = np.split(y, [NODES])
        exits = np.maximum(-GRAPH.incidence.T @ self.flow, 0)
        at_nodes = GRAPH.incidence.T @ self.carried(u, conductance) + exits * u - source
        at_nodes += uptake(u) if self.nonlinear else 0.05 * u
        if not self.coupled:
            return at_nodes
        mean = hats(GRAPH.x[:, 0])
        passed = leak(u, mean @ p) if self.nonlinear else BETA * (u - mean @ p)
        slopes = np.diff(np.eye(DOFS), axis=0)
        return np.append(at_nodes + passed, (DOFS - 1) * slopes.T @ slopes @ p - mean.T @ passed)

    def stored(self, y):
        u, p = np.split(y, [NODES])
        if not self.coupled:
            return GRAPH.capacity * u
        inside = hats(GAUSS) @ p
        amounts = hats(GAUSS).T @ (inside + self.nonlinear * inside**2) / len(GAUSS)
        return np.append(GRAPH.capacity * u, amounts)

    def step(self, before, dt, basis=None, **terms):
        basis = self.basis if basis is None else basis

        def residual(x):
            y = self.lift + basis @ x
            return basis.T @ (self.losses(y, **terms) + (self.stored(y) - self.stored(before)) / dt)

        # SciPy takes differences in proportion to the start, so that must not be nearly zero.
        x = root(residual, np.linalg.lstsq(basis, before + 0.01 - self.lift)[0], tol=1e-13).x
        assert np.abs(residual(x)).max() < 1e-11
        return self.lift + basis @ x

    def steps(self, count, **given):
        states = [0 * self.lift]
        for _ in range(count):
            states.append(self.step(states[-1], DT, **given))
        return states

    def records(self, y, conductance=GRAPH.conductance):
        rate = (GRAPH.incidence.T @ self.carried(y[:NODES], conductance))[0]
        return np.array([rate, y[NODES - 1]])


def kinds():
    names = ("flow", "nonlinear", "coupled", "reduced")
    in_parallel = [pytest.mark.mpi, pytest.mark.three_ranks]
    for flags in product([False, True], repeat=4):
        name = "-".join(name for name, flag in zip(names, flags, strict=True) if flag)
        is_parallel = sum(flags) == 4 or flags == (False, True, True, False)
        yield pytest.param(flags, id=name or "plain", marks=in_parallel * is_parallel)


@pytest.fixture(scope="module", params=list(kinds()))
def kind(request):
    return Kind(*request.param)


def test_every_step_is_saved_and_recorded(kind):
    solution = kind.pose().solve(3, save_at="steps", record=RECORD)
    exact = kind.steps(3)
    assert_allclose([kind.values(solution, time) for time in DT * np.arange(4)], exact, atol=1e-9)
    recorded = np.transpose([solution.records[name] for name in RECORD])
    assert_allclose(recorded[1:], [kind.records(y) for y in exact[1:]], atol=1e-8)


def test_a_run_goes_on_from_a_solution(kind):
    problem = kind.pose()
    problem.initial = problem.solve(2)
    later = problem.solve(1)
    assert later.times == approx([3 * DT])
    assert_allclose(kind.values(later), kind.steps(3)[-1], atol=1e-9)


def test_many_loads(kind):
    loads = [netms.Load(), netms.Load(source=0.1)]
    for steady in (False, True):
        found = kind.pose(steady=steady).solve_many(loads, *([] if steady else [1]))
        for solution, source in zip(found, (SOURCE, 0.1), strict=True):
            exact = kind.step(0 * kind.lift, np.inf if steady else DT, source=source)
            assert_allclose(kind.values(solution), exact, atol=1e-9)


def test_the_estimate_is_the_error_and_a_tolerance_is_met(kind):
    fine = kind.steps(2, basis=kind.fine)[-1]
    solution = kind.pose().solve(2)
    error = relative_error(kind.values(solution)[:NODES], fine[:NODES])
    assert (error > 1e-3) == (kind.space is not kind.network)
    assert solution.estimate_error().relative == approx(error, rel=0.01, abs=1e-9)
    for solution in kind.pose().solve_many([netms.Load()] * 2, 2, tol=1e-4):
        assert relative_error(kind.values(solution), fine) < 1e-4
        assert solution.estimate_error().relative < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "fieldsplit"},
        {"pc_type": "fieldsplit", "fieldsplit_network_pc_type": "jacobi"},
        {"ksp_type": "gmres", "ksp_error_if_not_converged": True},
    ],
    ids=["split", "named", "gmres"],
)
def test_the_users_options(kind, options):
    solution = kind.pose(petsc_options=options).solve(1)
    assert_allclose(kind.values(solution), kind.steps(1)[-1], atol=1e-8)


def test_integrate(kind):
    basis = kind.basis

    def slope(time, x):
        y = kind.lift + basis @ x
        mass = [(kind.stored(y + 1e-3 * z) - kind.stored(y - 1e-3 * z)) / 2e-3 for z in basis.T]
        return np.linalg.solve(mass @ basis, -basis.T @ kind.losses(y))

    problem = kind.pose()
    problem.initial = problem.solve(1)
    start = np.linalg.lstsq(basis, kind.steps(1)[-1] - kind.lift)[0]
    exact = solve_ivp(slope, (DT, 2.0), start, "LSODA", [1.1, 2.0], rtol=1e-8, atol=1e-9).y
    solution = problem.integrate(2.0, rtol=1e-5, save_at=[1.1])
    found = [kind.values(solution, time) for time in (1.1, 2.0)]
    assert_allclose(found, kind.lift + (basis @ exact).T, atol=2e-5)


def test_sensitivities_are_the_differences(kind):
    solution = kind.pose(steady=True).solve()
    found = [kind.network.gather_edges(solution.sensitivity(each)) for each in RECORD.values()]
    y = kind.values(solution)
    for edge in (0, 7, len(EDGES) - 1):
        changed = [GRAPH.conductance + s * 1e-4 * np.eye(len(EDGES))[edge] for s in (1, -1)]
        above, below = (kind.records(kind.step(y, np.inf, conductance=w), w) for w in changed)
        assert_allclose(np.array(found)[:, edge], (above - below) / 2e-4, rtol=1e-5, atol=1e-8)
