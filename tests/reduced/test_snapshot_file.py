"""Saved snapshot spaces, on any ranks, and those of earlier releases."""

import json
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from nonlinear_studies import error, function_error
from support import approx, lattice, relative_error

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "snapshots_v1.npz"
GRAPH = lattice(9, 9, spread=0.5)


class Study:
    """The fixture was made by this class's ``space``, on one rank."""

    def __init__(self, comm=MPI.COMM_WORLD, cells=5):
        self.network = GRAPH.network(comm=comm)
        square = mesh.create_unit_square(comm, cells, cells)
        self.V = fem.functionspace(square, ("Lagrange", 2))

    def solve(self, model, consumption, **options):
        p, v = fem.Function(self.V), ufl.TestFunction(self.V)
        most = fem.Constant(self.V.mesh, consumption)
        F = (ufl.inner(ufl.grad(p), ufl.grad(v)) + most * p**2 * v) * ufl.dx
        problem = coupling.NonlinearTransientProblem(
            F,
            p,
            model,
            coupling.Exchange(0.1),
            storage=p * v * ufl.dx,
            bcs=[netms.dirichletbc(1.0, "left")],
            initial_p=0.0,
            dt=5.0,
        )
        return problem.solve(6, **options)

    def space(self):
        runs = (self.solve(self.network, each, save_at="steps") for each in (1.0, 8.0))
        return netms.snapshot_space(runs, mesh=netms.create_coarse_mesh(self.network, 2), modes=2)


def require_serves(study, space):
    reduced, fine = (study.solve(each, 3.0) for each in (space, study.network))
    assert error(reduced.on_network, fine.on_network) < 1e-3
    assert function_error(reduced.p, fine.p) < 1e-3
    return reduced


def test_version_1_opens():
    study = Study()
    space = netms.io.load_basis(FIXTURE, study.network)
    assert (space.num_runs, space.tol) == (2, 1e-4)
    require_serves(study, space)


def test_a_space_moves_between_ranks_and_goes_on_learning(shared_tmp_path):
    study = Study()
    space = study.space()
    before = require_serves(study, space)
    path = shared_tmp_path / "space.npz"
    netms.io.save_basis(path, space)

    alone = Study(MPI.COMM_SELF)
    loaded = netms.io.load_basis(path, alone.network)
    assert repr(loaded) == repr(space)
    after = alone.solve(loaded, 3.0)
    assert relative_error(after.u, before.on_network.gather()) < 1e-8
    assert after.indicator == approx(before.indicator, rel=1e-3)

    # One that has met no problem yet can be saved too.
    netms.io.save_basis(path.with_stem("copy"), netms.io.load_basis(path, study.network))
    again = netms.io.load_basis(path.with_stem("copy"), study.network)
    assert study.solve(again, 300.0, tol=1e-4).space is None
    assert study.solve(again, 300.0, tol=1e-3).space is again
    assert again.num_runs == 3


def test_another_network_mesh_or_problem_is_refused():
    study = Study(cells=6)
    with pytest.raises(netms.InputError, match="built for another network"):
        netms.io.load_basis(FIXTURE, study.network.with_conductance(1.0))
    space = netms.io.load_basis(FIXTURE, study.network)
    with pytest.raises(netms.InputError, match="another mesh or function space"):
        study.solve(space, 1.0)
    with pytest.raises(netms.InputError, match="is for the unknowns u, p"):
        netms.SteadyProblem(space, reaction=1.0).solve()


@pytest.mark.parametrize(
    ("member", "message"), [("lines1.npy", "cannot read lines1"), ("header.json", "version 99")]
)
def test_a_damaged_or_newer_file_is_refused(shared_tmp_path, member, message):
    path = shared_tmp_path / "bad.npz"
    if MPI.COMM_WORLD.rank == 0:
        with zipfile.ZipFile(FIXTURE) as good, zipfile.ZipFile(path, "w") as bad:
            newer = json.dumps(json.loads(good.read("header.json")) | {"version": 99})
            for name in good.namelist():
                spoilt = newer if name == "header.json" else good.read(name)[:-8]
                bad.writestr(name, spoilt if name == member else good.read(name))
    MPI.COMM_WORLD.barrier()
    with pytest.raises(netms.InputError, match=message):
        netms.io.load_basis(path, GRAPH.network())
    assert np.load(FIXTURE)["keys0"].shape == (len(GRAPH.x),)
