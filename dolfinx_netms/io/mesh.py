"""A network as a DOLFINx mesh of intervals."""

import numpy as np
import numpy.typing as npt
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any
from dolfinx_netms.fem.intervals import OrderedSpace, interval_mesh
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.summary import joined_pairs


class NetworkMesh:
    """A network's edges as the cells of a mesh. Make it with :func:`to_mesh`.

    Attributes:
        mesh: The mesh of intervals, in three dimensions.
        function_space: Its P1 space, with one degree of freedom for each node that has an edge.
    """

    def __init__(self, network: Network, mesh: Mesh, nodes: Indices) -> None:
        self.mesh = mesh
        self.function_space = OrderedSpace(mesh, (), on_cells=False)
        self._network = network
        self._nodes = nodes

    def function(self, values: npt.ArrayLike, *, name: str = "u") -> fem.Function:
        """The P1 function with these values at this rank's nodes of the network. Collective."""
        size = len(self._network.x)
        with collective_errors(self.mesh.comm):
            given = real_array("the values", values)
            if given.shape != (size,):
                raise InputError(f"the values have shape {given.shape} for {size} nodes")
        function = fem.Function(self.function_space, name=name)
        function.x.array[:] = self._network.with_ghosts(given)[self._nodes]
        return function


def to_mesh(network: Network) -> NetworkMesh:
    """The network as a DOLFINx mesh of intervals, with its P1 space. Collective.

    There is one cell for each pair of joined nodes. Loops, edges of conductance zero and nodes
    without an edge are left out. A :class:`Domain` has a mesh that keeps them all.
    """
    network.require_coordinates("a mesh")
    comm, cells = network.comm, joined_pairs(network)
    if not global_any(comm, len(cells)):
        raise InputError("the network has no edge, so it makes no mesh")
    cells = network.index_map.global_to_local(cells.ravel())
    joined = np.unique(cells).astype(np.int32)
    vertices, nodes = cpp.common.create_sub_index_map(network.index_map, joined, True)
    vertex = np.zeros(joined.max(initial=-1) + 1, dtype=np.int32)
    vertex[nodes] = np.arange(len(nodes))
    x = network.with_ghosts(network.x)[nodes]
    return NetworkMesh(
        network, interval_mesh(comm, vertices, x, vertex[cells].reshape(-1, 2)), nodes
    )
