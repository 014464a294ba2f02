"""Vessels as lines of points: however they are sampled, repeated or shared, they conduct alike."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import dolfinx_netms as netms
from dolfinx_netms.io import read_network
from support import graph_of

MICRONS = {"length_unit": "um"}


def vtk(points, lines, radii=None, **at_lines):
    text = "# vtk DataFile Version 3.0\nlines\nASCII\nDATASET POLYDATA\n"
    text += f"POINTS {len(points)} double\n{words(points)}\n"
    cells = [number for line in lines for number in (len(line), *line)]
    text += f"LINES {len(lines)} {len(cells)}\n{words(cells)}\n"
    for kind, count, arrays in (
        ("POINT", len(points), {} if radii is None else {"MaximumInscribedSphereRadius": radii}),
        ("CELL", len(lines), at_lines),
    ):
        text += f"{kind}_DATA {count}\n" * bool(arrays)
        for name, values in arrays.items():
            text += f"SCALARS {name} double 1\nLOOKUP_TABLE default\n{words(values)}\n"
    return {"lines.vtk": text}


def words(values):
    return " ".join(map(str, np.ravel(values)))


def amira(points, radii):
    header = (
        f"# AmiraMesh 3D ASCII 2.0\ndefine VERTEX 2\ndefine EDGE 1\ndefine POINT {len(points)}\n"
        "VERTEX { float[3] VertexCoordinates } @1\nEDGE { int[2] EdgeConnectivity } @2\n"
        "EDGE { int NumEdgePoints } @3\nPOINT { float[3] EdgePointCoordinates } @4\n"
        "POINT { float Radius } @5\n"
    )
    sections = (points[[0, -1]], [0, 1], [len(points)], points, radii)
    return {"line.am": header + "".join(f"@{k}\n{words(v)}\n" for k, v in enumerate(sections, 1))}


def swc(points, radii):
    rows = [f"{k + 1} 3 {words(x)} {radii[k]} {k or -1}" for k, x in enumerate(points)]
    return {"line.swc": "\n".join(rows)}


def elbow(along):
    """Points of a line that goes 30 along x and then 40 along y, and narrows from 4 to 1."""
    s = np.array(along, dtype=float)
    return np.column_stack([np.minimum(s, 30), np.maximum(s - 30, 0), 0 * s]), 4 - 3 * s / 70


def in_series(network):
    return 1 / (1 / graph_of(network).conductance).sum()


@pytest.mark.parametrize("along", [[0, 30, 70], [0, 1, 1, 2, 19, 30, 30, 64, 70]])
@pytest.mark.parametrize("write", [amira, swc, lambda x, r: vtk(x, [range(len(x))], r)])
def test_a_bent_cone_is_exact_however_it_is_sampled(save, write, along):
    def integral(power):
        return quad(lambda s: (1e-6 * (4 - 3 * s / 70)) ** power, 0, 70)[0] * 1e-6

    path = save(write(*elbow(along)))
    flow = read_network(path, **MICRONS)
    assert_allclose(in_series(flow), np.pi / (8e-3 * integral(-4)))
    assert_allclose(flow.capacity.sum(), np.pi * integral(2))
    assert_allclose(1 / (1 / flow.edge_data["diffusive_factor"]).sum(), np.pi / integral(-2))


@pytest.mark.parametrize(
    ("at_lines", "columns", "expected"),
    [
        ({}, {}, 1),
        ({}, {"conductance": 3}, 3),
        ({"G_line": [5]}, {"conductance": "G_line"}, 5),
        ({"weight": [0.25]}, {}, 0.25),
        ({"transmissibility": [2e-3]}, {}, 2),
    ],
)
def test_what_is_given_for_a_line_holds_for_all_of_it(save, at_lines, columns, expected):
    points = elbow([0, 5, 5, 30, 70])[0]
    network = read_network(save(vtk(points, [range(5)], **at_lines)), columns=columns)
    assert_allclose(in_series(network), expected)
    assert network.capacity.tolist() == [1, 0, 0, 1]


@pytest.mark.mpi
@pytest.mark.parametrize("repeats_trunk", [False, True])
def test_lines_are_joined_where_they_meet_and_a_shared_trunk_counts_once(save, repeats_trunk):
    trunk = [[0, 0, 0], [4, 0, 0], [10, 0, 0]]
    up, down = [[10, 0, 0], [16, 8, 0]], [[10, 0, 0], [16, -8, 0]]
    if repeats_trunk:
        files = vtk(trunk + up[1:] + trunk + down[1:], [range(4), range(4, 8)], [2] * 8)
        branch = 2
    else:
        files = vtk(trunk + up + down, [range(3), [3, 4], [5, 6]], [2, 2, 2, 1, 1, 1, 1])
        branch = 1
    network = read_network(save(files), **MICRONS)
    assert (network.num_nodes, network.num_edges, network.num_clusters) == (5, 4, 1)
    assert "coincide" in " ".join(network.notes)
    bcs = [netms.dirichletbc(1.0, [0]), netms.dirichletbc(0.0, lambda x: x[0] > 15e-6)]
    rate = netms.SteadyProblem(network, bcs=bcs).solve().rate([0])
    assert_allclose(rate, 1e-18 * np.pi / 8e-3 / (10 / 2**4 + 5 / branch**4))
    assert_allclose(graph_of(network).capacity.sum(), 1e-18 * np.pi * (40 + 20 * branch**2))


def test_parallel_edges_and_an_edge_between_coincident_nodes_stay(save):
    files = vtk([[0, 0, 0], [1, 0, 0], [1, 0, 0]], [[0, 1], [0, 1], [1, 2]], conductance=[1, 1, 3])
    assert read_network(save(files)).conductance.tolist() == [1, 1, 3]


def test_a_skeleton_s_edges_are_as_long_as_their_points_say():
    graph = nx.Graph()
    graph.add_edge((0, 0), (30, 40), radius=2, pts=elbow([0, 30, 70])[0][:, :2])
    assert_allclose(read_network(graph, **MICRONS).conductance, np.pi * 16e-18 / (8e-3 * 70))


def test_voreen_s_tables(data_folder):
    network = read_network(data_folder / "vessel_files" / "vertices.csv", **MICRONS)
    bcs = [netms.dirichletbc(1.0, "bottom"), netms.dirichletbc(0.0, "top")]
    assert_allclose(netms.SteadyProblem(network, bcs=bcs).solve().rate("bottom"), 8.5287e-16, 1e-4)


def fork(counts, *, noise=0.0, starts=(0, 0, 0)):
    """Lines that share a bent trunk of 60. The first leaves it there, and the others part at 90."""
    rng = np.random.default_rng(0)
    points, lines = [], []
    for k, count in enumerate(counts):
        s = np.linspace(starts[k], 130, count)
        angle = np.minimum(s, 60) / 80
        x = 80 * np.column_stack([np.sin(angle), 1 - np.cos(angle), 0 * s])
        x[:, 2] = np.maximum(s - 60, 0) if k == 0 else -np.clip(s - 60, 0, 30)
        x[:, 0] += np.maximum(s - 90, 0) * (0, 1, -1)[k]
        lines.append(range(sum(map(len, lines)), sum(map(len, lines)) + count))
        points.append(x + noise * rng.normal(size=x.shape))
    return np.concatenate(points), lines


@pytest.mark.parametrize(
    ("counts", "changes", "as_cells", "tolerance"),
    [
        ((131, 261, 118), {}, False, 0.005),
        ((14, 301, 262), {}, True, 0.005),
        ((100, 111, 123), {"noise": 0.05}, False, 0.01),
        ((121, 262, 118), {"starts": (10, 0, 5)}, False, 0.005),
    ],
)
def test_a_trunk_counts_once_though_its_points_differ(save, counts, changes, as_cells, tolerance):
    x, lines = fork(counts, **changes)
    cells = [[k, k + 1] for line in lines for k in line[:-1]] if as_cells else lines
    network = read_network(save(vtk(x, cells, np.full(len(x), 2))), **MICRONS)
    assert (network.num_clusters, network.num_edges) == (1, network.num_nodes - 1)
    inlet, *outlets = (
        np.linalg.norm(1e6 * network.x - x[k], axis=1).argmin()
        for k in (lines[1][0], *(line[-1] for line in lines))
    )
    bcs = [netms.dirichletbc(1.0, [inlet]), netms.dirichletbc(0.0, outlets)]
    rate = netms.SteadyProblem(network, bcs=bcs).solve().rate([inlet])
    assert_allclose(rate, 1e-18 * np.pi * 16 / 8e-3 / (60 + 1 / (1 / 70 + 1 / 50)), tolerance)
    assert_allclose(network.capacity.sum(), 1e-18 * np.pi * 4 * 240, tolerance)


@pytest.mark.parametrize(("offset", "slope", "radius"), [(5, 0, 2), (0, 0.15, 2), (0, 0, 1)])
def test_neighbours_narrow_forks_and_tubes_in_tubes_stay_apart(save, offset, slope, radius):
    s, t = np.linspace(0, 50, 41), np.linspace(0, 49, 38)
    x = np.vstack([np.outer(s, [1, 0, 0]), np.outer(t, [1, slope, 0]) + np.array([0, offset, 0])])
    files = vtk(x, [range(41), range(41, 79)], [2] * 41 + [radius] * 38)
    assert read_network(save(files), **MICRONS).num_edges == 77


def test_whole_edges_that_share_a_trunk_are_pointed_out():
    x, lines = fork((50, 61))
    graph = nx.Graph()
    for line in lines:
        graph.add_edge(tuple(x[0]), tuple(x[line[-1]]), radius=2, pts=x[line])
    with pytest.warns(netms.NetworkWarning, match="1 edges run along another"):
        read_network(graph, **MICRONS)


def with_areas(write, name):
    x, radii = elbow([0, 11, 30, 70])
    ((file, text),) = write(x, np.pi * radii**2).items()
    return {file: text.replace("MaximumInscribedSphereRadius", name).replace("Radius", name)}


@pytest.mark.parametrize("write", [amira, lambda x, r: vtk(x, [range(len(x))], r)])
@pytest.mark.parametrize(("name", "columns"), [("LumenArea", {}), ("S", {"area": "S"})])
def test_the_areas_of_sections_make_the_same_cone(save, write, name, columns):
    network = read_network(save(with_areas(write, name)), columns=columns, **MICRONS)
    assert_allclose(in_series(network), 1e-18 * np.pi / 8e-3 * 3 * 4**3 / (70 * 21))
    assert_allclose(network.capacity.sum(), 1e-18 * np.pi * 70 * 21 / 3)
    assert_allclose(1 / (1 / network.edge_data["diffusive_factor"]).sum(), 1e-6 * np.pi * 4 / 70)


def test_an_area_serves_unless_there_is_a_radius_and_it_is_not_named():
    tube = {"x": [0, 100, 200], "edges": [[0, 1], [1, 2]], "area": [4 * np.pi] * 2}
    for more, columns, radius in (
        ({}, {}, 2),
        ({"r": [1, 1]}, {}, 1),
        ({"r": [1, 1]}, {"area": "area"}, 2),
    ):
        network = read_network(tube | more, columns=columns, **MICRONS)
        assert_allclose(network.conductance, 1e-18 * np.pi * radius**4 / 0.8)
    with pytest.warns(netms.NetworkWarning, match="--column area=wall_area"):
        read_network({"x": [0, 1], "edges": [[0, 1]], "wall_area": [3, 4]})


@pytest.mark.parametrize(
    ("soma", "volume"),
    [
        ("1 1 0 0 0 5 -1", 4 / 3 * np.pi * 125),
        ("1 1 0 0 0 5 -1\n2 1 0 0 0 5 1", 4 / 3 * np.pi * 125),
        ("1 1 0 0 0 5 -1\n2 1 0 5 0 5 1\n3 1 0 -5 0 5 1", 2 * np.pi * 125),
    ],
)
def test_a_soma_is_a_sphere_or_a_stack_of_cones(save, soma, volume):
    network = read_network(save({"a.swc": f"{soma}\n9 3 20 0 0 0.5 1\n"}))
    assert_allclose([network.capacity.sum(), network.void_volume], 1e-18 * (volume + 5 * np.pi))


def test_a_soma_at_a_tip_and_one_drawn_as_an_outline(save):
    network = read_network(save({"a.swc": "1 3 20 0 0 0.5 -1\n2 1 0 0 0 3 1\n"}))
    assert_allclose(1e18 * network.capacity, [2.5 * np.pi, 38.5 * np.pi])
    ring = [
        f"{k + 1} 1 {3 * np.cos(k * np.pi / 4)} {3 * np.sin(k * np.pi / 4)} 0 0.01 {k or -1}"
        for k in range(8)
    ]
    with pytest.warns(netms.NetworkWarning, match="drawn as an outline"):
        network = read_network(save({"a.swc": "\n".join(ring)}))
    assert_allclose(1e18 * network.capacity.sum(), 36 * np.pi, 1e-3)
