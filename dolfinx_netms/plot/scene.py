"""Drawing nodes, edges and a grid on flat axes. A 3D network is seen from above one corner."""

import itertools
from typing import TYPE_CHECKING, Any

import basix
import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.network.frame import Frame
from dolfinx_netms.spaces.multiscale.grid import CoarseGrid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Rows: to the right, upwards, and towards the viewer, who sees the right, front and top faces.
_VIEW = np.array([[0.866, 0.5, 0.0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
_SEEN_FACES = np.array([1.0, -1.0, 1.0])
#: More marks than this only hide each other.
_MOST_MARKS = 150_000
#: Under the nodes, edges are drawn up to this number.
_MOST_FAINT_EDGES = 12_000


class Scene:
    """A network and its grid, ready to draw in panels that are ``width`` inches wide."""

    def __init__(
        self, frame: Frame, x: Floats, edges: Indices, grid: CoarseGrid | None, width: float
    ) -> None:
        self._frame, self._edges, self._dim = frame, edges, len(frame.axes)
        self._x = self._coordinates(x)
        self._lines = np.zeros((0, 2, self._dim)) if grid is None else self._grid_lines(grid)
        if grid is None and self._dim == 3:
            self._lines = _seen(_box_lines(self._x.min(axis=0), self._x.max(axis=0)))
        extent = np.maximum(np.ptp(self._x, axis=0), 1e-300)
        # The distance between nodes if they filled their box, in points on the page.
        spacing = (np.prod(extent / extent.max()) / len(x)) ** (1 / self._dim)
        self._pitch = 72 * width * spacing * (0.6 if self._dim == 3 else 0.85)

    def nodes(self, axes: "Axes", values: Floats, **colours: Any) -> Any:
        """Draw a value at each node, and return what a colour bar needs."""
        shown = self._order(self._x)
        if self._dim == 1:
            points = np.column_stack([self._x[:, 0], values])
        else:
            points = self._project(self._x)
        if len(self._edges) <= _MOST_FAINT_EDGES:
            _add_lines(axes, points[self._edges], colors="0.65", linewidths=0.4, zorder=0)
        marks = axes.scatter(
            points[shown, 0],
            points[shown, 1],
            c=values[shown],
            s=np.clip(1.45 * self._pitch, 1.2, 8.0) ** 2,
            linewidths=0,
            plotnonfinite=True,
            rasterized=True,
            **colours,
        )
        self._finish(axes, colours)
        return marks

    def edges(self, axes: "Axes", values: Floats, **colours: Any) -> Any:
        """Draw a value on each edge, and return what a colour bar needs."""
        shown = self._order(self._x[self._edges].mean(axis=1))
        ends = self._x[self._edges[shown]]
        if self._dim == 1:
            segments = np.stack([ends[..., 0], np.tile(values[shown, None], 2)], axis=2)
        else:
            segments = self._project(ends)
        width = np.clip(0.2 * self._pitch, 1.0, 1.6)
        marks = _add_lines(axes, segments, array=values[shown], linewidths=width, **colours)
        self._finish(axes, colours)
        return marks

    def _coordinates(self, x: Floats) -> Floats:
        return x @ self._frame.axes.T

    def _project(self, x: Floats) -> Floats:
        return x @ _VIEW[:2].T if self._dim == 3 else x

    def _order(self, x: Floats) -> Indices:
        """Which marks to draw, the hindmost first."""
        if self._dim < 3:
            return np.random.default_rng(0).permutation(len(x))[: 4 * _MOST_MARKS]
        inwards = -x * _SEEN_FACES
        depth = (inwards - inwards.min(axis=0, initial=np.inf)).min(axis=1)
        outer = np.argsort(depth)[:_MOST_MARKS]
        return outer[np.argsort(x[outer] @ _VIEW[2])]

    def _grid_lines(self, grid: CoarseGrid) -> Floats:
        sides = basix.topology(basix.CellType[grid.cell_type])[1]
        pairs = np.unique(np.sort(grid.cells[:, sides].reshape(-1, 2)), axis=0)
        lines = self._coordinates(grid.vertices)[pairs]
        return _seen(lines) if self._dim == 3 else lines

    def _finish(self, axes: "Axes", colours: dict[str, Any]) -> None:
        from matplotlib.colors import LogNorm

        if self._dim == 1:
            for position in np.unique(self._lines):
                axes.axvline(position, color="0.8", linewidth=0.6, zorder=-1)
            low, high = colours["norm"].vmin, colours["norm"].vmax
            if isinstance(colours["norm"], LogNorm):
                axes.set(ylim=(low / 2, high * 2), yscale="log")
        else:
            _add_lines(axes, self._project(self._lines), colors="black", linewidths=0.6, zorder=3)
            axes.set_aspect("equal")
            axes.margins(0.02)
        axes.autoscale_view()
        axes.tick_params(labelsize=8)
        if self._dim == 3:
            axes.set_axis_off()


def _add_lines(axes: "Axes", segments: Any, **style: Any) -> Any:
    from matplotlib.collections import LineCollection

    return axes.add_collection(LineCollection(segments, rasterized=len(segments) > 5000, **style))


def _box_lines(lower: Floats, upper: Floats) -> Floats:
    corners = np.array(list(itertools.product(*zip(lower, upper, strict=True))))
    return corners[basix.topology(basix.CellType.hexahedron)[1]]


def _seen(lines: Floats) -> Floats:
    """The lines on the faces of their box that are turned to the viewer."""
    outwards = lines * _SEEN_FACES
    on_face = outwards >= outwards.max(axis=(0, 1)) - 1e-6 * np.ptp(lines, axis=(0, 1))
    return lines[on_face.all(axis=1).any(axis=1)]


def colour_scale(fields: list[Floats], *, log: bool) -> dict[str, Any]:
    """One scale for several fields. What it cannot show, such as NaN, is grey."""
    from matplotlib import colormaps, colors

    values = np.concatenate(fields)
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    norm = (colors.LogNorm if log else colors.Normalize)(low, high)
    return {"norm": norm, "cmap": colormaps["viridis"].with_extremes(bad="0.75")}
