"""A network as a DOLFINx mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_netms import InputError
from dolfinx_netms.io import to_mesh
from support import approx, chain, lattice

pytestmark = pytest.mark.mpi


def test_integrals_over_the_mesh_are_sums_over_the_edges():
    graph = lattice(5, 4, 3, keep=0.4)
    first, second = graph.edges.T
    # Repeats, a loop and an edge of conductance zero add no cell.
    edges = np.vstack([graph.edges, graph.edges[:, ::-1], [[3, 3], [0, 59]]])
    conductance = np.append(np.ones(len(edges) - 1), 0.0)
    network = graph.changed(edges=edges, conductance=conductance).network()
    values = np.random.default_rng(0).random(60)
    u = to_mesh(network).function(values[network.node_ids])
    integral = network.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
    lengths = np.linalg.norm(graph.x[first] - graph.x[second], axis=1)
    assert integral == approx(lengths @ (values[first] + values[second]) / 2, rel=1e-12)


def test_one_edge_on_any_number_of_ranks():
    network = chain(2).network()
    converted = to_mesh(network)
    assert converted.mesh.topology.index_map(1).size_global == 1
    x = converted.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(converted.function(3 + network.x[:, 0]).x.array, 3 + x)
    with pytest.raises(InputError, match="shape"):
        converted.function(np.zeros(5))
    with pytest.raises(InputError, match="no edge"):
        to_mesh(chain(1).network())
