"""The Statoil format: by hand, on real rocks, and damaged."""

import numpy as np
import pytest

from dolfinx_netms import InputError
from dolfinx_netms.io import read_network
from support import approx, graph_of, reference_solve

pytestmark = pytest.mark.mpi


def resistance(length, radius, shape, k):
    return 2e-3 * length / (k * (radius**2 / (4 * shape)) ** 2 * shape)


@pytest.mark.parametrize("name", ["s_node1.dat", "s_link2.dat", "s", "s_"])
def test_pore_throat_and_pore_add_in_series(save, samples, name):
    network = read_network(save(samples["statoil"]).with_name(name), viscosity=2e-3)
    first, second = (2.0, 0.04, 0.6), (3.0, 0.0625, 0.5623)
    by_hand = [
        resistance(2.0, 1.0, 0.08, 0.5) + resistance(0.25, *first),
        resistance(1.5, *second) + resistance(3.0, 0.5, 0.03, 0.6) + resistance(0.75, *first),
        resistance(0.5, *second) + resistance(1.25, 1.5, 0.06, 0.5623),
    ]
    graph = graph_of(network)
    np.testing.assert_allclose(1 / graph.conductance, by_hand, rtol=1e-13)
    assert graph.edges.tolist() == [[2, 0], [1, 0], [1, 3]]
    assert graph.x.tolist() == [[3, 1, 2], [7, 3, 5], [0, 1, 2], [10, 3, 5]]
    assert graph.capacity.tolist() == [11, 13, 0, 0]
    assert (network.nodes("inlet").tolist(), network.nodes("outlet").tolist()) == ([2], [3])
    assert network.box.tolist() == [[0, 0, 0], [10, 4, 6]]


def test_another_law_and_unit(save, samples):
    network = read_network(save(samples["statoil"]), law="hagen-poiseuille", length_unit="mm")
    by_hand = 8e-3 / np.pi * (2.0 / 1.0**4 + 0.25 / 2.0**4) * 1e9
    assert 1 / graph_of(network).conductance[0] == approx(by_hand)
    assert graph_of(network).capacity[0] * 1e9 == approx(11)


@pytest.mark.parametrize(("rock", "millidarcy"), [("Berea", 1111), ("C2", 158), ("F42A", 61478)])
def test_real_rocks_have_their_permeability(data_folder, rock, millidarcy):
    network = read_network(data_folder / f"statoil_{rock}" / rock)
    graph, cluster = graph_of(network), network.gather(network.cluster)
    inlet, outlet = network.nodes("inlet"), network.nodes("outlet")
    grounded = np.union1d(outlet, np.flatnonzero(~np.isin(cluster, cluster[inlet])))
    fixed = np.concatenate([inlet, grounded])
    u = reference_solve(graph, fixed, np.isin(fixed, inlet))
    length, width, height = network.box[1]
    permeability = (graph.laplacian @ u)[inlet].sum() * 1e-3 * length / (width * height)
    assert permeability / 9.869233e-16 == approx(millidarcy, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("s_node1.dat", "2 10.0", "1000000000000 10.0", "line 1: claims 1,000,000,000,000 pores"),
        ("s_node1.dat", "2 10.0", "900000 10.0", "line 1: claims 900,000 pores"),
        ("s_node1.dat", " 0 0 1 2 3\n", " 0 0 1", "line 3: .*cut short"),
        ("s_node2.dat", "2 13.0 3.0 0.0625 0.0\n", "", "line 1: the file is cut short"),
        ("s_link2.dat", " 1.25 3.0 0.0\n", " 1.2", "line 3: expected 8 numbers, found 6"),
        ("s_link1.dat", "3\n1 -1", "2\n1 -1", "line 4: the header claims only 2"),
        ("s_link1.dat", "3 2 0", "3 5 0", "line 4: a pore is outside"),
        ("s_link1.dat", "0.5 0.03", "-0.5 0.03", "line 3: a radius .* is negative"),
        ("s_link1.dat", "0.03", "oops", "line 3: 'oops' is no number"),
        ("s_node2.dat", "13.0", "nan", "line 2: a number is not finite"),
        ("s_link2.dat", "2 2 1", "2 1 2", "line 2: the pores are not those of"),
        ("s_link2.dat", "1.5 0.75 3.0", "0 0 0", "line 2: the edge has length zero"),
    ],
)
def test_damage_is_named_by_file_and_line(save, samples, name, old, new, message):
    files = samples["statoil"]
    with pytest.raises(InputError, match=f"{name}, {message}"):
        read_network(save(files | {name: files[name].replace(old, new)}))


def test_a_missing_file_is_named(save, samples):
    files = {name: text for name, text in samples["statoil"].items() if "link2" not in name}
    with pytest.raises(InputError, match=r"s_link2\.dat: no such file"):
        read_network(save(files))
