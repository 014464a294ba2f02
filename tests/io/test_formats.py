"""Each format against arrays written down here, and the real files against their counts."""

import io
import json
import pickle
import zipfile

import networkx as nx
import numpy as np
import pytest
import pyvista
from scipy import sparse

from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network
from support import graph_of, lattice

POINTS = np.array([[0.0, 0, 0], [3, 4, 0], [3, 6, 0]])
TUBES = np.pi * np.array([0.1, 0.2]) ** 4 / (8e-3 * np.array([5, 2]))


def archive(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def assert_two_tubes(network):
    graph = graph_of(network)
    assert graph.x.tolist() == POINTS.tolist()
    assert np.sort(graph.edges).tolist() == [[0, 1], [1, 2]]
    np.testing.assert_allclose(graph.conductance, TUBES, rtol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["dgf", "pergeos", "json", "vtp"])
def test_the_format_is_recognised_from_the_content(save, samples, kind):
    (text,) = samples[kind].values()
    assert_two_tubes(read_network(save({"network.txt": text})))


def test_an_archive_with_plain_names(save):
    raw = archive(coords=POINTS[:, :2], edges=[[0, 1], [2, 1]], diameter=[0.2, 0.4])
    assert_two_tubes(read_network(save({"net.npz": raw})))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.mpi
def test_pickles_are_refused_unopened(save, shared_tmp_path):
    trap = Trap(shared_tmp_path / "sprung")
    raw = archive(coords=POINTS, edges=[[0, 1]], extra=np.array([trap]))
    with pytest.raises(InputError, match=r"net\.npz: 'extra' holds pickled objects"):
        read_network(save({"net.npz": raw}))
    with pytest.raises(InputError, match="this is a pickle"):
        read_network(save({"net.npz": pickle.dumps(trap)}))
    assert not trap.path.exists()


def test_claims_past_the_limits_are_refused(save, samples):
    header, file = io.BytesIO(), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 3)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(file, "w") as zipped:
        zipped.writestr("pore.coords.npy", header.getvalue())
    for files, message in (
        ({"net.npz": file.getvalue()}, "damaged or cut short at 'pore.coords'"),
        ({"a.am": samples["pergeos"]["net.am"].replace("X 3", f"X {10**12}")}, "line 2: .* limit"),
        ({"a.vtp": samples["vtp"]["net.vtp"].replace('s="3"', f's="{10**12}"')}, "the limit is"),
        ({"wide.csv": "x," * 5000}, "5,001 columns; the limit is 2,000"),
    ):
        with pytest.raises(InputError, match=message):
            read_network(save(files))


@pytest.mark.parametrize(("suffix", "binary"), [("vtp", True), ("vtu", False), ("vtk", True)])
def test_polylines_from_pyvista(tmp_path, suffix, binary):
    mesh = pyvista.PolyData(POINTS, verts=[1, 0], lines=[3, 0, 1, 2])
    mesh.cell_data["radius"], mesh.cell_data["length"] = [9.0, 0.1], [9.0, 14.0]
    mesh.point_data["inlet"] = [True, False, False]
    path = tmp_path / f"lines.{suffix}"
    (mesh.cast_to_unstructured_grid() if suffix == "vtu" else mesh).save(path, binary=binary)
    network = read_network(path)
    expected = np.pi * 0.1**4 / (8e-3 * np.array([10, 4]))
    np.testing.assert_allclose(graph_of(network).conductance, expected)
    assert network.nodes("inlet").tolist() == [0]


def test_a_vtk_file_from_an_editor(save, samples):
    text = '<?xml version="1.0" encoding="UTF-16"?>\n' + samples["vtp"]["net.vtp"]
    assert_two_tubes(read_network(save({"net.vtp": text.replace("\n", "\r\n").encode("utf-16")})))


def test_a_file_that_crashes_vtk(save):
    header = "# vtk DataFile Version 3.0\ntitle\nASCII\nDATASET POLYDATA\n"
    text = header + "POINTS 2 float\n0 0 0 1 0 0\nLINES 1 3\n99999999 0 1\n"
    with pytest.raises(InputError, match="damaged"):
        read_network(save({"net.vtk": text}))


def test_a_surface_is_no_network(tmp_path):
    pyvista.Sphere().save(tmp_path / "ball.vtp")
    with pytest.raises(InputError, match="cells is a line"):
        read_network(tmp_path / "ball.vtp")


