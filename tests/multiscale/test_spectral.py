"""The local eigenproblems against dense SciPy and formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import dolfinx_netms as netms
from dolfinx_netms.spaces.multiscale.eigen import lowest_modes
from dolfinx_netms.spaces.multiscale.spectral import local_modes
from support import Graph, chain, lattice


def ring(nodes):
    angle = 2 * np.pi * np.arange(nodes) / nodes
    edges = np.column_stack([np.arange(nodes), np.roll(np.arange(nodes), 1)])
    return Graph(np.column_stack([np.cos(angle), np.sin(angle)]), edges, np.ones(nodes), 1.0)


def star(arms, length):
    """Its lowest eigenvalue above zero comes ``arms - 1`` times."""
    tips = np.arange(1, 1 + arms * length)
    edges = np.column_stack([np.where((tips - 1) % length, tips - 1, 0), tips])
    return Graph(np.zeros((len(tips) + 1, 1)), edges, np.ones(len(tips)), 1.0)


def with_inclusions(contrast):
    graph = lattice(24, 24)
    inside = (np.abs(graph.x % 0.5 - 0.25) < 0.1).all(axis=1)
    return graph.changed(conductance=np.where(inside[graph.edges].all(axis=1), contrast, 1.0))


def dense_spectrum(graph):
    """From singular values: a dense eigensolver keeps only five digits of a λ near 1e-10."""
    weighted = np.sqrt(graph.conductance)[:, None] * graph.incidence.toarray()
    singular = linalg.svdvals(weighted / np.sqrt(graph.laplacian.diagonal()))
    return np.append(0.0, singular[: len(graph.x) - 1][::-1] ** 2)


@pytest.mark.parametrize("count", [1, 2, 3, 8, 21])
@pytest.mark.parametrize(
    "graph",
    [
        lattice(7, 7, spread=2),
        lattice(9, 9, 9, spread=1),
        lattice(9, 9, 9),
        star(14, 30),
        with_inclusions(1e8),
    ],
    ids=["small", "random", "symmetric", "star", "inclusions"],
)
@pytest.mark.parametrize("compiled", [False, True], ids=["factorised", "compiled"])
def test_modes_match_a_dense_solve(graph, count, compiled):
    laplacian = graph.laplacian
    degree = laplacian.diagonal()
    exact = dense_spectrum(graph)
    modes, values = lowest_modes(1e-18 * laplacian, count, compiled=compiled)
    modes *= 1e-9
    assert_allclose(values, exact[: count + 1], rtol=1e-5, atol=1e-14)
    assert_allclose(modes * degree @ modes.T, np.eye(count), atol=1e-9)
    assert_allclose(
        modes @ laplacian @ modes.T, np.diag(exact[:count]), rtol=1e-5, atol=1e-6 * exact[count]
    )


@pytest.mark.mpi
def test_the_space_of_a_large_network_is_that_of_a_small_one(monkeypatch):
    network = lattice(40, 40, spread=1).network()
    bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]

    def solve():
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=5)
        return space.eigenvalues, netms.SteadyProblem(space, bcs=bcs).solve().gather()

    factorised = solve()
    monkeypatch.setattr("dolfinx_netms.spaces.multiscale.spectral._COMPILED_NODES", 0)
    for compiled, expected in zip(solve(), factorised, strict=True):
        assert_allclose(compiled, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(("nodes", "modes"), [(400, 8), (400, 9), (12, 50)])
def test_ring_has_every_eigenvalue_twice(nodes, modes):
    network = ring(nodes).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=modes)
    exact = np.sort(1 - np.cos(2 * np.pi * np.arange(nodes) / nodes))[: modes + 1]
    for values in space.eigenvalues:
        assert_allclose(values, exact, rtol=1e-6, atol=1e-14)
    assert netms.TransientProblem(space).num_coarse_dofs <= min(nodes, 4 * modes)


@pytest.mark.mpi
def test_patch_has_its_own_edges_a_main_cluster_and_an_indicator():
    # A hairpin: its two arms join only at the far end, outside the first patch.
    x = [[0, 0], [0.1, 0], [0.2, 0], [0.9, 0], [1, 1], [0.2, 1], [0.1, 1]]
    network = chain(7).changed(x=x).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, [2, 1]), network, modes=2)
    patch = space.patch(0)
    assert_array_equal(patch.nodes, [0, 1, 2, 5, 6])
    assert_allclose(patch.laplacian.sum(axis=1), 0)
    found = local_modes(patch, 2)
    assert_array_equal(found.modes[0], [0, 0, 0, 1, 1])
    assert_allclose(
        np.abs(found.modes[1:]), [[0.5] * 3 + [0, 0], [0.5**0.5, 0, 0.5**0.5, 0, 0]], atol=1e-14
    )
    assert_allclose(space.eigenvalues[0], [0, 1, 2], atol=1e-14)
