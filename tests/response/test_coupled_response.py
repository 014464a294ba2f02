"""Response spaces of a network and a continuum together, against the fine coupled model."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy import signal

import dolfinx_netms as netms
from dolfinx_netms import coupling
from support import approx, lattice, relative_error

pytestmark = pytest.mark.mpi

T, STEPS, TOL = 20.0, 50, 1e-4
FIXTURE = Path(__file__).parents[1] / "fixtures" / "response_v2_coupled.npz"
RECORD = {"in": netms.Rate("left"), "out": netms.Average("right")}


class Tissue:
    """A lattice within a square whose top is held, or beside one."""

    def __init__(self, kind="exchange", side=12, cells=9):
        self.graph = graph = lattice(side, side, spread=1.0)
        self.network = graph.network()
        left = 1.0 * (kind == "interface")
        square = mesh.create_rectangle(MPI.COMM_WORLD, [[left, 0], [left + 1, 1]], [cells, cells])
        self.V = V = fem.functionspace(square, ("Lagrange", 1))
        p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.k, self.s, self.f, self.top = (fem.Constant(square, c) for c in (2.0, 60.0, 3.0, 0.5))
        self.a = self.k * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
        self.mass = self.s * p * v * ufl.dx
        self.L = self.f * v * ufl.dx
        top = fem.locate_dofs_geometrical(V, lambda x: x[1] > 1 - 1e-9)
        self.held = fem.dirichletbc(self.top, top, V)
        self.coupling = coupling.Exchange(0.05)
        if kind == "interface":
            facets = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 1))
            self.coupling = coupling.Interface("right", facets)
        self.flow = None
        if kind == "fluid":
            self.flow = self.steady(self.network, bcs=self.bcs(10.0)).solve()

    def bcs(self, value=1.0):
        return [netms.dirichletbc(value, "left"), self.held]

    def steady(self, model, **options):
        options = {"bcs": self.bcs(), "flow": self.flow} | options
        return coupling.CoupledSteadyProblem(self.a, self.L, model, self.coupling, **options)

    def pose(self, model, couplings=None, **options):
        options = {
            "bcs": self.bcs(),
            "flow": self.flow,
            "dt": T / STEPS,
            "mass": self.mass,
        } | options
        couplings = couplings or self.coupling
        return coupling.CoupledTransientProblem(self.a, self.L, model, couplings, **options)

    def build(self, loads=None, **options):
        loads = [netms.Load()] if loads is None else loads
        options = {"records": RECORD, "time_scale": T} | options
        return netms.response_space(self.pose(self.network), loads, **options)

    def well(self, node):
        return 1.0 * (np.arange(len(self.graph.x)) == node)


@pytest.fixture(scope="module", params=["exchange", "interface", "fluid"])
def tissue(request):
    return Tissue(request.param)


@pytest.fixture(scope="module")
def space(tissue):
    return tissue.build()


def assert_same_records(found, exact, tol=TOL):
    for name, series in exact.records.items():
        assert_allclose(found.records[name], series, atol=tol * np.abs(series).max(), rtol=0)


def gathered(function):
    own = function.x.array[: function.function_space.dofmap.index_map.size_local]
    return np.concatenate(MPI.COMM_WORLD.allgather(own))


def test_the_problems_own_loads_with_other_amplitudes(tissue, space):
    def update(t):
        tissue.top.value, tissue.f.value = np.sin(t), 3.0 * (t > 5)

    bcs = tissue.bcs(netms.Modulated(1.0, np.cos))
    found, exact = (
        tissue.pose(model, bcs=bcs, update=update).solve(STEPS, record=RECORD)
        for model in (space, tissue.network)
    )
    tissue.top.value, tissue.f.value = 0.5, 3.0
    assert found.space is space
    assert relative_error(found.on_network.gather(), exact.on_network.gather()) < TOL
    assert relative_error(gathered(found.p), gathered(exact.p)) < TOL
    assert found.transfer() == approx(exact.transfer(), rel=10 * TOL)
    assert_same_records(found, exact)


def test_records_for_other_loads_on_both_sides(tissue):
    space = tissue.build([])
    start = {"initial": lambda x: x[1], "initial_p": lambda x: np.sin(9 * x[0])}
    found, exact = (
        tissue.pose(model, source=tissue.well(77), **start).solve(STEPS, record=RECORD)
        for model in (space, tissue.network)
    )
    assert_same_records(found, exact)
    assert max(found.estimate_error().records.values()) < TOL
    for read in (lambda: found.p, found.p_at, found.transfer, lambda: found.u):
        with pytest.warns(netms.NetworkWarning, match="only the space's records hold"):
            read()


def test_steady_states(tissue):
    space = tissue.build(time_scale=None)
    found, exact = tissue.steady(space).solve(), tissue.pose(tissue.network, dt=1e14).solve(1)
    assert relative_error(gathered(found.p), gathered(exact.p)) < 1e-8
    found = tissue.steady(space, source=tissue.well(77)).solve(record=RECORD)
    exact = tissue.pose(tissue.network, source=tissue.well(77), dt=1e14).solve(1, record=RECORD)
    for name, series in exact.records.items():
        assert found.records[name][0] == approx(series[-1], rel=1e-8)


def test_the_state_space_model(tissue):
    loads = [netms.Load(bcs=tissue.bcs()), netms.Load(source=tissue.well(77))]
    model = tissue.build(loads, records=None).state_space(RECORD)
    stepped = signal.cont2discrete((model.A, model.B, model.C, model.D), 0.4, "backward_diff")
    times = 0.4 * np.arange(1, STEPS + 1)
    outputs = signal.dlsim(stepped, np.column_stack([np.sin(times), np.cos(times)]))[1]

    def update(t):
        tissue.top.value, tissue.f.value = 0.5 * np.sin(t), 0.0

    source = netms.Modulated(tissue.well(77), np.cos)
    bcs = tissue.bcs(netms.Modulated(1.0, np.sin))
    problem = tissue.pose(tissue.network, bcs=bcs, source=source, update=update)
    exact = np.transpose(list(problem.solve(STEPS, record=RECORD).records.values()))[1:]
    tissue.top.value, tissue.f.value = 0.5, 3.0
    assert np.all(np.abs(outputs - exact) < 10 * TOL * np.abs(exact).max(axis=0))


def test_saving(tissue, space, shared_tmp_path):
    path = shared_tmp_path / "coupled.npz"
    netms.io.save_basis(path, space)
    problem = tissue.pose(tissue.network)
    problem.space = netms.io.load_basis(path, problem)
    assert repr(problem.space) == repr(space)
    found, exact = (each.solve(STEPS, record=RECORD) for each in (problem, tissue.pose(space)))
    assert_same_records(found, exact, 1e-9)
    assert relative_error(gathered(found.p), gathered(exact.p)) < 1e-9


def test_a_file_of_version_2():
    tissue = Tissue(side=4, cells=3)
    problem = tissue.pose(tissue.network, source=tissue.well(9))
    exact = problem.solve(STEPS, record=RECORD)
    problem.space = netms.io.load_basis(FIXTURE, problem)
    assert_same_records(problem.solve(STEPS, record=RECORD), exact)

    for given, message in (
        (tissue.network, "give load_basis such a problem"),
        (tissue.pose(tissue.network, coupling.Exchange(0.06)), "problem's coupling is not"),
        (tissue.pose(tissue.network, bcs=tissue.bcs()[:1]), "same dofs of the continuum"),
        (Tissue(side=4, cells=4).pose(tissue.network), "function space is not"),
    ):
        with pytest.raises(netms.InputError, match=message):
            netms.io.load_basis(FIXTURE, given)


def test_other_terms_are_refused_by_name():
    tissue = Tissue(side=4, cells=3)
    space = tissue.build()
    alone = netms.response_space(tissue.network, [netms.Load(bcs=tissue.bcs()[:1])], time_scale=T)
    for problem, message in (
        (tissue.pose(space, coupling.Exchange(0.06)), "problem's coupling is not"),
        (tissue.pose(space, mass=None), "problem's mass form is not"),
        (tissue.pose(space, reaction=0.1), "problem's reaction is not"),
        (tissue.pose(space, bcs=tissue.bcs()[:1]), "same dofs of the continuum"),
        (Tissue(side=4, cells=4).pose(space), "function space is not"),
        (tissue.pose(alone), "for the network alone"),
        (netms.TransientProblem(space, dt=1.0), "this has no coupling"),
    ):
        with pytest.raises(netms.InputError, match=message):
            problem.solve(1)

    def update(t):
        tissue.k.value = 2.0 + (t > 1)

    with pytest.raises(netms.InputError, match="problem's form a is not"):
        tissue.pose(space, update=update).solve(STEPS)


def test_an_interface_node_may_follow_a_fixed_value():
    tissue = Tissue("interface")
    steady = tissue.steady(tissue.network).solve()
    settled = tissue.pose(tissue.network, dt=1e9).solve(2)
    assert steady.on_network.gather() == approx(settled.on_network.gather(), rel=1e-8)
    assert abs(steady.balance().imbalance) < 1e-9 * steady.balance().outflow
