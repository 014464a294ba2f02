import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dolfinx_netms as netms
from dolfinx_netms.analysis.norms import cell_average_error, cell_averages
from dolfinx_netms.gallery import finite_volume
from dolfinx_netms.upscaling import upscale
from support import Graph, approx, chain, graph_of, lattice, reference_solve

SIDES = [("left", "right"), ("front", "back"), ("bottom", "top")]


def upscaled(network, grid, *sets):
    return upscale(netms.create_coarse_mesh(network, grid), network, dirichlet=sets)


def steady(coarse, values=(1.0, 0.0), **options):
    """The nodal values, and the rate through each Dirichlet set."""
    bcs = [netms.dirichletbc(*pair) for pair in zip(values, coarse.labels, strict=True)]
    with coarse.naming_fine_nodes():
        solution = netms.SteadyProblem(coarse.network, bcs=bcs, **options).solve()
    u = coarse.fine.gather(coarse.reconstruct(solution))
    return u, [solution.rate(label) for label in coarse.labels]


def assert_exact(network, grid, low, high, tolerance=1e-9):
    coarse, graph = upscaled(network, grid, low, high), graph_of(network)
    inlet, outlet = network.nodes(low), network.nodes(high)
    fixed = np.append(inlet, outlet)
    fine = reference_solve(graph, fixed, np.isin(fixed, inlet))
    u, rates = steady(coarse)
    assert u == approx(network.gather(cell_averages(coarse.mesh, network, fine)), abs=tolerance)
    assert rates[0] == approx((graph.laplacian @ fine)[inlet].sum(), rel=1e-9)
    return rates[0]


