"""The distributed network."""

from collections.abc import Callable, Mapping
from copy import copy as shallow_copy
from functools import cached_property, partial
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_netms.base.arrays import Floats, Indices, Mask, find_sorted, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import (
    collective_errors,
    global_any,
    global_max,
    on_root,
    reject_anywhere,
)
from dolfinx_netms.network.closure import CLOSED, closed_edges
from dolfinx_netms.network.clusters import shared_clusters
from dolfinx_netms.network.data import NetworkData, bad_coefficient, item_numbers, network_data
from dolfinx_netms.network.frame import face_labels, fit_frame
from dolfinx_netms.network.partition import split
from dolfinx_netms.network.sharing import gathered, on_touching_edges, own_values
from dolfinx_netms.network.subdivision import subdivide

#: A set of nodes: a label, a marker function of x with shape (3, n), the user's node numbers, or a
#: mask over all nodes in the user's order.
Nodes = str | Callable[[Floats], npt.ArrayLike] | npt.ArrayLike
#: About so many edges show how long a typical one is.
_SAMPLED_EDGES = 200_000


class Network:
    """A spatial graph with conductances and capacities, shared among the ranks.

    Making one is collective. The arrays are read on rank 0; other ranks may pass ``None``.
    Each rank then keeps a compact part. On one rank, nodes and edges keep the user's order.
    For a network that no rank can hold, see :meth:`from_distributed`.

    Args:
        x: Node coordinates, of shape (nodes, 1 to 3). With None they are made from the graph, for
            partitions, coarse meshes and plots. There are then no faces, and whatever needs true
            lengths is refused.
        edges: The two nodes of each edge, counted from 0. Repeated edges add up; a loop carries
            nothing.
        conductance: One number, or one per edge. Zero closes an edge; see :attr:`closed`.
        capacity: One number, or one per node. Zero is allowed.
        labels: Named sets of nodes, as masks or node numbers. The faces of the box get the labels
            ``left``/``right``, ``front``/``back`` (3D only) and ``bottom``/``top``, where those
            names are free.
        box: The lower and upper corner of the sample, if it is larger than the box of the nodes.
        node_data: Further arrays to carry along, one row per node.
        edge_data: The same, one row per edge.
        comm: The communicator.

    Attributes:
        num_nodes: Nodes on all ranks.
        num_edges: Edges on all ranks, as given.
        x: Coordinates of this rank's nodes, of shape (n, 3).
        has_coordinates: False if they are made from the graph.
        capacity: Their capacities.
        node_ids: The user's numbers for them, ascending.
        cluster: Their connected clusters, numbered from the largest down.
        labels: A mask over them for each label.
        edges: This rank's edges, as positions in :meth:`with_ghosts` arrays.
        conductance: Their conductances.
        edge_ids: The user's numbers for them, ascending.
        node_data: Further arrays over this rank's nodes.
        edge_data: The same over its edges, such as ``radius`` and ``length``.
        box: The sample's lower and upper corner.
        comm: The communicator.
        physics: What the conductances are for: ``"hydraulic"``, ``"diffusive"``, ``"thermal"``,
            ``"electrical"``, ``"advective"``, or None if that is not known.
        viscosity: The viscosity in the conductances, if it is known and the same in all; else None.
        diffusivity: The diffusivity in them, likewise.
        void_volume: The volume of all pores and throats, as a reader found it; else None or NaN.
        notes: What a reader or generator assumed or derived.

    Example:
        >>> chain = netms.Network([0, 1, 2], [[0, 1], [1, 2]], conductance=1, capacity=1)
        >>> chain.nodes("right").tolist()
        [2]
    """

    def __init__(
        self,
        x: npt.ArrayLike | None,
        edges: npt.ArrayLike | None,
        conductance: npt.ArrayLike | None,
        capacity: npt.ArrayLike | None,
        *,
        labels: Mapping[str, npt.ArrayLike] | None = None,
        box: npt.ArrayLike | None = None,
        node_data: Mapping[str, npt.ArrayLike] | None = None,
        edge_data: Mapping[str, npt.ArrayLike] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        def check() -> NetworkData:
            return network_data(
                x,
                edges,
                conductance,
                capacity,
                labels=labels,
                box=box,
                node_data=node_data,
                edge_data=edge_data,
            )

        self._adopt(_made_on_root(check, comm), comm)

    @classmethod
    def from_distributed(
        cls,
        x: npt.ArrayLike | None,
        edges: npt.ArrayLike | None,
        conductance: npt.ArrayLike | None,
        capacity: npt.ArrayLike | None,
        *,
        labels: Mapping[str, npt.ArrayLike] | None = None,
        box: npt.ArrayLike | None = None,
        node_data: Mapping[str, npt.ArrayLike] | None = None,
        edge_data: Mapping[str, npt.ArrayLike] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """A network of which each rank gives a block of nodes, and any edges. Collective.

        It is the network of all ranks' arrays joined in the order of the ranks, but no rank ever
        holds those. A rank without nodes or edges passes empty arrays, or None.

        Args:
            x: The coordinates of this rank's nodes, whose numbers follow those of lower ranks.
            edges: Any edges, by the numbers of their nodes among those of all ranks.
            conductance: One number, or one for each of these edges.
            capacity: One number, or one for each of these nodes.
            labels: Named sets, as masks over these nodes or as the numbers of any. A label has
                the nodes that any rank gives it.
            box: The corners of the whole sample.
            node_data: Further arrays over these nodes.
            edge_data: The same over these edges.
            comm: The communicator.

        Example:
            >>> from mpi4py import MPI
            >>> first = 2 * MPI.COMM_WORLD.rank
            >>> edges = [[first, first + 1], [first, 0]]
            >>> netms.Network.from_distributed([first, first + 1], edges, 1, 1).num_clusters
            1
        """
        data = network_data(
            x,
            edges,
            conductance,
            capacity,
            labels=labels,
            box=box,
            node_data=node_data,
            edge_data=edge_data,
            comm=comm,
        )
        return cls.from_blocks(data, comm)

    @classmethod
    def from_root(cls, make: Callable[[], NetworkData], comm: MPI.Comm) -> Self:
        """Share out what a reader or generator makes on rank 0. Collective.

        :meta private:
        """
        return cls.from_blocks(_made_on_root(make, comm), comm)

    @classmethod
    def from_blocks(cls, block: NetworkData, comm: MPI.Comm) -> Self:
        """Share out a network that is already checked. Collective.

        :meta private:
        """
        network = cls.__new__(cls)
        network._adopt(block, comm)
        return network

    def _adopt(self, block: NetworkData, comm: MPI.Comm) -> None:
        self.frame = fit_frame(block.x, comm)
        part = split(block, comm)
        data, own_edges = part.data, len(part.edge_ids)
        # Spaces and factorisations are kept, so an edit in place would go unnoticed.
        for array in (data.x, data.edges, data.conductance, data.capacity):
            array.flags.writeable = False
        self.comm = comm
        self.x, self.capacity, self.labels = data.x, data.capacity, data.labels
        self.edges, self.conductance = data.edges[:own_edges], data.conductance[:own_edges]
        self.touching_edges, self.touching_conductance = data.edges, data.conductance
        self.node_ids, self.edge_ids = part.node_ids, part.edge_ids
        self.node_data, self.edge_data = data.node_data, data.edge_data
        self.box, self.notes = data.box, data.notes
        self.physics = data.physics
        self.viscosity = data.viscosity
        self.diffusivity = data.diffusivity
        self.void_volume = data.void_volume
        self.sides = data.sides
        self.has_coordinates = data.has_coordinates
        self.index_map = IndexMap(
            comm, len(data.x), part.ghosts.astype(np.int64), part.ghost_owners, tag=1
        )
        self.num_nodes: int = self.index_map.size_global
        self.num_edges: int = comm.allreduce(own_edges)
        self._find_clusters(compiled=False)
        if self.has_coordinates:
            sample = self.edges[self.edge_ids % max(1, self.num_edges // _SAMPLED_EDGES) == 0]
            faces = face_labels(comm, self.frame, self.with_ghosts(self.x), sample)
            for name, mask in faces.items():
                self.labels.setdefault(name, mask[: len(self.x)])

    def _find_clusters(self, *, compiled: bool) -> None:
        edges, weights = self.touching_edges, self.touching_conductance
        self.cluster = shared_clusters(
            self.comm, edges, weights, self.node_ids, self.with_ghosts, compiled=compiled
        )
        self.num_clusters = int(global_max(self.comm, self.cluster)) + 1

    def __repr__(self) -> str:
        return (
            f"Network({self.num_nodes:,} nodes, {self.num_edges:,} edges, {self.dim}D, "
            f"clusters: {self.num_clusters:,}, labels: {', '.join(self.labels)})"
        )

    @property
    def dim(self) -> int:
        """1 if the nodes lie on a line, 2 if in a plane, else 3."""
        return len(self.frame.axes)

    @cached_property
    def degree(self) -> Floats:
        """The total conductance of the edges at each of this rank's nodes."""
        first, second = self.touching_edges.T
        weights = np.where(first == second, 0.0, self.touching_conductance)
        size = len(self.x) + self.index_map.num_ghosts
        return (sum_by(first, weights, size) + sum_by(second, weights, size))[: len(self.x)]

    @property
    def closed(self) -> Mask:
        """Which of this rank's edges are closed, and so have no wall and no pieces. Collective.

        A conductance of zero closes an edge. But if all are zero, they are taken to carry a solute
        that does not diffuse. For a mix of the two kinds, see :meth:`with_conductance`.
        """
        conducts = global_any(self.comm, self.conductance)
        return closed_edges(self.conductance, self.edge_data, conducts)

    def nodes(self, where: Nodes) -> Indices:
        """The user's numbers of a set of nodes, ascending and the same on each rank. Collective.

        Args:
            where: A label, or a marker that takes x of shape (3, n) and returns a mask.
        """
        return np.sort(np.concatenate(self.comm.allgather(self.node_ids[self.mask(where)])))

    def mask(self, where: Nodes) -> Mask:
        """Which of this rank's nodes are in a set. An empty set is an error. Collective."""
        with collective_errors(self.comm):
            if isinstance(where, str):
                mask = self.labels.get(where, np.zeros(len(self.x), dtype=bool))
            elif callable(where):
                mask = np.asarray(where(self.x.T))
                if mask.dtype != bool or mask.shape != (len(self.x),):
                    raise InputError(
                        f"a marker must return one boolean per node, shape ({len(self.x)},), "
                        f"not {mask.dtype} of shape {mask.shape}"
                    )
            else:
                numbers = item_numbers(where, self.num_nodes, "the node set")
                mask = np.zeros(len(self.x), dtype=bool)
                mask[self.find(numbers)[1]] = True
        if global_any(self.comm, mask):
            return mask
        if not isinstance(where, str):
            raise InputError("the node set is empty: the marker or list selects no node")
        filled = [name for name, nodes in self.labels.items() if global_any(self.comm, nodes)]
        fault = "empty" if where in self.labels else "unknown"
        known = ", ".join(filled) or "none"
        known += "" if self.has_coordinates else ". A network without coordinates has no faces"
        raise InputError(f"the label {where!r} is {fault}; the labels are: {known}")

    def require_coordinates(self, purpose: str) -> None:
        """Refuse to take coordinates that are made from the graph for true ones.

        :meta private:
        """
        if not self.has_coordinates:
            raise InputError(
                f"{purpose} needs true lengths, but the network was given no coordinates: "
                "its x is made from the graph"
            )

    def find(self, numbers: Indices) -> tuple[Mask, Indices]:
        """Which of the user's node numbers are on this rank, and their positions here."""
        return find_sorted(self.node_ids, numbers)

    def with_ghosts(self, values: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Append to nodal values those of the other ranks' nodes that edges reach. Collective."""
        if self.comm.size == 1:
            return values
        width = int(np.prod(values.shape[1:]))
        vector = la.vector(self.index_map, width, dtype=np.float64)
        vector.array[: values.size] = values.ravel()
        vector.scatter_forward()
        return vector.array.reshape(-1, *values.shape[1:]).astype(values.dtype, copy=False)

    def gather(self, values: npt.ArrayLike, *, root: int | None = None) -> Any:
        """Nodal values of all ranks, in the user's order. Collective.

        Args:
            values: One row for each of this rank's nodes.
            root: The only rank to get them; the others get None. By default all do.
        """
        return gathered(self.comm, np.asarray(values), self.node_ids, root)

    def gather_edges(self, values: npt.ArrayLike, *, root: int | None = None) -> Any:
        """The same as :meth:`gather`, for values on edges. Collective."""
        return gathered(self.comm, np.asarray(values), self.edge_ids, root)

    def gather_data(self) -> NetworkData | None:
        """The whole network as plain arrays on rank 0, and None elsewhere. Collective."""
        data = self.own_data().with_rows(
            partial(self.gather, root=0), partial(self.gather_edges, root=0)
        )
        return data if self.comm.rank == 0 else None

    def own_data(self) -> NetworkData:
        """This rank's nodes and edges, the edges by the user's numbers. Collective.

        :meta private:
        """
        return NetworkData(
            self.x,
            self.with_ghosts(self.node_ids)[self.edges],
            self.conductance,
            self.capacity,
            self.labels,
            self.box,
            self.node_data,
            self.edge_data,
            self.notes,
            self.viscosity,
            self.diffusivity,
            self.physics,
            self.void_volume,
            self.sides,
            self.has_coordinates,
        )

    def with_conductance(
        self, conductance: npt.ArrayLike | None, *, closed: npt.ArrayLike | None = None
    ) -> Self:
        """A copy with other conductances, which shares all else with this one. Collective.

        Assign it to a problem's ``space``, and the problem keeps what it can of its set-up.

        Args:
            conductance: One number, or one per edge in the user's order, read on rank 0. Or, on
                every rank, one for each of its own edges.
            closed: The user's numbers of the closed edges, or a mask over all, on every rank. Their
                conductance becomes zero, and any other with zero is open to a flow. By default an
                edge that stops conducting is closed, unless all do.

        Example:
            >>> chain = netms.Network([0, 1, 2], [[0, 1], [1, 2]], conductance=1, capacity=1)
            >>> chain.with_conductance([5, 0]).num_clusters
            2
        """
        own = self._coefficients(conductance, "conductance", "edge")
        conducts = global_any(self.comm, own)
        shut = (own == 0) & (self.closed | (conducts & (self.conductance > 0)))
        if closed is not None:
            with collective_errors(self.comm):
                numbers = item_numbers(closed, self.num_edges, "closed", "edge")
            shut = np.isin(self.edge_ids, numbers)
            own[shut] = 0.0
            conducts = global_any(self.comm, own)
        touching = on_touching_edges(self.comm, self.index_map, self.touching_edges, own)
        touching.flags.writeable = False
        copy = self._copy()
        copy.touching_conductance = touching
        copy.conductance = touching[: len(own)]
        vars(copy).pop("degree", None)
        if global_any(self.comm, (own > 0) != (self.conductance > 0)):
            copy._find_clusters(compiled=True)
        copy.physics = copy.viscosity = copy.diffusivity = None
        # It would stand in for the new conductances in a permeability.
        copy.edge_data.pop("hydraulic_factor", None)
        if CLOSED in self.edge_data or global_any(self.comm, shut != ((own == 0) & conducts)):
            copy.edge_data[CLOSED] = shut
        return copy

    def with_capacity(self, capacity: npt.ArrayLike | None) -> Self:
        """The same for capacities: pore volumes times a compressibility, say. Collective."""
        copy = self._copy()
        copy.capacity = self._coefficients(capacity, "capacity", "node")
        copy.capacity.flags.writeable = False
        return copy

    def subdivided(self, parts: npt.ArrayLike | None) -> Self:
        """A copy with each open edge split into equal pieces, for walls that leak. Collective.

        Nodes keep their numbers and labels, and the new ones follow, edge by edge. The pieces take
        their edge's place in the order of the edges. Conductances in series stay the same, and so
        does the total capacity, which is spread along the edges. In ``edge_data``, lengths and
        volumes are divided and conductances multiplied; ``node_data`` is NaN at the new nodes.

        Args:
            parts: One whole number, or one per edge in the user's order. It is read on rank 0.

        Example:
            >>> vessel = netms.Network([0, 1], [[0, 1]], conductance=1.0, capacity=0.5)
            >>> pieces = vessel.subdivided(4)
            >>> pieces.gather(pieces.capacity)
            array([0.125, 0.125, 0.25 , 0.25 , 0.25 ])
        """
        self.require_coordinates("subdividing edges")
        data = self.gather_data()

        def split_up() -> NetworkData:
            assert data is not None
            return subdivide(data, parts)

        return self.from_root(split_up, self.comm)

    def has_graph_of(self, other: "Network") -> bool:
        """Whether the two differ in their coefficients at most. Collective.

        :meta private:
        """
        if self.index_map is other.index_map:
            return True
        arrays = ("x", "node_ids", "touching_edges")
        same = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
        return self.comm.size == other.comm.size and not global_any(self.comm, not same)

    def _copy(self) -> Self:
        """A network with the same arrays, in dictionaries of its own."""
        copy = shallow_copy(self)
        copy.labels = {name: mask.copy() for name, mask in self.labels.items()}
        copy.node_data = dict(self.node_data)
        copy.edge_data = dict(self.edge_data)
        return copy

    def _coefficients(self, given: npt.ArrayLike | None, name: str, item: str) -> Floats:
        """New values at this rank's nodes or edges, checked. Collective."""
        ids = self.node_ids if item == "node" else self.edge_ids
        values = own_values(self.comm, given, ids, name, item)
        if global_any(self.comm, not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf):
            ends = self.with_ghosts(self.node_ids)[self.edges]

            def describe(i: int) -> str:
                return bad_coefficient(name, values[i], ids[i], None if item == "node" else ends[i])

            bad = ~(np.isfinite(values) & (values >= 0))
            reject_anywhere(self.comm, bad, ids, f"{item}s", describe)
        return values


def _made_on_root(make: Callable[[], NetworkData], comm: MPI.Comm) -> NetworkData:
    """A whole network as rank 0's block, and empty blocks of the same kind elsewhere."""
    data = on_root(comm, make)
    empty = comm.bcast(data and data.without_rows())
    return data or empty