@pytest.mark.mpi
def test_networkx_graphs(save):
    graph = nx.MultiGraph()
    graph.add_nodes_from((name, {"pos": list(x)}) for name, x in zip("zab", POINTS, strict=True))
    graph.add_edges_from([("z", "a", {"radius": 0.1}), ("a", "b", {"radius": 0.2})])
    graph.nodes["b"]["outlet"] = True
    for source in (graph, save({"graph.json": json.dumps(nx.node_link_data(graph))})):
        network = read_network(source)
        assert_two_tubes(network)
        assert network.gather(network.node_data["file_id"])[network.nodes("outlet")] == ["b"]


def test_a_networkx_grid_has_networkx_s_laplacian():
    grid = nx.grid_2d_graph(3, 4)
    nx.set_edge_attributes(grid, {edge: 3.0 + k for k, edge in enumerate(grid.edges)}, "weight")
    graph = graph_of(read_network(grid))
    assert graph.x[:, :2].tolist() == [list(node) for node in grid]
    np.testing.assert_allclose(graph.laplacian.toarray(), nx.laplacian_matrix(grid).toarray())


@pytest.mark.mpi
def test_matrices(save):
    graph = lattice(3, 4, spread=1.0)
    laplacian = graph.laplacian
    adjacency = sparse.diags_array(laplacian.diagonal()) - laplacian
    file = io.BytesIO()
    sparse.save_npz(file, laplacian)
    stored = save({"matrix.npz": file.getvalue()})
    for matrix in (
        laplacian,
        adjacency,
        sparse.tril(adjacency),
        sparse.csc_matrix(laplacian),
        stored,
    ):
        found = graph_of(read_network(matrix, coordinates=graph.x))
        np.testing.assert_allclose(found.laplacian.toarray(), laplacian.toarray())
    for matrix, message in (
        (adjacency + sparse.triu(adjacency), r"symmetric, but entry \(0, 1\)"),
        (laplacian + sparse.eye_array(12), "row 0 of the Laplacian sums to 1"),
        (-adjacency, "not negative"),
    ):
        with pytest.raises(InputError, match=message):
            read_network(matrix, coordinates=graph.x)


PORESPY = {"diameter": "throat.inscribed_diameter", "length": "throat.total_length"}
LEAF = {"diameter": "conductivity", "length": "weight"}
OLD_CSV = {"conductance": "hydraulic_conductance|Air_DpwAj"}


@pytest.mark.parametrize(
    ("name", "columns", "counts"),
    [
        ("blinder_cortex/blinder_fig7a.npz", {}, (13662, 16045, 9)),
        ("leaf_venation/dalbergia_miscolobium.npz", LEAF, (16493, 22874, 17)),
        ("porespy_berea/berea_snow.npz", PORESPY, (1637, 2785, 39)),
        ("dumux_berea_dual/pnm_converted.dgf", {}, (90, 137, 1)),
        ("dumux_mouse_cortex/network.dgf", {}, (1746, 1735, 24)),
        ("openpnm_formats/berea_imported_statoil.vtp", {}, (6298, 12098, 265)),
        ("openpnm_formats/test_load_csv_w_phases.csv", OLD_CSV, (27, 54, 1)),
        ("openpnm_formats/test_save_vtk_2.vtp", {"conductance": 1}, (8, 12, 1)),
        ("openpnm_formats/valid.json", {}, (2, 1, 1)),
        ("openpnm_pergeos/flooded.am", {}, (225, 301, 26)),
        ("openpnm_pergeos/simplePNM.am", {}, (3, 3, 1)),
        ("openpnm_pergeos/mandatory.am", {"radius": "EqRadius"}, (3, 3, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:the throats hold")
def test_real_files_have_their_counts(data_folder, name, columns, counts):
    network = read_network(data_folder / name, columns=columns)
    assert (network.num_nodes, network.num_edges, network.num_clusters) == counts


def test_a_dual_network_warns_until_one_kind_is_chosen(data_folder):
    path = data_folder / "dumux_berea_dual" / "Berea_center_cropped_200_200_dual.dgf"
    with pytest.warns(NetworkWarning, match="several kinds"):
        network = read_network(path)
    assert (network.num_nodes, network.num_edges, network.num_clusters) == (1116, 6785, 561)
    assert np.count_nonzero(network.conductance) == 1007
    for kind, count in ((0, 1007), (1, 2184), ("all", 6785)):
        chosen = read_network(path, only={"ThroatDomainType": kind})
        assert np.count_nonzero(chosen.conductance) == count
