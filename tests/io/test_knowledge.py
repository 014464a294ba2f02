"""What a source knows is used: conduits, size factors, fluids, phases, volumes, units and faces."""

import networkx as nx
import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network, write_network
from support import approx, graph_of

pytestmark = pytest.mark.mpi

ROW = {"pore.coords": [0, 1e-4, 2e-4], "throat.conns": [[0, 1], [1, 2]]}
RADIUS = np.array([1e-5, 2e-5])
FLOW = np.pi * RADIUS**4 / 8e-4
DIFFUSION = np.pi * RADIUS**2 / 1e-4
PARTS = np.array([[2.0, 1, 2], [4, 4, 2]])  # in series, 1/2 and 1


def row(**throats):
    return ROW | {f"throat.{name}": values for name, values in throats.items()}


def conductance(source, **options):
    return graph_of(read_network(source, **options)).conductance


@pytest.fixture(autouse=True)
def clear_workspace():
    yield
    op.Workspace().clear()


@pytest.mark.parametrize(
    ("source", "options", "expected", "physics"),
    [
        (row(radius=RADIUS), {"diffusivity": 2e-9}, 2e-9 * DIFFUSION, "diffusive"),
        (row(radius=RADIUS), {"physics": "diffusive"}, 1e-9 * DIFFUSION, "diffusive"),
        (row(radius=RADIUS, conductance=[1, 2]), {"diffusivity": 3.0}, 3 * DIFFUSION, "diffusive"),
        (row(radius=RADIUS), {"viscosity": [2.0, 4.0]}, FLOW / [2, 4], "hydraulic"),
        (row(radius=RADIUS, mu=[2, 4]), {"viscosity": "mu"}, FLOW / [2, 4], "hydraulic"),
        (row(radius=RADIUS, **{"viscosity (cP)": [2, 4]}), {}, FLOW / [2e-3, 4e-3], "hydraulic"),
        (row(radius=RADIUS, transmissibility=[3, 5]), {"viscosity": 2}, [1.5, 2.5], "hydraulic"),
        (row(transmissibility=[3, 5]), {"length_unit": "mm"}, [3e-6, 5e-6], "hydraulic"),
        (row(radius=RADIUS, resistance=[2, 4]), {}, [0.5, 0.25], None),
        (row(diffusive_size_factors=PARTS), {}, [0.5e-9, 1e-9], "diffusive"),
        (
            row(radius=RADIUS, hydraulic_size_factors=3 * PARTS, diffusive_size_factors=PARTS),
            {"law": "diffusion", "diffusivity": 4.0},
            [2, 4],
            "diffusive",
        ),
        (
            row(hydraulic_size_factors=PARTS) | {"pore.viscosity": [1.0, 3.0, 5.0]},
            {},
            [1 / (1 / 2 + 2 + 3 / 2), 1 / (3 / 4 + 1 + 5 / 2)],
            "hydraulic",
        ),
        (
            row(hydraulic_conductance=[1, 2], thermal_conductance=[3, 4]),
            {"physics": "thermal"},
            [3, 4],
            "thermal",
        ),
        (
            row(hydraulic_conductance=[1, 2], viscosity=[3.0, 3.0]),
            {"viscosity": 6.0},
            [0.5, 1],
            "hydraulic",
        ),
        (row(minRadius=[1, 1], radius_std=[1, 1], meanRadius=RADIUS), {}, FLOW / 1e-3, "hydraulic"),
    ],
)
def test_the_conductance_and_its_physics(source, options, expected, physics):
    network = read_network(source, **options)
    assert_allclose(graph_of(network).conductance, expected, rtol=1e-12)
    assert network.physics == physics


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(("law", "power", "scale"), [(None, 4, 1 / 8e-3), ("diffusion", 2, 1e-9)])
def test_pores_resist_over_their_conduit_lengths(split, law, power, scale):
    lengths = np.array([[1e-5, 6e-5, 3e-5], [2e-5, -0.0, 8e-5]])
    pores = np.array([3e-5, 4e-5, 5e-5])
    parts = dict(zip(("pore1", "throat", "pore2"), lengths.T, strict=True))
    given = {f"conduit_lengths.{name}": values for name, values in parts.items()}
    source = row(radius=RADIUS, **given if split else {"conduit_lengths": lengths})
    radii = np.column_stack([pores[:2], RADIUS, pores[1:]])
    expected = scale * np.pi / (lengths / radii**power).sum(axis=1)
    assert_allclose(conductance(source | {"pore.diameter": 2 * pores}, law=law), expected)
    with pytest.warns(NetworkWarning, match="'conduit_lengths' is not used"):
        read_network(source, law=law)


