"""Species, ions and trusses, against SciPy and against what others published."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dolfinx_netms as netms
from support import approx, chain, lattice, steady_reference


def binding(graph, *, storage=False, **options):
    """a + b turn into nothing at the rate 5 a b; a enters on the left and b on the right."""
    domain = netms.Domain(graph.network())
    a, b = domain.function("a"), domain.function("b")
    va, vb = (ufl.TestFunction(f.function_space) for f in (a, b))
    w, volume = domain.on_edges(graph.conductance), domain.on_nodes(graph.capacity)
    d = domain.difference
    F = [
        0.3 * w * d(b) * d(vb) * domain.edges,
        5 * volume * a * b * (va + vb) * domain.nodes,
        w * d(a) * d(va) * domain.edges,
    ]
    bcs = [
        domain.dirichletbc(1.0, lambda x: x[0] == 0, a),
        domain.dirichletbc(2.0, lambda x: x[0] == 1, b),
    ]
    if storage:
        options |= {"storage": volume * ((a + a**2) * va + b * vb) * domain.nodes, "dt": 0.1}
    return netms.FormProblem(F, [a, b], bcs=bcs, **options), a, b


def binding_by_scipy(graph, dt=np.inf, steps=1):
    size = len(graph.x)
    fixed = np.concatenate([graph.x[:, 0] == 0, graph.x[:, 0] == 1])
    edges = sparse.block_diag([graph.laplacian, 0.3 * graph.laplacian])
    volume = np.tile(graph.capacity, 2)
    y = np.zeros(2 * size)
    square = np.repeat([1.0, 0.0], size)
    for _ in range(steps):
        stored = y + square * y**2
        y = np.where(fixed, np.repeat([1.0, 2.0], size), y)
        for _ in range(25):
            a, b = np.split(y, 2)
            gain = (y + square * y**2 - stored) / dt
            residual = edges @ y + volume * (np.tile(5 * a * b, 2) + gain)
            slopes = sparse.bmat([[sparse.diags(5 * b), sparse.diags(5 * a)]] * 2)
            slopes += sparse.diags((1 + 2 * square * y) / dt)
            jacobian = (edges + sparse.diags(volume) @ slopes).tocsr()[~fixed][:, ~fixed]
            y[~fixed] -= spsolve(jacobian.tocsc(), residual[~fixed])
    return np.split(y, 2)


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize("storage", [False, True])
def test_two_species_against_newton_in_scipy(storage):
    graph = lattice(5, 4, 3, spread=1.0)
    problem, a, b = binding(graph, storage=storage)
    solution = problem.solve(3) if storage else problem.solve()
    expected = binding_by_scipy(graph, 0.1, 3) if storage else binding_by_scipy(graph)
    assert solution.gather(a) == approx(expected[0], abs=1e-9, rel=0)
    assert solution.gather(b) == approx(expected[1], abs=1e-9, rel=0)


@pytest.mark.mpi
def test_a_large_network_is_iterated_field_by_field(large):
    graph = lattice(6, 6, 5, spread=1.0)
    problem, a, b = binding(graph)
    solution = problem.solve()
    found = np.array([solution.gather(a), solution.gather(b)])
    assert found == approx(np.array(binding_by_scipy(graph)), abs=1e-8, rel=0)
    assert problem._workspace.last_solver._inner.ksp.pc.getType() == "fieldsplit"


@pytest.mark.mpi
def test_species_that_float_together_are_nan():
    graph = lattice(4, 3)
    apart = graph.changed(
        x=np.vstack([graph.x, [[0.4, 0.4], [0.5, 0.5], [0.6, 0.6]]]),
        edges=np.vstack([graph.edges, [[12, 13]]]),
        conductance=np.ones(18),
        capacity=np.ones(15),
    )
    problem, a, _ = binding(apart)
    for _ in range(2):
        with pytest.warns(netms.NetworkWarning, match="3 floating nodes.*node 12"):
            found = problem.solve().gather(a)
        assert found[:12] == approx(binding_by_scipy(graph)[0], rel=1e-9)
        assert np.isnan(found[12:]).all()


@pytest.mark.parametrize(("unit", "power"), [(1e-9, 1), (1e-9, 2), (1e6, 2)])
def test_the_units_of_a_species_do_not_matter(large, unit, power):
    graph = lattice(8, 6, 4, spread=1.0)
    domain = netms.Domain(graph.network())
    a, b, d = domain.function("a"), domain.function("b"), domain.difference
    va, vb = (ufl.TestFunction(f.function_space) for f in (a, b))
    F = domain.on_edges(graph.conductance) * (d(a) * d(va) + d(b) * d(vb)) * domain.edges
    F += 0.1 * (a**power - b / unit) * (va - unit * vb) * domain.nodes
    given = [(1.0, "left", a), (0.0, "right", a), (0.0, "left", b), (0.0, "right", b)]
    problem = netms.FormProblem(F, [a, b], bcs=[domain.dirichletbc(*each) for each in given])
    solution = problem.solve()
    # What one loses the other gains, so together they only diffuse.
    total = solution.gather(a) + solution.gather(b) / unit
    assert total == approx(steady_reference(graph), abs=1e-9, rel=0)
    assert power == 1 or solution.iterations < 12
    assert problem._workspace.last_solver._inner.ksp.pc.getType() == "fieldsplit"


def test_a_charge_on_a_node_with_no_edge_has_no_potential():
    domain = netms.Domain(netms.Network([0, 1, 2], [[0, 1]], 1.0, 1.0))
    c, phi, d = domain.on_nodes(1.0, "c"), domain.function("phi"), domain.difference
    v, psi = (ufl.TestFunction(f.function_space) for f in (c, phi))
    F = (d(phi) * d(psi) - domain.fitted_flux(c, 1.0, -d(phi)) * d(v)) * domain.edges
    F -= (c - 1) * psi * domain.nodes
    bcs = [domain.dirichletbc(1.0, [0], c), domain.dirichletbc([0.0, 1.0], [0, 1], phi)]
    with pytest.warns(netms.NetworkWarning, match="1 floating nodes"):
        netms.FormProblem(F, [c, phi], bcs=bcs).solve()
    np.testing.assert_allclose(domain.gather(c), [1, np.exp(-1), np.nan], rtol=1e-10)


@pytest.mark.mpi
def test_openpnm_nernst_planck_values():
    graph = lattice(4, 3)
    domain = netms.Domain(graph.network())
    p, phi, c = (domain.function(name) for name in ("p", "phi", "c"))
    q, psi, v = (ufl.TestFunction(f.function_space) for f in (p, phi, c))
    d = domain.difference
    drift = -1e-15 * d(p) - 1e-16 * 96485.3329 / (8.3145 * 298) * d(phi)
    laplace = 1e-15 * (d(p) * d(q) + d(phi) * d(psi))
    F = (laplace - domain.fitted_flux(c, 1e-16, drift) * d(v)) * domain.edges
    left, right = [0, 1, 2], [9, 10, 11]
    given = [(0, left, p), (1, right, p), (0, left, c), (2, right, c)]
    given += [(0.05, [0, 3, 6, 9], phi), (0, [2, 5, 8, 11], phi)]
    netms.FormProblem(F, [c, p, phi], bcs=[domain.dirichletbc(*each) for each in given]).solve()
    # From OpenPNM's tests/unit/algorithms/NernstPlanckTest.py, for the exponential scheme.
    published = [1.27880, 1.79357, 2.71385, 1.59656, 1.93321, 2.46286]
    assert domain.gather(c)[3:9] == approx(published, abs=1e-5, rel=0)


def truss(x, bars, stiffness, loads, fixed, **options):
    domain = netms.Domain(netms.Network(x, bars, 1.0, 1.0))
    u = domain.function("u", shape=(3,))
    v = ufl.TestFunction(u.function_space)
    d = domain.difference
    bar = d(ufl.SpatialCoordinate(domain.mesh))
    length = ufl.sqrt(ufl.dot(bar, bar))
    force = domain.on_edges(stiffness) * ufl.dot(bar, d(u)) / length**2
    F = force * ufl.dot(bar, d(v)) / length * domain.edges
    F -= ufl.dot(domain.on_nodes(loads), v) * domain.nodes
    return netms.FormProblem(F, u, bcs=[domain.dirichletbc(np.zeros(3), fixed, u)], **options)


@pytest.mark.mpi
@pytest.mark.parametrize("bars", [25, 120, 942])
def test_published_trusses(data_folder, bars):
    data = np.load(data_folder / "trusses" / f"bar{bars}.npz")
    arrays = (data[name] for name in ("coordinates", "bars", "EA", "loads"))
    found = truss(*arrays, data["fixed"].all(axis=1)).solve().gather()
    published = data["displacements"]
    assert found == approx(published, abs=1e-8 * np.abs(published).max(), rel=0)


def braced(size):
    x = np.indices((size,) * 3).reshape(3, -1).T * 1.0
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    return x, np.argwhere(np.triu(distances < 1.5, 1))


@pytest.mark.mpi
def test_a_large_truss_gets_multigrid_with_rigid_motions(large):
    x, bars = braced(7)
    arrays = (x, bars, 1.0, np.tile([0.0, 0.0, -1.0], (len(x), 1)), x[:, 0] == 0)
    problem = truss(*arrays)
    found = problem.solve().gather()
    factorised = truss(*arrays, petsc_options={"pc_type": "lu"}).solve().gather()
    assert found == approx(factorised, abs=1e-8 * np.abs(factorised).max(), rel=0)
    ksp = problem._workspace.last_solver._inner.ksp
    assert ksp.pc.getType() == "gamg"
    assert len(ksp.getOperators()[0].getNearNullSpace().getVecs()) == 6


def test_loose_bars_float_and_a_mechanism_is_refused():
    x, bars = braced(2)
    x = np.vstack([x, [[3.0, 0.1, 0.2], [4.0, 0.7, 0.9]]])
    loads = np.zeros((10, 3))
    loads[7, 2] = 1.0
    loose = np.vstack([bars, [[8, 9]]])
    with pytest.warns(netms.NetworkWarning, match="2 floating nodes"):
        found = truss(x, loose, 1.0, loads, x[:, 0] == 0).solve().gather()
    assert np.isnan(found[8:]).all()
    assert found[:8] == approx(
        truss(x[:8], bars, 1.0, loads[:8], [0, 1, 2, 3]).solve().gather(), abs=1e-12
    )
    loads[9, 0] = 1.0
    with pytest.raises(netms.InputError, match="cluster of node 8 has a net source or load"):
        truss(x, loose, 1.0, loads, x[:, 0] == 0).solve()
    with pytest.raises(netms.ConvergenceError, match="singular"):
        truss(x, np.vstack([loose, [[7, 8]]]), 1.0, loads, x[:, 0] == 0).solve()


def test_an_energy_with_large_rotations():
    """Two bars between supports, pulled sideways at their joint."""
    domain = netms.Domain(chain(3).network())
    u = domain.function("u", (2,))
    domain.values(u)[1, 1] = 0.5
    bar = ufl.as_vector([1.0, 0.0]) + domain.difference(u)
    energy = (ufl.sqrt(ufl.dot(bar, bar)) - 1) ** 2 / 2 * domain.edges
    energy -= ufl.dot(fem.Constant(domain.mesh, (0.0, 16 / 15)), u) * domain.nodes
    ends = [domain.dirichletbc(0.0, [0, 2], u, component=axis) for axis in (0, 1)]
    netms.FormProblem(ufl.derivative(energy, u), u, bcs=ends).solve()
    assert domain.gather(u)[1] == approx([0, 4 / 3], abs=1e-10)


@pytest.mark.mpi
def test_pores_and_grains_exchange_between_pairs():
    one, other = lattice(3, 2, spread=0.5), chain(4)
    pairs = np.array([[1, 0], [1, 3], [4, 3], [5, 2]])
    rates = np.array([1.0, 2, 3, 4])
    pores, grains = netms.Domain(one.network()), netms.Domain(other.network())
    u, s = pores.function("u"), grains.function("s")
    contacts = pores.pairs(grains, pairs)
    at_pore, at_grain = contacts.trace(u), contacts.trace(s)
    v, r, v_pore, r_grain = (ufl.TestFunction(f.function_space) for f in (u, s, at_pore, at_grain))
    F = [
        pores.on_edges(one.conductance) * pores.difference(u) * pores.difference(v) * pores.edges,
        grains.difference(s) * grains.difference(r) * grains.edges - r * grains.nodes,
        contacts.on_nodes(rates) * (at_pore - at_grain) * (v_pore - r_grain) * contacts.nodes,
    ]
    netms.FormProblem(F, [u, s], bcs=[pores.dirichletbc(1.0, [0], u)]).solve()
    edges = np.vstack([one.edges, other.edges + 6, pairs + np.array([0, 6])])
    conductance = np.concatenate([one.conductance, other.conductance, rates])
    matrix = chain(10).changed(edges=edges, conductance=conductance).laplacian
    expected = 1 + spsolve(matrix[1:, 1:].tocsc(), np.repeat([0.0, 1.0], [5, 4]))
    assert np.append(pores.gather(u)[1:], grains.gather(s)) == approx(expected, rel=1e-11)


def test_results_plot_and_write(shared_tmp_path):
    problem, a, b = binding(lattice(4, 3), storage=True)
    solution = problem.solve(2, save_at="steps")
    network = problem.network
    figure = netms.plot.solutions(network, {"a": solution, "b": b})
    assert [axes.get_title() for axes in figure.axes[:2]] == ["a", "b"]
    fields = {"a": solution.series(a), "b": solution.series(b)}
    netms.io.write_series(shared_tmp_path / "run.pvd", network, solution.times, node_fields=fields)
    last = netms.read_network(shared_tmp_path / "run_0002.vtp")
    assert last.node_data["b"] == approx(solution.gather(b), rel=1e-14)
