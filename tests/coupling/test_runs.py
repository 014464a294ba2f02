"""What coupled problems share with all others: records, blocks, integrate, estimates and tol."""

import gc
import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from dolfinx.graph import partitioner_scotch
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from coupling.continua import WORLD, Darcy, box, largest
from dolfinx_netms import coupling
from dolfinx_netms.coupling import (
    CoupledSteadyProblem,
    CoupledTransientProblem,
    Exchange,
    Interface,
)
from support import approx, chain, lattice, relative_error

BENCHMARK = Path(__file__).parents[2] / "demos" / "benchmarks" / "coupled_cortex.py"
INLET = netms.dirichletbc(1.0, "left")
RECORD = {"in": netms.Rate("left"), "mean": netms.Average("right")}


def dofs(solution):
    V = solution.p.function_space
    return np.concatenate(WORLD.allgather(solution.p.x.array[: V.dofmap.index_map.size_local]))


def errors(solution, fine):
    nodes = relative_error(solution.on_network.gather(), fine.on_network.gather())
    return nodes, relative_error(dofs(solution), dofs(fine))


@pytest.fixture(scope="module")
def space():
    network = lattice(20, 20, spread=1.0).network()
    return netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)


def transient(model, beta=0.05):
    soil = Darcy(box([0, 0], [1, 1], [6, 6]), s=50.0)
    outer = fem.Constant(soil.mesh, 0.0)

    def update(t):
        outer.value = np.sin(t / 20)

    bcs = [INLET, soil.bc(outer, 1, 1)]
    return CoupledTransientProblem(
        soil.a, None, model, Exchange(beta), mass=soil.mass, bcs=bcs, dt=5.0, update=update
    )


@pytest.mark.mpi
@pytest.mark.parametrize("reduced", [False, True])
def test_records_and_blocks_of_loads(space, reduced):
    problem = transient(space if reduced else space.network, beta=5.0)
    loads = [netms.Load(source=0.01), netms.Load(initial=lambda x: x[1])]
    together = problem.solve_many(loads, 4, save_at=[5, 10, 15], record=RECORD)
    problem.initial = loads[1].initial
    alone = problem.solve(4)
    assert max(errors(together[1], alone)) < 1e-12
    assert together[1].transfer() == approx(alone.transfer(), rel=1e-10)
    rates = [together[0].on_network.rate("left", t) for t in together[0].times]
    assert_allclose(together[0].records["in"][1:], rates, rtol=1e-10)


@pytest.mark.mpi
@pytest.mark.many_messages
def test_integrate_is_the_limit_of_short_steps():
    rod = Darcy(box([1], [2], [6]), s=3.0)
    outer = fem.Constant(rod.mesh, 0.0)

    def update(t):
        outer.value = np.sin(3 * t)

    problem = CoupledTransientProblem(
        rod.a,
        None,
        lattice(5).network(),
        Interface("right", rod.facets(0, 1)),
        mass=rod.mass,
        bcs=[INLET, rod.bc(outer, 0, 2)],
        update=update,
    )

    def numbers(solution):
        return np.array([*solution.on_network.gather(), *dofs(solution), solution.transfer()])

    coarse, finer = (numbers(problem.solve(steps, t_end=1.0)) for steps in (100, 200))
    smooth = problem.integrate(1.0, rtol=1e-5, record=RECORD)
    assert_allclose(numbers(smooth), 2 * finer - coarse, atol=1e-4)
    assert np.abs(finer - coarse).max() > 1e-3
    assert smooth.records["in"][-1] == approx(smooth.on_network.rate("left"))


@pytest.mark.mpi
@pytest.mark.parametrize("beta", [1e-3, 5.0])
def test_the_estimate_is_true_and_a_tolerance_is_met(space, beta):
    fine = transient(space.network, beta).solve(6)
    problem = transient(space, beta)
    solution = problem.solve(6)
    problem.bcs = None
    estimate = solution.estimate_error()
    assert_allclose([estimate.relative, estimate.continuum], errors(solution, fine), rtol=1e-6)
    assert estimate.relative > 3e-3
    assert max(errors(transient(space, beta).solve(6, tol=1e-3), fine)) < 1e-3


@pytest.mark.filterwarnings("ignore:some edges are longer")
@pytest.mark.parametrize("permeability", [1e-12, 1e-6])
def test_estimate_and_tolerance_on_the_cortex(data_folder, permeability):
    benchmark = runpy.run_path(str(BENCHMARK))
    cortex = benchmark["Cortex"](data_folder / "blinder_cortex" / "blinder_fig7a.npz", cells=8)
    fine = cortex.solve(permeability)[1]
    problem, reduced = cortex.solve(permeability, modes=8)
    assert 0.5 < reduced.estimate_error().relative / errors(reduced, fine)[0] < 3
    assert max(errors(problem.solve(tol=1e-3), fine)) < 1e-3


