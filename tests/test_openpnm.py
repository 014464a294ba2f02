"""Our solver and integrator inside OpenPNM, against OpenPNM's own."""

import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import dolfinx_netms as netms
from dolfinx_netms.openpnm import Integrator, Solver

SOURCES = op.models.physics.source_terms
SPAN = (0, 4)


@pytest.fixture(autouse=True)
def clear_workspace():
    yield
    op.Workspace().clear()


def sample(shape=(6, 5, 2), seed=0):
    """A network and a phase in SI units."""
    rng = np.random.default_rng(seed)
    pn = op.network.Cubic(shape, spacing=1e-5)
    pn["pore.volume"] = 1e-15 * rng.lognormal(0, 0.5, pn.Np)
    phase = op.phase.Phase(network=pn)
    for kind in ("diffusive", "thermal", "hydraulic", "electrical"):
        phase[f"throat.{kind}_conductance"] = 1e-15 * rng.lognormal(0, 1, pn.Nt)
    return pn, phase


def pose(kind, pn, phase, value=1.0):
    alg = getattr(op.algorithms, kind)(network=pn, phase=phase)
    alg.set_value_BC(pn.pores("left"), value)
    alg.set_rate_BC(pn.pores("right"), -1e-17)
    return alg


def add_source(alg, model, **numbers):
    phase = alg.project[alg.settings["phase"]]
    phase["pore.concentration"] = 0.0
    phase.update({f"pore.{name}": np.full(alg.Np, value) for name, value in numbers.items()})
    names = {name: f"pore.{name}" for name in numbers}
    phase.add_model("pore.reaction", model, X="pore.concentration", **names)
    alg.set_source(alg.network.pores(["left", "right"], mode="not"), "pore.reaction")


def linear_sink(alg):
    add_source(alg, SOURCES.linear, A1=-1e-15, A2=2e-16)


def first_order_sink(alg):
    add_source(alg, SOURCES.power_law, A1=-1e-15, A2=1.0, A3=0.0)


def second_order_sink(alg):
    add_source(alg, SOURCES.power_law, A1=-3e-15, A2=2.0, A3=0.0)


def growth(alg):
    add_source(alg, SOURCES.linear, A1=6e-16, A2=0.0)


def lopsided(alg):
    phase = alg.project[alg.settings["phase"]]
    conductance = phase.pop("throat.diffusive_conductance")
    phase["throat.diffusive_conductance"] = np.outer(conductance, [1.0, 1.5])


def variable_conductance(alg):
    """It changes only in a range of values that neither the start nor a sample need show."""
    phase = alg.project[alg.settings["phase"]]
    base, phase["pore.concentration"] = phase["throat.diffusive_conductance"].copy(), 0.0

    def conductance(phase, X):
        mean = phase[X][phase.network.conns].mean(axis=1)
        return base * (1 + 400 * (np.maximum(mean - 0.6, 0) * np.maximum(1 - mean, 0)) ** 2)

    phase.add_model("throat.diffusive_conductance", conductance, X="pore.concentration")


def advection(kind, pn, phase):
    flow = op.algorithms.StokesFlow(network=pn, phase=phase)
    flow.set_value_BC(pn.pores("left"), 10.0)
    flow.set_value_BC(pn.pores("right"), 0.0)
    flow.run(solver=Solver(pn))
    phase["pore.pressure"] = flow.x
    phase.add_model("throat.ad_dif_conductance", op.models.physics.ad_dif_conductance.ad_dif)
    alg = getattr(op.algorithms, kind)(network=pn, phase=phase)
    alg.set_value_BC(pn.pores("left"), 1.0)
    alg.set_outflow_BC(pn.pores("right"))
    return alg


def assert_steady_as_openpnm(alg, solver):
    alg.run(solver=op.solvers.ScipySpsolve())
    theirs, rate, iterations = alg.x.copy(), alg.rate(alg.network.pores("left")), alg.soln.num_iter
    alg.run(solver=solver)
    assert alg.soln.is_converged
    assert alg.soln.num_iter == iterations
    assert_allclose(alg.x, theirs, atol=1e-9 * np.abs(theirs).max())
    assert_allclose(alg.rate(alg.network.pores("left")), rate, rtol=1e-6)


def assert_transient_as_openpnm(alg, integrator, x0=0.0, tolerance=1e-5):
    name, inlet = alg.settings["quantity"], alg.network.pores("left")
    alg.run(x0, SPAN, 0.7, integrator=op.integrators.ScipyRK45(atol=1e-8, rtol=1e-8))
    theirs, rate = alg.soln[name], alg.rate(inlet)
    alg.run(x0, SPAN, 0.7, integrator=integrator)
    ours = alg.soln[name]
    assert type(ours) is type(theirs)
    assert_array_equal(ours.t, theirs.t)
    assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max())
    assert_array_equal(alg.x, ours[:, -1])
    assert_allclose(alg.rate(inlet), rate, rtol=1e-3)


