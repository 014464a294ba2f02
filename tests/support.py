"""Small networks, and reference solves that use SciPy alone."""

from dataclasses import dataclass, replace
from importlib.util import find_spec

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import dolfinx_netms as netms

standalone = pytest.mark.skipif(
    find_spec("dolfinx_solver") is None, reason="the standalone wheel is not installed"
)


def approx(expected, rel=1e-6, abs=0.0):
    """Pytest's own allows 1e-12 in any case, which passes nearly any value in SI units."""
    return pytest.approx(expected, rel=rel, abs=abs)  # noqa: TID251


@dataclass(frozen=True)
class Graph:
    """A network's arrays, whole on every rank."""

    x: np.ndarray
    edges: np.ndarray
    conductance: np.ndarray
    capacity: np.ndarray

    def network(self, **options):
        return netms.Network(self.x, self.edges, self.conductance, self.capacity, **options)

    def changed(self, **arrays):
        return replace(self, **{name: np.asarray(array) for name, array in arrays.items()})

    @property
    def incidence(self):
        count = len(self.edges)
        rows, signs = np.repeat(np.arange(count), 2), np.tile([1.0, -1.0], count)
        return sparse.csr_array((signs, (rows, self.edges.ravel())), (count, len(self.x)))

    @property
    def laplacian(self):
        incidence = self.incidence
        return (incidence.T @ sparse.diags_array(self.conductance) @ incidence).tocsr()


def graph_of(network):
    data = network.comm.bcast(network.gather_data())
    return Graph(data.x, data.edges, data.conductance, data.capacity)


def chain(nodes):
    edges = np.column_stack([np.arange(nodes - 1), np.arange(1, nodes)])
    return Graph(np.arange(float(nodes))[:, None], edges, np.ones(nodes - 1), np.ones(nodes))


def lattice(*shape, spread=0.0, keep=1.0, seed=0):
    """A lattice in the unit box, with log-normal coefficients and a share of its edges kept."""
    rng = np.random.default_rng(seed)
    index = np.arange(np.prod(shape)).reshape(shape)
    x = np.indices(shape).reshape(len(shape), -1).T / np.maximum(np.array(shape) - 1, 1)
    pairs = [
        np.column_stack([np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()])
        for axis in range(len(shape))
    ]
    edges = np.concatenate(pairs)
    edges = edges[rng.random(len(edges)) < keep]
    conductance, capacity = (rng.lognormal(0, spread, size) for size in (len(edges), len(x)))
    return Graph(x, edges, conductance, capacity)


def reference_solve(graph, fixed, values, *, source=0.0, reaction=0.0, dt=np.inf, steps=1, u0=0.0):
    """Backward Euler, or a steady solve. ``values`` and ``source`` may be functions of time."""
    size = len(graph.x)
    free = np.setdiff1d(np.arange(size), fixed)
    matrix = (graph.laplacian + sparse.diags_array(graph.capacity / dt + reaction)).tocsr()
    factor = splu(matrix[free][:, free].tocsc())
    u = np.full(size, u0, dtype=float)
    for step in range(1, steps + 1):
        rhs = graph.capacity / dt * u + (source(step * dt) if callable(source) else source)
        u = np.zeros(size)
        u[fixed] = values(step * dt) if callable(values) else values
        u[free] = factor.solve((rhs - matrix @ u)[free])
    return u


def steady_reference(graph):
    """Between 1 at x = 0 and 0 at x = 1; NaN where neither is reached."""
    laplacian = graph.laplacian
    laplacian.eliminate_zeros()
    cluster = connected_components(laplacian)[1]
    ends = np.isin(graph.x[:, 0], [0, 1])
    floating = ~np.isin(cluster, cluster[ends])
    fixed = np.flatnonzero(ends | floating)
    return np.where(floating, np.nan, reference_solve(graph, fixed, graph.x[fixed, 0] == 0))


def relative_error(u, reference):
    return np.linalg.norm(u - reference) / np.linalg.norm(reference)


def save_npz(path, graph, **labels):
    """Write a graph with OpenPNM's keys, from rank 0."""
    arrays = {
        "pore.coords": np.pad(graph.x, ((0, 0), (0, 3 - graph.x.shape[1]))),
        "throat.conns": graph.edges,
        "throat.conductance": graph.conductance,
        "pore.volume": graph.capacity,
    }
    masks = {f"pore.{name}": np.isin(np.arange(len(graph.x)), v) for name, v in labels.items()}
    if MPI.COMM_WORLD.rank == 0:
        np.savez(path, **arrays, **masks)
    MPI.COMM_WORLD.barrier()
