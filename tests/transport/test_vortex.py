"""Steady transport round a closed vortex, where only diffusion sets the values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from support import lattice

SIDE, LAYERS = 14, 6


def vortex():
    """A lattice whose layers each turn about their middle, by differences of a stream function."""
    graph = lattice(SIDE, SIDE, LAYERS)
    ends = np.rint(graph.x[graph.edges][..., :2] * (SIDE - 1)).astype(int)
    stream = np.outer(*2 * [np.sin(np.pi * np.arange(SIDE + 1) / SIDE)])
    stream[-1] = stream[:, -1] = 0.0
    i, j = ends[:, 0].T
    along_x, along_y = (ends[:, 1] - ends[:, 0]).T
    corner = stream[i + 1, j + 1]
    return graph, along_x * (corner - stream[i + 1, j]) - along_y * (corner - stream[i, j + 1])


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("peclet", [1e7, 1e10])
def test_stirred_layers_are_resistances_in_series(request, peclet, iterative):
    if iterative:
        request.getfixturevalue("large")
    graph, flow = vortex()
    network = graph.network().with_conductance(1 / peclet)
    first, last = (LAYERS * (SIDE + 1) + layer for layer in (0, LAYERS - 1))
    alone = netms.SteadyProblem(network, bcs=[netms.dirichletbc(1.0, [first])], flow=flow).solve()
    assert_allclose(alone.gather(), 1.0, atol=1e-9)
    bcs = [netms.dirichletbc(0.0, [first]), netms.dirichletbc(1.0, [last])]
    solution = netms.SteadyProblem(network, bcs=bcs, flow=flow).solve()
    assert_allclose(solution.gather(), graph.x[:, 2], atol=2000 / peclet + 1e-8)
