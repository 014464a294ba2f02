"""Units and scales that a source states, in every place where it can do so."""

import json

import networkx as nx
import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose

from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network
from dolfinx_netms.io.units import column_unit, unit_sizes

TUBE = {"coords": [[0, 0, 0], [300, 0, 400]], "edges": [[0, 1]], "radius": [20]}
SWC = "1 3 0 0 0 20 -1\n2 3 300 0 400 20 1\n"


def assert_in_units_of(network, metres):
    assert_allclose(network.x[1], metres * np.array([300, 0, 400]))
    assert_allclose(network.conductance, np.pi * (20 * metres) ** 4 / (8e-3 * 500 * metres))


@pytest.mark.parametrize(
    "text",
    [
        *("250 nanometer", "0.25um", "0,25 µm", "2.5e-7 m", "2.5 x 10^-7 metres", "2500 Å"),
        *("0.25 um/px", "0.25 microns per voxel", "voxels of 250 nm", "4 px/um", "4 px = 1 um"),
        *("[250 250 250] nm", "250x250x250nm", "250 nm, 0.25 um, 250 nm"),
    ],
)
def test_spellings(text):
    assert_allclose(unit_sizes(text), 2.5e-7)


@pytest.mark.parametrize("text", ["8", "-8 nm", "0 m", "m/s", "mm um", "um 3", "1 dimensionless"])
def test_what_is_no_unit_of_length(text):
    assert unit_sizes(text) is None


@pytest.mark.parametrize("text", ["µm³", "1e-18 m^3", "fl", "1e-12 m2"])
def test_units_of_areas_and_volumes(text):
    assert_allclose(column_unit(text), 1e-6)


def files_with(unit):
    yield {"a.swc": f'# Meta: {{"name": "unit 7", "units": "{unit}"}}\n{SWC}'}
    yield {"a.swc": f"# length units: {unit}\n{SWC}"}
    yield {"a.json": json.dumps(TUBE | {"metadata": {"units": {"length": unit, "time": "s"}}})}
    yield {
        "a.dgf": f"DGF\n% Units: {unit}\n% pressure units: Pa\nVertex\n0 0 0\n300 0 400\n#\n"
        "Simplex\nparameters 1 % radius\n0 1 20\n#\n"
    }
    yield {
        "nodes.csv": f"Unit: {unit},,\nx,y,z\n0,0,0\n300,0,400\n",
        "edges.csv": "i,j,r\n0,1,20\n",
    }
    yield {
        "a.graphml": f'<graphml><key id="unit"  for="graph"><default>{unit}</default></key>'
        '<key id="pos" for="node"/><key id="radius" attr.type="int" for="edge"/><graph>'
        '<node id="a"><data key="pos">0 0 0</data></node>'
        '<node id="b"><data key="pos">300 0 400</data></node>'
        '<edge source="a" target="b"><data key="radius">20</data></edge></graph></graphml>'
    }
    yield {
        "a.msh": f"$Comments\nunits: {unit}\n$EndComments\n$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n2\n1 0 0 0\n2 300 0 400\n$EndNodes\n$Elements\n1\n1 1 0 1 2\n$EndElements\n"
        '$ElementData\n1\n"radius"\n0\n3\n0\n1\n1\n1 20\n$EndElementData\n'
    }
    yield {
        "a.vtk": f"# vtk DataFile Version 3.0\nunits={unit}\nASCII\nDATASET POLYDATA\n"
        "POINTS 2 double\n0 0 0 300 0 400\nLINES 1 3\n2 0 1\n"
        "CELL_DATA 1\nSCALARS radius double 1\nLOOKUP_TABLE default\n20\n"
    }
    yield amira(f'Units {{ Coordinates "{unit}" }}')


def amira(parameters):
    return {
        "a.am": f"# AmiraMesh 3D ASCII 2.0\ndefine VERTEX 2\ndefine EDGE 1\ndefine POINT 3\n"
        f"Parameters {{\n{parameters},\n}}\nVERTEX {{ float[3] VertexCoordinates }} @1\n"
        "EDGE { int[2] EdgeConnectivity } @2\nEDGE { int NumEdgePoints } @3\n"
        "POINT { float[3] EdgePointCoordinates } @4\nPOINT { float Radius } @5\n"
        "@1\n0 0 0\n300 0 400\n@2\n0 1\n@3\n3\n@4\n0 0 0\n150 0 200\n300 0 400\n@5\n20\n20\n20\n"
    }


@pytest.mark.parametrize("k", range(9))
def test_each_format_with_a_factor_with_three_sizes_and_with_no_known_unit(save, k):
    assert_in_units_of(read_network(save([*files_with("8 nm")][k])), 8e-9)
    with pytest.warns(NetworkWarning, match="taken in the smallest of these"):
        stretched = read_network(save([*files_with("[4 4 9] nm")][k]))
    assert_allclose(stretched.x[1], [1200e-9, 0, 3600e-9])
    assert_allclose(stretched.conductance, np.pi * 80e-9**4 / (8e-3 * np.hypot(1200e-9, 3600e-9)))
    with pytest.warns(NetworkWarning) as caught:
        read_network(save([*files_with("3 cubits")][k]))
    assert "'3 cubits' has no known size" in str(caught[0].message)


