"""Saving and loading multiscale spaces."""

import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from support import lattice

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "basis_v1.npz"
VERSION_2 = VERSION_1.with_name("basis_v2.npz")


def fixture_graph():
    """The network of the stored files. It uses no random numbers, which may change."""
    graph = lattice(7, 6)
    edge = np.arange(len(graph.edges))
    return graph.changed(
        conductance=(edge * 7 % 11) * (edge % 4 > 0) / 3, capacity=1 + graph.x[:, 0]
    )


def fill(space):
    bcs = [netms.dirichletbc(1.0, "left")]
    return netms.TransientProblem(space, bcs=bcs, dt=2.0).solve(5).gather()


def build(network, **options):
    return netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, **options)


@pytest.mark.mpi
@pytest.mark.parametrize("basis", [None, netms.ProbeBasis(dirichlet=["left"])])
def test_round_trip_between_any_numbers_of_ranks(shared_tmp_path, basis):
    graph, path = lattice(12, 9, 5, spread=1, keep=0.6), shared_tmp_path / "space"
    space = build(graph.network(), modes=np.arange(27) % 4 + 1, basis=basis)
    netms.io.save_basis(path, space)
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        loaded = netms.io.load_basis(path, graph.network(comm=comm))
        assert_allclose(fill(loaded), fill(space), atol=1e-11)
        assert_allclose(fill(loaded.truncate(2)), fill(space.truncate(2)), atol=1e-11)
        assert_allclose(np.concatenate(loaded.eigenvalues), np.concatenate(space.eigenvalues))


@pytest.mark.mpi
def test_version_1_opens_whole():
    network = fixture_graph().network()
    loaded, fresh = netms.io.load_basis(VERSION_1, network), build(network, modes=2)
    assert_allclose(fill(loaded), fill(fresh), atol=1e-10)
    assert_allclose(np.concatenate(loaded.eigenvalues), np.concatenate(fresh.eigenvalues))
    changed = network.with_conductance(fixture_graph().conductance ** 2)
    assert_allclose(fill(loaded.update(changed)), fill(build(changed, modes=2)), atol=1e-10)


@pytest.mark.mpi
def test_version_2_opens_whole():
    """It holds two factored probe modes in each patch, and a dense one on top."""
    graph = fixture_graph()
    network = graph.network()
    loaded = netms.io.load_basis(VERSION_2, network)
    assert loaded.probes.shape[1] and (loaded.modes == 3).all()
    stored = np.load(VERSION_2.with_name("basis_v2_solutions.npy"))
    assert_allclose([fill(loaded), fill(loaded.truncate(2))], stored, atol=1e-10)


@pytest.mark.mpi
def test_another_network_is_refused_but_round_off_is_not():
    graph = fixture_graph()
    for name, said in [
        ("conductance", "conductances"),
        ("capacity", "capacities"),
        ("x", "coordinates"),
    ]:
        values = getattr(graph, name).copy()
        netms.io.load_basis(VERSION_1, graph.changed(**{name: values * (1 + 4e-16)}).network())
        values[9] *= 1.001
        with pytest.raises(netms.InputError, match=f"another network: the {said} differ"):
            netms.io.load_basis(VERSION_1, graph.changed(**{name: values}).network())
    with pytest.raises(netms.InputError, match="of 42 nodes; this one has 9"):
        netms.io.load_basis(VERSION_1, lattice(3, 3).network())


@pytest.mark.mpi
def test_missing_cut_foreign_and_newer_files(shared_tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        (shared_tmp_path / "cut").write_bytes(VERSION_1.read_bytes()[:-500])
        np.savez(shared_tmp_path / "foreign.npz", header=np.array([{}]))
        with zipfile.ZipFile(shared_tmp_path / "newer", "w") as archive:
            archive.writestr(
                "header.json", json.dumps({"format": "dolfinx-netms space", "version": 3})
            )
    network = fixture_graph().network()
    faults = {
        "gone": "No such file",
        "cut": "cut short",
        "foreign.npz": "not a saved",
        "newer": "version 3",
    }
    for name, message in faults.items():
        with pytest.raises(netms.InputError, match=f"{name}.* {message}"):
            netms.io.load_basis(shared_tmp_path / name, network)
    with pytest.raises(netms.InputError, match="no folder"):
        netms.io.save_basis(
            shared_tmp_path / "gone" / "space", netms.io.load_basis(VERSION_1, network)
        )


@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_a_flipped_bit_is_refused_or_harmless(tmp_path_factory, place, bit):
    content, network = bytearray(VERSION_1.read_bytes()), fixture_graph().network()
    content[int(place * len(content))] ^= 1 << bit
    path = tmp_path_factory.mktemp("damaged") / "space"
    path.write_bytes(content)
    try:
        loaded = netms.io.load_basis(path, network)
    except netms.InputError as error:
        assert "damaged" in str(error)
    else:
        assert (fill(loaded) == fill(netms.io.load_basis(VERSION_1, network))).all()


KILLED_WRITER = """
import logging, os, signal, sys
import dolfinx_netms as netms

class Killer(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("saving the space: 2"):
            os.kill(os.getpid(), signal.SIGKILL)

network = netms.Network(range(9), [(i, i + 1) for i in range(8)], 1.0, 1.0)
space = netms.multiscale_space(netms.create_coarse_mesh(network, 3), network, modes=2)
logging.getLogger("dolfinx_netms").addHandler(Killer())
logging.getLogger("dolfinx_netms").setLevel(logging.DEBUG)
netms.io.save_basis(sys.argv[1], space)
"""


def test_a_kill_during_the_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "space.npz"
    path.write_bytes(VERSION_1.read_bytes())
    result = subprocess.run([sys.executable, "-c", KILLED_WRITER, path], timeout=120)
    assert result.returncode == -signal.SIGKILL
    assert path.read_bytes() == VERSION_1.read_bytes()
