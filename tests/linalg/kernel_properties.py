"""Properties of the kernels, against SciPy. test_kernels.py runs this with bounds checks."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dolfinx_netms.linalg.cg import ConjugateGradients
from dolfinx_netms.linalg.elimination import Elimination, Graph
from dolfinx_netms.linalg.factor import ApproximateFactor
from dolfinx_netms.linalg.kernels import sorting, sweeps
from dolfinx_netms.linalg.kernels.blending import blend
from dolfinx_netms.linalg.kernels.components import label_components
from dolfinx_netms.linalg.kernels.minimum_degree import filled_upper_triangle
from dolfinx_netms.linalg.kernels.squares import sum_of_squares
from dolfinx_netms.linalg.kernels.upstream import flow_order
from dolfinx_netms.linalg.matrix import GroundedLaplacian

SEEDS = st.integers(0, 2**31 - 1)


@st.composite
def matrices(draw, degrees=(0, 1, 2, 5, 30, 250)):
    """Random graphs with loops, repeated and closed edges, a hub, and any number of clusters."""
    rng = np.random.default_rng(draw(SEEDS))
    size = draw(st.sampled_from([1, 2, 3, 17, 200, 513, 1100]))
    edges = rng.integers(0, size, (min(draw(st.sampled_from(degrees)) * size // 2, 30_000), 2))
    edges[: draw(st.sampled_from([0, size])), 0] = 0
    weights = rng.lognormal(0, draw(st.sampled_from([0, 1, 3])), len(edges))
    weights *= rng.random(len(edges)) > 0.1
    x = draw(st.sampled_from([None, np.zeros((size, 3)), rng.normal(size=(size, 3))]))
    ground = rng.lognormal(-3, 1, size)
    return GroundedLaplacian(MPI.COMM_SELF, edges, weights, ground, np.zeros(0, int), x)


def assembled(edges, weights, ground):
    adjacency = sparse.coo_array((weights, edges.T.astype(int)), (len(ground),) * 2).tocsr()
    laplacian = sparse.csgraph.laplacian(adjacency + adjacency.T)
    return sparse.csr_array(laplacian + sparse.diags_array(ground))


def scipy_form(matrix):
    return assembled(matrix.edges, matrix.weights, matrix.ground)


def test_bounds_are_checked():
    """Or all other tests here would show less than they claim."""
    with pytest.raises(IndexError):
        sorting.inverse(np.array([5], np.uint32))
    lanes = np.zeros((4, 16), np.float32)
    with pytest.raises(IndexError):
        sweeps.next_residual(lanes, lanes[:2], lanes[:2])


@given(matrices(), st.sampled_from([(1, 1e-12), (5, 1e-12), (19, 1e-4)]))
def test_cg_equals_a_direct_solve(matrix, wanted):
    loads, rtol = wanted
    rhs = np.random.default_rng(0).normal(size=(len(matrix.ground), loads))
    rhs *= 1e9 ** np.arange(loads)
    rhs[:, 1:2] = 0.0
    solution = ConjugateGradients(ApproximateFactor(matrix), rtol, 200).solve(rhs)
    exact = spsolve(scipy_form(matrix).tocsc(), rhs).reshape(rhs.shape)
    assert (np.abs(solution - exact) <= (1e-9 + 30 * rtol) * np.abs(exact).max(axis=0)).all()


@given(matrices())
def test_the_preconditioner_is_symmetric_and_definite(matrix):
    factor = ApproximateFactor(matrix)
    one, other = np.random.default_rng(0).normal(size=(2, len(matrix.ground)))
    energies = one @ factor.apply(one), other @ factor.apply(other)
    assert min(energies) > 0
    assert abs(one @ factor.apply(other) - other @ factor.apply(one)) < 1e-12 * max(energies)


@given(matrices(degrees=(1, 2, 4)))
def test_exact_elimination_leaves_the_schur_complement(matrix):
    held = np.arange(len(matrix.ground)) % 7 == 0
    graph = Graph(matrix.edges.astype(np.uint32), matrix.weights, matrix.ground)
    elimination = Elimination(graph, held, seed=0)
    elimination.eliminate_exactly()
    left, rest = elimination.remainder()
    assert held[left].sum() == held.sum()
    expected = np.linalg.inv(scipy_form(matrix).toarray())[np.ix_(left, left)]
    found = np.linalg.inv(assembled(rest.ends, rest.weights, rest.ground).toarray())
    assert_allclose(found, expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize("arms", [5, 120])
def test_sampled_fill_is_right_on_average(arms):
    weights = np.random.default_rng(0).lognormal(0, 1, arms)
    ends = np.column_stack([np.zeros(arms), 1 + np.arange(arms)]).astype(np.uint32)
    graph = Graph(ends, weights, np.eye(1, arms + 1)[0])
    total = np.zeros((arms, arms))
    for seed in range(1000):
        elimination = Elimination(graph, np.arange(arms + 1) > 0, seed)
        elimination.eliminate_all()
        rest = elimination.remainder()[1]
        assert len(rest.weights) == arms - 1
        total += assembled(rest.ends, rest.weights, rest.ground).toarray()
    exact = np.diag(weights) - np.outer(weights, weights) / (weights.sum() + 1)
    assert np.linalg.norm(total / 1000 - exact, 2) < 0.03 * np.linalg.norm(exact, 2)


@given(matrices())
def test_outflow_equals_the_matrix_product(matrix):
    u = np.random.default_rng(0).normal(size=len(matrix.ground))
    outflow = matrix.ground * u
    sweeps.add_outflow(matrix.edges, matrix.weights, u, outflow)
    assert_allclose(outflow, scipy_form(matrix) @ u, atol=1e-12 * (1 + matrix.weights.sum()))


@given(matrices(degrees=(0, 2, 5)))
def test_the_filled_pattern_is_that_of_the_factor(matrix):
    whole = scipy_form(matrix)
    whole.eliminate_zeros()
    order, upper = filled_upper_triangle(whole)
    permuted = whole.toarray()[np.ix_(order, order)]
    assert_array_equal(upper.toarray(), np.triu(permuted))
    assert upper.has_sorted_indices
    upper.data[:] = 1.0
    assert_array_equal(upper.toarray() > 0, np.linalg.cholesky(permuted).T != 0)


@given(SEEDS, st.sampled_from([2, 3, 8]), st.sampled_from([1, 7, 32]))
def test_blending_equals_its_formula(seed, corners, count):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 63, 64, 65, 150], 5)
    cell = np.repeat(np.arange(5), sizes)
    weights = rng.normal(size=(5, corners, 1 + count))
    probes = rng.normal(size=(len(cell), count)).astype(np.float32)
    hats = rng.random((corners, len(cell)))
    nodes = rng.permutation(len(cell)).astype(np.int32)
    values = np.zeros(len(cell))
    blend(weights, probes, hats, np.append(0, np.cumsum(sizes)), nodes, values)
    fields = np.column_stack([np.ones(len(cell)), probes])
    expected = np.einsum("cn,ncf,nf->n", hats, weights[cell], fields)
    assert_allclose(values[nodes], expected, atol=1e-12)


@given(SEEDS, st.sampled_from([1, 8, 13, 40]), st.sampled_from([0, 1, 96, 250]), st.booleans())
def test_sums_of_squares_equal_the_product(seed, width, count, as_jumps):
    rng = np.random.default_rng(seed)
    block = rng.normal(size=(30, width))
    first, second = rng.integers(0, 30, (2, count), dtype=np.int32)
    roots = rng.random(count)
    rows = roots[:, None] * (block[first] - as_jumps * block[second])
    found = sum_of_squares(block, first, second if as_jumps else None, roots)
    assert_allclose(np.tril(found), np.tril(rows.T @ rows), atol=1e-11)


@given(matrices(degrees=(0, 1, 2)))
def test_components_equal_scipys(matrix):
    label = np.arange(len(matrix.ground), dtype=np.uint32)
    label_components(matrix.edges.astype(np.uint32), matrix.weights, label)
    graph = scipy_form(matrix)
    graph.eliminate_zeros()
    assert_array_equal(label, sparse.csgraph.connected_components(graph, directed=False)[1])


@given(matrices(degrees=(0, 2, 5)), st.booleans())
def test_the_flow_order_puts_feeders_first(matrix, has_cycles):
    size = len(matrix.ground)
    pressure = np.random.default_rng(0).permutation(size)
    edges = matrix.edges[has_cycles | (np.diff(pressure[matrix.edges])[:, 0] < 0)]
    order = flow_order(*edges.T, size)
    assert_array_equal(np.sort(order), np.arange(size))
    assert has_cycles or (np.diff(np.argsort(order)[edges]) > 0).all()
