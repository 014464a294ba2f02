"""The space of a few global vectors, against dense Galerkin equations."""

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.spaces.global_modes import GlobalSpace, Vectors
from dolfinx_netms.stepping.march import values_at
from dolfinx_netms.stepping.run import Accuracy
from dolfinx_netms.systems.workspace import Workspace
from support import approx

pytestmark = pytest.mark.mpi


def test_a_steady_state_is_galerkins_even_with_dependent_vectors():
    size = 9
    edges = np.column_stack([np.arange(size - 1), np.arange(1, size)])
    weights = 1.0 + np.arange(size - 1)
    network = netms.Network(np.arange(size), edges, weights, 1.0)
    vectors = np.random.default_rng(0).normal(size=(3, size))
    bcs = [netms.dirichletbc([2.0, 0.0], [0, size - 1])]
    problem = netms.SteadyProblem(network, bcs=bcs, source=1.0)
    run = problem._steady_run([netms.Load()])
    own = np.vstack([vectors, vectors[0] + vectors[1], np.eye(1, size)])[:, network.node_ids]
    space = GlobalSpace(run.first.equations, [Vectors(network.comm, slice(0, own.shape[1]), own)])
    (values,) = values_at(run, Workspace(space), Accuracy(None, [1]), np.zeros(1))

    differences = np.diff(np.eye(size), axis=0)
    matrix = differences.T @ (weights[:, None] * differences)
    lift, basis = 2.0 * np.eye(size)[0], vectors.T * (np.arange(size) % (size - 1) > 0)[:, None]
    x = np.linalg.solve(basis.T @ matrix @ basis, basis.T @ (1 - matrix @ lift))
    assert space.size == 3
    assert network.gather(values) == approx(lift + basis @ x, rel=1e-10)
