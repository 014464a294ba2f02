"""A multiscale space in the network's place, against the fine coupled model."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import dolfinx_netms as netms
from coupling.continua import WORLD, Darcy, box
from dolfinx_netms.coupling import (
    CoupledSteadyProblem,
    CoupledTransientProblem,
    Exchange,
    Interface,
)
from support import lattice, relative_error

BENCHMARK = Path(__file__).parents[2] / "demos" / "benchmarks" / "coupled_cortex.py"
INLET = netms.dirichletbc(1.0, "left")


def errors(solution, fine):
    dofs = [np.concatenate(WORLD.allgather(s.p.x.array)) for s in (solution, fine)]
    nodes = [s.on_network.gather() for s in (solution, fine)]
    rate = abs(solution.transfer() / fine.transfer() - 1)
    return np.array([relative_error(*nodes), relative_error(*dofs), rate])


@pytest.mark.parametrize("steady", [True, False], ids=["steady", "transient"])
@pytest.mark.parametrize("strength", [1e-2, 1e2, 1e4, 1e6, 1e10])
def test_weak_and_strong_exchange(strength, steady):
    """The strength is the total β over the conductance across the network."""
    graph = lattice(60, 60, spread=1.0)
    shares = graph.capacity / graph.capacity.sum()
    network, beta = graph.changed(capacity=shares).network(), strength * shares
    soil = Darcy(box([0, 0], [1, 1], [17, 17]), k=3)
    basis = netms.ProbeBasis(dirichlet=["left"], reaction=beta, time_scale=None if steady else 0.3)
    coarse = netms.create_coarse_mesh(network, 4)
    space = netms.multiscale_space(coarse, network, modes=12, basis=basis)
    assert space.num_functions <= network.num_nodes / 10

    def solve(model):
        given, bcs = (soil.a, None, model, Exchange(beta)), [INLET, soil.bc(0.0, 1, 1)]
        if steady:
            return CoupledSteadyProblem(*given, bcs=bcs).solve()
        return CoupledTransientProblem(*given, mass=soil.mass, bcs=bcs).solve(5, t_end=0.3)

    assert errors(solve(space), solve(network)).max() < 0.01


@pytest.mark.mpi
def test_an_interface_in_time():
    graph = lattice(60, 60, spread=1.0)
    network = graph.changed(capacity=graph.capacity / 3600).network()
    block = Darcy(box([1, 0], [2, 1], [12, 12]))
    basis = netms.ProbeBasis(dirichlet=["left", "right"], time_scale=1.0)
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 4), network, basis=basis)
    interface = Interface("right", block.facets(0, 1))
    solutions = [
        CoupledTransientProblem(
            block.a, None, model, interface, mass=block.mass, bcs=[INLET]
        ).solve(10, t_end=1.0)
        for model in (space, network)
    ]
    assert errors(*solutions).max() < 0.01


@pytest.mark.parametrize("permeability", [1e-12, 1e-10])
def test_the_cortex_in_a_block_of_tissue(data_folder, permeability):
    benchmark = runpy.run_path(str(BENCHMARK))
    cortex = benchmark["Cortex"](data_folder / "blinder_cortex" / "blinder_fig7a.npz", cells=12)
    problem, reduced = cortex.solve(permeability, modes=8)
    assert cortex.network.num_nodes == 13_662 >= 10 * problem.num_network_dofs
    assert max(benchmark["errors"](reduced, cortex.solve(permeability)[1])) < 0.01
