"""Draw the method page's picture: ``python docs/method_picture.py``, on one rank."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

import dolfinx_netms as netms
from dolfinx_netms.spaces.multiscale.spectral import local_modes

SIDE = 41
CELLS = 4
VERTEX = (0.5, 0.5, 0.0)


def lattice_with_channels():
    """A jittered lattice, in which two separate channels conduct a thousand times better."""
    index = np.arange(SIDE**2).reshape(SIDE, SIDE)
    pairs = [(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    x = np.indices(index.shape).reshape(2, -1).T / (SIDE - 1)
    height = x[:, 1] - 0.05 * np.sin(9 * x[:, 0])
    channels = [np.abs(height - level) < 0.03 for level in (0.4, 0.62)]
    wide = np.any(channels, axis=0)[edges].all(axis=1)
    x = np.clip(x + np.random.default_rng(0).normal(0, 0.004, x.shape), 0, 1)
    return netms.Network(x, edges, np.where(wide, 1e3, 1.0), 1.0)


def draw_edges(axes, graph, title, colour="0.7"):
    widths = np.where(graph.conductance > 1, 1.3, 0.3)
    segments = graph.x[graph.edges][..., :2]
    axes.add_collection(LineCollection(segments, linewidths=widths, colors=colour, zorder=0))
    axes.set_aspect("equal")
    axes.set_title(title, fontsize=11)
    axes.autoscale()
    axes.set_axis_off()


def draw_mesh(axes):
    lines = np.linspace(0, 1, CELLS + 1)
    axes.hlines(lines, 0, 1, color="tab:blue", linewidth=1.2)
    axes.vlines(lines, 0, 1, color="tab:blue", linewidth=1.2)


def main():
    network = lattice_with_channels()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, CELLS), network, modes=4)
    patch = space.patch(np.linalg.norm(space.vertices - VERTEX, axis=1).argmin())
    found = local_modes(patch, 4)
    x, y, _ = patch.x.T

    figure = Figure(figsize=(8.5, 5.2), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=(5, 4))
    mesh, hat, alone = upper.subplots(1, 3)
    draw_edges(mesh, network, "1. The mesh over the network", "0.4")
    draw_mesh(mesh)
    draw_edges(hat, network, "… and one vertex's hat")
    draw_mesh(hat)
    hat.scatter(x, y, c=patch.hat, s=14, cmap="YlOrRd")
    draw_edges(alone, patch, "2. That vertex's patch", "0.2")

    shapes = {
        f"3. Mode {number + 1}, λ = {abs(round(found.eigenvalues[number], 9)):.1g}": mode
        for number, mode in enumerate(found.modes[:3])
    }
    shapes["4. Mode 2 times the hat"] = found.modes[1] * patch.hat
    for axes, (title, values) in zip(lower.subplots(1, 4), shapes.items(), strict=True):
        draw_edges(axes, patch, title, "0.2")
        axes.scatter(x, y, c=values, s=45, cmap="coolwarm", norm=CenteredNorm(), zorder=-1)
    figure.savefig(Path(__file__).parent / "images" / "method.png", dpi=100)


if __name__ == "__main__":
    main()