def space_for(alg, modes):
    network = netms.read_network(alg)
    return netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=modes)


def test_importing_it_leaves_openpnm_alone():
    script = "import sys, dolfinx_netms.openpnm; sys.exit('openpnm' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.parametrize(
    "kind", ["StokesFlow", "FickianDiffusion", "FourierConduction", "OhmicConduction"]
)
def test_solver(kind):
    pn, phase = sample()
    assert_steady_as_openpnm(pose(kind, pn, phase), Solver(pn))


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}], ids=["default", "multigrid"])
@pytest.mark.parametrize("change", [linear_sink, second_order_sink, variable_conductance])
def test_solver_keeps_its_set_up_through_newton(change, options):
    pn, phase = sample()
    change(alg := pose("FickianDiffusion", pn, phase))
    assert_steady_as_openpnm(alg, solver := Solver(pn, petsc_options=options))
    assert solver.setups <= max(1, alg.soln.num_iter // 2)


@pytest.mark.parametrize("change", [lopsided, growth])
def test_solver_without_symmetry_or_definiteness(change):
    pn, phase = sample()
    change(alg := pose("FickianDiffusion", pn, phase))
    assert_steady_as_openpnm(alg, Solver(pn))
    matrix = alg.A.toarray()
    assert np.linalg.eigvalsh(matrix)[0] < 0 if change is growth else (matrix != matrix.T).any()


def test_solver_with_advection():
    pn, phase = sample()
    alg = advection("AdvectionDiffusion", pn, phase)
    linear_sink(alg)
    assert_steady_as_openpnm(alg, Solver(pn))


def test_solver_sets_up_again_only_for_another_matrix():
    pn, phase = sample()
    solver = Solver(pn)
    for value in (1.0, 101325.0):
        alg = pose("StokesFlow", pn, phase, value)
        alg.set_rate_BC(pn.pores("right"), -1e-16 * value, mode="overwrite")
        assert_steady_as_openpnm(alg, solver)
    assert solver.setups == 1
    phase["throat.hydraulic_conductance"][::3] *= 1e-5
    assert_steady_as_openpnm(pose("StokesFlow", pn, phase), solver)
    assert solver.setups == 2


def test_solver_on_a_large_network_where_multigrid_stalls():
    pn, phase = sample((28, 28, 28))
    weak = np.random.default_rng(1).random(pn.Nt) > 0.22
    phase["throat.hydraulic_conductance"][weak] *= 1e-8
    alg = pose("StokesFlow", pn, phase)
    alg.run(solver=(solver := Solver(pn)))
    assert_allclose(alg.rate(pn.pores("left")), 28**2 * 1e-17, rtol=1e-5)
    assert solver.setups <= 2


def test_solver_with_rates_alone():
    pn = op.network.Cubic([3, 1, 1])
    phase = op.phase.Phase(network=pn)
    phase["throat.diffusive_conductance"] = 1e-15
    alg = op.algorithms.FickianDiffusion(network=pn, phase=phase)
    alg.set_rate_BC([0], 1e-15)
    with pytest.raises(netms.InputError, match="pore 0 has no conducting path"):
        alg.run(solver=Solver(pn))
    alg.set_rate_BC([2], -1e-15)
    with pytest.warns(netms.NetworkWarning, match="3 pores have no conducting path"):
        alg.run(solver=Solver(pn))
    assert_allclose(alg.x, [1, 0, -1], atol=1e-12)


def test_solver_refusals():
    pn, phase = sample()
    alg = pose("StokesFlow", pn, phase)
    with pytest.raises(netms.InputError, match="needs an OpenPNM network"):
        Solver(alg)
    with pytest.raises(netms.InputError, match="network has 8 pores"):
        alg.run(solver=Solver(op.network.Cubic([2, 2, 2])))
    with pytest.raises(netms.ConvergenceError, match=r"DIVERGED_(MAX_IT|ITS)"):
        alg.run(solver=Solver(pn, petsc_options={"pc_type": "jacobi", "ksp_max_it": 2}))
    with pytest.raises(netms.ConvergenceError):
        Solver(op.network.Cubic([2, 1, 1])).solve(np.array([[1.0, 2.0], [2.0, 4.0]]), [1.0, 0.0])


@pytest.mark.parametrize(
    ("kind", "value", "x0"),
    [("TransientFickianDiffusion", 1.0, 0.0), ("TransientFourierConduction", 400.0, 300.0)],
)
def test_integrator(kind, value, x0):
    alg = pose(kind, *sample(), value)
    assert_transient_as_openpnm(alg, Integrator(alg), x0)


@pytest.mark.parametrize("change", [linear_sink, first_order_sink])
def test_integrator_takes_a_linear_sink_on_a_space(change):
    change(alg := pose("TransientFickianDiffusion", *sample()))
    assert_transient_as_openpnm(alg, Integrator(alg, space=space_for(alg, 40)))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (second_order_sink, "source pore.reaction is not one of"),
        (growth, "grows with the solution"),
        (lopsided, "not symmetric at throat 0"),
        (variable_conductance, "depends on the solution"),
    ],
)
def test_integrator_beyond_linear_diffusion(change, reason):
    alg = pose("TransientFickianDiffusion", *sample((5, 2, 1)))
    space = space_for(alg, 2)
    change(alg)
    assert_transient_as_openpnm(alg, Integrator(alg))
    with pytest.raises(netms.InputError, match=reason):
        alg.run(0.0, SPAN, integrator=Integrator(alg, space=space))


