import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_netms as netms
from support import lattice, reference_solve, relative_error

pytestmark = pytest.mark.mpi

BCS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]


def two_level(network):
    mesh = netms.create_coarse_mesh(network, 4)
    return netms.TwoLevelPreconditioner(netms.multiscale_space(mesh, network, modes=8))


def test_iterations_do_not_grow_with_contrast():
    plain, counts = lattice(48, 48, spread=0.5), []
    inside = (np.abs((plain.x + 0.03) % 0.31 - 0.16) < 0.07).all(axis=1)
    for contrast in (1e2, 1e4, 1e6, 1e8):
        factor = np.where(inside[plain.edges].all(axis=1), contrast, 1.0)
        network = plain.changed(conductance=factor * plain.conductance).network()
        options = {"preconditioner": two_level(network), "petsc_options": {"ksp_rtol": 1e-8}}
        solution = netms.SteadyProblem(network, bcs=BCS, **options).solve()
        direct = netms.SteadyProblem(network, bcs=BCS).solve()
        assert relative_error(solution.gather(), direct.gather()) < 1e-6
        counts.append(solution.iterations)
    assert max(counts) == counts[0] <= 30


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_it_preconditions_a_users_own_ksp(method):
    graph = lattice(30, 30, spread=2, keep=0.7)
    graph = graph.changed(conductance=1e-15 * graph.conductance, capacity=1e-18 * graph.capacity)
    network = graph.network()
    system = netms.TransientProblem(network, bcs=BCS).assemble()
    operator = system.stiffness + system.mass
    ksp = PETSc.KSP().create(network.comm)
    ksp.setOperators(operator)
    ksp.setType(method)
    ksp.setTolerances(rtol=1e-10)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(two_level(network))
    x = operator.createVecRight()
    ksp.solve(system.load, x)

    fixed = [*network.nodes("left"), *network.nodes("right")]
    exact = reference_solve(graph, fixed, [1] * 30 + [0] * 30, dt=1.0)
    assert_allclose(network.gather(x.array + system.lift.array), exact, atol=1e-8)
    assert ksp.getIterationNumber() <= 30


def test_it_must_belong_to_the_problems_network():
    with pytest.raises(netms.InputError, match="network of its space"):
        netms.SteadyProblem(
            lattice(9, 9).network(), preconditioner=two_level(lattice(9, 9).network())
        )
