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
