"""Copies with other coefficients, against networks that are made anew."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dolfinx_netms as netms
from dolfinx_netms.network import clusters, sharing
from support import lattice

pytestmark = pytest.mark.mpi

GRAPH = lattice(7, 6, 5, spread=1.0, keep=0.8)


def assert_same(network, graph):
    fresh = graph.network()
    for name in ("touching_conductance", "conductance", "capacity", "degree", "cluster"):
        assert_array_equal(getattr(network, name), getattr(fresh, name), name)
    assert network.num_clusters == fresh.num_clusters


@given(seed=st.integers(0, 999), share=st.floats(0, 1), compiled=st.booleans())
def test_edges_close_and_open(seed, share, compiled):
    rng = np.random.default_rng(seed)
    network = GRAPH.network()
    assert network.degree.any()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clusters, "COMPILED_EDGES", 0 if compiled else np.inf)
        patch.setattr(sharing, "_CHUNK", 100)
        for _ in range(2):
            conductance = rng.random(len(GRAPH.edges)) * (rng.random(len(GRAPH.edges)) > share)
            network = network.with_conductance(None if network.comm.rank else conductance)
            assert_same(network, GRAPH.changed(conductance=conductance))


def test_each_rank_may_give_its_own():
    network = GRAPH.network()
    changed = network.with_conductance(network.conductance**2).with_capacity(network.capacity + 1)
    assert_same(
        changed, GRAPH.changed(conductance=GRAPH.conductance**2, capacity=GRAPH.capacity + 1)
    )
    assert_same(network, GRAPH)


def test_the_graph_is_shared_and_the_new_values_are_not():
    network = GRAPH.network(labels={"well": [3]})
    values = np.ones(len(GRAPH.edges))
    changed = network.with_conductance(values)
    values[:] = 2
    changed.labels["well"][:] = False
    assert changed.index_map is network.index_map
    assert changed.x is network.x
    assert (changed.conductance == 1).all()
    assert not changed.conductance.flags.writeable
    assert_array_equal(network.nodes("well"), [3])


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_a_bad_value_is_named_on_every_rank(value):
    network = GRAPH.network()
    last = len(GRAPH.edges) - 1
    one, other = GRAPH.edges[last]
    with pytest.raises(netms.InputError, match=rf"edge {last} \(nodes {one} and {other}\) has"):
        network.with_conductance(np.append(np.ones(last), value))
    with pytest.raises(netms.InputError, match="node 209 has capacity"):
        network.with_capacity(np.append(np.ones(209), value))


def test_a_bad_shape_is_refused_on_every_rank():
    network = GRAPH.network()
    with pytest.raises(netms.InputError, match=r"one per edge .* not of shape \(3,\)"):
        network.with_conductance([1, 2, 3])
    with pytest.raises(netms.InputError, match="real numbers"):
        network.with_capacity("wide" if MPI.COMM_WORLD.rank == 0 else 1.0)