@pytest.mark.parametrize(
    "stated",
    [
        {"length_unit": 2e-6},
        {"units": ["2 um"] * 3},
        {"unit": {"value": 2, "name": "um"}},
        {"unit": "voxel", "voxel_size": "2 um"},
        {"unit": "px", "voxel_size": 2, "voxel_size_unit": "um"},
        {"unit": "pixels", "pixels_per_mm": 500},
        {"unit": "voxels", "voxel_size_um": [2, 2, 2]},
        {"coordinate_unit": "um", "radius_unit": "nm", "coords": [[0, 0, 0], [600, 0, 800]]}
        | {"radius": [4e4]},
    ],
)
def test_attributes(stated):
    assert_in_units_of(read_network(TUBE | stated), 2e-6)


@pytest.mark.parametrize(
    ("stated", "message", "metres"),
    [
        ({"voxel_size": "2 um"}, "taken to be in voxels", 2e-6),
        ({"voxel_size": 2, "unit": "um"}, "voxel size of 2, which is not applied", 1e-6),
        ({"scale": 2, "unit": "um"}, "of 2, which is not applied", 1e-6),
    ],
)
def test_a_scale_that_may_have_been_applied_is_pointed_out(stated, message, metres):
    with pytest.warns(NetworkWarning, match=message):
        assert_in_units_of(read_network(TUBE | stated), metres)


def test_an_swc_file_of_no_known_unit_stays_in_micrometres(save):
    path = save({"a.swc": f'# Meta: {{"units": "1 dimensionless"}}\n{SWC}'})
    with pytest.warns(NetworkWarning, match="taken for 1e-06 m"):
        assert_in_units_of(read_network(path), 1e-6)
    assert_in_units_of(read_network(path, length_unit="8 nm"), 8e-9)


def test_the_attributes_of_a_graph_and_openpnm_s_params():
    graph = nx.Graph(length_unit=2e-6)
    graph.add_edge((0, 0, 0), (300, 0, 400), radius=20)
    network = op.network.Network(coords=TUBE["coords"], conns=TUBE["edges"])
    network["throat.radius"] = 20.0
    network["param.length_unit"] = "2 um"
    for source in (graph, network):
        assert_in_units_of(read_network(source), 2e-6)
    op.Workspace().clear()


@pytest.mark.parametrize(
    "edges",
    ["# Units: nm\ni,j,r\n0,1,2e4\n", "i,j,r (10 nm)\n0,1,2e3\n", "i,j,r [1e-5 m]\n0,1,2\n"],
)
def test_each_table_and_column_has_its_own_unit(save, edges):
    files = {"nodes.csv": "# Units: um\nx,y,z\n0,0,0\n300,0,400\n", "edges.csv": edges}
    assert_in_units_of(read_network(save(files)), 1e-6)
    with pytest.warns(NetworkWarning, match=r"the unit of 'r \(px\)' is not known"):
        read_network(save(files | {"edges.csv": "i,j,r (px)\n0,1,20\n"}))


def test_a_title_of_statoil_s_and_a_column_of_units(save, samples):
    files = samples["statoil"]
    network = read_network(save(files | {"s_node1.dat": "lengths in mm\n" + files["s_node1.dat"]}))
    assert_allclose(network.box[1], [0.01, 0.004, 0.006])
    files = {"nodes.csv": "x,unit\n0,um\n9,um\n", "edges.csv": "i,j\n0,1\n"}
    with pytest.warns(NetworkWarning, match="column 'unit' says 'um', which is not applied"):
        read_network(save(files))


def test_a_label_is_not_scaled_like_a_length():
    network = read_network(TUBE | {"large_volume": [True, False]}, length_unit="um")
    assert network.nodes("large_volume").tolist() == [0]


def test_a_transformation_moves_turns_and_scales(save):
    path = save(amira("TransformationMatrix 0 0 2 0  0 2 0 0  -2 0 0 0  7 8 9 1"))
    network = read_network(path, length_unit="um")
    assert_allclose(1e6 * network.x, [[7, 8, 9], [-793, 8, 609]])
    assert_allclose(network.conductance, np.pi * 40e-6**4 / (8e-3 * 1e-3))
    path = save(amira("TransformationMatrix 4 0 0 0 0 1 0 0 0 0 1.25 0 0 0 0 1"))
    with pytest.warns(NetworkWarning, match="stretches some directions more"):
        assert_allclose(read_network(path, length_unit="um").edge_data["length"], 1300e-6)
    for numbers, message in (("1 0 0 1", "line 6: .* 16 numbers"), ("0 " * 15 + "1", "singular")):
        with pytest.raises(InputError, match=message):
            read_network(save(amira(f"TransformationMatrix {numbers}")))