def by_cell(function):
    """A DG0 function's values on all ranks, sorted by x, then y, then z."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, *space.value_shape)[:owned]
    parts = space.mesh.comm.allgather((space.tabulate_dof_coordinates()[:owned], values))
    x, values = map(np.concatenate, zip(*parts, strict=True))
    return values[np.lexsort(x.round(9).T[::-1])]


@pytest.mark.parametrize(
    ("shape", "grid", "axis"),
    [
        ((12,), 3, 0),
        ((12, 9), 3, 0),
        ((11, 7), (2, 3), 2),
        ((5, 5), 5, 0),
        ((8, 6), 1, 2),
        ((6, 6, 9), (2, 2, 3), 1),
        ((6, 6, 6), 3, 2),
    ],
)
def test_a_homogeneous_lattice_is_exact(shape, grid, axis):
    assert_exact(lattice(*shape).network(), grid, *SIDES[axis])


@pytest.mark.mpi
def test_layers_give_the_harmonic_and_the_arithmetic_mean():
    layers = np.random.default_rng(0).lognormal(0, 2, 12)
    network = finite_volume(np.repeat(layers[:, None], 9, axis=1), 1.0)
    # The Dirichlet nodes are in the middle of the outer layers.
    harmonic = stats.hmean(layers, weights=[0.5, *[1] * 10, 0.5])
    assert assert_exact(network, 3, "left", "right") == approx(harmonic * 9 / 11)
    assert assert_exact(network, 3, "bottom", "top") == approx(layers.mean() * 12 / 8)


@pytest.mark.mpi
def test_the_tensor_of_layers():
    layers = np.tile([1.0, 100.0, 7.0, 1.0], 3)
    network = finite_volume(np.repeat(layers[:, None], 6, axis=1), 0.25, (2e-6, 3e-6))
    coarse = upscaled(network, (3, 2))
    expected = np.diag([stats.hmean(layers), layers.mean()])
    np.testing.assert_allclose(by_cell(coarse.conductivity())[2:4], [expected] * 2, atol=1e-8)
    assert by_cell(coarse.porosity()) == approx(0.25)


@pytest.mark.parametrize("grid", [1, 2, 4])
def test_the_tensor_of_an_anisotropic_grid_in_a_form(grid):
    network = finite_volume((1.0, 2.0, 5.0), np.full((4, 4, 4), 0.1), (1.0, 0.5, 2.0))
    coarse = upscaled(network, grid)
    tensor, direction = coarse.conductivity(), ufl.as_vector([1, 2, 3])
    np.testing.assert_allclose(by_cell(tensor), [np.diag([1.0, 2, 5])] * grid**3, atol=1e-9)
    if grid == 2:
        form = fem.form(coarse.porosity() * ufl.dot(tensor * direction, direction) * ufl.dx)
        assert network.comm.allreduce(fem.assemble_scalar(form)) == approx(0.1 * 54 * 64)


def test_diagonal_edges_turn_the_tensor():
    graph, index = lattice(60, 60), np.arange(3600).reshape(60, 60)
    edges = np.vstack(
        [graph.edges, np.column_stack([index[:-1, :-1].ravel(), index[1:, 1:].ravel()])]
    )
    network = graph.changed(edges=edges, conductance=np.ones(len(edges))).network()
    middle = by_cell(upscaled(network, 3).conductivity())[4]
    np.testing.assert_allclose(middle, [[2, 1], [1, 2]], atol=0.12)


def test_a_graded_mesh_is_exact_too():
    network, mesh = (
        lattice(13, 13).network(),
        create_unit_square(MPI.COMM_WORLD, 3, 3, CellType.quadrilateral),
    )
    mesh.geometry.x[:] **= 1.5
    assert steady(upscale(mesh, network, dirichlet=SIDES[0]))[1][0] == approx(13 / 12)


@pytest.mark.mpi
def test_a_transient_run_follows_the_cell_averages():
    graph = lattice(40, 40, spread=0.7)
    network = graph.network()
    coarse = upscaled(network, 5, "top")
    shape, reaction = 1e-3 * graph.capacity * graph.x[:, 0], 1e-3 * graph.x[:, 1]
    options = {"source": lambda t: shape * t / 100, "reaction": reaction, "u0": graph.x[:, 0] / 2}
    fine = reference_solve(graph, network.nodes("top"), 1.0, dt=10.0, steps=20, **options)
    problem = netms.TransientProblem(
        coarse.network,
        bcs=[netms.dirichletbc(1.0, "top")],
        source=coarse.total(lambda x, t: shape[network.node_ids] * t / 100),
        reaction=coarse.total(reaction),
        initial=coarse.average(lambda x: x[0] / 2),
    )
    u = coarse.reconstruct(problem.solve(20, t_end=200.0))
    assert cell_average_error(coarse.mesh, network, u, fine) < 0.03
    assert graph_of(coarse.network).capacity.sum() == approx(graph.capacity.sum())


def test_a_face_with_no_through_path_has_no_weight():
    # Two rows of cells. The lower row's middle cell is cut across, so all flow takes the upper.
    graph = lattice(12, 8)
    ends = graph.x[graph.edges]
    cut = (ends[:, 0, 0] < 0.5) & (ends[:, 1, 0] > 0.5) & (ends[:, 0, 1] < 0.5)
    with pytest.warns(netms.NetworkWarning, match="2 of 7 coarse links have no through path"):
        coarse = graph_of(upscaled(graph.changed(conductance=1.0 * ~cut).network(), (3, 2)).network)
    lower = (coarse.x[coarse.edges][..., 1] < 0.5).all(axis=1)
    assert (len(coarse.edges), lower.any()) == (5, False)


@pytest.mark.mpi
def test_a_cell_that_is_cut_off_hangs_on_and_a_lost_path_warns():
    # The path 0-1-2-3-4 clips the lower left cell, whose far ends 5 and 6 hang on elsewhere.
    x = [[4, 1.9], [2.1, 1.9], [1.9, 1.9], [1.9, 2.1], [1.9, 4], [0, 1], [1, 0], [3, 3]]
    edges = [[0, 1], [1, 2], [2, 3], [3, 4], [5, 7], [6, 7], [7, 0]]
    with pytest.warns(netms.NetworkWarning, match="no flow passes between some Dirichlet sets"):
        coarse = upscaled(netms.Network(x, edges, 1.0, 1.0), 2, [0], [4])
    u, rates = steady(coarse)
    assert np.isfinite(u).all()
    assert rates == approx([0, 0])


def with_a_pair():
    return chain(5).changed(conductance=[1, 1, 0, 1]).network()


@pytest.mark.parametrize(
    ("grid", "expected"), [(1, [0.5] * 3), (5, [1, 0.5, 0]), (40, [1, 0.5, 0])]
)
@pytest.mark.mpi
def test_a_floating_pair_is_nan_with_one_warning(grid, expected):
    with pytest.warns(netms.NetworkWarning, match="2 floating nodes.*node 3") as caught:
        u, rates = steady(upscaled(with_a_pair(), grid, [0], [2]))
    np.testing.assert_allclose(u, [*expected, np.nan, np.nan], atol=1e-8)
    assert (len(caught), rates) == (1, approx([0.5, -0.5]))


@pytest.mark.mpi
def test_a_floating_pair_keeps_its_mass_and_a_lone_node_its_value():
    coarse = upscaled(chain(6).changed(conductance=[1, 1, 0, 1, 0]).network(), 1, [0], [2])
    bcs = [netms.dirichletbc(*pair) for pair in zip((1.0, 0.0), coarse.labels, strict=True)]
    initial = coarse.average([0, 0, 0, 1, 0, 7])
    solution = netms.TransientProblem(coarse.network, bcs=bcs, initial=initial).solve(20, t_end=50)
    assert coarse.fine.gather(coarse.reconstruct(solution))[3:] == approx([0.5, 0.5, 7])


@pytest.mark.mpi
def test_errors_name_fine_nodes():
    coarse = upscaled(chain(30).changed(conductance=np.arange(29) != 27).network(), 2, [0], [27])
    with pytest.raises(netms.InputError, match="node 28 has a net source"):
        steady(coarse, source=coarse.total(1.0))
    with pytest.raises(netms.InputError, match="node 20 is given two different"):
        steady(upscaled(chain(30).network(), 2, [0, 20], [20, 29]))


def test_balanced_sources_give_zero_mean():
    graph = chain(12).changed(capacity=np.arange(1.0, 13))
    coarse = upscaled(graph.network(), 3)
    u, _ = steady(coarse, (), source=coarse.total(np.eye(12)[0] - np.eye(12)[11]))
    means = np.average(np.arange(12).reshape(3, 4), 1, graph.capacity.reshape(3, 4))
    assert u[::4] == approx(np.average(np.arange(12), weights=graph.capacity) - means)


@pytest.mark.mpi
def test_two_chains_in_the_same_cells_stay_apart():
    graph = lattice(8, 2)
    network = graph.changed(conductance=np.append(np.tile([1.0, 3.0], 7), np.zeros(8))).network()
    u, rates = steady(upscaled(network, (2, 1), [0], [14], [1], [15]), (1.0, 0.0, 5.0, 7.0))
    assert rates == approx([1 / 7, -1 / 7, -6 / 7, 6 / 7])
    assert u[[0, 1]] == approx([1 - 1.5 / 7, 5 + 3 / 7])


@pytest.mark.parametrize(("unit", "length", "shift"), [(1e-18, 1, 0), (1, 1e-7, 0), (1, 1, 1e6)])
def test_units_and_position_do_not_matter(unit, length, shift):
    graph = lattice(12, 12, spread=1.0)
    moved = Graph(
        graph.x * length + shift, graph.edges, graph.conductance * unit, graph.capacity * unit
    )
    plain, scaled = (upscaled(g.network(), 3, *SIDES[0]) for g in (graph, moved))
    assert steady(scaled)[0] == approx(steady(plain)[0], abs=1e-7)
    tensors = [np.sort(by_cell(c.conductivity()).ravel()) for c in (scaled, plain)]
    assert tensors[0] / unit == approx(tensors[1], abs=1e-6)


@pytest.mark.parametrize("grid", [1, 2, 4])
@pytest.mark.parametrize("conductance", [[1, 1e-10, 1], [1, 1, 1e-10, 1, 1, 1e-10, 1, 1, 1, 1, 1]])
def test_a_weak_edge_sets_the_rate(grid, conductance):
    network = chain(len(conductance) + 1).changed(conductance=conductance).network()
    rate = 1 / np.sum(1 / np.array(conductance))
    assert steady(upscaled(network, grid, *SIDES[0]))[1] == approx([rate, -rate], rel=1e-5, abs=0)


@pytest.mark.parametrize("capacity", [[0] * 9, [1, 0, 0, 0, 0, 0, 1, 1e-9, 1], [0, 0, 1] * 3])
def test_zero_capacities(capacity):
    assert_exact(chain(9).changed(capacity=capacity).network(), 3, "left", "right", tolerance=1e-6)


def test_flat_and_tilted_networks():
    flat, line = lattice(5, 5), chain(9)
    assert_exact(
        flat.changed(x=np.column_stack([flat.x, np.full(25, 5e-5)])).network(), 2, *SIDES[0]
    )
    tilted = line.changed(x=line.x * [2, 1, 2] / 3).network()
    assert_exact(tilted, 3, "left", "right")
    along = np.outer([2, 1, 2], [2, 1, 2]) / 9
    np.testing.assert_allclose(by_cell(upscaled(tilted, 3).conductivity()), [along] * 3)


def test_repeated_edges_add_up_and_a_loop_is_ignored():
    graph = Graph(np.arange(3.0), np.array([[0, 1], [1, 0], [0, 1], [1, 1], [1, 2]]), 1.0, 1.0)
    for grid in (1, 2, 3):
        assert steady(upscaled(graph.network(), grid, [0], [2]))[1][0] == approx(3 / 4)


@pytest.mark.mpi
def test_a_long_edge_over_empty_cells():
    network = chain(8).changed(x=[0, 1, 2, 3, 17, 18, 19, 20]).network()
    assert assert_exact(network, 5, "left", "right") == approx(1 / 7)
    coarse = upscaled(network, 5)
    assert by_cell(coarse.porosity()) == approx([1, 0, 0, 0, 1])
    assert not by_cell(coarse.conductivity())[1:4].any()


@pytest.mark.mpi
def test_a_path_across_the_corners_of_cells():
    line = chain(12)
    x = np.vstack([np.repeat(line.x, 2, axis=1), [[0, 11]]])
    network = Graph(x, line.edges, 1.0, 1.0).network()
    coarse = upscaled(network, 3, [0], [11], [12])
    assert steady(coarse, (1.0, 0.0, 0.0))[1][0] == approx(1 / 11)


@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 5), st.floats(0.5, 1.0))
@pytest.mark.mpi
def test_any_network_keeps_its_bounds_and_its_nan_on_any_ranks(seed, grid, keep):
    graph, rng = lattice(7, 7, spread=3.0, keep=keep, seed=seed), np.random.default_rng(seed)
    graph = graph.changed(x=graph.x + rng.normal(0, 0.08, (49, 2)), capacity=rng.integers(0, 3, 49))
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        network = graph.network(comm=comm)
        results.append(steady(upscaled(network, grid, np.arange(7), np.arange(42, 49)))[0])
    bcs = [netms.dirichletbc(1.0, np.r_[:7, 42:49])]
    floating = np.isnan(netms.SteadyProblem(network, bcs=bcs).solve().u)
    assert np.array_equal(np.isnan(results[0]), floating)
    assert np.abs(results[0][~floating] - 0.5).max() <= 0.5 + 1e-6
    np.testing.assert_allclose(*results, atol=1e-5)


@pytest.mark.parametrize("rock", ["Berea", "F42A", "C2"])
def test_real_rocks(data_folder, rock):
    network = netms.read_network(data_folder / f"statoil_{rock}" / f"{rock}_node1.dat")
    coarse = upscaled(network, 2, "inlet", "outlet")
    bcs = [netms.dirichletbc(1.0, "inlet"), netms.dirichletbc(0.0, "outlet")]
    with warnings.catch_warnings(action="ignore", category=netms.NetworkWarning):
        fine, (u, rates) = netms.SteadyProblem(network, bcs=bcs).solve(), steady(coarse)
    assert np.array_equal(np.isnan(u), np.isnan(fine.gather()))
    assert cell_average_error(coarse.mesh, network, u, fine) < 0.15
    assert 0.7 < rates[0] / fine.rate("inlet") < 1.1


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 2])
def test_periodic_edges_do_not_short_a_cell(cells):
    graph = lattice(8, 8, 8)
    index = np.arange(8**3).reshape(8, 8, 8)
    wraps = np.column_stack([index[:, -1].ravel(), index[:, 0].ravel()])
    tensors = []
    for edges in (graph.edges, np.concatenate([graph.edges, wraps])):
        network = netms.Network(graph.x, edges, 1.0, 1.0)
        mesh = netms.create_coarse_mesh(network, cells)
        tensors.append(netms.upscale(mesh, network).conductivity().x.array.copy())
    np.testing.assert_allclose(*tensors, atol=1e-9)


@pytest.mark.mpi
def test_bad_input_is_named():
    network = lattice(6, 6).network()
    with pytest.raises(netms.InputError, match="triangle cells"):
        upscale(create_unit_square(network.comm, 2, 2), network)
    mesh = netms.create_coarse_mesh(network, 2)
    with pytest.raises(netms.InputError, match="'inlet' is unknown; the labels are: left"):
        upscale(mesh, network, dirichlet="inlet")
    coarse = upscale(mesh, network, dirichlet="top").network
    with pytest.raises(netms.InputError, match="'left' is empty; the labels are: top"):
        coarse.nodes("left")
    mesh.geometry.x[:, :2] *= 0.9
    with pytest.raises(netms.InputError, match="outside the coarse mesh"):
        upscale(mesh, network)
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x[:, 1]
    with pytest.raises(netms.InputError, match="is distorted"):
        upscale(mesh, network)
