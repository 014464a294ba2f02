"""PoreSpy's networks against OpenPNM's model of them."""

import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms.io import read_network
from support import approx, graph_of


@pytest.fixture(autouse=True)
def clear_workspace():
    yield
    op.Workspace().clear()


def extracted():
    """A lattice with PoreSpy's keys, in which some pores overlap."""
    rng = np.random.default_rng(0)
    cubic = op.network.Cubic([4, 3, 3], spacing=1e-4)
    return {
        "pore.coords": cubic.coords + rng.uniform(0, 2e-5, (cubic.Np, 3)),
        "pore.volume": np.full(cubic.Np, 1e-13),
        "pore.equivalent_diameter": rng.uniform(4e-5, 1.4e-4, cubic.Np),
        "pore.inscribed_diameter": np.full(cubic.Np, 4e-5),
        "throat.conns": cubic.conns,
        "throat.inscribed_diameter": rng.uniform(1e-5, 3e-5, cubic.Nt),
        "throat.equivalent_diameter": np.full(cubic.Nt, 4e-5),
        "throat.cross_sectional_area": np.full(cubic.Nt, 1e-9),
        "throat.total_length": np.full(cubic.Nt, 1.3e-4),
        "throat.direct_length": np.full(cubic.Nt, 1e-4),
    }


def as_openpnm_s_users_have_it(arrays):
    theirs = op.io.network_from_porespy(arrays)
    theirs["pore.diameter"] = theirs["pore.equivalent_diameter"]
    theirs["throat.diameter"] = theirs["throat.inscribed_diameter"]
    return theirs


def assert_is_openpnm_s(arrays):
    theirs = as_openpnm_s_users_have_it(arrays)
    for physics, fluid in (("hydraulic", 1e3), ("diffusive", 1e-9)):
        model = getattr(op.models.geometry, f"{physics}_size_factors").cones_and_cylinders
        expected = fluid / (1 / model(theirs)).sum(axis=1)
        for source in (arrays, theirs):
            ours = graph_of(read_network(source, physics=physics)).conductance
            # Between pores that overlap, OpenPNM leaves a throat of 1e-15 m.
            assert_allclose(ours, expected, rtol=1e-6)


def test_the_default_is_openpnm_s_cones_and_cylinders():
    assert_is_openpnm_s(extracted())


def test_berea(data_folder):
    path = data_folder / "porespy_berea" / "berea_snow.npz"
    assert_is_openpnm_s(dict(np.load(path)))
    assert netms.permeability(read_network(path)).millidarcy == approx(847, abs=1)
    # Twelve of these size factors have a negative part.
    theirs = as_openpnm_s_users_have_it(dict(np.load(path)))
    pyramids = op.models.geometry.hydraulic_size_factors.pyramids_and_cuboids
    theirs.add_model("throat.hydraulic_size_factors", pyramids)
    assert netms.permeability(read_network(theirs)).millidarcy == approx(1311, abs=1)


def test_a_named_length_still_makes_a_tube():
    arrays = extracted()
    columns = {"diameter": "inscribed_diameter", "length": "total_length"}
    tubes = np.pi * arrays["throat.inscribed_diameter"] ** 4 / (128e-3 * 1.3e-4)
    assert_allclose(read_network(arrays, columns=columns).conductance, tubes)


@pytest.mark.parametrize("voxel", [2e-6, (1e-6, 2e-6, 5e-6)])
def test_the_padding_is_taken_off_whatever_holds_the_voxel_size(voxel):
    # An image of 20 voxels along z, with 3 more at each end.
    sites = np.array([[0, 0, 1], [5, 9, 8], [4, 3, 17], [10, 10, 24]])
    arrays = {
        "param.voxel_size": np.asarray(voxel),
        "pore.coords": sites * np.asarray(voxel),
        "pore.boundary": np.isin(sites[:, 2], (1, 24)),
        "pore.zmin": sites[:, 2] == 1,
        "pore.zmax": sites[:, 2] == 24,
        "throat.conns": np.array([[0, 1], [1, 2], [2, 3]]),
        "throat.diameter": np.full(3, 4e-6),
    }
    for source in (arrays, op.io.network_from_porespy(arrays)):
        assert_allclose(read_network(source).sides, np.multiply([10, 10, 20], voxel))