def test_integrator_with_advection():
    alg = advection("TransientAdvectionDiffusion", *sample((5, 2, 1)))
    assert_transient_as_openpnm(alg, Integrator(alg))


def test_integrator_with_a_subclass_that_adds_a_load_in_time():
    class Heated(op.algorithms.TransientFourierConduction):
        def _build_rhs(self):
            rhs = super()._build_rhs()
            return lambda t, y: rhs(t, y) + np.sin(t) * np.isnan(self["pore.bc.value"])

    pn, phase = sample((5, 2, 1))
    alg = Heated(network=pn, phase=phase)
    alg.set_value_BC(pn.pores("left"), 0.0)
    assert_transient_as_openpnm(alg, Integrator(alg))


def test_integrator_sees_changes_between_runs():
    pn, phase = sample((5, 2, 1))
    integrator = Integrator(alg := pose("TransientFickianDiffusion", pn, phase))
    alg.run(0.0, SPAN, integrator=integrator)
    alg.set_value_BC(pn.pores("right"), 2.0, mode="overwrite")
    # OpenPNM goes on with the matrix in its cache, and so must we.
    phase["throat.diffusive_conductance"] *= 2
    assert_transient_as_openpnm(alg, integrator, x0=alg.x.copy())


@pytest.mark.parametrize("tolerances", [{}, {"rtol": 1e-6, "atol": 1e-6}])
def test_every_step_is_saved_by_default_and_interpolates(tolerances):
    pn, phase = sample()
    alg = pose("TransientFickianDiffusion", pn, phase)
    alg.run(0.0, (5, 500), integrator=Integrator(alg, **tolerances))
    ours, matrix = alg.soln["pore.concentration"], alg.A.toarray()
    steady = np.linalg.solve(matrix, alg.b)

    def exact(time):
        return steady + expm((5 - time) * matrix / pn["pore.volume"][:, None]) @ (
            ours[:, 0] - steady
        )

    assert (ours.t[0], ours.t[-1]) == (5, 500)
    assert_allclose(ours.T, [exact(float(time)) for time in ours.t], atol=1e-5)
    assert_allclose(ours(5.5), exact(5.5), atol=1e-3)


def test_pores_without_volume():
    pn = op.network.Cubic([3, 1, 1])
    pn["pore.volume"] = np.array([0.0, 0.0, 2.0])
    phase = op.phase.Phase(network=pn)
    phase["throat.diffusive_conductance"] = 1.0
    alg = op.algorithms.TransientFickianDiffusion(network=pn, phase=phase)
    alg.set_value_BC([0], 1.0)
    alg.run(0.0, SPAN, integrator=Integrator(alg))
    assert_allclose(alg.x, [1, 1 - np.exp(-1) / 2, 1 - np.exp(-1)], rtol=1e-5)
    second_order_sink(alg)
    phase["pore.A1"] = -3.0
    alg.run(0.0, SPAN, integrator=Integrator(alg))

    def middle(last):  # the root of (1 − c) + (last − c) = 3 c²
        return (np.sqrt(1 + 3 * (1 + last)) - 1) / 3

    last = solve_ivp(lambda t, c: (middle(c) - c) / 2, SPAN, [0.0], rtol=1e-10).y[0, -1]
    assert_allclose(alg.x, [1, middle(last), last], rtol=1e-5)


@pytest.mark.parametrize("empty", [1, 2])
def test_an_outlet_without_volume_follows_its_neighbour(empty):
    pn = op.network.Cubic([2 + empty, 1, 1])
    pn["pore.volume"] = np.array([0.0, 4.0] + [0.0] * empty)
    phase = op.phase.Phase(network=pn)
    phase["pore.pressure"] = -np.arange(pn.Np, dtype=float)
    phase["throat.hydraulic_conductance"] = 2.0
    phase["throat.diffusive_conductance"] = 1e-12
    model = op.models.physics.ad_dif_conductance.ad_dif
    phase.add_model("throat.ad_dif_conductance", model, s_scheme="upwind")
    alg = op.algorithms.TransientAdvectionDiffusion(network=pn, phase=phase)
    alg.set_value_BC([0], 1.0)
    alg.set_outflow_BC([pn.Np - 1])
    alg.run(0.0, SPAN, saveat=1.0, integrator=Integrator(alg))
    outlet = np.asarray(alg.soln["pore.concentration"])[-1]
    assert_allclose(outlet, 1 - np.exp(-np.arange(5) / 2), atol=1e-5)


