"""Pressure, flow and haematocrit together, against published results and the law written out."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import dolfinx_netms as netms
from support import Graph, approx, lattice, reference_solve, relative_error

ACROSS = [netms.dirichletbc(4000.0, "left"), netms.dirichletbc(1000.0, "right")]


def vessels(x, edges, diameter, conductance=1.0, **options):
    """From sizes in µm."""
    radius = 0.5e-6 * np.broadcast_to(diameter, len(edges))
    x = 1e-6 * np.asarray(x, dtype=float)
    return netms.Network(x, edges, conductance, 1.0, edge_data={"radius": radius}, **options)


def bed(*shape, keep=1.0, diameter=7.0, seed=0, **options):
    graph = lattice(*shape, spread=0.25, keep=keep, seed=seed)
    return vessels(500 * graph.x, graph.edges, diameter * graph.conductance, **options)


def whole(blood):
    """The ends, flows and haematocrits of all edges."""
    network = blood.network
    ends = network.with_ghosts(network.node_ids)[network.edges]
    return [network.gather_edges(each) for each in (ends, blood.flux(), blood.hematocrit)]


def net_outflow(ends, rates):
    return np.bincount(ends.ravel(), np.outer(rates, [1, -1]).ravel())


def first_branchs_cells(parent, hematocrit, first, second, share):
    """Pries and Secomb's law, with diameters in µm."""
    k = (1 - hematocrit) / parent
    ratio = (first / second) ** 2
    scaled = np.clip((share - 0.964 * k) / (1 - 2 * 0.964 * k), 0, 1)
    return expit(-13.29 * k * (ratio - 1) / (ratio + 1) + (1 + 6.98 * k) * logit(scaled))