def test_berea_through_openpnm_is_near_its_published_permeability(data_folder):
    imported = op.io.network_from_statoil(data_folder / "statoil_Berea", "Berea")
    for source in (imported, data_folder / "openpnm_formats" / "berea_imported_statoil.vtp"):
        result = netms.permeability(read_network(source))
        assert result.inlet == "inlets"
        # The importer drops the throats to the reservoirs.
        assert result.millidarcy == approx(1111, rel=0.04)


def test_dumux_s_own_fluxes_follow_from_its_transmissibilities(data_folder):
    network = read_network(data_folder / "dumux_references" / "test_pnm_1p-reference.vtp")
    graph = graph_of(network)
    pressure = network.gather(network.node_data["p"]).astype(float)
    theirs = network.gather_edges(network.edge_data["volumeFlux"])
    ours = graph.conductance * np.abs(np.diff(pressure[graph.edges])[:, 0])
    assert_allclose(ours, theirs, atol=1e-3 * theirs.max())


def two_fluids():
    network = op.network.Cubic([3, 1, 1], spacing=1e-4)
    network["pore.volume"] = 1e-13
    network["throat.hydraulic_size_factors"] = 1e-16 * PARTS
    phases = [op.phase.Phase(network=network, name=name) for name in ("oil", "gas")]
    for phase, viscosity in zip(phases, (0.05, 2e-5), strict=True):
        phase["pore.viscosity"] = viscosity
    return network, *phases


def test_a_phase_s_viscosity_goes_with_its_conductance():
    network, oil, gas = two_fluids()
    assert_allclose(conductance(gas), [0.5e-16 / 2e-5, 1e-16 / 2e-5])
    with pytest.warns(NetworkWarning, match="since 'oil.viscosity', 'gas.viscosity' is not one"):
        read_network(network)
    oil["throat.hydraulic_conductance"] = np.array([0.5e-16, 1e-16]) / 2e-5
    with pytest.warns(
        NetworkWarning, match="states the viscosity 0.05 .* fits the viscosity 2e-05"
    ):
        read_network(oil)
    oil["throat.hydraulic_conductance"] = 1e-15
    for source in (network, oil, op.algorithms.StokesFlow(network=network, phase=oil)):
        result = netms.permeability(read_network(source))
        assert result.value == approx(0.5e-15 * 0.05 * 2e-4 / 1e-8, rel=1e-12, abs=0)


def test_a_diffusive_conductance_is_not_taken_for_flow():
    network, oil, _ = two_fluids()
    oil["throat.diffusive_conductance"] = 7e-12
    assert_allclose(conductance(oil), [0.5e-16 / 0.05, 1e-16 / 0.05])
    read = read_network(oil, physics="diffusive")
    assert (read.physics, read.conductance.tolist()) == ("diffusive", [7e-12] * len(read.edges))
    assert netms.permeability(read).value == approx(1e-16 / 3 * 2e-4 / 1e-8, rel=1e-12, abs=0)
    del network["throat.hydraulic_size_factors"]
    with pytest.raises(InputError, match="conductances are diffusive"):
        netms.permeability(read_network(oil), viscosity=1e-3)
    with pytest.raises(InputError, match="has no hydraulic conductances"):
        read_network(oil, physics="hydraulic")


