"""A patch's spectrum and modes, and the error against their number."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_netms.base.errors import InputError, require_count
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.plot.figures import new_figure, plain
from dolfinx_netms.plot.scene import Scene
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.spectral import local_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EIGENVALUES = 24
_PANEL = 1.9


def patch(space: MultiscaleSpace, index: int, *, modes: int = 8) -> "Figure | None":
    """The lowest eigenvalues of L φ = λ D φ in a patch, and its first modes. Collective.

    The zero eigenvalue is left off the log scale. Nodes outside the patch's main cluster are at 0.

    Args:
        space: The space.
        index: The patch, in the order of ``space.vertices``.
        modes: How many modes to draw.
    """
    modes, subnetwork = require_count("modes", modes), space.patch(index)
    if not len(subnetwork.nodes):
        raise InputError(f"patch {index} has no nodes")

    def draw() -> "Figure":
        found = local_modes(subnetwork, max(modes, _EIGENVALUES))
        indicators = np.count_nonzero(found.levels == 1) - 1
        shapes = found.modes[indicators:][: min(modes, len(found.eigenvalues))]
        columns = -(-len(shapes) // 2)
        figure = new_figure(_PANEL * (columns + 1.8), 2 * _PANEL + 0.4)
        from matplotlib.colors import CenteredNorm

        layout = figure.add_gridspec(2, columns + 1, width_ratios=[1.6] + [1] * columns)
        spectrum, values = figure.add_subplot(layout[:, 0]), found.eigenvalues[1:]
        spectrum.semilogy(np.arange(len(values)) + 2, values, "o", markersize=4)
        title = f"patch {index}: {len(subnetwork.nodes):,} nodes"
        spectrum.set(xlabel="mode", ylabel="eigenvalue", title=title)
        spectrum.grid(alpha=0.3)
        scene = Scene(space.network.frame, subnetwork.x, subnetwork.edges, None, _PANEL)
        for number, shape in enumerate(shapes):
            axes = figure.add_subplot(layout[number // columns, 1 + number % columns])
            scene.nodes(axes, shape, norm=CenteredNorm(), cmap="coolwarm")
            axes.set_title(f"{number + 1}: λ = {found.eigenvalues[number]:.2g}", fontsize=9)
            axes.set(xticks=[], yticks=[])
        return figure

    return on_root(space.network.comm, draw)


def convergence(
    modes: Sequence[int], errors: Mapping[str, Sequence[float]], *, label: str = "relative error"
) -> "Figure":
    """Errors against the number of modes, on log scales. Not collective.

    Args:
        modes: The numbers of modes.
        errors: Named curves, each with an error for every number of modes.
        label: The name of the vertical axis.
    """
    figure = new_figure(6.0, 4.0)
    axes = figure.add_subplot()
    for name, curve in errors.items():
        if np.shape(curve) != np.shape(modes):
            raise InputError(f"{name!r} has {np.size(curve)} errors for {len(modes)} mode counts")
        axes.loglog(modes, curve, "o-", markersize=4)
    axes.set_xticks(modes, [str(count) for count in modes])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="modes per patch", ylabel=plain(label))
    axes.grid(alpha=0.3)
    figure.legend(axes.lines, [plain(name) for name in errors], loc="outside right upper")
    return figure
