"""Real rocks, vessels and veins. These need the data folder."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.analysis.norms import l2_error
from dolfinx_netms.cli import main
from gmsfem_reference import galerkin_fill
from real_networks import NAMES, STEPS, real_sample
from support import approx, graph_of, reference_solve, relative_error


@pytest.fixture(scope="module", params=NAMES)
def named(request, data_folder):
    sample = real_sample(request.param, data_folder)
    return request.param, sample, sample.space(modes=16), sample.fill(sample.network).solve(STEPS)


@pytest.mark.mpi
@pytest.mark.parametrize(("rock", "millidarcy"), [("Berea", 1111), ("C2", 158), ("F42A", 61478)])
def test_permeability(data_folder, capsys, rock, millidarcy):
    path = data_folder / f"statoil_{rock}" / f"{rock}_node1.dat"
    assert main(["permeability", str(path), "--json"]) == 0
    printed = MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    assert json.loads(printed)["permeability_mD"] == approx(millidarcy, rel=0.005)


def test_fine_solution_equals_scipy(named):
    _, sample, _, fine = named
    inlet, dt = sample.network.nodes(sample.inlet), sample.t_end / STEPS
    graph = graph_of(sample.network)
    # A node with no edge and no capacity has no equation, and keeps its initial value.
    idle = np.flatnonzero(graph.capacity + graph.laplacian.diagonal() == 0)
    fixed = np.union1d(inlet, idle)
    exact = reference_solve(graph, fixed, np.isin(fixed, inlet), dt=dt, steps=STEPS)
    assert relative_error(fine.gather(), exact) < 1e-8


def test_error_falls_with_modes_as_in_a_scipy_implementation(named):
    _, sample, space, fine = named
    runs = [sample.fill(space.truncate(modes)).solve(STEPS) for modes in (1, 2, 4, 8, 16)]
    errors = [l2_error(sample.network, run, fine) for run in runs]
    assert (np.diff(errors) < 0).all()

    network = sample.network
    graph = graph_of(network)
    planes = [np.unique(along) for along in space.vertices.T[: network.dim]]
    inlet = network.nodes(sample.inlet)
    reduced, covered = galerkin_fill(graph, planes, 8, inlet, sample.t_end / STEPS, STEPS)
    difference = np.linalg.norm((runs[3].gather() - reduced)[covered])
    assert difference < 0.02 * errors[3] * np.linalg.norm(fine.gather())


def test_tolerance_is_met_with_few_functions(named):
    _, sample, space, fine = named
    solution = sample.fill(space.truncate(8)).solve(STEPS, tol=1e-3)
    error = l2_error(sample.network, solution, fine)
    assert error <= 1e-3
    assert 0.5 < solution.estimate_error().relative / error < 2
    assert solution.space.num_functions <= 24 * np.count_nonzero(solution.space.counts)


@pytest.mark.filterwarnings("ignore:.*floating nodes")
def test_preconditioner_needs_few_iterations(named):
    _, sample, space, _ = named
    bcs = [netms.dirichletbc(1.0, sample.inlet), netms.dirichletbc(0.0, sample.outlet)]
    options = {"petsc_options": {"ksp_rtol": 1e-8}}
    two_level = netms.TwoLevelPreconditioner(space.truncate(8))
    solution = netms.SteadyProblem(
        sample.network, bcs=bcs, preconditioner=two_level, **options
    ).solve()
    assert solution.iterations <= 30
    assert (
        l2_error(sample.network, solution, netms.SteadyProblem(sample.network, bcs=bcs).solve())
        < 1e-6
    )


def test_as_many_modes_as_nodes_give_the_fine_solution_on_berea(data_folder):
    sample = replace(real_sample("Berea", data_folder), grid=8)
    space = sample.space(modes=sample.network.num_nodes)
    runs = (sample.fill(model).solve(STEPS) for model in (space, sample.network))
    assert l2_error(sample.network, *runs) < 1e-10


@pytest.mark.parametrize("when", [[], ["--t-end", "1e-7"]], ids=["steady", "transient"])
@pytest.mark.parametrize("rock", ["Berea", "C2", "F42A"])
def test_rates_on_rocks_are_right_by_default(data_folder, capsys, rock, when):
    path = data_folder / f"statoil_{rock}" / f"{rock}_node1.dat"
    words = [
        "solve",
        str(path),
        "--dirichlet",
        "inlet=1",
        "--dirichlet",
        "outlet=0",
        "--json",
        *when,
    ]
    found = []
    for more in (["--compare"], ["--method", "fine"]):
        assert main([*words, *more]) == 0
        found.append(json.loads(capsys.readouterr().out))
    default, fine = found
    assert default["errors"]["l2"] < 0.01
    assert default["rates"] == approx(fine["rates"], rel=0.01, abs=1e-6 * fine["rates"]["inlet"])
