"""What earlier releases stored: networks, and bases for their readings of files."""

from pathlib import Path

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.io import load_basis, read_network
from support import graph_of

pytestmark = pytest.mark.mpi

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_1"
OPTIONS = {"columns": {"radius": "Radius"}, "length_unit": "um"}


def test_the_old_reading_keeps_its_basis_and_its_files():
    with pytest.raises(netms.InputError, match=r"built for another network.*--legacy-reading"):
        load_basis(FOLDER / "basis.npz", read_network(FOLDER / "vessels.vtk", **OPTIONS))
    old = read_network(FOLDER / "vessels.vtk", legacy_reading=True, **OPTIONS)
    assert load_basis(FOLDER / "basis.npz", old).network is old
    for name in ("network.npz", "network.vtp"):
        stored = read_network(FOLDER / name)
        assert load_basis(FOLDER / "basis.npz", stored).network is stored
        np.testing.assert_equal(stored.edge_data["radius"], old.edge_data["radius"])
        assert stored.notes[-1].startswith("length unit: 1e-06 m")


@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
@pytest.mark.parametrize(
    ("more", "options"),
    [
        ({"throat.transmissibility": [7e-18]}, {}),
        ({"throat.viscosity": [7e-3]}, {}),
        ({"throat.conduit_lengths": [[1e-5, 8e-5, 1e-5]]}, {}),
        ({"throat.resistance": [7e12]}, {}),
        ({}, {"diffusivity": 2e-9}),
    ],
)
def test_the_old_reading_is_a_round_tube_of_water_between_spheres(more, options):
    source = {"pore.coords": [0, 1e-4], "throat.conns": [[0, 1]], "throat.radius": [1e-5]}
    source |= {"pore.radius": [1e-5, 1e-5]} | more
    old = graph_of(read_network(source, legacy_reading=True, **options))
    np.testing.assert_allclose(old.conductance, np.pi * 1e-20 / 8e-7)
    np.testing.assert_allclose(old.capacity, 4 / 3 * np.pi * 1e-15)


def test_a_basis_of_release_0_2_loads_unless_the_reading_was_corrected():
    folder = FOLDER.with_name("release_0_2")
    same = read_network(folder / "dendrite.swc")
    assert load_basis(folder / "dendrite_basis.npz", same).network is same
    # That release left out the soma's volume.
    with pytest.raises(netms.InputError, match=r"capacities differ.*build the space again.*npz"):
        load_basis(folder / "cell_basis.npz", read_network(folder / "cell.swc"))
    written = read_network(folder / "cell.npz")
    assert load_basis(folder / "cell_basis.npz", written).network is written


@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
def test_the_old_reading_knows_no_stated_units(save):
    files = {"nodes.txt": "# x y\n# um um\n0 0\n100 0\n", "edges.txt": "i j r\n0 1 10\n"}
    assert graph_of(read_network(save(files), legacy_reading=True)).x[1, 0] == 100
