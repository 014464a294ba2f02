import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms import gallery
from support import approx, graph_of, reference_solve

pytestmark = pytest.mark.mpi


def rate_between(network, low, high):
    graph, low, high = graph_of(network), network.nodes(low), network.nodes(high)
    u = reference_solve(graph, np.append(low, high), np.repeat([1, 0], [len(low), len(high)]))
    return (graph.laplacian @ u)[low].sum()


def test_two_unequal_cells_by_hand():
    network = gallery.finite_volume(
        [[[2.0]], [[6.0]]], [[[0.1]], [[0.3]]], ([1.0, 3.0], 5.0, 7.0), viscosity=2.0
    )
    graph = graph_of(network)
    assert graph.conductance == approx([35 / 2 / (0.5 / 2 + 1.5 / 6)])
    assert graph.capacity == approx([0.1 * 35, 0.3 * 105])
    assert graph.x == approx(np.array([[0.5, 2.5, 3.5], [2.5, 2.5, 3.5]]))
    assert network.box.tolist() == [[0, 0, 0], [4, 5, 7]]


@pytest.mark.parametrize(
    ("axis", "faces"), list(enumerate([("left", "right"), ("front", "back"), ("bottom", "top")]))
)
def test_each_axis_obeys_darcy_with_its_own_permeability(axis, faces):
    shape, spacing, k = np.array([4, 5, 6]), np.array([2e-3, 3e-3, 5e-4]), (1e-12, 2e-13, 3e-15)
    network = gallery.finite_volume(k, np.full(shape, 0.2), spacing)
    area = np.delete(shape * spacing, axis).prod()
    expected = k[axis] * area / ((shape[axis] - 1) * spacing[axis])
    assert rate_between(network, *faces) == approx(expected, rel=1e-10, abs=0)


def test_nodes_follow_the_arrays_in_c_order():
    porosity = np.arange(12.0).reshape(3, 4)
    graph = graph_of(gallery.finite_volume(1.0, porosity, (2, 1)))
    assert graph.capacity.reshape(3, 4) == approx(2 * porosity)
    assert graph.x[1 * 4 + 2].tolist() == [3.0, 2.5, 0.0]


def test_zero_permeability_seals_cells():
    network = gallery.finite_volume([1.0, 1.0, 0.0, 0.0, 1.0], 0.0)
    assert graph_of(network).conductance.tolist() == [1, 0, 0, 0]
    assert network.num_clusters == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 1], [-1, np.nan]], 1), r"permeability is -1 in cell \(1, 0\).*2 of 4"),
        ((np.ones(3), [1, np.inf, 1]), r"porosity is inf in cell \(1,\)"),
        ((np.ones((2, 3)), np.ones((3, 2))), "one shape"),
        ((1.0, 1.0), "one shape"),
        (((1, 1, 1), np.ones((2, 2))), "3 permeabilities were given for 2 axes"),
        ((np.ones((2, 2)), 1, (1, 1, 1)), "3 entries"),
        ((np.ones((2, 2)), 1, (1, 0)), "along axis 1"),
        ((np.ones((2, 2)), 1, ([1, 2, 3], 1)), "along axis 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(netms.InputError, match=message):
        gallery.finite_volume(*arguments)
