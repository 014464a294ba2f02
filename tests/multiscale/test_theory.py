"""The paper's lemmas, and the properties that its convergence rests on."""

import itertools

import numpy as np
import pytest
from scipy import linalg

import dolfinx_netms as netms
from dolfinx_netms.spaces.multiscale.spectral import local_modes
from support import approx, lattice, reference_solve, relative_error

GRAPH = lattice(14, 14, spread=1.0)
TOP = np.flatnonzero(GRAPH.x[:, 1] == 1)
FREE = GRAPH.x[:, 1] < 1
SOURCE, INITIAL = np.random.default_rng(1).standard_normal((2, len(GRAPH.x)))


@pytest.fixture(scope="module")
def space():
    network = GRAPH.network()
    return netms.multiscale_space(netms.create_coarse_mesh(network, 3), network, modes=3)


@pytest.fixture(params=["fine", "multiscale"])
def model(request, space):
    return space.network if request.param == "fine" else space


def history(problem, steps):
    times = problem.dt * np.arange(steps + 1)
    solution = problem.solve(steps, save_at=times)
    return np.array([solution.gather(time) for time in times])


@pytest.mark.parametrize("dt", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("strength", [0.0, 1.0])
def test_every_step_is_stable(model, dt, strength):
    """‖uⁿ‖²_L ≤ ‖uⁿ⁻¹‖²_L + τ/2 ‖f‖² in the norm of (C + τL/2)⁻¹."""
    source, bcs = strength * SOURCE, [netms.dirichletbc(0.0, TOP)]
    problem = netms.TransientProblem(model, bcs=bcs, source=source, initial=INITIAL * FREE, dt=dt)
    energy = np.array([u @ GRAPH.laplacian @ u for u in history(problem, 4)])
    weight = (np.diag(GRAPH.capacity) + dt / 2 * GRAPH.laplacian)[FREE][:, FREE]
    allowed = dt / 2 * source[FREE] @ np.linalg.solve(weight, source[FREE])
    assert energy[0] > 1
    assert (np.diff(energy) <= allowed).all()


@pytest.mark.parametrize("index", [0, 1, 5])
def test_the_local_projection_bounds_hold_and_are_sharp(space, index):
    patch, gap = space.patch(index), space.eigenvalues[index][3]
    laplacian = patch.laplacian.toarray()
    degree, modes = np.diag(laplacian), local_modes(patch, 3).modes

    def ratios(v):
        """The left over the right side of each bound."""
        rest = v - modes.T @ (modes @ (degree * v))
        mass, energy = rest @ (degree * rest), rest @ laplacian @ rest
        curvature = np.sum((laplacian @ v) ** 2 / degree)
        return np.array(
            [gap * mass / (v @ laplacian @ v), gap**2 * mass / curvature, gap * energy / curvature]
        )

    values, exact = linalg.eigh(laplacian, np.diag(degree))
    assert gap == approx(values[3], rel=1e-6)
    smooth = exact[:, :8] @ np.random.default_rng(0).standard_normal((8, 20))
    assert max(ratios(v).max() for v in [*smooth.T, SOURCE[patch.nodes]]) <= 1
    assert ratios(exact[:, 3]) == approx(1, rel=1e-5)


@pytest.mark.parametrize("dt", [np.inf, 0.5])
@pytest.mark.mpi
def test_the_error_is_orthogonal_to_the_space(space, dt):
    options = {"bcs": [netms.dirichletbc(1.0, TOP)], "source": SOURCE}
    if dt == np.inf:
        solution = (problem := netms.SteadyProblem(space, **options)).solve()
    else:
        solution = (problem := netms.TransientProblem(space, dt=dt, **options)).solve(1)
    error = reference_solve(GRAPH, TOP, 1.0, source=SOURCE, dt=dt) - solution.gather()
    residual = (GRAPH.laplacian @ error + GRAPH.capacity / dt * error) * FREE
    restriction = problem.assemble().restriction
    nodal, coarse = restriction.createVecs()

    def tested(values):
        nodal.array_w[:] = values[space.network.node_ids]
        restriction.mult(nodal, coarse)
        return coarse.norm()

    assert np.linalg.norm(error) > 0.1
    assert tested(residual) < 1e-9 * tested(np.abs(residual))


@pytest.mark.parametrize("dt", [1e-3, 1e3])
@pytest.mark.mpi
def test_mass_is_conserved_with_no_dirichlet_node(model, dt):
    states = history(netms.TransientProblem(model, source=SOURCE, initial=INITIAL, dt=dt), 4)
    expected = GRAPH.capacity @ INITIAL + dt * np.arange(5) * SOURCE.sum()
    assert states @ GRAPH.capacity == approx(expected, rel=1e-10)


def test_time_steps_are_of_first_order(model):
    problem = netms.TransientProblem(model, bcs=[netms.dirichletbc(1.0, TOP)])
    states = [problem.solve(steps, t_end=30.0).gather() for steps in (10, 20, 40, 80)]
    changes = np.linalg.norm(np.diff(states, axis=0), axis=1)
    assert changes[:-1] / changes[1:] == approx(2, abs=0.06)
    if isinstance(model, netms.Network):
        rates = (GRAPH.laplacian.toarray() / GRAPH.capacity[:, None])[FREE][:, FREE]
        exact = 1 - linalg.expm(-30 * rates).sum(axis=1)
        assert np.linalg.norm(states[-1][FREE] - exact) == approx(changes[-1], rel=0.05)


@pytest.mark.parametrize(("spread", "modes", "gain"), [(0.0, 1, 3.5), (0.5, 4, 1.2)])
def test_the_error_falls_with_the_cell_size(spread, modes, gain):
    """At second order if the network is uniform. If not, roughness that the modes miss stays."""
    graph = lattice(48, 48, spread=spread)
    network, errors = graph.network(), []
    fine = reference_solve(graph, network.nodes("top"), 1.0, dt=25.0, steps=10)
    for cells in (2, 4, 8):
        mesh = netms.create_coarse_mesh(network, cells)
        space = netms.multiscale_space(mesh, network, modes=modes)
        problem = netms.TransientProblem(space, bcs=[netms.dirichletbc(1.0, "top")], dt=25.0)
        errors.append(relative_error(problem.solve(10).gather(), fine))
    assert all(finer < coarser / gain for coarser, finer in itertools.pairwise(errors))


@pytest.mark.parametrize("inclusions", [1, 2, 3, 4])
def test_there_is_one_small_eigenvalue_per_inclusion(inclusions):
    def spectrum(contrast):
        permeability = np.ones((16, 16))
        for i, j in [(2, 2), (10, 3), (3, 10), (11, 11)][:inclusions]:
            permeability[i : i + 3, j : j + 3] = contrast
        network = netms.gallery.finite_volume(permeability, 1.0)
        mesh = netms.create_coarse_mesh(network, 1)
        return netms.multiscale_space(mesh, network, modes=6).eigenvalues[0]

    high, higher = spectrum(1e5), spectrum(1e7)
    assert np.count_nonzero(high < 1e-4) == inclusions
    # The small ones fall with the contrast, and the rest do not feel it.
    assert higher[:inclusions] == approx(high[:inclusions] / 100, rel=0.01)
    assert higher[inclusions:] == approx(high[inclusions:], rel=0.01)
    assert high[inclusions] > 1e-3