def test_flow_is_wanted_unless_the_source_has_nothing_for_it():
    others = row(thermal_conductance=[3, 4], electrical_conductance=[5, 6])
    assert conductance(others | row(hydraulic_conductance=[1, 2])).tolist() == [1, 2]
    with pytest.warns(NetworkWarning, match="flow is wanted unless you say --physics"):
        assert_allclose(conductance(others | row(radius=RADIUS)), FLOW / 1e-3)
    with pytest.raises(InputError, match="'thermal_conductance', 'electrical_conductance'"):
        read_network(others)
    assert read_network(row(thermal_conductance=[3, 4])).physics == "thermal"


def test_an_algorithm_s_settings_name_its_conductance_and_volume():
    network, oil, _ = two_fluids()
    network["pore.storage"] = [1.0, 2.0, 3.0]
    oil["throat.g"] = [4.0, 5.0]
    algorithm = op.algorithms.TransientFourierConduction(network=network, phase=oil)
    algorithm.settings["conductance"] = "throat.g"
    algorithm.settings["pore_volume"] = "pore.storage"
    read = read_network(algorithm)
    graph = graph_of(read)
    assert (graph.conductance.tolist(), graph.capacity.tolist()) == ([4, 5], [1, 2, 3])
    assert read.physics == "thermal"


@pytest.mark.parametrize("suffix", ["npz", "vtp"])
def test_files_remember_the_physics(shared_tmp_path, suffix):
    path = shared_tmp_path / f"net.{suffix}"
    write_network(path, read_network(row(radius=RADIUS), diffusivity=3e-9))
    again = read_network(path)
    assert (again.physics, again.diffusivity, again.viscosity) == ("diffusive", 3e-9, None)
    assert_allclose(conductance(path, diffusivity=6e-9), 6e-9 * DIFFUSION)
    assert_allclose(conductance(path, viscosity=2.0), FLOW / 2)


@pytest.mark.parametrize(
    ("phases", "void"),
    [
        ({"throat.phases": [[1, 1], [1, 2]]}, 0),
        ({"pore.phase": [2, 1, 1]}, 1),
        ({"pore.phase": [2, 2, 1], "pore.void": [True, True, False]}, 0),
        ({"throat.DomainType": [2, 0]}, 1),
    ],
)
def test_only_the_pores_of_several_phases_conduct(phases, void):
    source = row(radius=RADIUS) | {"pore.volume": [1e-12] * 3} | phases
    with pytest.warns(NetworkWarning, match="only those taken for the pores conduct"):
        network = read_network(source)
    assert_allclose(graph_of(network).conductance, FLOW / 1e-3 * (np.arange(2) == void))
    assert network.void_volume == approx(2e-12, rel=1e-12, abs=0)


def test_another_phase_can_be_chosen():
    source = row(radius=RADIUS, phases=[[1, 1], [2, 2]])
    assert_allclose(conductance(source, only={"phases": 2}), [0, FLOW[1] / 1e-3])
    assert_allclose(conductance(source, only={"phases": "all"}), FLOW / 1e-3)


def test_throat_volume_is_counted_or_warned_of(save, samples):
    source = row(radius=RADIUS, volume=[2.0, 4.0]) | {"pore.volume": [1.0, 1.0, 2.0]}
    with pytest.warns(NetworkWarning, match="the throats hold 60% of the volume"):
        assert read_network(source).void_volume == 10
    assert graph_of(read_network(source, throat_volume=False)).capacity.tolist() == [1, 1, 2]
    counted = read_network(source, throat_volume=True)
    assert graph_of(counted).capacity.tolist() == [2, 4, 4]
    rock = save(samples["statoil"])
    write_network(rock.with_name("again.csv"), counted)
    assert read_network(rock.with_name("again.csv")).void_volume == 10
    capacity = graph_of(read_network(rock, throat_volume=True)).capacity
    assert capacity.tolist() == [12.5, 15.5, 0.5, 1.5]
    with pytest.raises(InputError, match="cannot be counted"):
        read_network(row(conductance=[1, 2]) | {"pore.volume": [1, 1, 1]}, throat_volume=True)


