"""A network coloured by values on its nodes or edges."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_netms.analysis.norms import Values, own_values
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, on_root
from dolfinx_netms.forms.domain import NetworkSpace
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.plot.figures import new_figure, plain
from dolfinx_netms.plot.scene import Scene, colour_scale
from dolfinx_netms.spaces.multiscale.grid import gather_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS_PER_ROW = 4


def network(
    network: Network,
    *,
    nodes: Values | None = None,
    edges: npt.ArrayLike | None = None,
    mesh: Mesh | None = None,
    log: bool = False,
    title: str = "",
) -> "Figure | None":
    """A network coloured by one field; by default its conductances, on a log scale. Collective.

    Args:
        network: The network.
        nodes: A solution, a domain's function, or a value for each node: of this rank, or of the
            whole network.
        edges: Or else a value for each edge, likewise.
        mesh: A coarse mesh to draw over it.
        log: Whether the colour scale is logarithmic. Values that are not positive are then grey.
        title: The title.
    """
    if nodes is not None and edges is not None:
        raise InputError("a picture shows values on the nodes or on the edges, not both")
    if nodes is not None:
        return _panels(network, {title: _on_nodes(network, nodes, "nodes")}, mesh, log=log)
    if edges is None:
        edges, log, title = network.conductance, True, title or "conductance"
    return _panels(network, {title: _on_edges(network, edges)}, mesh, log=log, on_edges=True)


def solutions(
    network: Network, fields: Mapping[str, Values], *, mesh: Mesh | None = None
) -> "Figure | None":
    """Named nodal fields side by side, on one colour scale. Collective.

    Args:
        network: The network.
        fields: Solutions, or a value for each node: of this rank, or of the whole network.
        mesh: A coarse mesh to draw over each.
    """
    if not fields:
        raise InputError("there is no field to draw")
    whole = {name: _on_nodes(network, u, f"the field {name!r}") for name, u in fields.items()}
    return _panels(network, whole, mesh)


def _plain(values: Any) -> Any:
    """The array of a domain's function, or else what was given."""
    space = getattr(values, "function_space", None)
    return space.own(values.x.array) if isinstance(space, NetworkSpace) else values


def _on_nodes(network: Network, values: Values, name: str) -> Floats:
    return network.gather(own_values(network, _plain(values), name), root=0)


def _on_edges(network: Network, values: npt.ArrayLike) -> Floats:
    with collective_errors(network.comm):
        array = real_array("edges", _plain(values))
        if array.shape not in (network.edge_ids.shape, (network.num_edges,)):
            raise InputError(f"edges has shape {array.shape} for {network.num_edges} edges")
    own = array if array.shape == network.edge_ids.shape else array[network.edge_ids]
    return network.gather_edges(own, root=0)


def _panels(
    network: Network,
    fields: Mapping[str, Floats],
    mesh: Mesh | None,
    *,
    log: bool = False,
    on_edges: bool = False,
) -> "Figure | None":
    grid = None if mesh is None else gather_grid(mesh)[0]
    x = network.gather(network.x, root=0)
    edges = network.gather_edges(network.with_ghosts(network.node_ids)[network.edges], root=0)

    def draw() -> "Figure":
        columns, rows = min(len(fields), _PANELS_PER_ROW), -(-len(fields) // _PANELS_PER_ROW)
        width = 4.6 if len(fields) == 1 else 2.8
        figure = new_figure(columns * width + 0.9, rows * (width + 0.2))
        scene = Scene(network.frame, x, edges, grid, width)
        colours = colour_scale(list(fields.values()), log=log)
        for number, (name, values) in enumerate(fields.items(), start=1):
            axes = figure.add_subplot(rows, columns, number)
            marks = (scene.edges if on_edges else scene.nodes)(axes, values, **colours)
            axes.set_title(plain(name), fontsize=11)
        figure.colorbar(marks, ax=figure.axes, shrink=0.85)
        return figure

    return on_root(network.comm, draw)
