"""An edge that does not diffuse need not be closed."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from coupling.continua import Darcy, box
from dolfinx_netms.coupling import CoupledSteadyProblem, Exchange, wall_conductance
from support import approx, chain

INLET = netms.dirichletbc(1.0, "left")


def vessel(conductance, edges=4):
    x = np.c_[np.linspace(0.1, 0.9, edges + 1), np.full(edges + 1, 0.5)]
    return netms.Network(x, chain(edges + 1).edges, conductance, 0.8 / (edges + 1))


def in_given_tissue(network, wall, p, **options):
    tissue = Darcy(box([0, 0], [1, 1], [4, 4], mesh.CellType.quadrilateral))
    given = fem.Function(tissue.V)
    given.interpolate(p)
    held = fem.dirichletbc(given, fem.locate_dofs_geometrical(tissue.V, lambda x: x[0] > -1))
    return CoupledSteadyProblem(tissue.a, None, network, wall, bcs=[INLET, held], **options).solve()


@pytest.mark.mpi
def test_which_edges_are_closed():
    def closed(network):
        return np.flatnonzero(network.gather_edges(network.closed)).tolist()

    blocked = vessel([1, 0, 1, 1])
    carrying = blocked.with_conductance(0.0)
    mixed = blocked.with_conductance([1, 0, 0, 1], closed=[3])
    assert (closed(vessel(0.0)), closed(blocked), closed(carrying)) == ([], [1], [1])
    assert (closed(mixed), closed(mixed.with_conductance([2, 0, 0, 0]))) == ([3], [3])
    assert closed(carrying.with_conductance([0, 1, 1, 1])) == []
    assert closed(mixed.subdivided(2)) == [6]
    beta = mixed.gather(wall_conductance(mixed, 1 / np.pi, radius=1.0, length=1.0))
    assert_allclose(beta, [1, 2, 2, 1, 0])
    with pytest.raises(netms.InputError, match="closed names edge 4"):
        blocked.with_conductance(1.0, closed=[4])


def test_a_stored_network_knows_its_open_edges(shared_tmp_path):
    mixed = vessel(1.0).with_conductance([1, 0, 0, 1], closed=[2])
    netms.io.write_network(shared_tmp_path / "mixed.npz", mixed)
    read = netms.read_network(shared_tmp_path / "mixed.npz")
    assert read.gather_edges(read.closed).tolist() == [False, False, True, False]


def test_pieces_that_only_carry_converge_to_plug_flow():
    pieces = vessel(0.0).subdivided(100)
    solution = netms.SteadyProblem(pieces, bcs=[INLET], reaction=pieces.capacity, flow=0.5).solve()
    assert pieces.num_edges == 400
    assert solution.gather()[4] == approx(np.exp(-0.8 / 0.5), rel=0.01)


@pytest.mark.parametrize("conductance", [0.0, [0, 0, 1e-30, 0]])
def test_a_vessel_that_only_carries_sees_its_wall(conductance):
    wall = Exchange(0.2, radius=0.25)
    solution = in_given_tissue(vessel(conductance), wall, lambda x: abs(x[1] - 0.5), flow=1.0)
    assert solution.on_network.gather()[-1] == approx(0.25 + 0.75 / 1.2**4, rel=1e-10)


@pytest.mark.parametrize("radius", [None, 0.05])
def test_the_warning_of_long_edges_counts_the_flow(radius):
    def delivered(conductance, flow):
        lumen = vessel(conductance, 40)
        beta = wall_conductance(lumen, 1.0, radius=0.05)
        wall = Exchange(beta if radius is None else np.array(beta), radius=radius)
        return in_given_tissue(lumen, wall, lambda x: 0 * x[0], flow=flow).transfer()

    for conductance in (0.0, 1e-4):
        assert delivered(conductance, 1.0) == approx(-np.expm1(-0.08 * np.pi), rel=0.01)
    for conductance, flow in ((1e-4, None), (0.0, 2e-3)):
        with pytest.warns(netms.NetworkWarning, match="longer than their leakage length"):
            delivered(conductance, flow)


def test_a_flow_through_a_wall_that_was_left_out_is_warned_of():
    lumen = vessel([1, 0, 1, 1])
    wall = Exchange(wall_conductance(lumen, 1.0, radius=0.05))
    with pytest.warns(netms.NetworkWarning, match="edge 1 carries flow, but has no wall"):
        in_given_tissue(lumen, wall, lambda x: 0 * x[0], flow=1.0)
