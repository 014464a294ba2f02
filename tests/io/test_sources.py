"""Secomb's files, SWC, RSML, GraphML, gmsh, MATLAB, HDF5 and DOLFINx's meshes."""

import json
import subprocess
import sys

from mpi4py import MPI

import meshio
import networkx as nx
import numpy as np
import pytest
from dolfinx import fem, mesh
from dolfinx.io import VTKFile
from numpy.testing import assert_allclose
from scipy.io import savemat

import dolfinx_netms as netms
from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import boundary_conditions, read_network, to_mesh, write_network
from support import approx, graph_of, lattice, relative_error

POINTS = np.array([[0.0, 0, 0], [30, 40, 0], [30, 60, 0]])
TUBES = 1e-18 * np.pi * np.array([1, 2]) ** 4 / (8e-3 * np.array([50, 20]))


def assert_two_tubes(network):
    graph = graph_of(network)
    assert_allclose(graph.x, 1e-6 * POINTS)
    assert np.sort(graph.edges).tolist() == [[0, 1], [1, 2]]
    assert_allclose(graph.conductance, TUBES)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["secomb", "swc", "rsml", "graphml", "gmsh"])
def test_the_format_is_recognised_from_the_content(save, samples, kind):
    (text,) = samples[kind].values()
    options = {"length_unit": "um"} if kind == "gmsh" else {}
    assert_two_tubes(read_network(save({"network.txt": text}), viscosity=1e-3, **options))


@pytest.mark.mpi
def test_secomb_s_conditions_survive_a_conversion(save, samples):
    path = save(samples["secomb"])
    write_network(path.with_name("vessels.npz"), read_network(path, viscosity=1e-3))
    network = read_network(path.with_name("vessels.npz"))
    pressure = netms.SteadyProblem(network, **boundary_conditions(network)).solve().gather()
    drops = 0.6e-12 / 60 / TUBES
    assert_allclose(pressure, 20 * 133.3 + np.array([drops.sum(), drops[1], 0]))
    with pytest.raises(InputError, match="no boundary conditions"):
        boundary_conditions(lattice(2, 2).network())


def test_secomb_s_closed_segments_and_faults(save, samples):
    text = samples["secomb"]["network.dat"]
    with pytest.warns(NetworkWarning, match="1 segments are not of type 4 or 5"):
        assert read_network(save({"a.dat": text.replace("2 4 20", "2 3 20")})).conductance[1] == 0
    for old, new, message in (
        ("2 4 20 30", "2 4 20 31", "line 10, edge 1: there is no node with the id '31'"),
        ("30 0 20.0", "31 0 20.0", "line 19: node 31 is unknown"),
        ("2 boundary", "3 boundary", "line 16: claims 3 boundary nodes"),
    ):
        with pytest.raises(InputError, match=message):
            read_network(save({"a.dat": text.replace(old, new)}))


@pytest.mark.mpi
def test_the_mesentery_has_secomb_s_flows(data_folder):
    network = read_network(data_folder / "secomb_mesentery" / "mesentery546.dat")
    solution = netms.SteadyProblem(network, **boundary_conditions(network)).solve()
    theirs = network.gather_edges(network.edge_data["flow"])
    assert relative_error(network.gather_edges(solution.flux()), theirs) < 1e-5
    assert solution.gather().max() / 133.3 == approx(101.231, abs=1e-3)


def test_a_neurite_does_not_take_the_soma_s_radius(save):
    network = read_network(save({"cell.swc": "# Units: nm\n1 1 0 0 0 900 -1\n2 3 5e3 0 0 100 1\n"}))
    assert_allclose(network.conductance, np.pi * 1e-28 / (8e-3 * 5e-6))
    assert [network.nodes(name).tolist() for name in ("soma", "tips")] == [[0], [1]]


