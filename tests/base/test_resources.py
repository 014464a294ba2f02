import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dolfinx_netms as netms
from support import chain, lattice

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_solves_use_one_blas_thread_and_restore_the_setting():
    seen = set()

    def source(x, t):
        seen.update(blas_threads())
        return 0.0

    with threadpool_limits(2, user_api="blas"):
        netms.TransientProblem(chain(4).network(), source=source, dt=1.0).solve(1)
        assert (seen, max(blas_threads())) == ({1}, 2)


def test_requests_beyond_memory_are_refused_with_an_estimate():
    network = lattice(600, 600).network()
    with pytest.raises(netms.InputError, match=r"needs about [\d,.]+ GB .* fewer modes"):
        netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=10**6)
    with pytest.raises(netms.InputError, match=r"needs about [\d,.]+ GB .* coarser grid"):
        netms.create_coarse_mesh(network, 10**5)
    with pytest.raises(netms.InputError, match=r"needs about [\d,.]+ GB .* fewer times"):
        netms.TransientProblem(network, dt=1.0).solve(10**6, save_at=np.arange(10**6))


def test_requests_that_reduce_nothing_are_warned_of_at_once():
    network = lattice(110, 110).network()
    # The suite turns warnings into errors, so nothing is built after them.
    with pytest.raises(netms.NetworkWarning, match="40,000 cells for 12,100 nodes"):
        netms.create_coarse_mesh(network, 200)
    with pytest.raises(netms.NetworkWarning, match="functions for 12,100 nodes reduce nothing"):
        netms.multiscale_space(netms.create_coarse_mesh(network, 10), network, modes=200)
