"""The messages between ranks, and the factors that are made of them."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dolfinx_netms.linalg.banded import BandedFactor
from dolfinx_netms.linalg.factor import ApproximateFactor
from dolfinx_netms.linalg.meeting import Meeting
from dolfinx_netms.network.laplacian import laplacian
from support import chain, lattice

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

COMM = MPI.COMM_WORLD


def test_copies_are_added_up_where_they_meet():
    rng = np.random.default_rng(COMM.rank)
    # The second rank has no copy at all.
    numbers = rng.permutation(30)[: 0 if COMM.rank == 1 else 20]
    terms = rng.integers(0, 100, (len(numbers), 2, 3)).astype(np.float32)
    dense = np.zeros((30, 2, 3), np.float32)
    dense[numbers] = terms
    meeting = Meeting(COMM, numbers, numbers % COMM.size)
    sums = meeting.tell(meeting.sum(terms))
    assert_array_equal(sums, COMM.allreduce(dense)[numbers], strict=True)


@pytest.mark.parametrize("points", ["given", "none", "all alike"])
def test_the_factor_of_a_tangled_chain_is_exact(points):
    # Nearly all its nodes lie between ranks at every stage, and two edges leave nothing to sample.
    rng = np.random.default_rng(0)
    graph = chain(600).changed(x=rng.random((600, 3)), conductance=rng.lognormal(0, 1, 599))
    network = graph.network()
    matrix = laplacian(network, 0.1)
    x = {"given": matrix.x, "none": None, "all alike": 0 * matrix.x}[points]
    load = rng.random(600)
    found = ApproximateFactor(replace(matrix, x=x)).apply(load[network.node_ids])
    exact = spsolve(graph.laplacian + 0.1 * sparse.eye_array(600), load)
    assert_allclose(network.gather(found), exact, rtol=1e-5)


def test_the_factor_is_symmetric_and_no_rank_holds_all_interfaces():
    network = lattice(14, 14, 14, spread=1).network()
    factor = ApproximateFactor(laplacian(network, 0.01))
    one, other = np.random.default_rng(COMM.rank).random((2, len(network.x)))
    products = [COMM.allreduce(a @ factor.apply(b)) for a, b in ((one, other), (other, one))]
    assert_allclose(*products, rtol=1e-12)
    entries = COMM.allgather(factor.entries[1])
    assert COMM.size < 3 or max(entries) < 0.7 * sum(entries)


def test_a_band_is_put_together_from_unequal_shares():
    rng = np.random.default_rng(0)
    lower = np.tril(np.triu(rng.uniform(-0.1, 0.1, (30, 30)), -4), -1)
    matrix, load = np.eye(30) + lower + lower.T, rng.random(30)
    starts = [0, *[11] * (COMM.size - 1), 30]
    own = slice(*starts[COMM.rank : COMM.rank + 2])
    found = BandedFactor(COMM, sparse.csr_array(matrix[own])).solve(load[own])
    assert_allclose(found, np.linalg.solve(matrix, load)[own], rtol=1e-12)