def test_rsml_in_pixels_with_a_lateral_that_names_no_joint(save):
    def root(points, inside=""):
        line = "".join(f'<point x="{x}" y="{y}" diameter="4"/>' for x, y in points)
        return f"<root><geometry><polyline>{line}</polyline></geometry>{inside}</root>"

    plant = root([(0, 0), (0, 100), (0, 200)], root([(0, 100), (50, 100)]) + root([(9, 190)]))
    about = "<metadata><unit>cm</unit><resolution>200</resolution></metadata>"
    network = read_network(
        save({"a.rsml": f"<rsml>{about}<scene><plant>{plant}</plant></scene></rsml>"})
    )
    assert network.edges.tolist() == [[0, 1], [1, 2], [1, 3], [2, 4]]
    assert_allclose(network.x[2], [0, 0.01, 0])
    assert_allclose(network.edge_data["radius"], 1e-4)
    assert network.edge_data["order"].tolist() == [0, 0, 1, 1]


def test_the_root_benchmark_from_its_rsml(data_folder):
    """M3.2a of Schnepf et al. (2020), in cm and days, for the head h = psi + z."""
    folder = data_folder / "root_benchmarks"
    roots = read_network(folder / "m32.rsml")
    length, radius = 100 * roots.edge_data["length"], 100 * roots.edge_data["radius"]
    z = 100 * roots.x[:, 2]
    wall = np.bincount(roots.edges.ravel(), np.repeat(np.pi * radius * length * 1.728e-4, 2))
    xylem = roots.with_conductance(0.0432 / length)
    bcs = [netms.dirichletbc(-500.0, "collar")]
    head = netms.SteadyProblem(xylem, bcs=bcs, reaction=wall, source=wall * (z - 200)).solve().u
    depth, reference = np.loadtxt(folder / "m32a_reference.csv", delimiter=",")
    assert_allclose(z, depth, atol=1e-4)
    assert np.abs(head - z - reference).max() < 1e-3


def test_the_root_benchmark_s_dgf_mixes_metres_and_centimetres(data_folder):
    with pytest.warns(NetworkWarning, match="without 'kz"):
        roots = read_network(data_folder / "root_benchmarks" / "c12.dgf")
    assert (roots.num_nodes, roots.num_edges) == (586, 585)
    chords = np.linalg.norm(np.diff(roots.x[roots.edges], axis=1)[:, 0], axis=1)
    assert np.median(roots.edge_data["length"] / chords) == approx(1, abs=1e-3)


def test_graphml_keeps_the_order_and_direction_of_its_edges(save, samples):
    text = samples["graphml"]["net.graphml"].replace('"a" target="b"', '"b" target="a"')
    assert read_network(save({"net.graphml": text})).edges.tolist() == [[1, 0], [2, 1]]


def test_a_grid_whose_nodes_are_tuples_comes_through_json(save):
    grid = nx.grid_2d_graph(2, 3)
    graph = graph_of(read_network(save({"grid.json": json.dumps(nx.node_link_data(grid))})))
    assert graph.x[:, :2].tolist() == [list(node) for node in grid]
    assert_allclose(graph.laplacian.toarray(), nx.laplacian_matrix(grid).toarray())


def test_gmsh_s_physical_groups_are_labels(save, samples):
    network = read_network(save(samples["gmsh"]))
    assert network.nodes("inlet").tolist() == [0]
    assert network.nodes("wide vein").tolist() == [1, 2]


@pytest.mark.parametrize(("version", "binary"), [("2.2", True), ("4.1", False), ("4.1", True)])
def test_a_bare_mesh_conducts_by_its_length(tmp_path, version, binary):
    lines = meshio.Mesh([*POINTS, [9, 9, 9]], [("line", [[0, 1], [1, 2]])])
    meshio.gmsh.write(tmp_path / "a.msh", lines, version, binary=binary)
    network = read_network(tmp_path / "a.msh")
    assert_allclose(network.conductance, [1 / 50, 1 / 20])
    assert_allclose(network.capacity, [25, 35, 10])


ARRAYS = {"coords": POINTS, "conns": np.array([[0, 1], [1, 2]]), "diameter": [2.0, 4.0]}
INLET = np.array([True, False, False])


