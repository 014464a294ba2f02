"""Networks and meshes with their fields, as DOLFINx's XDMF writer takes them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.routing import Blocks, Route
from dolfinx_netms.fem.forms import part_of
from dolfinx_netms.fem.intervals import OrderedSpace, interval_mesh
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.network.graph import Network

#: XDMF has scalars, and vectors in space. Any other shape is written entry by entry.
_WHOLE = ((), (2,), (3,))


class Attribute(NamedTuple):
    """A field to write, before the next is asked for."""

    name: str
    function: fem.Function
    on_cells: bool


class Grid(ABC):
    """A mesh to write fields on. Making one, and all methods, are collective."""

    mesh: Mesh

    def __init__(self) -> None:
        self._functions: dict[tuple[bool, tuple[int, ...]], fem.Function] = {}

    @abstractmethod
    def _space(self, on_cells: bool, shape: tuple[int, ...]) -> fem.FunctionSpace:
        """The space in which the writer takes such a field."""

    @abstractmethod
    def attributes(self, variable: Variable, rows: Floats) -> Iterator[Attribute]:
        """What shows a variable, given its rows on this rank."""

    def constants(self) -> Iterator[Attribute]:
        """What is written once, with the mesh."""
        return iter(())

    def has_moved(self) -> bool:
        """Whether the mesh is no longer as it was when this was last asked."""
        return False

    def _function(self, on_cells: bool, shape: tuple[int, ...]) -> fem.Function:
        if (on_cells, shape) not in self._functions:
            space = self._space(on_cells, shape)
            self._functions[on_cells, shape] = fem.Function(space, dtype=self.mesh.geometry.x.dtype)
        return self._functions[on_cells, shape]

    def _filled(self, name: str, values: Floats, on_cells: bool) -> Iterator[Attribute]:
        shape = values.shape[1:]
        for entry in [()] if shape in _WHOLE else np.ndindex(shape):
            function = self._function(on_cells, () if entry else shape)
            function.x.array[:] = values[:, *entry].ravel()
            yield Attribute("_".join([name, *map(str, entry)]), function, on_cells)


class _InOrder:
    """Gives each rank a stretch of the user's numbers."""

    def __init__(self, network: Network, ids: Indices, count: int) -> None:
        self.blocks = Blocks.even(network.comm, count)
        self._route = Route(network.comm, self.blocks.ranks_of(ids))
        self._order = np.argsort(self._route.send(ids))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self._route.send(rows)[self._order]


class NetworkGrid(Grid):
    """A point for each node and a cell for each edge, in the user's order on any ranks."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        comm = network.comm
        self._network = network
        self._nodes = _InOrder(network, network.node_ids, network.num_nodes)
        self._edges = _InOrder(network, network.edge_ids, network.num_edges)
        x = self._nodes(network.x)
        # The writer reaches a point through a cell, so nodal values go by a loop at each node.
        points = IndexMap(comm, len(x))
        loops = np.repeat(np.arange(len(x)), 2).reshape(-1, 2)
        self.mesh = self._loops = interval_mesh(comm, points, x, loops, for_forms=False)
        if not network.num_edges:
            return
        ends = self._edges(network.with_ghosts(network.node_ids)[network.edges]).astype(np.int64)
        first, stop = points.local_range
        is_own = (first <= ends) & (ends < stop)
        ghosts = np.unique(ends[~is_own])
        owners = self._nodes.blocks.ranks_of(ghosts)
        cells = np.where(is_own, ends - first, len(x) + np.searchsorted(ghosts, ends))
        vertices = IndexMap(comm, len(x), ghosts, owners, tag=1)
        # A point is written by its owner alone.
        x = np.pad(x, ((0, len(ghosts)), (0, 0)))
        self.mesh = interval_mesh(comm, vertices, x, cells, for_forms=False)

    def _space(self, on_cells: bool, shape: tuple[int, ...]) -> fem.FunctionSpace:
        return OrderedSpace(self.mesh if on_cells else self._loops, shape, on_cells=True)

    def field(self, name: str, values: Floats, *, on_edges: bool) -> Iterator[Attribute]:
        """What shows values on this rank's nodes or edges."""
        if self._network.num_edges or not on_edges:
            in_order = self._edges if on_edges else self._nodes
            yield from self._filled(name, in_order(values), on_edges)

    def attributes(self, variable: Variable, rows: Floats) -> Iterator[Attribute]:
        return self.field(variable.name, variable.by_item(rows), on_edges=variable.on_edges)

    def constants(self) -> Iterator[Attribute]:
        network = self._network
        for data in (network.node_data, network.edge_data):
            radius = np.asarray(data.get("radius", ""))
            if not global_any(network.comm, radius.ndim != 1 or radius.dtype.kind != "f"):
                yield from self.field("radius", radius, on_edges=data is network.edge_data)


class MeshGrid(Grid):
    """A continuum's mesh. A continuous field is taken at its points, any other at cell centres."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        self.mesh = mesh
        self._x = mesh.geometry.x.copy()
        self._parts: dict[Variable, list[_Part]] = {}

    def has_moved(self) -> bool:
        has_moved = global_any(self.mesh.comm, self._x != self.mesh.geometry.x)
        self._x[:] = self.mesh.geometry.x
        return has_moved

    def _space(self, on_cells: bool, shape: tuple[int, ...]) -> fem.FunctionSpace:
        mapping = self.mesh.geometry.cmaps[0]
        element = basix.ufl.element(
            "Lagrange",
            self.mesh.basix_cell(),
            0 if on_cells else mapping.degree,
            basix.LagrangeVariant.unset if on_cells else basix.LagrangeVariant(mapping.variant),
            discontinuous=on_cells,
            shape=shape or None,
            dtype=self._x.dtype,
        )
        return fem.functionspace(self.mesh, element)

    def attributes(self, variable: Variable, rows: Floats) -> Iterator[Attribute]:
        if variable not in self._parts:
            leaves = _leaves(variable.name, variable.space)
            self._parts[variable] = [_Part(*leaf, self._function) for leaf in leaves]
        for part in self._parts[variable]:
            yield from self._filled(part.name, part.values(rows), part.on_cells)


def _leaves(name: str, V: fem.FunctionSpace) -> Iterator[tuple[str, fem.FunctionSpace]]:
    if not V.ufl_element().is_mixed:
        yield name, V
        return
    for number in range(V.num_sub_spaces):
        yield from _leaves(f"{name}_{number}", V.sub(number))


class _Part:
    """A space, or one of those in a mixed one, and how it is interpolated."""

    def __init__(
        self,
        name: str,
        space: fem.FunctionSpace,
        function: Callable[[bool, tuple[int, ...]], fem.Function],
    ) -> None:
        self.name = name
        V, self._rows = part_of(space)
        element = V.ufl_element()
        self.on_cells = element.is_quadrature or element.sobolev_space.name not in ("H1", "H2")
        self._shape = tuple(V.value_shape)
        self._target = function(self.on_cells, self._shape)
        self._source = self._given = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
        if not element.is_quadrature and (element.is_real or element.is_symmetric):
            points = self._target.function_space.element.interpolation_points
            self._given = fem.Expression(self._source, points, dtype=V.mesh.geometry.x.dtype)

    def values(self, rows: Floats) -> Floats:
        source, own = self._source, rows[self._rows]
        source.x.array[: len(own)] = own
        source.x.scatter_forward()
        V = source.function_space
        if V.ufl_element().is_quadrature:
            return source.x.array.reshape(-1, *self._shape)[V.dofmap.list].mean(axis=1)
        self._target.interpolate(self._given)
        return self._target.x.array.reshape(-1, *self._shape).copy()
