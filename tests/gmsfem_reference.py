"""The spectral multiscale method on a grid of boxes, in SciPy alone."""

import itertools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh


def largest_cluster(adjacency):
    cluster = csgraph.connected_components(adjacency, directed=False)[1]
    return cluster == np.bincount(cluster).argmax()


def patch_shapes(adjacency, modes):
    """The lowest modes of the main cluster, and the indicator of the rest."""
    main = largest_cluster(adjacency)
    laplacian = csgraph.laplacian(adjacency[main][:, main]).tocsc()
    degree = sparse.diags_array(laplacian.diagonal()).tocsc()
    shapes = np.zeros((len(main), modes + 1))
    shapes[~main, -1] = 1.0
    if main.sum() > 10 * modes:
        shapes[main, :-1] = eigsh(laplacian, modes, degree, sigma=-1e-9, rng=0)[1]
    else:
        found = linalg.eigh(laplacian.toarray(), degree.toarray())[1][:, :modes]
        shapes[main, : found.shape[1]] = found
    return shapes


def galerkin_fill(graph, planes, modes, inlet, dt, steps):
    """Backward Euler from 0 with an inlet at 1, in the largest cluster; and that cluster."""
    laplacian = graph.laplacian
    adjacency = sparse.csr_array(sparse.diags_array(laplacian.diagonal()) - laplacian)
    adjacency.eliminate_zeros()
    covered = largest_cluster(adjacency)
    lift = np.isin(np.arange(len(covered)), inlet) * 1.0
    columns = []
    for vertex in itertools.product(*(range(len(along)) for along in planes)):
        inside = covered.copy()
        hat = 1 - lift
        for x, along, number in zip(graph.x.T, planes, vertex, strict=False):
            cell = np.searchsorted(along[1:-1] + 1e-12 * np.ptp(along), x)
            inside &= (cell == number - 1) | (cell == number)
            hat = hat * np.interp(x, along, np.eye(len(along))[number])
        if inside.sum() > 1:
            column = np.zeros((len(hat), modes + 1))
            column[inside] = patch_shapes(adjacency[inside][:, inside], modes) * hat[inside, None]
            columns.append(sparse.csr_array(column))
    basis = sparse.hstack(columns, format="csr")
    mass = (basis.T @ sparse.diags_array(graph.capacity / dt) @ basis).toarray()
    matrix = (basis.T @ laplacian @ basis).toarray() + mass
    scale = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    inverse = scale[:, None] * linalg.pinvh(scale[:, None] * matrix * scale, rtol=1e-13) * scale
    x = np.zeros(len(mass))
    for _ in range(steps):
        x = inverse @ (mass @ x - basis.T @ (laplacian @ lift))
    return lift + basis @ x, covered
