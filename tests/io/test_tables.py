"""Node and edge tables as people export them."""

import numpy as np
import pytest

from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network
from support import graph_of

NODES = "id,x,y\n0,0,0\n1,1,0\n2,1,2\n"
EDGES = "source,target,conductance\n0,1,0.5\n2,1,1.5\n"


def read(save, nodes=NODES, edges=EDGES, **options):
    return read_network(save({"nodes.csv": nodes, "edges.csv": edges}), **options)


def assert_is_the_corner(network):
    graph = graph_of(network)
    assert graph.x.tolist() == [[0, 0, 0], [1, 0, 0], [1, 2, 0]]
    assert graph.edges.tolist() == [[0, 1], [2, 1]]
    assert graph.conductance.tolist() == [0.5, 1.5]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "ids",
    [
        "0 1 2",
        "1 2 3",
        "2 0 1",
        "70 5 -3",
        "a NA é",
        "7 007 7.0",
        "#1 #2 #3",
        f"{2**60} {2**60 + 1} 1",
    ],
)
def test_any_id_scheme(save, ids):
    a, b, c = ids.split()
    nodes = f"id,x,y\n{a},0,0\n{b},1,0\n{c},1,2\n"
    assert_is_the_corner(read(save, nodes, f"from,to,conductance\n{a},{b},0.5\n{c},{b},1.5\n"))


@pytest.mark.parametrize(
    ("nodes", "edges"),
    [
        ("X,Y\n0,0\n1,0\n1,2\n", "Node 1,Node 2,CONDUCTANCE\n1,2,0.5\n3,2,1.5\n"),
        ("Node ID|x (m)|y (m)\n0|0|0\n1|1|0\n2|1|2\n", "i\tj\tweight\n0\t1\t.5\n2.0\t1.0\t1.5\n"),
        ("# x y\n 0  0\n 1  0\n 1  2\n", "# n1 n2 conductance\n0 1 5D-1 \n2 1 1.5d0 \n"),
        (",x,y\n0,0,0\n1,1,0\n2,1,2\n", ",u,v,conductance\n0,1,2,0.5\n1,3,2,1.5\n"),
        (
            "Nodes, with x and y\n\n" + NODES,
            "sep=;\nSource;Target;Conductance;\n0;1;0,5;\n;;;\n2;1;1,5",
        ),
        (NODES, '"source","target","conductance"\n"0","1","0,5"\n# checked\n"2","1","1,5"\n'),
    ],
)
def test_usual_names_and_layouts(save, nodes, edges):
    assert_is_the_corner(read(save, nodes, edges))


@pytest.mark.parametrize("ids", ["007 08 9", "1.10 1.1 2", "True False 3", "+1 2 3"])
def test_ids_keep_their_spelling(save, ids):
    a, b, c = ids.split()
    nodes = f"id,x,y\n{a},0,0\n{b},1,0\n{c},1,2\n"
    network = read(save, nodes, f"from,to,conductance\n{a},{b},0.5\n{c},{b},1.5\n")
    assert_is_the_corner(network)
    assert network.node_data["file_id"].tolist() == [a, b, c]


def test_a_mapping_names_any_column(save):
    files = {"a.txt": "Nr.,Ost,Nord\n0,0,0\n1,1,0\n2,1,2\n", "b.txt": "0 1 0.5\n2 1 1.5\n"}
    path = save(files)
    columns = {"x": "ost", "y": "Nord", "source": "column1", "target": "column2"}
    columns["conductance"] = "column3"
    assert_is_the_corner(read_network(path, edges=path.with_name("b.txt"), columns=columns))


def test_either_table_finds_the_other(save):
    assert_is_the_corner(read_network(save({"Rock_Throats.csv": EDGES, "Rock_Pores.csv": NODES})))


def test_labels_come_from_flags_and_from_names(save):
    nodes = "id,x,inlet,Wall,boundary\n0,0,1,FALSE,\n1,1,0,TRUE,top side\n2,2,0,,top side\n"
    network = read(save, nodes)
    found = {name: network.nodes(name).tolist() for name in ("inlet", "Wall", "top side")}
    assert found == {"inlet": [0], "Wall": [1], "top side": [1, 2]}


def test_ids_that_look_like_a_header_stay_data(save):
    network = read(save, "id,x\na,0\nb,1\nx,2\n", "from,to\na,b\nx,b\n")
    assert network.edges.tolist() == [[0, 1], [2, 1]]


def test_doubtful_names_are_pointed_out(save):
    nodes = "id,x,label\n0,0,entrée\n1,1,Entrée\n2,2,\n".encode("latin-1")
    with pytest.warns(NetworkWarning, match="'entrée', 'Entrée' differ only in spelling"):
        assert "nodes.csv is not UTF-8" in read(save, nodes).notes[0]


def test_units_in_the_header_are_converted(save):
    nodes = "id,x [mm],volume (µm³)\n0,0,1\n1,2,2\n"
    graph = graph_of(read(save, nodes, "source,target,diameter_um\n0,1,20\n"))
    np.testing.assert_allclose(graph.conductance, np.pi * 1e-20 / (8e-3 * 2e-3))
    np.testing.assert_allclose(graph.capacity, [1e-18, 2e-18])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        (NODES, EDGES + "2,8,1\n", r"edges.csv, line 4, edge 2: there is no node with the id '8'"),
        (NODES + "1,5,5\n", EDGES, "line 3, node 1: the id '1' is empty or is used again"),
        (NODES, EDGES + "0,2,abc\n", "line 4, edge 2: 'abc' in the column 'conductance'"),
        (NODES, EDGES + "0,2,\n", "line 4, edge 2 .* has conductance nan"),
        (NODES, EDGES + "0,2", "line 4: expected 3 cells .* cut short"),
        (NODES, EDGES + "0,2,1,5\n", "line 4: .* decimal commas need another delimiter"),
        (NODES + "3,,1\n", EDGES, "line 5, node 3: the coordinates"),
        (NODES, "source;target;conductance\n0;1;1.234\n1;2;0,5\n", "one decimal mark"),
        (NODES, 'source,target,conductance\n0,1,"1,234"\n', "decimals or thousands"),
        ("x,y\n0,0\n1,1\n2,2\n", "source,target\n1,2\n", "counted from 0 or from 1"),
        (NODES + "Total,2,2\n", EDGES, "line 5, node 3: remove the row 'Total'"),
        ("id,x,x\n0,0,0\n", EDGES, "'x' is named twice"),
        (NODES, "source,target,r (um)\n0,1,3\n", "state a unit, but 'x', 'y' do not"),
        (NODES, "source,target,r (px)\n0,1,3\n", "the unit of .* is not known"),
        ("Dear reader,\nthis is a letter.\n", EDGES, "the format is not recognised"),
    ],
)
def test_faults_are_named(save, nodes, edges, message):
    with pytest.raises(InputError, match=message):
        read(save, nodes, edges)


def test_one_table_alone_asks_for_the_other(save):
    with pytest.raises(InputError, match="--edges FILE"):
        read_network(save({"nodes.csv": NODES}))


def test_a_heading_may_wrap(save):
    nodes = 'id,"x\n(mm)","wall\nthickness"\n0,0,7\n1,1,8\n2,3,9\n'
    network = read(save, nodes)
    assert network.x[:, 0].tolist() == [0, 1e-3, 3e-3]
    assert network.node_data["wall\nthickness"].tolist() == [7, 8, 9]
    with pytest.raises(InputError, match="line 5, node 1: the coordinates"):
        read(save, nodes.replace("1,1,", "1,,"))