def star(diameters, flows, hematocrit=0.45):
    """Vessels from a hub, with given flows away from it. The first one's end has a pressure."""
    angles = np.linspace(0, 2 * np.pi, len(flows), endpoint=False)
    x = np.vstack([100 * np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    edges = [[len(flows), end] for end in range(len(flows))]
    source = -1e-14 * np.array([0, *flows[1:], 0])
    bcs = [netms.dirichletbc(0.0, [0])]
    network = vessels(x, edges, diameters)
    return whole(netms.blood_flow(network, bcs=bcs, source=source, hematocrit=hematocrit))[2]


@pytest.mark.mpi
def test_secombs_mesentery(data_folder):
    network = netms.read_network(data_folder / "secomb_mesentery" / "mesentery546.dat")
    published = {name: network.gather_edges(network.edge_data[name]) for name in network.edge_data}
    conditions = netms.io.boundary_conditions(network)
    # Only the sizes and the inlets may bear on the result.
    del network.edge_data["hematocrit"], network.edge_data["flow"]
    blood = netms.blood_flow(network.with_conductance(1.0), **conditions)
    ends, flow, hematocrit = whole(blood)
    assert np.abs(hematocrit - published["hematocrit"]).max() < 1e-3
    assert relative_error(flow, published["flow"]) < 1e-5
    inner = np.bincount(ends.ravel()) > 1
    assert np.abs(net_outflow(ends, flow * hematocrit)[inner]).max() < 1e-10 * flow.max()


@pytest.mark.parametrize("share", [0.03, 0.2, 0.5, 0.8])
def test_a_fork_follows_the_law(share):
    cells = first_branchs_cells(9.0, 0.4, 5.0, 8.0, share)
    expected = [0.4, 0.4 * cells / share, 0.4 * (1 - cells) / (1 - share)]
    assert star([9.0, 5.0, 8.0], [-1, share, 1 - share], 0.4) == approx(expected, rel=1e-10)


def test_joining_flows_mix():
    inlets = np.array([0.0, 0.2, 0.6, 0.0])
    assert star([9.0, 5.0, 8.0], [4, -1, -3], inlets) == approx([0.5, 0.2, 0.6])


def test_a_crossing_becomes_a_fork_as_one_flow_vanishes_either_way():
    fork = star([9.0, 5.0, 8.0], [-1, 0.3, 0.7])
    for small in (1e-5, -1e-5):
        crossing = star([9.0, 5.0, 8.0, 20.0], [-1 - small, 0.3, 0.7, small])
        assert crossing[:3] == approx(fork, rel=1e-3)


def test_the_order_of_many_branches_does_not_matter():
    diameters, flows = np.array([10.0, 5, 6, 7, 8]), np.array([-10.0, 1, 4, 2, 3])
    order = [0, 3, 1, 4, 2]
    hematocrit = star(diameters, flows)
    assert star(diameters[order], flows[order]) == approx(hematocrit[order], rel=1e-10)
    assert hematocrit[1] < 0.45 < hematocrit[2]
    assert hematocrit[1:] @ flows[1:] == approx(4.5, rel=1e-10)


def test_cells_find_a_way_where_the_law_would_give_no_branch_any():
    assert star([4.0] * 21, [-20, *[1] * 20]) == approx([0.45] * 21)
    assert star([1.1] * 3, [-2, 1, 1], 0.1) == approx([0.1] * 3)


def test_no_branch_is_fuller_than_full():
    assert 0.8 * first_branchs_cells(2.0, 0.8, 1.5, 6.0, 0.4) / 0.4 > 1
    found = star([2.0, 1.5, 6.0], [-1, 0.4, 0.6], 0.8)
    assert found == approx([0.8, 0.99, (0.8 - 0.4 * 0.99) / 0.6])


@pytest.mark.mpi
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_awkward_bed_satisfies_every_equation(solver, request):
    if solver == "iterative":
        request.getfixturevalue("large")
    network = bed(9, 8, 3, keep=0.6, seed=1)
    with pytest.warns(netms.NetworkWarning, match="no path to a Dirichlet") as said:
        blood = netms.blood_flow(network, bcs=ACROSS)
    assert len(said) == 1 and blood.settled
    ends, flow, hematocrit = whole(blood)
    x, pressure = network.gather(network.x), blood.gather()
    diameter = 2 * network.gather_edges(network.edge_data["radius"])
    length = np.linalg.norm(x[ends[:, 0]] - x[ends[:, 1]], axis=1)

    def flow_at(hematocrit):
        conductance = np.pi * diameter**4 / (128 * length)
        conductance /= netms.blood_viscosity(diameter, hematocrit)
        graph = Graph(x, ends, conductance, np.ones(len(x)))
        u = reference_solve(graph, fixed, np.nan_to_num(pressure)[fixed])
        return conductance * (graph.incidence @ u)

    fixed = np.r_[network.nodes("left"), network.nodes("right"), np.flatnonzero(np.isnan(pressure))]
    assert relative_error(flow, flow_at(hematocrit)) < 1e-6
    assert np.abs(np.delete(net_outflow(ends, flow * hematocrit), fixed)).max() < 1e-9 * flow.max()

    flows = np.abs(flow) > 1e-8 * flow.max()
    assert (network.gather_edges(blood.stagnant) == ~flows).all()
    assert (~flows).sum() > 20 and not hematocrit[~flows].any()
    assert (flow * flow_at(0.45) < 0)[flows].any(), "no flow reversed on the way"
    tail, head = np.where(flow > 0, ends.T, ends.T[::-1])
    kinds = set()
    for node in np.setdiff1d(np.arange(len(x)), fixed):
        (parents,), (branches,) = (
            np.nonzero(flows & (head == node)),
            np.nonzero(flows & (tail == node)),
        )
        kinds.add((len(parents), len(branches)))
        if (len(parents), len(branches)) == (1, 2):
            (parent,), first = parents, branches[0]
            share = abs(flow[first] / flow[parent])
            sizes = 1e6 * diameter[[parent, *branches]]
            cells = first_branchs_cells(sizes[0], hematocrit[parent], *sizes[1:], share)
            assert hematocrit[first] == approx(hematocrit[parent] * cells / share, abs=1e-7)
    assert kinds >= {(1, 2), (2, 2), (1, 3), (3, 1)}


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_ranks_agree_with_one_and_the_result_carries_a_solute():
    shared, alone = (
        netms.blood_flow(bed(8, 7, seed=2, comm=comm), bcs=ACROSS)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert_allclose(whole(shared)[2], alone.hematocrit, atol=1e-9)
    assert np.ptp(alone.hematocrit) > 0.3
    network = shared.network.with_conductance(1e-20)
    tracer = netms.SteadyProblem(network, bcs=[netms.dirichletbc(2.0, "left")], flow=shared).solve()
    assert tracer.rate("left") == approx(2 * shared.rate("left"))
    assert_allclose(tracer.u, 2.0)


@pytest.mark.mpi
def test_an_unsettled_run_says_where_and_gives_its_last_state():
    network = bed(8, 7, seed=2)
    with pytest.warns(netms.NetworkWarning, match="did not settle in 2 iterations") as said:
        blood = netms.blood_flow(network, bcs=ACROSS, max_iterations=2)
    ends, flow, hematocrit = whole(blood)
    worst = np.abs(network.gather_edges(blood.mismatch)).argmax()
    assert "of all edge {} (nodes {} and {})".format(worst, *ends[worst]) in str(said[0].message)
    assert not blood.settled
    assert np.abs(net_outflow(ends, flow * hematocrit)[7:-7]).max() < 1e-10 * flow.max()


def test_a_tolerance_bounds_the_mean_mismatch():
    network = bed(12, 12, diameter=5.0)
    rough, settled = (netms.blood_flow(network, bcs=ACROSS, tol=tol) for tol in (1e-3, None))
    assert rough.iterations < settled.iterations
    assert np.average(np.abs(rough.mismatch), weights=np.abs(rough.flux())) < 1e-3
    assert relative_error(rough.flux(), settled.flux()) < 1e-2
    assert np.abs(settled.mismatch).max() < 1e-6


def test_blinders_capillaries_settle(data_folder):
    with np.load(data_folder / "blinder_cortex" / "blinder_fig7a.npz") as file:
        x, edges, diameter = file["coords"], file["edges"], file["diameter"]
    low, high = np.quantile(x[:, 0], [0.03, 0.97])
    network = vessels(x, edges, diameter, labels={"left": x[:, 0] < low, "right": x[:, 0] > high})
    with pytest.warns(netms.NetworkWarning, match="no path to a Dirichlet"):
        blood = netms.blood_flow(network, bcs=ACROSS, tol=1e-5, max_iterations=50)
    assert blood.settled
    assert blood.hematocrit.min() >= 0 and blood.hematocrit.max() < 1


@pytest.mark.mpi
def test_closed_edges_loops_and_twins():
    edges = [[0, 1], [1, 2], [2, 1], [1, 1], [0, 2], [2, 3]]
    network = vessels([0, 100, 200, 300], edges, [8, 6, 6, 6, 0, 8], [1, 1, 1, 1, 0, 1])
    blood = netms.blood_flow(network, bcs=ACROSS, hematocrit=0.3, cell_volume=92e-18)
    _, flow, hematocrit = whole(blood)
    assert hematocrit == approx([0.3, 0.3, 0.3, 0, 0, 0.3])
    diameter = np.array([8e-6, 6e-6])
    viscosity = netms.blood_viscosity(diameter, 0.3, cell_volume=92e-18)
    resistance = 128e-4 * viscosity / (np.pi * diameter**4)
    assert flow[0] == approx(3000 / (resistance @ [2, 0.5]), rel=1e-5)


def test_equal_pressures_leave_all_stagnant():
    blood = netms.blood_flow(bed(5, 5), bcs=[netms.dirichletbc(900.0, "left")])
    assert blood.settled and blood.stagnant.all() and not blood.hematocrit.any()


def test_the_readers_resistances_and_the_plasma_count():
    tube = {"coords": [0, 100], "edges": [[0, 1]], "radius": [5], "length": [250]}
    network = netms.read_network(tube, length_unit="um", viscosity=7e-3)
    blood = netms.blood_flow(network, bcs=ACROSS, hematocrit=0.0, plasma_viscosity=2e-3)
    viscosity = netms.blood_viscosity(1e-5, 0.0, plasma_viscosity=2e-3)
    assert blood.rate("left") == approx(3000 * np.pi * 5e-6**4 / (8 * viscosity * 250e-6))
    assert network.viscosity == 7e-3 and "hematocrit" not in network.edge_data
    with pytest.raises(netms.InputError, match="fixed haematocrits"):
        blood.sensitivity(netms.Rate("left"))


@pytest.mark.mpi
def test_a_vessel_too_narrow_for_the_law_is_named():
    network = vessels([0, 100, 200], [[0, 1], [1, 2], [1, 2]], [8, 0.5, 8])
    with pytest.warns(netms.NetworkWarning, match="1 of 3 vessels, such as edge 1, are narrower"):
        flow = whole(netms.blood_flow(network, bcs=ACROSS))[1]
    assert 0 <= flow[1] < 1e-6 * flow[0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("x", "diameter", "options", "message"),
    [
        ([0, 1, 2], [8, 8e6], {}, "edge 1 is 8 m wide"),
        ([0, 1, 2], [8, np.nan], {}, "edge 1 is nan m wide"),
        ([0, 1, 2], 8e-3, {}, "check the length unit"),
        ([0, 1, 1], 8, {}, "edge 1 has length 0"),
        ([0, 1, 2], 8, {"hematocrit": 45}, "45 at node 0, but must be a fraction"),
        ([0, 1, 2], 8, {"hematocrit": [0.4, 0.4, -0.1]}, "-0.1 at node 2"),
        ([0, 1, 2], 8, {"bcs": []}, "no blood can enter"),
        ([0, 1, 2], 8, {"tol": 0}, "tol must be a positive"),
    ],
)
def test_refusals(x, diameter, options, message):
    with pytest.raises(netms.InputError, match=message):
        netms.blood_flow(vessels(x, [[0, 1], [1, 2]], diameter), **{"bcs": ACROSS} | options)


def test_radii_are_needed():
    with pytest.raises(netms.InputError, match="radius"):
        netms.blood_flow(lattice(3, 3).network(), bcs=ACROSS)


def test_the_manuals_page(run_page):
    names = run_page("docs/blood.md")
    assert names["blood"].hematocrit.round(2) == approx([0.45, 0.48, 0.38])
    assert names["tracer"].u == approx(np.ones(4))
