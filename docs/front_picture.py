"""Draw the front page's picture: ``python docs/front_picture.py``, on one rank."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from scipy.spatial import Voronoi

import dolfinx_netms as netms

SIZE = np.array([1.4, 1.0])
ERRORS = LinearSegmentedColormap.from_list("errors", ["lightgray", "orangered", "darkred"])


def veins():
    """Three nested Voronoi tessellations make a net with trunks, branches and capillaries."""
    rng = np.random.default_rng(1)
    cells = Voronoi(rng.uniform(-0.05, SIZE + 0.05, (7000, 2)))
    x = cells.vertices
    edges = np.array(cells.ridge_vertices)
    inside = ((x > 0) & (x < SIZE)).all(axis=1)
    kept = (edges >= 0).all(axis=1) & inside[edges].all(axis=1)
    radius = rng.lognormal(0, 0.3, kept.sum())
    sides = cells.points[cells.ridge_points[kept]]
    for count, width in ((120, 2.0), (12, 4.0)):
        centres = rng.uniform(0, SIZE, (count, 2))
        region = np.linalg.norm(sides[:, :, None] - centres, axis=-1).argmin(axis=-1)
        radius[region[:, 0] != region[:, 1]] = width
    used, ends = np.unique(edges[kept], return_inverse=True)
    length = np.linalg.norm(np.diff(x[used][ends], axis=1)[:, 0], axis=1)
    return netms.Network(x[used], ends, radius**4 / length, 1.0), radius


def main():
    network, radius = veins()
    inlet = network.x[:, 0] < 0.02
    bcs = [netms.dirichletbc(1.0, inlet)]
    t_end = 5.0
    basis = netms.ProbeBasis(dirichlet=[inlet], time_scale=t_end)
    mesh = netms.create_coarse_mesh(network, 4)
    space = netms.multiscale_space(mesh, network, modes=8, basis=basis)
    fine, reduced = (
        netms.TransientProblem(model, bcs=bcs).solve(50, t_end=t_end).u
        for model in (network, space)
    )
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    sizes = f"{network.num_nodes:,} nodes, solved with {space.num_functions} unknowns"
    panels = (
        (sizes, reduced, "turbo"),
        ("Its error against the full model", np.abs(reduced - fine), ERRORS),
    )
    for axes, (title, values, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        segments = network.x[network.edges][..., :2]
        lines = LineCollection(segments, linewidths=0.55 * radius, cmap=colours, capstyle="round")
        lines.set_array(values[network.edges].mean(axis=1))
        figure.colorbar(axes.add_collection(lines), shrink=0.85)
        axes.set(title=title, aspect="equal", xlim=(0, SIZE[0]), ylim=(0, SIZE[1]))
        axes.set_axis_off()
    figure.savefig(Path(__file__).parent / "images" / "front.jpg", dpi=100)


if __name__ == "__main__":
    main()