@pytest.mark.parametrize(("at_nodes", "volume"), [(2e-6, np.pi * 4e-12 * 3e-4), (3e-5, None)])
def test_vessels_store_in_tubes_and_pores_in_spheres(at_nodes, volume):
    graph = nx.path_graph(4)
    nx.set_node_attributes(graph, {k: {"x": 1e-4 * k, "radius": at_nodes} for k in graph})
    nx.set_edge_attributes(graph, 2e-6, "radius")
    total = graph_of(read_network(graph)).capacity.sum()
    assert total == approx(volume or 4 * 4 / 3 * np.pi * at_nodes**3, rel=1e-12, abs=0)


def test_overlapping_pores_take_the_total_length():
    source = row(radius=RADIUS, length=[4e-5, -1e-6], total_length=[1e-4, 1e-4])
    with pytest.warns(NetworkWarning, match="length=total_length"):
        assert_allclose(conductance(source), FLOW / 1e-3)


@pytest.mark.parametrize(
    "files",
    [
        {"nodes.csv": "id,x\n-,mm\n0,0\n1,0.1\n", "edges.csv": "from,to,r\n,,µm\n0,1,10\n"},
        {"nodes.csv": "id;x\n;[um]\nA;0\nB;100\n", "edges.csv": "from;to;r\n-;-;(um)\nA;B;10\n"},
        {"nodes.txt": "# x y\n# um um\n0 0\n100 0\n", "edges.txt": "i j r\n- - um\n0 1 10\n"},
        {"nodes.csv": "# Units: microns\nx\n0\n100\n", "edges.csv": "from,to,r\n0,1,10\n"},
        {"a.json": '{"unit": "um", "coords": [0, 100], "edges": [[0, 1]], "radius": [10]}'},
        {
            "a.dgf": "DGF\nVertex\n0 0\n0.1 0\n#\nSimplex\n"
            "parameters 2: from, to, length [cm], radius [cm]\n0 1 0.01 0.001\n#\n"
        },
        {
            "a.am": "# Avizo 3D ASCII 3.0\ndefine VERTEX 2\ndefine EDGE 1\nParameters { Units {\n"
            'Coordinates "µm" } }\nVERTEX { float[3] VertexCoordinates } @1\n'
            "EDGE { int[2] EdgeConnectivity } @2\nEDGE { float Radius } @3\n"
            "@1\n0 0 0\n100 0 0\n@2\n0 1\n@3\n10\n"
        },
    ],
)
def test_stated_units(save, files):
    graph = graph_of(read_network(save(files)))
    assert_allclose(graph.x[:, 0], [0, 1e-4])
    assert_allclose(graph.conductance, FLOW[0] / 1e-3)


@pytest.mark.parametrize(
    "faces",
    [
        {"pore.xmin": np.arange(5) == 0, "pore.xmax": np.arange(5) == 4},
        {"pore.Inlets": np.arange(5) == 0, "pore.Outlets": np.arange(5) == 4},
        {"PoreLabel": [7, -1, -1, -1, 3]},
    ],
)
def test_the_source_s_own_faces_serve(faces):
    x = 1e-4 * np.array([[0, 1, 1], [0.1, 0.9, 0.8], [2, 0, 2], [4, 2, 0], [6, 1.2, 1.1]])
    graph = nx.path_graph(5)
    nx.set_node_attributes(graph, dict(enumerate(x)), "pos")
    for name, values in faces.items():
        nx.set_node_attributes(graph, dict(enumerate(values)), name.removeprefix("pore."))
    network = read_network(graph, columns={"conductance": 1e-15}, viscosity=1e-3)
    assert netms.permeability(network).rate == approx(0.25e-15, rel=1e-12, abs=0)
