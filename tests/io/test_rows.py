"""Rows go by their own numbers, defaults hold, and no row is dropped in silence."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network
from support import graph_of

DGF = "DGF\nVertex\n0 0\n1 0\n1 2\n#\nSimplex\n0 1\n1 2\n#\nBoundaryDomain\n1 0 0 1 1\n#\n"


def test_statoil_s_records_in_any_order(save, samples):
    files = samples["statoil"]
    expected = graph_of(read_network(save(files)))
    shuffled = {}
    for name, text in files.items():
        rows, header = text.splitlines(keepends=True), int(name.endswith("1.dat"))
        shuffled[name] = (
            "".join(rows[:header] + rows[header:][::-1]) if "link2" not in name else text
        )
    np.testing.assert_equal(vars(graph_of(read_network(save(shuffled)))), vars(expected))
    for old, new, message in (("13.0", "-13", "line 1: a volume"), ("2 13", "1 13", "each once")):
        with pytest.raises(InputError, match=message):
            read_network(
                save(shuffled | {"s_node2.dat": shuffled["s_node2.dat"].replace(old, new)})
            )


def test_pairs_name_the_nodes_ids():
    source = {"x": [0, 1, 2], "id": [30, 10, 20], "edges": [[10, 30], [10, 20]]}
    assert read_network(source).edges.tolist() == [[1, 0], [1, 2]]
    source |= {"id": [2, 0, 1], "edges": [[0, 2], [0, 1]]}
    with pytest.warns(NetworkWarning, match="though it could count their rows"):
        assert read_network(source).edges.tolist() == [[1, 0], [1, 2]]
    assert read_network(source, columns={"id": "id"}).edges.tolist() == [[1, 0], [1, 2]]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Vertex\n", "Vertex\nDIMENSION 2 % plane\nparameters 0\n"),
        ("1 2\n#\nSimplex", "1 2\ndimension 2\n#\nSimplex\n#\nCube\nmap 0 1"),
        ("Simplex\n0 1\n1 2", "Cube\nmap 1 0\n1 0\n2 1"),
    ],
)
def test_the_optional_keywords_of_dgf(save, old, new):
    network = read_network(save({"a.dgf": DGF.replace(old, new)}))
    assert (network.x[2].tolist(), network.edges.tolist()) == ([1, 2, 0], [[0, 1], [1, 2]])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("dgf", "1 2 1.0E-1\n", "1 2 1.0E-1\n# veins\n", "line 13: 1 rows .* the # in line 12"),
        ("dgf", "E-1\n#\n", "E-1\n#\nCube\n1 3\n#\n", "line 15: this block of further elements"),
        (
            "secomb",
            "2 boundary",
            "1 boundary",
            "line 19: 1 boundary nodes .* line 16 claims only 1",
        ),
        ("secomb", "2 segments", "1 segments", "line 10: 1 segments .* line 7 claims only 1"),
        ("vtp", 'Lines="2"', 'Lines="1"', "line 2: the piece claims 1 cells but lists 2"),
        ("pergeos", "@3\n1.0", "@4\n5\n@3\n1.0", "the section @4 is not read"),
        ("graphml", "</graph>", "</graph><graph/>", "holds 2 graphs"),
    ],
)
def test_rows_that_are_not_read_are_pointed_out(save, samples, kind, old, new, message):
    ((name, text),) = samples[kind].items()
    with pytest.warns(NetworkWarning, match=message):
        read_network(save({name: text.replace(old, new)}))


def test_an_error_names_the_rows_that_were_not_read(save, samples):
    text = samples["secomb"]["network.dat"].replace("3 nodes", "2 nodes")
    with pytest.raises(InputError, match=r"no node with the id '30'.*line 15: 1 nodes"):
        read_network(save({"a.dat": text}))
    with pytest.raises(InputError, match=r"out of the range 0 to 1; line 6: 1 rows"):
        read_network(save({"a.dgf": DGF.replace("1 0\n1 2", "1 0\n# top\n1 2")}))
    with pytest.raises(InputError, match="expected 3 coordinates"):
        read_network(save({"a.dgf": DGF.replace("Vertex", "Vertex\ndimension 3")}))


GRAPHML = """<g:graphml xmlns:g="http://graphml.graphdrawing.org/xmlns">
<g:key id="0" for="node" attr.name="x" attr.type="double"><g:default> 4 </g:default></g:key>
<g:key id="1" {domain} attr.name="conductance" attr.type="double"><g:default>3</g:default></g:key>
<g:key id="2" for="node" attr.name="inlet" attr.type="boolean"><g:default> true
</g:default></g:key><g:key id="3" for="edge" attr.name="age" attr.type="int"><g:default/></g:key>
<g:graph edgedefault="undirected"><g:node id="a"/><g:edge source="a" target="b"/>
<g:node id="folder"><g:graph><g:node id="b"><g:data key="0">5</g:data>
<g:data key="2">false</g:data></g:node><g:edge source="b" target="a"><g:data key="1"/></g:edge>
<g:edge source="b" target="a"><g:data key="1">0,5</g:data></g:edge></g:graph></g:node>
</g:graph></g:graphml>"""


@pytest.mark.parametrize("domain", ['for="edge"', 'for="all"', ""])
def test_graphml_s_defaults_hold_in_nested_graphs_too(save, domain):
    text = GRAPHML.format(domain=domain)
    network = read_network(save({"a.graphml": text}))
    assert (network.x[:, 0].tolist(), network.conductance.tolist()) == ([4, 5], [3, 3, 0.5])
    assert network.nodes("inlet").tolist() == [0]
    with pytest.raises(InputError, match="the node id 'a' is used 2 times"):
        read_network(save({"a.graphml": text.replace('id="b"', 'id="a"')}))


PATH = sparse.csc_array([[0, 2.0, 0], [2, 0, 5], [0, 5, 0]])
XY = np.array([[0.0, 0], [1, 0], [1, 2]])


def test_a_sparse_matrix_in_a_matlab_file(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"G": {"W": PATH, "aux": {"coord": XY.T}, "volume": [1, 2, 4], "old": []}})
    network = read_network(path)
    assert (network.conductance.tolist(), network.capacity.tolist()) == ([2, 5], [1, 2, 4])
    assert network.x[:, :2].tolist() == XY.tolist()
    savemat(path, {"W": PATH, "A": PATH > 0})
    with pytest.raises(InputError, match="'W', 'A', and the network must be one of them"):
        read_network(path)
    assert read_network(path, coordinates=XY, columns={"conductance": "A"}).conductance.sum() == 2


def test_matlab_s_empty_arrays_are_no_columns(tmp_path):
    path = tmp_path / "a.mat"
    lines = {"coords": XY, "edges": [[1, 2], [2, 3]], "conductance": np.zeros((0, 1))}
    savemat(path, lines | {"weight": [7, 7], "unit": ""})
    assert read_network(path).conductance.tolist() == [7, 7]
    savemat(path, lines)
    with pytest.warns(NetworkWarning, match="'conductance', which are empty"):
        read_network(path)


# h5py does not load beside DOLFINx's own HDF5, so another process writes the files.
WRITE_HDF5 = """
import h5py, numpy as np
with h5py.File("a.mat", "w", userblock_size=512) as file:
    file["xy"] = [[0.0, 1, 1], [0, 0, 2]]
    file["A/data"], file["A/ir"], file["A/jc"] = [2.0, 2, 5, 5], [1, 0, 2, 1], [0, 1, 3, 4]
    file["A"].attrs["MATLAB_sparse"] = np.uint64(3)
    file["volume"] = np.array([0, 1, 1], dtype=np.uint64)
    file["volume"].attrs["MATLAB_empty"] = np.uint8(1)
