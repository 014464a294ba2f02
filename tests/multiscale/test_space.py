"""Building, cutting, growing and updating spaces, and their Galerkin products."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import dolfinx_netms as netms
from dolfinx_netms.base.petsc import local_rows
from support import chain, lattice, reference_solve, relative_error

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def build(network, grid=3, **options):
    return netms.multiscale_space(netms.create_coarse_mesh(network, grid), network, **options)


def fill(space, value=1.0, **options):
    bcs = [netms.dirichletbc(value, "left")]
    return netms.TransientProblem(space, bcs=bcs, dt=5.0, **options).solve(10).gather()


def whole(matrix):
    return sparse.vstack(matrix.comm.tompi4py().allgather(local_rows(matrix))).toarray()


@pytest.fixture(scope="module")
def graph():
    return lattice(24, 24, spread=1, keep=0.75)


@pytest.fixture(scope="module")
def space(graph):
    return build(graph.network(), modes=10)


@pytest.mark.parametrize("reduced", [True, False])
def test_petsc_objects_are_the_galerkin_products(reduced):
    graph = lattice(13, 13, spread=1, keep=0.7)
    # One edge spans the whole grid of three cells.
    graph = graph.changed(edges=[*graph.edges, [6, 162]], conductance=[*graph.conductance, 7.0])
    network, rng = graph.network(), np.random.default_rng(0)
    assert network.num_clusters > 1
    source, reaction = rng.random((2, 169))
    bcs = [netms.dirichletbc(lambda x, t: t * x[0], "top")]
    model = build(network, modes=3) if reduced else network
    problem = netms.TransientProblem(model, bcs=bcs, source=source, reaction=reaction)
    system = problem.assemble(time=2.0)

    order = np.argsort(np.concatenate(network.comm.allgather(network.node_ids)))
    restriction, lift = whole(system.restriction)[:, order], network.gather(system.lift.array)
    operator, used = graph.laplacian.toarray() + np.diag(reaction), restriction.any(axis=1)
    assert_allclose(lift, 2 * graph.x[:, 0] * (graph.x[:, 1] == 1))
    assert not restriction[:, network.nodes("top")].any()
    expected = (restriction @ operator @ restriction.T)[used]
    assert_allclose(whole(system.stiffness)[used], expected, atol=1e-11)
    assert_allclose(whole(system.mass), restriction * graph.capacity @ restriction.T, atol=1e-11)
    load = np.concatenate(network.comm.allgather(system.load.array))
    assert_allclose(load, restriction @ (source - operator @ lift), atol=1e-11)


@pytest.mark.parametrize("modes", [4, 12])
def test_dependent_functions_are_dropped(modes):
    network = lattice(9, 9, 9, keep=0.4).network()
    space = build(network, 4, modes=modes)
    problem = netms.TransientProblem(space, bcs=[netms.dirichletbc(1.0, "top")])
    restriction = whole(problem.assemble().restriction)
    assert problem.num_coarse_dofs < space.num_functions
    assert np.linalg.matrix_rank(restriction) == len(restriction)


@pytest.mark.parametrize(("grid", "modes"), [(2, 1000), (4, 40), (1, 1000)])
def test_enough_modes_give_the_fine_solution(grid, modes):
    graph = lattice(14, 14, spread=2, keep=0.7)
    network = graph.network()
    exact = reference_solve(graph, network.nodes("left"), 1.0, dt=5.0, steps=10, u0=0.3)
    assert_allclose(fill(build(network, grid, modes=modes), initial=0.3), exact, atol=1e-9)


def test_separate_clusters_are_solved_exactly(graph, space):
    network, initial = space.network, np.random.default_rng(0).random(len(graph.x))
    apart = network.gather(network.cluster > 0)
    exact = reference_solve(graph, network.nodes("left"), 1.0, dt=5.0, steps=10, u0=initial)
    assert apart.sum() > 1
    assert_allclose(fill(space.truncate(1), initial=initial)[apart], exact[apart], atol=1e-13)


@pytest.mark.parametrize("basis", [None, netms.ProbeBasis(dirichlet=["left"], time_scale=50.0)])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_any_number_of_ranks_gives_the_serial_answer(basis, spread):
    graph = lattice(13, 13, 9, spread=spread, keep=1 - 0.3 * spread)
    shared, alone = (
        fill(build(graph.network(comm=comm), 2, modes=3, basis=basis))
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert_allclose(shared, alone, atol=1e-9)
    # A space that held the fine solution would agree for a trivial reason.
    assert relative_error(shared, fill(graph.network())) > 1e-5


def test_truncation_equals_a_smaller_build(space):
    modes = np.arange(16) % 5 + 1
    assert_array_equal(space.truncate(modes).modes, modes)
    assert_allclose(fill(space.truncate(modes)), fill(build(space.network, modes=modes)), atol=1e-5)
    assert (
        np.shares_memory(space.truncate(2).bases[5].rows, space.bases[5].rows)
        or not space.bases[5].rows.size
    )
    by_position = space.truncate(lambda x: np.where(x[0] == 0, 4, 2))
    assert_array_equal(by_position.modes, [4, 2, 2, 2] * 4)


def test_threshold_keeps_the_modes_below_it(space):
    cut = space.truncate(threshold=0.015)
    assert len(set(cut.modes)) > 2
    for values, modes in zip(space.eigenvalues, cut.modes, strict=True):
        assert values[modes - 1] < 0.015 <= values[modes]
    with pytest.warns(netms.NetworkWarning, match="more eigenvalues below"):
        space.truncate(threshold=1.0)


def test_budget_is_spent_on_the_lowest_eigenvalues(space):
    cut = space.truncate(budget=80)
    assert cut.num_functions == 80
    assert max(v[-2] for v in cut.eigenvalues) <= min(v[-1] for v in cut.eigenvalues)
    with pytest.raises(netms.InputError, match="too small"):
        space.truncate(budget=3)


@pytest.mark.parametrize("modes", [0, -1, 2.5, [1, 2], "8"])
def test_bad_modes(modes):
    with pytest.raises(netms.InputError, match="modes must be"):
        build(chain(9).network(), modes=modes)


def test_probes_beat_spectral_modes_on_loads_they_have_not_seen(graph, space):
    network, probes = space.network, netms.ProbeBasis(dirichlet=["left"], time_scale=50.0)
    load = {"value": lambda x, t: np.sin(3 * x[1] + t / 30), "source": lambda x: 0.01 * x[0] ** 2}
    exact, spectral = fill(network, **load), space.truncate(8)
    stacked = space.truncate(2).extend(probes, 6)
    limit = relative_error(fill(spectral, **load), exact) / 2
    assert relative_error(fill(build(network, modes=8, basis=probes), **load), exact) < limit
    assert relative_error(fill(stacked, **load), exact) < limit
    assert_array_equal(stacked.modes, 8)


def test_probes_follow_their_seed(space):
    def solve(seed):
        basis = netms.ProbeBasis(dirichlet=["left"], time_scale=50.0, seed=seed)
        return fill(build(space.network, modes=5, basis=basis))

    # Parallel MUMPS adds in the order that messages arrive, so the last bits may differ.
    assert_allclose(solve(1), solve(1), rtol=0, atol=1e-13)
    assert np.abs(solve(1) - solve(2)).max() > 1e-6


def test_a_users_own_basis():
    class Polynomials:
        def add_to(self, space, modes):
            def powers(patch, count):
                return patch.x[:, 0] ** np.arange(count)[:, None]

            return space.with_local_modes(powers, modes)

    # Hats times 1 and x span the parabola that a uniform source gives, with dependent functions.
    network, bcs = chain(41).network(), [netms.dirichletbc(0.0, [0, 40])]
    space = build(network, 4, modes=2, basis=Polynomials())
    u = netms.SteadyProblem(space, bcs=bcs, source=2.0).solve().gather()
    assert_allclose(u, np.arange(41) * (40 - np.arange(41)), atol=1e-8)
    with pytest.raises(netms.InputError, match=r"modes of patch \d have shape"):
        space.with_local_modes(lambda patch, count: np.ones((1, 99)), 1)


@pytest.mark.parametrize("factor", [1e-3, 0.0])
def test_update_equals_a_rebuild_and_redoes_only_touched_patches(graph, factor):
    old = build(graph.network(), 5, modes=4)
    clogged = (np.abs(graph.x[graph.edges] - 0.5) < 0.08).all(axis=(1, 2))
    network = old.network.with_conductance(np.where(clogged, factor, 1) * graph.conductance)
    updated, rebuilt = old.update(network), build(network, 5, modes=4)
    assert_allclose(fill(updated), fill(rebuilt), atol=1e-12)
    assert_allclose(np.concatenate(updated.eigenvalues), np.concatenate(rebuilt.eigenvalues))
    assert sum(a is not b for a, b in zip(old.bases, updated.bases, strict=True)) == 4


def test_update_refuses_other_networks_and_bases(graph, space):
    with pytest.raises(netms.InputError, match="same nodes and edges"):
        space.update(lattice(24, 24).network())
    with pytest.raises(netms.InputError, match="spectral modes alone"):
        space.extend(netms.ProbeBasis(), 1).update(space.network)
