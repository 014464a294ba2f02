"""The upscaled model of a network."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from dolfinx.mesh import Mesh

from dolfinx_netms.analysis.norms import Values, own_values
from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.errors import InputError, NetworkWarning, warn
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.data import NetworkData, network_data
from dolfinx_netms.network.fields import Field, depends_on_time, nodal_values
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.network.sample import wrapping_edges
from dolfinx_netms.spaces.multiscale.cover import locate_nodes
from dolfinx_netms.spaces.multiscale.grid import gather_grid
from dolfinx_netms.upscaling.boxes import boxes_of
from dolfinx_netms.upscaling.groups import find_links, group_nodes
from dolfinx_netms.upscaling.subnetworks import CellSolver
from dolfinx_netms.upscaling.tensor import cell_conductivity
from dolfinx_netms.upscaling.weights import dead_ends, link_weights, severed

#: With more than this share of the links blocked, the cells are too small for the network.
_MANY_BLOCKED = 0.2


class Upscaling:
    """A coarse finite-volume model of a network. Make one with :func:`~dolfinx_netms.upscale`.

    Attributes:
        network: The coarse network. It has a node for each cluster in each cell, and one more for
            the Dirichlet nodes there. Small floating clusters are kept as they are.
        labels: Its label for each Dirichlet set, in the order given. Other labels are empty.
        fine: The fine network.
        mesh: The mesh.
    """

    def __init__(self, mesh: Mesh, fine: Network, dirichlet: Sequence[Nodes]) -> None:
        fine.require_coordinates("upscaling")
        self.mesh, self.fine = mesh, fine
        self.labels = tuple(
            nodes if isinstance(nodes, str) else f"dirichlet_{number}"
            for number, nodes in enumerate(dirichlet)
        )
        grid, self._own_cells = gather_grid(mesh)
        self._boxes = boxes_of(grid)
        sets = {name: fine.mask(nodes) for name, nodes in zip(self.labels, dirichlet, strict=True)}
        self._groups = group_nodes(fine, locate_nodes(grid, fine), sets)
        self._hosts = self._groups.host[self._groups.of_node]
        self.network = self._coarse_network()

    def __repr__(self) -> str:
        return (
            f"Upscaling({self.network.num_nodes:,} coarse nodes for {self.fine.num_nodes:,}; "
            f"{len(self._boxes.centres):,} cells; Dirichlet: {', '.join(self.labels) or 'none'})"
        )

    def total(self, field: Field) -> Floats | Callable[[Floats, float], Floats]:
        """A fine source or reaction as one for the coarse network: its sums. Collective."""

        def summed(time: float) -> Floats:
            values = nodal_values(self.fine, field, "the source or reaction", time=time)
            return self._sum(self._groups.of_node, values)

        if depends_on_time(field):
            return lambda x, t: summed(t)[self.network.node_ids]
        return summed(0.0)

    def average(self, field: Field, *, time: float = 0.0) -> Floats:
        """A fine state as one for the coarse network: its capacity-weighted means. Collective."""
        values = nodal_values(self.fine, field, "the state", time=time)
        return self._sum(self._hosts, self._groups.share * values)[self._groups.host]

    def reconstruct(self, u: Values) -> Floats:
        """At each of this rank's fine nodes, its cell's value in a coarse solution. Collective."""
        return self.network.gather(own_values(self.network, u, "the coarse state"))[self._hosts]

    def porosity(self) -> fem.Function:
        """Each cell's capacity over its volume (area, length), as a DG0 function. Collective."""
        capacity = sum_by(self._groups.cell, self._groups.capacity, len(self._boxes.centres))
        return self._cell_function("porosity", capacity / self._boxes.widths.prod(axis=1))

    @single_threaded
    def conductivity(self) -> fem.Function:
        """Each cell's effective conductivity tensor, as a DG0 function. Collective.

        It is solved for here, with a flow along each axis of each cell.
        """
        boxes, gdim = self._boxes, self.mesh.geometry.dim
        cells, tensors = np.unique(self._groups.cell), np.zeros((len(boxes.centres), 3, 3))
        # An edge that wraps around the sample would join a cell's opposite faces.
        found = self._cell_solver(wrapping_edges(self.fine).any(axis=1)).run(
            cells[:, None].tolist(), lambda k, sub: cell_conductivity(sub, boxes, cells[k])
        )
        tensors[cells] = [found[k] for k in range(len(cells))]
        return self._cell_function("conductivity", tensors[:, :gdim, :gdim])

    @contextmanager
    def naming_fine_nodes(self) -> Iterator[None]:
        """Make errors and warnings about a coarse node name one of its fine nodes.

        The block should hold only work on the coarse network.
        """

        def renamed(message: object) -> str:
            fine = {str(coarse): str(n) for coarse, n in enumerate(self._groups.first_node)}
            return re.sub(r"(?<=\bnode )\d+", lambda n: fine.get(n[0], n[0]), str(message))

        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                yield
        except InputError as error:
            raise InputError(renamed(error)) from error
        for warning in caught:
            ours = warning.category is NetworkWarning
            message = NetworkWarning(renamed(warning.message)) if ours else warning.message
            warnings.warn(message, stacklevel=3)

    def _sum(self, groups: Indices, values: Floats) -> Floats:
        return global_sum(self.fine.comm, sum_by(groups, values, len(self._groups)))

    def _cell_solver(self, cut: Mask | bool = False) -> CellSolver:
        return CellSolver(self.fine, self._groups, self._boxes.centres, self.mesh.geometry.dim, cut)

    def _cell_function(self, name: str, values: Floats) -> fem.Function:
        element = ("DG", 0, values.shape[1:]) if values.ndim > 1 else ("DG", 0)
        space = fem.functionspace(self.mesh, element)
        function, dofs = (
            fem.Function(space, name=name),
            space.dofmap.list[: len(self._own_cells), 0],
        )
        function.x.array.reshape(-1, *values.shape[1:])[dofs] = values[self._own_cells]
        function.x.scatter_forward()
        return function

    def _coarse_network(self) -> Network:
        groups, fine = self._groups, self.fine
        links = find_links(fine, groups)
        weights = link_weights(self._cell_solver(), self._boxes, groups, links)
        blocked, restored = np.count_nonzero(weights == 0), dead_ends(groups, links, weights)
        solved = np.count_nonzero(groups.lumped[links.pairs].any(axis=1))
        weights[restored] = links.conductance[restored]
        edges = links.pairs[weights > 0]
        note = f"{blocked} of {solved} coarse links have no through path"
        if (cut := severed(groups, edges).any()) or blocked > _MANY_BLOCKED * solved:
            harm = "no flow passes between some Dirichlet sets" if cut else "flows come out too low"
            warn(f"{note}, so {harm}; try larger cells")
        if len(restored):
            note += f"; {len(restored)} are kept as dead ends, for cells that would be cut off"

        def data() -> NetworkData:
            # A face's label would otherwise go to whole cells, and fix them without a word.
            unset = dict.fromkeys(fine.labels, np.zeros(len(groups), dtype=bool))
            return network_data(
                groups.x,
                edges,
                weights[weights > 0],
                groups.capacity,
                labels=unset | groups.labels,
                box=fine.box,
                node_data={"fine_node": groups.first_node},
                notes=(note,) if blocked else (),
            )

        return Network.from_root(data, fine.comm)


@single_threaded
def upscale(mesh: Mesh, network: Network, *, dirichlet: Sequence[Nodes] | str = ()) -> Upscaling:
    """Replace a network by one with a node per cell, by flux averaging. Collective.

    Args:
        mesh: A DOLFINx mesh of intervals, rectangles or bricks that holds all nodes.
        network: The fine network.
        dirichlet: The node sets that problems will fix: labels, markers or node numbers.

    Example:
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> netms.upscale(netms.create_coarse_mesh(network, 2), network).network.num_nodes
        4
    """
    if not isinstance(network, Network):
        raise InputError(f"the second argument must be a Network, not {type(network).__name__}")
    sets = [dirichlet] if isinstance(dirichlet, str) or callable(dirichlet) else list(dirichlet)
    with Timer("netms: upscale"):
        return Upscaling(mesh, network, sets)