@pytest.mark.mpi
def test_the_networks_inputs_and_the_mesh_are_read_anew():
    rod = Darcy(box([0], [1], [4]))
    inlet = fem.Constant(rod.mesh, 1.0)
    beta = fem.Constant(rod.mesh, 1.0)
    point = netms.Network([0.5], [], 1.0, 0.0)
    bcs = [netms.dirichletbc(inlet, [0]), rod.bc(0.0, 0, 0)]

    def update(t):
        inlet.value = 1 + t
        beta.value = t

    problem = CoupledTransientProblem(
        rod.a, None, point, Exchange(beta), mass=None, bcs=bcs, dt=1.0, update=update
    )
    # The wall and half of the rod are in series.
    solution = problem.solve(3)
    assert solution.transfer() == approx(4 / (1 / 3 + 0.5))
    assert solution.on_network.inflow([0]) == approx(solution.transfer())
    rod.mesh.geometry.x[:, 0] = 2 * rod.mesh.geometry.x[:, 0] - 0.5
    assert problem.solve(3).transfer() == approx(4 / (1 / 3 + 1.0))


@pytest.mark.mpi
def test_long_leaky_edges_are_warned_of_and_converge_when_split():
    tissue = Darcy(box([0, 0], [1, 1], [4, 4]), k=1e7)
    vessel = netms.Network([[0.1, 0.5], [0.5, 0.5], [0.9, 0.5]], chain(3).edges, 0.025, 1.0)

    def exchanged(network):
        wall = Exchange(coupling.wall_conductance(network, 1.0, radius=0.05))
        bcs = [netms.dirichletbc(1.0, [0]), tissue.bc(0.0, 0, 0)]
        return CoupledSteadyProblem(tissue.a, None, network, wall, bcs=bcs).solve().transfer()

    leak = 2 * np.pi * 0.05
    exact = np.sqrt(0.01 * leak) * np.tanh(0.8 * np.sqrt(leak / 0.01))
    with pytest.warns(netms.NetworkWarning, match="2.24 times at edge"):
        assert exchanged(vessel) > 1.4 * exact
    assert exchanged(vessel.subdivided(16)) == approx(exact, rel=3e-3)


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def free_communicators():
    taken = []
    with pytest.raises(MPI.Exception):
        while len(taken) < 100_000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.mpi
@pytest.mark.many_messages
def test_memory_stays_flat_over_steps_with_changing_coefficients():
    soil = Darcy(box([0, 0], [1, 1], [40, 40]))
    source = fem.Function(soil.V)
    seen = []

    def update(t):
        soil.k.value = source.x.array[:] = 1 + t
        seen.append(megabytes())

    CoupledTransientProblem(
        soil.a,
        soil.L,
        lattice(6, 6).network(),
        Exchange(1.0),
        mass=soil.mass,
        bcs=[INLET],
        source=source,
        dt=0.01,
        update=update,
    ).solve(200)
    # One step's matrices take over a megabyte.
    assert largest(max(seen[-1] - seen[50], 0)) < 5


@pytest.mark.mpi
@pytest.mark.many_messages
def test_communicators_and_memory_stay_flat_over_problems():
    network = lattice(6, 6).network()
    # With ParMETIS, DOLFINx itself loses a communicator for each mesh.
    scotch = mesh.create_cell_partitioner(partitioner_scotch(), mesh.GhostMode.shared_facet, 2)

    def solve_on_a_new_mesh():
        soil = Darcy(mesh.create_unit_square(network.comm, 3, 3, partitioner=scotch))
        given = {"bcs": [INLET], "source": fem.Function(soil.V)}
        solution = CoupledSteadyProblem(soil.a, None, network, Exchange(1.0), **given).solve()
        coupling.average(soil.V, network, solution.u)
        gc.collect(1)

    for _ in range(10):
        solve_on_a_new_mesh()
    gc.collect()
    communicators, memory = free_communicators(), megabytes()
    for _ in range(100):
        solve_on_a_new_mesh()
    gc.collect()
    assert communicators - free_communicators() <= 2
    assert largest(max(megabytes() - memory, 0)) < 4


@pytest.mark.mpi
@pytest.mark.parametrize("closed", [0.0, 0.02])
def test_a_changed_network_keeps_the_couplings_geometry(closed):
    graph = lattice(14, 14, spread=1.0)
    soil = Darcy(box([0, 0], [1, 1], [6, 6]))
    rng = np.random.default_rng(0)
    factors = rng.lognormal(0, 0.5, len(graph.edges)) * (rng.random(len(graph.edges)) >= closed)
    beta = np.full(len(graph.x), 0.001)

    def pose(network):
        wall = Exchange(beta, radius=0.01)
        bcs = [INLET, soil.bc(0.0, 1, 1)]
        return CoupledSteadyProblem(soil.a, None, network, wall, bcs=bcs)

    problem = pose(graph.network())
    problem.solve()
    link = problem._joints[0].link
    beta[100] *= not closed
    problem.space = problem.network.with_conductance(factors * graph.conductance)
    fresh = pose(graph.changed(conductance=factors * graph.conductance).network())
    assert max(errors(problem.solve(), fresh.solve())) < 1e-12
    assert (problem._joints[0].link.mean is link.mean) == (not closed)