with open("a.mat", "r+b") as file:
    file.write(b"MATLAB 7.3 MAT-file")
with h5py.File("a.h5", "w") as file:
    file["net/pore/coords"], file["net/throat/conns"] = [0, 0.1], [[0, 1]]
    file["net/throat/radius"] = [5.0]
    file["net/pore/coords"].attrs["units"] = "mm"
    file["net/throat/radius"].attrs["unit"] = np.bytes_("\\u00b5m".encode())
"""


def test_hdf5_with_a_sparse_matrix_an_empty_array_and_units_of_datasets(tmp_path):
    subprocess.run([sys.executable, "-c", WRITE_HDF5], cwd=tmp_path, check=True, timeout=60)
    network = read_network(tmp_path / "a.mat")
    assert (network.conductance.tolist(), network.capacity.tolist()) == ([2, 5], [1, 1, 1])
    assert_allclose(read_network(tmp_path / "a.h5").conductance, np.pi * 5e-6**4 / 8e-7)


FEATURE = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": XY.tolist()}}


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("; mains\n[Title]\nfrom, to\n  [Pipes] ;all\n1 a b 5\n", "EPANET"),
        (json.dumps({"features": [FEATURE], "type": "FeatureCollection"}), "GeoJSON"),
        (f"{json.dumps(FEATURE)}\n" * 2, "GeoJSON"),
        (FEATURE, "GeoJSON"),
    ],
)
def test_pipes_are_refused_by_name_with_a_way_on(save, content, name):
    with pytest.raises(InputError, match=rf"{name}.* from its arrays: dolfinx_netms\.Network\("):
        read_network(save({"mains.txt": content}) if isinstance(content, str) else content)