@pytest.mark.parametrize(
    "variables",
    [
        {"pore_coords": POINTS, "pore_inlet": INLET}
        | {"throat_conns": ARRAYS["conns"], "throat_diameter": ARRAYS["diameter"]},
        {
            "net": {
                "pore": {"coords": POINTS, "inlet": INLET},
                "throat": {"conns": ARRAYS["conns"] + 1, "diameter": ARRAYS["diameter"]},
            }
        },
        ARRAYS | {"inlet": INLET},
    ],
)
def test_matlab(tmp_path, variables):
    savemat(tmp_path / "net.mat", variables | {"unit": "um"})
    assert_two_tubes(network := read_network(tmp_path / "net.mat"))
    assert network.nodes("inlet").tolist() == [0]


def test_matlab_files_of_early_openpnm_and_of_no_network(data_folder, tmp_path):
    network = read_network(data_folder / "matlab_network" / "example_network.mat")
    assert (network.num_nodes, network.num_edges, len(network.nodes("top"))) == (174, 239, 5)
    savemat(tmp_path / "other.mat", {"image": np.eye(4)})
    with pytest.raises(InputError, match="this MATLAB file holds no network"):
        read_network(tmp_path / "other.mat")


# h5py does not load beside DOLFINx's own HDF5, so another process writes the files.
WRITE_HDF5 = """
import h5py, numpy as np
coords, conns = np.array([[0.0, 0, 0], [30, 40, 0], [30, 60, 0]]), np.array([[0, 1], [1, 2]])
with h5py.File("net.h5", "w") as file:
    file.attrs["length_unit"] = "um"
    file["net/pore/coords"], file["net/throat/conns"] = coords, conns
    file["net/throat/diameter"], file["oil/pore/viscosity"] = [2.0, 4.0], [1e-3] * 3
with h5py.File("net.mat", "w", userblock_size=512) as file:
    file["pore_coords"], file["throat_conns"] = 1e-6 * coords.T, conns.T + 1.0
    file["throat_diameter"] = [[2e-6, 4e-6]]
with open("net.mat", "r+b") as file:
    file.write(b"MATLAB 7.3 MAT-file")
"""


def test_hdf5_as_openpnm_and_matlab_lay_it_out(tmp_path):
    subprocess.run([sys.executable, "-c", WRITE_HDF5], cwd=tmp_path, check=True, timeout=60)
    assert_two_tubes(network := read_network(tmp_path / "net.h5"))
    assert "from 'viscosity'" in " ".join(network.notes)
    assert_two_tubes(read_network(tmp_path / "net.mat"))
    (tmp_path / "net.h5").write_bytes((tmp_path / "net.h5").read_bytes()[:2000])
    with pytest.raises(InputError, match="truncated"):
        read_network(tmp_path / "net.h5")


@pytest.mark.mpi
def test_a_dolfinx_mesh_with_its_functions():
    line = mesh.create_interval(MPI.COMM_WORLD, 7, [0.0, 14.0])
    bare = graph_of(read_network(line))
    assert_allclose(bare.x[:, 0], 2 * np.arange(8))
    assert_allclose(bare.conductance, 0.5)
    radius = fem.Function(fem.functionspace(line, ("Lagrange", 1)))
    radius.interpolate(lambda x: 1 + x[0] / 14)
    cone = graph_of(read_network(line, columns={"radius": radius}, length_unit="um"))
    assert_allclose(cone.capacity.sum(), 1e-18 * np.pi * 14 * 7 / 3)
    per_cell = fem.Function(fem.functionspace(line, ("DG", 0)))
    per_cell.interpolate(lambda x: x[0])
    given = graph_of(read_network(line, columns={"conductance": per_cell}))
    assert_allclose(given.conductance, 1 + 2 * np.arange(7))
    with pytest.raises(InputError, match="a mesh of intervals, not of dimension 2"):
        read_network(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))


def test_a_vtu_file_from_dolfinx(tmp_path):
    with VTKFile(MPI.COMM_WORLD, tmp_path / "lines.pvd", "w") as file:
        file.write_mesh(to_mesh(lattice(3, 4).network()).mesh)
    network = read_network(next(tmp_path.glob("*.vtu")))
    assert (network.num_nodes, network.num_edges, network.num_clusters) == (12, 17, 1)
