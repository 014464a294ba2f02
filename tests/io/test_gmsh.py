"""gmsh's files: every row goes by its tag, and every group of an entity counts."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network

#: Written by gmsh 4.15: a fork whose three curves have radii 1, 2 and 3, listed out of order.
FOLDER = Path(__file__).parents[1] / "fixtures" / "gmsh"
MICRONS = {"length_unit": "um"}

VERSION_2 = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n70 0 0 0\n5 30 0 0\n12 30 40 0\n$EndNodes\n"
    "$Elements\n2\n9 1 0 70 5\n4 1 0 5 12\n$EndElements\n"
)
VERSION_4 = (
    "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
    "$Nodes\n1 3 5 70\n1 1 0 3\n70\n5\n12\n0 0 0\n30 0 0\n30 40 0\n$EndNodes\n"
    "$Elements\n1 2 4 9\n1 1 1 2\n9 70 5\n4 5 12\n$EndElements\n"
)


def view(kind, name, *rows, width=1):
    head = f'1\n"{name}"\n1\n0\n3\n0\n{width}\n{len(rows)}\n'
    return f"${kind}\n{head}{'\n'.join(rows)}\n$End{kind}\n"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.msh")), ids=lambda path: path.stem)
def test_files_that_gmsh_wrote(path):
    network = read_network(path, **MICRONS)
    x, y, _ = 1e6 * network.x.T
    assert_allclose(network.edge_data["length"].sum(), 1e-6 * (100 + 2 * np.hypot(100, 50)))
    assert x[network.nodes("inlet")].tolist() == [0]
    assert sorted(y[network.nodes("ends")].round()) == [-50, 0, 50]
    assert len(network.nodes("vessels")) == network.num_nodes
    assert network.nodes("vein").tolist() == np.flatnonzero((x > 99) & (y > -1)).tolist()
    side = np.sign(y[network.edges].mean(axis=1).round())
    assert (network.edge_data["vein"] == (side > 0)).all()
    if "partitioned" not in path.stem:
        assert_allclose(
            1e6 * network.edge_data["radius"], np.choose(side.astype(int) + 1, [3, 1, 2])
        )


@pytest.mark.parametrize("mesh", [VERSION_2, VERSION_4])
def test_data_go_by_their_tags(save, mesh):
    text = mesh + view("ElementData", "radius", "4 2") + view("ElementData", "radius", "9 1")
    text += view("NodeData", "p", "12 3", "70 1") + view("NodeData", "v", "5 1 2 3", width=3)
    network = read_network(save({"a.msh": text}), **MICRONS)
    assert_allclose(network.edge_data["radius"], [1e-6, 2e-6])
    np.testing.assert_equal(network.node_data["p"], [1, np.nan, 3])
    assert network.node_data["v"][1].tolist() == [1, 2, 3]


def test_radii_at_an_element_s_own_nodes_make_a_cone(save):
    text = VERSION_4 + view("ElementNodeData", "radius", "4 2 3 3", "9 2 1 2")
    network = read_network(save({"a.msh": text}), **MICRONS)
    assert_allclose(network.capacity.sum(), 1e-18 * np.pi * (30 * 7 / 3 + 40 * 9))


def test_rows_past_a_count_are_pointed_out(save):
    with pytest.warns(NetworkWarning, match=r"line 13, \$Elements: the rows from here on"):
        assert read_network(save({"a.msh": VERSION_2.replace("ts\n2", "ts\n1")})).num_edges == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12 30 40", "5 30 40", "two nodes have the tag 5"),
        ("0 5 12", "0 5 13", "element 4 names a node that is not listed"),
        ("Nodes\n3", "Nodes\n2", r"not listed.*line 8, \$Nodes: the rows from here on"),
        ("30 40", "30 forty", r"line 8, \$Nodes: 'forty' is no number"),
        ("$EndElements\n", "", r"line 10: .* no \$EndElements"),
    ],
)
def test_faults_are_placed(save, old, new, message):
    with pytest.raises(InputError, match=message):
        read_network(save({"a.msh": VERSION_2.replace(old, new)}))
