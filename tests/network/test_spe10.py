import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms import gallery
from support import approx, graph_of

DX, DY, DZ = 20 * 0.3048, 10 * 0.3048, 2 * 0.3048
MILLIDARCY = 9.869233e-16
CELLS = 85 * 220 * 60


def conductance_along(graph, axis):
    steps = np.abs(graph.x[graph.edges[:, 0]] - graph.x[graph.edges[:, 1]])
    return graph.conductance[steps.argmax(axis=1) == axis]


def test_the_official_files(tmp_path):
    # kx is the layer's number, and porosity rises along x.
    kx = "".join(f"{layer} {layer} {layer}\t\n" * 4400 for layer in range(1, 86))
    (tmp_path / "spe_perm.dat").write_text(kx + "7 7\n" * (CELLS // 2) + "3 3\n" * (CELLS // 2))
    (tmp_path / "spe_phi.dat").write_text((".1 " * 30 + ".2 " * 30 + "\n") * (CELLS // 60))
    network = gallery.spe10(tmp_path / "spe_perm.dat", layers=[4, 5], viscosity=1.0)
    graph = graph_of(network)
    in_millidarcy = [np.unique(conductance_along(graph, a) / MILLIDARCY)[[0, -1]] for a in range(3)]
    assert in_millidarcy[0] == approx(np.array([4, 5]) * DY * DZ / DX)
    assert in_millidarcy[1] == approx(7 * DX * DZ / DY)
    assert in_millidarcy[2] == approx(3 * DX * DY / DZ)
    assert graph.capacity == approx(np.where(graph.x[:, 0] < 30 * DX, 0.1, 0.2) * DX * DY * DZ)
    upper_first = graph.conductance[(graph.edges == [1, 1 + 440]).all(axis=1)] / MILLIDARCY
    assert upper_first == approx(4 * DY * DZ / DX), "layer 4 lies above layer 5"
    assert network.notes == ()


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["", "spe10_perm_layers01-35.npz", "spe10_phi_8layers.npz"])
def test_layer_85_from_any_of_the_archives(data_folder, name):
    folder = data_folder / "spe10"
    network = gallery.spe10(folder / name, layers=85)
    graph = graph_of(network)
    kx = np.load(folder / "spe10_perm_layers61-85.npz")["kx"][-1].T * MILLIDARCY
    porosity = np.load(folder / "spe10_phi_8layers.npz")["phi"][-1].T
    expected = 2 / (1 / kx[1:] + 1 / kx[:-1]) * DY * DZ / DX / 1e-3
    np.testing.assert_allclose(conductance_along(graph, 0), expected.ravel(), rtol=1e-12)
    np.testing.assert_allclose(graph.capacity, porosity.ravel() * DX * DY * DZ, rtol=1e-12)
    assert (network.dim, network.notes, len(network.nodes("top"))) == (2, (), 60)
    assert network.box[1] == approx([60 * DX, 220 * DY, DZ])


def test_missing_porosity_is_derived_and_noted(data_folder):
    network = gallery.spe10(data_folder / "spe10", layers=range(1, 5))
    porosity = graph_of(network).capacity.reshape(-1, 4) / (DX * DY * DZ)
    assert "layers 2-3; it is derived" in network.notes[0]
    assert porosity[:, 1:3].mean() == approx(porosity[:, [0, 3]].mean(), rel=0.2)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("spe_perm.dat", "1 2 3", "holds 3 numbers"),
        ("spe_perm.dat", "1 two 3", "'two'"),
        ("field.npz", "not an archive", "cannot read .*field.npz"),
        ("field.npz", {"layers": np.array([{}])}, "cannot read .*field.npz"),
        ("field.npz", {"layers": [1], "kx": np.ones((1, 2, 2))}, r"shape \(1, 2, 2\)"),
        ("field.npz", {"layers": [1], "kx": -np.ones((1, 220, 60))}, "kx of layer 1 .* is -1"),
        ("field.npz", {"layers": [1], "phi": np.ones((1, 220, 60))}, "no SPE10 permeability"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, content, message):
    if isinstance(content, str):
        (tmp_path / name).write_text(content)
    else:
        np.savez(tmp_path / name, **content)
    with pytest.raises(netms.InputError, match=message):
        gallery.spe10(tmp_path / name, layers=1)


@pytest.mark.parametrize("layers", [0, 86, [1, 3], [], 1.5])
def test_bad_layers_are_refused(tmp_path, layers):
    with pytest.raises(netms.InputError, match="consecutive, from 1 to 85"):
        gallery.spe10(tmp_path, layers=layers)
