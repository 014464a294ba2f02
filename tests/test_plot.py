import io
import pickle

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms import plot
from support import approx, chain, lattice


def marks(axes):
    """The one collection that is coloured by values."""
    (found,) = [drawn for drawn in axes.collections if drawn.get_array() is not None]
    return found


@pytest.mark.mpi
def test_solutions_put_each_value_at_its_node_on_one_scale():
    graph = lattice(6, 5)
    network = graph.network()
    fields = {"x": network.x[:, 0], "3y": 3 * graph.x[:, 1]}
    figure = plot.solutions(network, fields, mesh=netms.create_coarse_mesh(network, 2))
    assert (figure is None) == (network.comm.rank > 0)
    for axis, factor in enumerate([1, 3] if figure else []):
        dots = marks(figure.axes[axis])
        np.testing.assert_allclose(dots.get_array(), factor * dots.get_offsets()[:, axis])
        assert (len(dots.get_array()), dots.get_clim()) == (30, (0, 3))
        assert len(figure.axes[axis].collections[-1].get_segments()) == 12, "the grid's edges"


@pytest.mark.mpi
def test_edges_are_coloured_by_conductance_by_default():
    graph = lattice(5, 4)
    graph = graph.changed(conductance=1 + graph.x[graph.edges].mean(axis=1) @ [1, 10])
    if figure := plot.network(graph.network()):
        lines = marks(figure.axes[0])
        np.testing.assert_allclose(
            lines.get_array(), 1 + np.mean(lines.get_segments(), 1) @ [1, 10]
        )


@pytest.mark.parametrize("graph", [chain(1), chain(7), lattice(4, 4, 4)], ids=["point", "1D", "3D"])
def test_any_dimension_with_nan_and_odd_text_is_written(graph, shared_tmp_path):
    from matplotlib.image import imread

    network, u = graph.network(), np.append(np.arange(len(graph.x) - 1.0), np.nan)
    mesh, path = netms.create_coarse_mesh(network, 2), shared_tmp_path / "u.png"
    for options in ({"nodes": u}, {"nodes": u, "log": True}, {}):
        plot.save(plot.network(network, mesh=mesh, title="$u_$", **options), path, dpi=30)
    assert imread(path)[..., :3].std() > 0.05


@pytest.mark.mpi
def test_a_patch_shows_its_eigenvalues_and_modes():
    network = lattice(10, 10, spread=1.0).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=4)
    if figure := plot.patch(space, 4, modes=4):
        spectrum, constant, second, *rest = figure.axes
        assert spectrum.lines[0].get_ydata()[:4] == approx(space.eigenvalues[4][1:])
        assert np.ptp(marks(constant).get_array()) < 1e-12 < np.ptp(marks(second).get_array())
        assert len(rest) == 2


def test_convergence_names_its_curves():
    figure = plot.convergence([1, 4], {"a": [0.5, 0.1], "b": [0.2, 0.01]})
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "b"]
    assert figure.axes[0].lines[1].get_xydata().tolist() == [[1, 0.2], [4, 0.01]]


def test_every_figure_offers_a_notebook_its_present_picture():
    from matplotlib.image import imread

    network = lattice(6, 6).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=2)
    for figure in (
        plot.network(network),
        plot.solutions(network, {"x": network.x[:, 0]}),
        plot.patch(space, 0, modes=2),
        pickle.loads(pickle.dumps(plot.convergence([1, 4], {"a": [0.5, 0.1]}))),
    ):
        figure.set_facecolor("red")
        picture = imread(io.BytesIO(figure._repr_png_()))
        assert picture[0, 0].tolist() == [1, 0, 0, 1]
        assert picture[..., 1].std() > 0.05


@pytest.mark.mpi
def test_bad_input_is_named(shared_tmp_path):
    network = chain(9).network()
    with pytest.raises(netms.InputError, match=r"'u' has shape \(20,\)"):
        plot.solutions(network, {"u": np.ones(20)})
    with pytest.raises(netms.InputError, match="for 8 edges"):
        plot.network(network, edges=np.ones(20))
    with pytest.raises(netms.InputError, match=r"ends in \.png"):
        plot.require_picture(shared_tmp_path / "u.npz")
    with pytest.raises(netms.InputError, match="no folder"):
        plot.require_picture(shared_tmp_path / "missing" / "u.png")
