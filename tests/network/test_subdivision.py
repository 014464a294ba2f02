import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from support import approx, graph_of, lattice

pytestmark = pytest.mark.mpi


def test_pieces_carry_and_store_what_their_edges_did():
    graph = lattice(5, 5, spread=1, keep=0.9)
    rng = np.random.default_rng(0)
    data = {"radius": rng.random(len(graph.edges)), "length": 1 + rng.random(len(graph.edges))}
    network = graph.network(edge_data=data)
    parts = rng.integers(1, 5, len(graph.edges))
    split = network.subdivided(parts)
    assert (split.num_nodes, split.num_edges) == (25 + (parts - 1).sum(), parts.sum())
    assert graph_of(split).capacity.sum() == approx(graph.capacity.sum())
    lengths = split.gather_edges(split.edge_data["length"])
    assert_allclose(lengths, np.repeat(data["length"] / parts, parts))

    bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
    whole, pieces = (netms.SteadyProblem(each, bcs=bcs).solve() for each in (network, split))
    assert_allclose(pieces.gather()[:25], whole.gather(), atol=1e-13)
    expected = np.repeat(network.gather_edges(whole.flux()), parts)
    assert_allclose(split.gather_edges(pieces.flux()), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("parts", "fault"), [(0, "edge 0"), (1.5, "1.5 parts"), ([2, 2], "per edge")]
)
def test_bad_parts(parts, fault):
    with pytest.raises(netms.InputError, match=fault):
        lattice(3, 3).network().subdivided(parts)
