"""The block system: against a dense solve, its balances, its solvers and awkward inputs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_netms as netms
from coupling.continua import WORLD, Darcy, box, dof_errors, largest
from dolfinx_netms.coupling import (
    CoupledSteadyProblem,
    CoupledTransientProblem,
    Exchange,
    Interface,
)
from support import approx, chain, lattice

SPLIT = {"pc_type": "fieldsplit"}
INLET = netms.dirichletbc(1.0, "left")


def reduced(network, modes=3):
    return netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=modes)


def embedded(*, units=1.0, length=1.0, beta=0.05, options=None, reduce=False):
    graph = lattice(12, 12, spread=1.0)
    network = graph.changed(x=length * graph.x, conductance=units * graph.conductance).network()
    soil = Darcy(box([0, 0], [length, length], [9, 9]), k=0.5 * units)
    problem = CoupledSteadyProblem(
        soil.a,
        soil.L,
        reduced(network) if reduce else network,
        Exchange(beta * units, radius=0.02 * length),
        bcs=[INLET, soil.bc(0.25, 0, length)],
        petsc_options=options,
    )
    return problem, soil


def assert_same(solution, expected, tolerance):
    assert largest(solution.u - expected.u) < tolerance
    assert largest(solution.p.x.array - expected.p.x.array) < tolerance


@pytest.mark.mpi
@pytest.mark.parametrize("options", [None, SPLIT])
def test_steps_equal_a_dense_solve_with_a_multiplier(options):
    """A chain in a rod, with exchange, a matched end, and data that all change in time."""
    graph, dt, beta = lattice(6, spread=0.5), 0.1, np.array([0.3, 0, 1, 2, 0.5, 0.7])
    rod = Darcy(box([0], [1], [4]), s=0.7)
    outer = fem.Constant(rod.mesh, 0.0)

    def update(t):
        outer.value, rod.f.value, rod.k.value = t**2, 1 - t, 2.0 if t < 0.25 else 3.0

    exchange, interface = Exchange(beta), Interface("right", rod.facets(0, 1))
    network = graph.network()
    solution = CoupledTransientProblem(
        rod.a,
        rod.L,
        network,
        [exchange, interface],
        mass=rod.mass,
        bcs=[netms.dirichletbc(lambda x, t: np.cos(t), "left"), rod.bc(outer, 0, 0)],
        source=lambda x, t: t * x[0],
        reaction=0.2,
        initial=lambda x: x[0],
        initial_p=lambda x: 2 - x[0] ** 2,
        dt=dt,
        update=update,
        petsc_options=options,
    ).solve(4, save_at=[0.1])

    x, vertices = graph.x[:, 0], np.linspace(0, 1, 5)
    hats = np.array([np.interp(x, vertices, row) for row in np.eye(5)]).T
    stiffness, volumes = 4 * chain(5).laplacian.toarray(), np.array([1, 2, 2, 2, 1]) / 8
    storage = np.zeros((12, 12))
    storage[:6, :6], storage[6:11, 6:11] = np.diag(graph.capacity), np.diag(0.7 * volumes)
    storage[6:11, 6:11] -= 0.7 * stiffness / 96
    jump = np.hstack([np.eye(6), -hats, np.zeros((6, 1))])
    z = np.concatenate([x, 2 - vertices**2, [0]])
    for t in dt * np.arange(1, 5):
        matrix = storage / dt + jump.T @ (beta[:, None] * jump)
        matrix[:6, :6] += graph.laplacian.toarray() + 0.2 * np.eye(6)
        matrix[6:11, 6:11] += (2 if t < 0.25 else 3) * stiffness
        matrix[11] = matrix[:, 11] = jump[5]
        rhs = storage @ z / dt + np.concatenate([t * x, (1 - t) * volumes, [0]])
        matrix[[0, 6]], rhs[[0, 6]] = np.eye(12)[[0, 6]], [np.cos(t), t**2]
        z = np.linalg.solve(matrix, rhs)
        if np.isclose(t, solution.times).any():
            assert np.allclose(solution.on_network.gather(t), z[:6], rtol=0, atol=1e-11)
            errors = dof_errors(solution.p_at(t), lambda x, z=z: np.interp(x[0], vertices, z[6:11]))
            assert largest(errors) < 1e-11
            assert solution.transfer(interface, t) == approx(z[11], rel=1e-10)
            passed = network.gather(solution.nodal_transfer(exchange, t))
            assert np.allclose(passed, beta * (jump @ z), rtol=0, atol=1e-11)
    assert len(solution.times) == 2


@pytest.mark.parametrize(
    "options", [pytest.param(None, marks=pytest.mark.mpi), SPLIT], ids=["direct", "split"]
)
@pytest.mark.parametrize("steady", [True, False], ids=["steady", "transient"])
@pytest.mark.parametrize("reduce", [False, True], ids=["fine", "reduced"])
@pytest.mark.parametrize("kind", ["point", "wall", "strong", "interface", "gap"])
@pytest.mark.filterwarnings("ignore:some edges are longer")
def test_what_leaves_the_network_enters_the_continuum(kind, reduce, steady, options):
    graph = lattice(12, 12, spread=1.0)
    network, inlet = graph.network(), graph.x[:, 0] == 0
    start = 1 if kind in ("interface", "gap") else 0
    soil = Darcy(box([start, 0], [2, 1], [7, 5]), k=0.5)
    link = {
        "point": Exchange(0.05 * ~inlet),
        "wall": Exchange(0.05 * ~inlet, radius=0.03),
        "strong": Exchange(50.0 * ~inlet, radius=0.03),
        "interface": Interface("right", soil.facets(0, 1)),
        "gap": Interface("right", soil.facets(0, 1), conductance=2.0),
    }[kind]
    given = (soil.a, None, reduced(network) if reduce else network, link)
    common = {"bcs": [INLET, soil.bc(0.0, 0, 2)], "source": 0.01 * ~inlet, "petsc_options": options}
    if steady:
        solution = CoupledSteadyProblem(*given, **common).solve()
        du_dt, dp_dt = np.zeros(144), 0.0
    else:
        problem = CoupledTransientProblem(*given, mass=soil.mass, dt=20.0, **common)
        solution = problem.solve(3, save_at=[40.0])
        du_dt = (solution.on_network.gather() - solution.on_network.gather(40.0)) / 20
        dp_dt = (solution.p.x.array - solution.p_at(40.0).x.array) / 20

    left = solution.on_network.rate("left") + (0.01 - graph.capacity * du_dt)[~inlet].sum()
    stored = soil.apply(soil.mass, dp_dt)
    residual = soil.apply(soil.a, solution.p.x.array) + stored
    outlet = soil.dofs(0, 2)
    entered = WORLD.allreduce(stored.sum() - residual[outlet[outlet < len(residual)]].sum())
    assert left > 0.05
    assert entered == approx(left, rel=1e-10)
    assert solution.transfer(link) == approx(left, rel=1e-10)


@pytest.mark.parametrize("options", [None, pytest.param(SPLIT, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("reduce", [False, True])
def test_units_do_not_matter(reduce, options):
    expected = embedded(reduce=reduce)[0].solve()
    solution = embedded(units=1e-18, length=1e-7, options=options, reduce=reduce)[0].solve()
    assert_same(solution, expected, 1e-7 if reduce else 1e-10)
    assert (solution.iterations is None) == (options is None)


@pytest.mark.parametrize("options", [None, SPLIT, {"fieldsplit_network_pc_type": "gamg"}])
@pytest.mark.parametrize("ratio", [1e-12, 1e10])
def test_blocks_that_are_orders_apart(ratio, options):
    """The weaker part follows the stronger, which is held at one value."""
    network = lattice(12, 12, spread=1.0).network()
    soil = Darcy(box([0, 0], [1, 1], [30, 30]), k=ratio)
    bcs = [INLET] if ratio < 1 else [soil.bc(1.0, 0, 1)]
    exchange = Exchange(0.1 * min(ratio, 1))
    problem = CoupledTransientProblem(
        soil.a, None, network, exchange, mass=None, bcs=bcs, petsc_options=options
    )
    solution = problem.solve(1, t_end=1e20)
    assert largest(solution.p.x.array - 1) < 1e-9
    assert largest(solution.u - 1) < 1e-9


def test_a_cluster_behind_a_very_tight_wall():
    network, rod = chain(30).network(), Darcy(box([0], [29], [5]))
    bcs = [rod.bc(0.0, 0, 0), rod.bc(1.0, 0, 29)]
    solution = CoupledSteadyProblem(rod.a, None, network, Exchange(1e-12), bcs=bcs).solve()
    assert largest(solution.u - 0.5) < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("options", [None, SPLIT])
def test_a_form_that_is_not_symmetric(options):
    network, rod = chain(2).network(), Darcy(box([1], [2], [200]))
    a = rod.a + 3 * ufl.TrialFunction(rod.V).dx(0) * ufl.TestFunction(rod.V) * ufl.dx
    problem = CoupledSteadyProblem(
        a,
        None,
        network,
        Interface("right", rod.facets(0, 1)),
        bcs=[INLET, rod.bc(0.0, 0, 2)],
        petsc_options=options,
    )
    assert problem.solve().transfer() == approx(1 / (1 + np.expm1(3) / 3), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("reduce", [False, True])
def test_the_exposed_blocks_are_symmetric_and_give_the_solution(reduce):
    network = lattice(12, 12, spread=1.0).network()
    soil = Darcy(box([0, 0], [1, 1], [5, 5]), f=1.0)
    problem = CoupledTransientProblem(
        soil.a,
        soil.L,
        reduced(network) if reduce else network,
        [Exchange(5.0), Interface("right", soil.facets(0, 1))],
        mass=soil.mass,
        bcs=[INLET, soil.bc(0.0, 1, 0)],
        dt=1.0,
    )
    system, solution = problem.assemble(), problem.solve(1)
    assert system.stiffness.getType() == system.load.getType() == "nest"
    assert system.stiffness.getNestSubMatrix(0, 1).size == (problem.num_network_dofs, 36)
    assert problem.num_network_dofs == (27 if reduce else 144)

    matrix = system.stiffness.convert("aij", PETSc.Mat())
    matrix.axpy(1.0, system.mass.convert("aij", PETSc.Mat()))
    assert (matrix - matrix.transpose(PETSc.Mat())).norm() < 1e-14 * matrix.norm()
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    z, rhs = matrix.createVecs()
    rhs.array[:] = np.concatenate([part.array for part in system.load.getNestSubVecs()])
    ksp.solve(rhs, z)
    x, p = (part.duplicate() for part in system.load.getNestSubVecs())
    x.array[:], p.array[:] = np.split(z.array, [x.local_size])
    u = system.lift + system.trace @ p
    system.restriction.multTransposeAdd(x, u, u)
    assert largest(u.array - solution.u) < 1e-11
    assert largest(p.array - solution.p.x.array[: p.local_size]) < 1e-11


def test_the_set_up_is_kept_until_the_matrix_changes():
    problem, soil = embedded()
    first, solver = problem.solve(), problem._workspace.last_solver
    problem.bcs = [netms.dirichletbc(1.75, "left"), problem.bcs[1]]
    assert problem.solve().transfer() == approx(2 * first.transfer(), rel=1e-12)
    assert problem._workspace.last_solver is solver
    soil.k.value = 5.0
    fresh, other = embedded()
    other.k.value, fresh.bcs[0] = 5.0, problem.bcs[0]
    assert_same(problem.solve(), fresh.solve(), 1e-13)


def test_a_run_goes_on_from_a_solution_with_the_same_factors():
    network, soil = lattice(6, 6).network(), Darcy(box([1, 0], [2, 1], [4, 4]))
    problem = CoupledTransientProblem(
        soil.a,
        None,
        network,
        Interface("right", soil.facets(0, 1)),
        mass=soil.mass,
        bcs=[netms.dirichletbc(netms.Modulated(1.0, np.sin), "left")],
        dt=0.25,
    )
    whole, solver = problem.solve(t_end=2.0), problem._workspace.last_solver
    problem.initial = problem.solve(t_end=1.0)
    assert_same(problem.solve(t_end=2.0), whole, 1e-13)
    assert problem._workspace.last_solver is solver


@pytest.mark.mpi
@pytest.mark.parametrize("reduce", [False, True])
def test_clusters_that_exchange_are_tied_and_the_others_float(reduce):
    """Nodes 0-4 are fed, 5-6 only exchange, and 7-8 lie outside the mesh and meet nothing."""
    graph = chain(9)
    network = graph.changed(conductance=[1, 1, 1, 1, 0, 1, 0, 1]).network()
    rod = Darcy(box([0], [6], [5]))
    given = (rod.a, None, reduced(network) if reduce else network, Exchange([1] * 7 + [0, 0]))
    with pytest.warns(netms.NetworkWarning, match="2 floating nodes"):
        solution = CoupledSteadyProblem(*given, bcs=[INLET]).solve()
    assert np.allclose(solution.on_network.gather(), [1] * 7 + [np.nan] * 2, equal_nan=True)
    assert abs(solution.transfer()) < 1e-12
    with pytest.raises(netms.InputError, match="cluster of node 7 has a net source"):
        CoupledSteadyProblem(*given, bcs=[INLET], source=1.0).solve()
    problem = CoupledTransientProblem(*given, mass=rod.mass, bcs=[INLET], initial=np.eye(9)[7])
    u = problem.solve(2, t_end=1e30).on_network.gather()
    assert np.allclose(u, [1] * 7 + [0.5] * 2)


@pytest.mark.parametrize("options", [None, SPLIT])
@pytest.mark.parametrize("reduce", [False, True])
def test_a_free_level_is_refused(reduce, options):
    problem, _ = embedded(options=options, reduce=reduce)
    problem.bcs = []
    with pytest.raises(netms.InputError, match="nothing fixes the level"):
        problem.solve()


@pytest.mark.mpi
def test_a_loose_part_of_the_mesh_is_refused():
    whole = box([1], [4], [9])
    cells = mesh.locate_entities(whole, 1, lambda x: np.abs(x[0] - 2.5) > 0.4)
    rods = Darcy(mesh.create_submesh(whole, 1, cells)[0])
    interface = Interface("right", rods.facets(0, 1))
    with pytest.raises(netms.InputError, match="nothing fixes the level"):
        CoupledSteadyProblem(rods.a, None, chain(2).network(), interface, bcs=[INLET]).solve()


@pytest.mark.mpi
def test_bad_input_is_named():
    network, soil = lattice(5, 5).network(), Darcy(box([1, 0], [2, 1], [3, 3]))
    facets, other = soil.facets(0, 1), Darcy(soil.mesh)
    good = {"a": soil.a, "L": soil.L, "space": network, "couplings": Interface("right", facets)}
    for change, fault in [
        ({"a": soil.L}, "a must be a bilinear form"),
        ({"a": fem.form(soil.a)}, "UFL form, not Form"),
        ({"L": other.L}, "same function space"),
        ({"L": soil.a}, "L must be a linear"),
        ({"space": soil.V}, "needs a Network"),
        ({"couplings": []}, "Exchange or an Interface"),
        ({"couplings": Exchange(1.0)}, "node 0 .* outside the mesh, at a distance of 1 "),
        ({"couplings": Exchange(-1.0)}, "-1 at node 0"),
        ({"couplings": Interface("left", facets)}, "node 0 .* distance of 1 from the facets"),
        ({"couplings": Interface("right", facets[:0])}, "no facets"),
        ({"couplings": Interface("right", [10**6])}, "no facet 1000000"),
        ({"couplings": [Interface("right", facets) for _ in "ab"]}, "node 20 .* second one"),
        ({"bcs": [netms.dirichletbc(1.0, "top")]}, "node 24 .* Dirichlet condition"),
        ({"bcs": [other.bc(0.0, 0, 2)]}, "not on the function space of a"),
        ({"bcs": [soil.bc(np.nan, 0, 2)]}, "not finite"),
        ({"bcs": [1.0]}, "not float"),
        ({"petsc_options": {"pc_type": "nothing"}}, "PETSc refused"),
    ]:
        with pytest.raises(netms.InputError, match=fault):
            CoupledSteadyProblem(**{"bcs": [INLET], **good, **change}).solve()
    with pytest.raises(netms.InputError, match="one of the problem's own"):
        CoupledSteadyProblem(**good, bcs=[INLET]).solve().transfer(Exchange(1.0))
    with pytest.raises(netms.ConvergenceError, match="after 2 iterations"):
        embedded(options={**SPLIT, "ksp_max_it": 2})[0].solve()
