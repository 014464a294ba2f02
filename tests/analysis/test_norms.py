import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.analysis.norms import cell_average_error, cell_averages, energy_error, l2_error
from support import approx, chain, lattice, relative_error

pytestmark = pytest.mark.mpi


def all_errors(network, u, reference, grid=2):
    mesh = netms.create_coarse_mesh(network, grid)
    arguments = (network, u, reference)
    return [l2_error(*arguments), energy_error(*arguments), cell_average_error(mesh, *arguments)]


@pytest.mark.parametrize("unit", [1.0, 1e-200, 1e200])
def test_the_errors_follow_their_formulas(unit):
    graph = lattice(6, 4, spread=1.0)
    u, reference = np.random.default_rng(0).random((2, 24))
    error, capacity = u - reference, graph.capacity.reshape(2, 3, 2, 2)
    means = [np.average(v.reshape(2, 3, 2, 2), (1, 3), capacity) for v in (u, reference)]
    expected = [
        relative_error(u, reference),
        np.sqrt(error @ graph.laplacian @ error / (reference @ graph.laplacian @ reference)),
        relative_error(*means),
    ]
    network = graph.network()
    assert all_errors(network, unit * u, unit * reference[network.node_ids]) == approx(expected)


def test_nan_in_the_reference_is_left_out():
    network = chain(5).changed(conductance=[1, 1, 0, 1]).network()
    errors = all_errors(network, [3, 4, 1, np.nan, 9], [3, 4, 0, np.nan, np.nan], grid=1)
    assert errors == approx([1 / 5, 1 / np.sqrt(17), 1 / 7])


@pytest.mark.parametrize("node", [0, 3, 4])
def test_nan_elsewhere_shows_even_with_no_edge_or_capacity(node):
    network = chain(5).changed(conductance=[1, 1, 1, 0], capacity=[0, 1, 1, 1, 0]).network()
    u = np.where(np.arange(5) == node, np.nan, 1.0)
    assert np.isnan(all_errors(network, u, np.arange(5.0))).all()


def test_a_zero_reference():
    network = chain(3).network()
    assert all_errors(network, np.zeros(3), np.zeros(3)) == [0, 0, 0]
    assert all_errors(network, np.arange(3.0), np.zeros(3)) == [np.inf] * 3


def test_cell_averages_weigh_by_capacity_if_there_is_any():
    network = chain(6).changed(capacity=[1, 3, 1, 0, 0, 0]).network()
    mesh = netms.create_coarse_mesh(network, 2)
    averaged = network.gather(cell_averages(mesh, network, [4, 8, np.nan, 1, 2, 6]))
    np.testing.assert_allclose(averaged, [7, 7, np.nan, 3, 3, 3])


def test_bad_input_is_named():
    network = chain(4).network()
    with pytest.raises(netms.InputError, match=r"u has shape \(7,\)"):
        l2_error(network, np.ones(7), np.ones(4))
    with pytest.raises(netms.InputError, match="NaN at every node"):
        l2_error(network, np.ones(4), np.full(4, np.nan))