@pytest.mark.parametrize("coupled", [False, True])
def test_multiphysics(coupled):
    pn = op.network.Cubic([2, 1, 1])
    pn["pore.volume"] = 2.0
    phase = op.phase.Phase(network=pn)
    phase["throat.thermal_conductance"] = 1.0
    phase["throat.diffusive_conductance"] = 0.5
    solute = op.algorithms.TransientFickianDiffusion(network=pn, phase=phase)
    heat = op.algorithms.TransientFourierConduction(network=pn, phase=phase)
    if coupled:

        def by_temperature(target, temperature="pore.temperature"):
            return target[temperature][1:] / 400

        phase.add_model("throat.diffusive_conductance", by_temperature)
        solute.settings["variable_props"].add("pore.temperature")
        solute.settings["cache"] = False
    solute.set_value_BC([0], 1e-6)
    heat.set_value_BC([0], 400.0)
    both = op.contrib.TransientMultiPhysics(algorithms=[solute, heat], network=pn)
    both.run(np.array([0, 0, 100.0, 100.0]), SPAN, integrator=Integrator(both))
    # T = 400 − 300 exp(−t/2), and the solute's exponent is the integral of its conductance / 2.
    exponent = 2 - 0.75 * (1 - np.exp(-2)) if coupled else 1
    assert_allclose(heat.x, [400, 400 - 300 * np.exp(-2)], rtol=1e-5)
    assert_allclose(solute.x, [1e-6, 1e-6 * (1 - np.exp(-exponent))], rtol=1e-5)


def test_a_solver_without_a_network_takes_matrices_of_any_size():
    solver = Solver()
    for shape in ((6, 5, 2), (4, 4, 4), (3, 1, 1)):
        assert_steady_as_openpnm(pose("FickianDiffusion", *sample(shape)), solver)
    with pytest.raises(netms.InputError, match="A must be square"):
        solver.solve(np.eye(3), [1.0, 2.0])


def test_integrator_refusals():
    pn, phase = sample()
    alg, other = (pose("TransientFickianDiffusion", pn, phase) for _ in range(2))
    with pytest.raises(netms.InputError, match="needs a transient OpenPNM algorithm"):
        Integrator(pose("StokesFlow", pn, phase))
    with pytest.raises(netms.InputError, match="is run by another"):
        other.run(0.0, SPAN, integrator=Integrator(alg))
    with pytest.raises(netms.InputError, match="outside the run"):
        alg.run(0.0, SPAN, [5.0], integrator=Integrator(alg))
    with pytest.raises(netms.InputError, match="other conductances"):
        space = space_for(pose("TransientFourierConduction", pn, phase), 2)
        alg.run(0.0, SPAN, integrator=Integrator(alg, space=space))
    space = space_for(alg, 2)
    pn["pore.volume"][30] *= 2
    with pytest.raises(netms.InputError, match=r"capacity .* at pore 30"):
        alg.run(0.0, SPAN, integrator=Integrator(alg, space=space))


@pytest.mark.mpi
def test_each_rank_may_run_its_own_problem():
    pn, phase = sample((4 + MPI.COMM_WORLD.rank, 3, 1), seed=MPI.COMM_WORLD.rank)
    assert_steady_as_openpnm(pose("StokesFlow", pn, phase), Solver(pn))
    alg = pose("TransientFickianDiffusion", pn, phase)
    assert_transient_as_openpnm(alg, Integrator(alg))


@pytest.mark.mpi
def test_ranks_share_a_space():
    alg = pose("TransientFickianDiffusion", *sample((8, 4, 1)))
    integrator = Integrator(alg, space=space_for(alg, 20), rtol=1e-4)
    assert_transient_as_openpnm(alg, integrator, tolerance=3e-4)
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(netms.InputError, match="same random seed"):
            alg.run(MPI.COMM_WORLD.rank, SPAN, integrator=integrator)


@pytest.mark.mpi
def test_demo(shared_tmp_path, monkeypatch):
    monkeypatch.chdir(shared_tmp_path)
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "demo_openpnm.py"))
    assert demo["steady_error"] < 1e-8
    assert demo["error"] < 1e-5
    assert 1e-5 < demo["reduced_error"] < 0.02
    MPI.COMM_WORLD.barrier()
    assert (shared_tmp_path / "out" / "openpnm.png").stat().st_size > 10_000
