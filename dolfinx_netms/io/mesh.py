"""A network as a DOLFINx mesh of intervals."""

from typing import Any

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, create_mesh

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any, global_max
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.summary import joined_pairs


class NetworkMesh:
    """A network's edges as the cells of a mesh. Make it with :func:`to_mesh`.

    Attributes:
        mesh: The mesh of intervals, in three dimensions.
        function_space: Its P1 space, with one degree of freedom for each node that has an edge.
    """

    def __init__(self, network: Network, mesh: Mesh) -> None:
        self.mesh = mesh
        self.function_space = fem.functionspace(mesh, ("Lagrange", 1))
        comm, dofmap = network.comm, self.function_space.dofmap
        # The mesh remembers each vertex by the number that the network's index map gave it.
        node = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int64)
        node[dofmap.list] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        first, last = network.index_map.local_range
        foreign = (node < first) | (node >= last)
        owners = np.searchsorted(comm.allgather(last), node[foreign], side="right")
        self._map = IndexMap(comm, last - first, node[foreign], owners.astype(np.int32), tag=1)
        self._positions = np.where(foreign, last - first + np.cumsum(foreign) - 1, node - first)

    def function(self, values: npt.ArrayLike, *, name: str = "u") -> fem.Function:
        """The P1 function with these values at this rank's nodes of the network. Collective."""
        size = self._map.size_local
        with collective_errors(self.mesh.comm):
            given = real_array("the values", values)
            if given.shape != (size,):
                raise InputError(f"the values have shape {given.shape} for {size} nodes")
        vector = la.vector(self._map, dtype=np.float64)
        vector.array[:size] = given
        vector.scatter_forward()
        function = fem.Function(self.function_space, name=name)
        function.x.array[:] = vector.array[self._positions]
        return function


def to_mesh(network: Network) -> NetworkMesh:
    """The network as a DOLFINx mesh of intervals, with its P1 space. Collective.

    There is one cell for each pair of joined nodes. Loops, edges of conductance zero and nodes
    without an edge are left out.
    """
    comm, cells = network.comm, joined_pairs(network)
    if not global_any(comm, len(cells)):
        raise InputError("the network has no edge, so it makes no mesh")
    meeting = np.bincount(network.touching_edges.ravel(), minlength=len(network.x))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(3,)))

    def stay(*_: Any) -> Any:
        return graph.adjacencylist(np.full((len(cells), 1), comm.rank, dtype=np.int32))._cpp_object

    most = max(2, int(global_max(comm, meeting)))
    return NetworkMesh(network, create_mesh(comm, cells, domain, network.x.copy(), stay, most))
