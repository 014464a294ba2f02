"""What is written, as other programs read it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pyvista

from dolfinx_netms import InputError
from dolfinx_netms.io import read_network, write_network, write_series
from support import chain, lattice

pytestmark = pytest.mark.mpi

GRAPH = lattice(4, 3, spread=1.0)
AWKWARD = ['a<b>&"c"', "=1+1", "007", "entrée, 入口", "x"]


@pytest.fixture
def network():
    return GRAPH.network(
        labels={name: [k] for k, name in enumerate(AWKWARD)},
        box=[[-1, -1], [2, 2]],
        node_data={"site": [f"=A{k}" for k in range(12)]},
    )


def write(path, network):
    nodes = {"u": network.node_ids / 7, "position": network.x}
    write_network(path, network, node_fields=nodes, edge_fields={"flux": network.edge_ids / 3})
    return path


@pytest.mark.parametrize("suffix", ["vtp", "vtu"])
def test_pyvista_reads_the_mesh(shared_tmp_path, network, suffix):
    mesh = pyvista.read(write(shared_tmp_path / f"out.{suffix}", network))
    lines = mesh.lines if suffix == "vtp" else mesh.cells
    np.testing.assert_array_equal(lines.reshape(-1, 3)[:, 1:], GRAPH.edges)
    np.testing.assert_array_equal(mesh.points[:, :2], GRAPH.x)
    np.testing.assert_array_equal(mesh.point_data["position"], mesh.points)
    np.testing.assert_array_equal(mesh.point_data["u"], np.arange(12) / 7)
    np.testing.assert_array_equal(mesh.cell_data["flux"], np.arange(17) / 3)
    np.testing.assert_array_equal(mesh.cell_data["conductance"], GRAPH.conductance)
    assert [mesh.point_data[name].argmax() for name in AWKWARD] == [0, 1, 2, 3, 4]
    assert mesh.point_data["site"][11] == "=A11"


def test_pandas_reads_the_tables_and_text_stays_text(shared_tmp_path, network):
    path = write(shared_tmp_path / "out.csv", network)
    nodes = pd.read_csv(path)
    edges = pd.read_csv(path.with_name("out_edges.csv"))
    np.testing.assert_array_equal(nodes[["x", "y"]], GRAPH.x)
    np.testing.assert_array_equal(nodes["u"], np.arange(12) / 7)
    np.testing.assert_array_equal(edges[["source", "target"]], GRAPH.edges)
    np.testing.assert_array_equal(edges["flux"], np.arange(17) / 3)
    guarded = ['a<b>&"c"', "'=1+1", "'007", "entrée, 入口", "x_label"]
    assert [nodes[name].argmax() for name in guarded] == [0, 1, 2, 3, 4]
    assert nodes["site"][11] == "'=A11"


def test_numpy_reads_the_archive(shared_tmp_path, network):
    with np.load(write(shared_tmp_path / "out.npz", network)) as arrays:
        np.testing.assert_array_equal(arrays["throat.conns"], GRAPH.edges)
        np.testing.assert_array_equal(arrays["pore.volume"], GRAPH.capacity)
        np.testing.assert_array_equal(arrays["pore.u"], np.arange(12) / 7)


@pytest.mark.parametrize("suffix", ["npz", "vtp", "vtu"])
def test_the_box_notes_and_data_come_back(save, samples, suffix):
    path = save(samples["statoil"])
    before = read_network(path)
    write_network(path.with_name(f"out.{suffix}"), before)
    after = read_network(path.with_name(f"out.{suffix}"))
    assert after.notes == before.notes
    np.testing.assert_array_equal(after.box, before.box)
    for name in ("labels", "node_data", "edge_data"):
        np.testing.assert_equal(getattr(after, name), getattr(before, name))


def test_a_series_opens_at_each_time(shared_tmp_path):
    network, times = chain(2).network(), [0.0, 0.1, 1e4 + 0.3]
    write_series(
        shared_tmp_path / "a&b.pvd",
        network,
        times,
        node_fields={"u": np.outer(times, network.node_ids)},
        edge_fields={"flux": [-time * network.conductance for time in times]},
    )
    reader = pyvista.get_reader(shared_tmp_path / "a&b.pvd")
    assert reader.time_values == times
    for time in times:
        reader.set_active_time_value(time)
        mesh = reader.read()[0]
        assert (mesh.point_data["u"].tolist(), mesh.cell_data["flux"]) == ([0, time], [-time])


def test_a_failure_leaves_the_old_series_whole(shared_tmp_path, network):
    path, u = shared_tmp_path / "run.pvd", network.capacity
    write_series(path, network, [0, 1], node_fields={"u": [u, u]})
    before = {file.name: file.read_bytes() for file in shared_tmp_path.iterdir()}
    last = u[:-1] if network.comm.rank == network.comm.size - 1 else u
    with pytest.raises(InputError, match="the node field 'u' must have"):
        write_series(path, network, [0, 1], node_fields={"u": [2 * u, last]})
    network.comm.barrier()
    assert {file.name: file.read_bytes() for file in shared_tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "field", "message"),
    [
        ("out.xyz", "u", "the suffix must be one of"),
        ("absent/out.vtp", "u", "there is no folder"),
        ("out.csv", "x", "cannot be called 'x'"),
        ("out.npz", "a\0b", "is no text"),
        ("out.csv", "", "it is empty"),
        ("out.vtp", "\x07", "cannot be written in XML"),
    ],
)
def test_bad_requests_write_nothing(shared_tmp_path, network, name, field, message):
    with pytest.raises(InputError, match=message):
        write_network(shared_tmp_path / name, network, node_fields={field: network.capacity})
    assert not list(shared_tmp_path.iterdir())


def test_plain_tables_have_no_further_column(shared_tmp_path):
    network = GRAPH.network()
    write_network(shared_tmp_path / "a.csv", network, node_fields={"u": network.capacity})
    assert set(pd.read_csv(shared_tmp_path / "a.csv")) == {
        "id",
        *"xyzu",
        "capacity",
        *network.labels,
    }


def test_stored_tables_of_version_2(save):
    path = Path(__file__).parents[1] / "fixtures" / "tables_v2.csv"
    edges = path.with_stem("tables_v2_edges")
    for network in (read_network(path), read_network(edges)):
        assert network.nodes(" inlet\nside").tolist() == [0]
        assert network.gather(network.node_data["radius (um)"]).tolist() == [1.5, 2, 3]
        assert network.gather(network.node_data["a[0]"]).tolist() == [0, 1, 0]
        assert network.gather_edges(network.edge_data["site"]).tolist() == ["True", '=A1, "é"']
    later = {path.name: path.read_bytes().replace(b",2\r", b",3\r"), edges.name: edges.read_bytes()}
    with pytest.raises(InputError, match="format version '3'"):
        read_network(save(later))
