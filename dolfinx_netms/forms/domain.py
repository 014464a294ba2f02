"""A network as the domain of UFL forms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.base.parallel import collective_errors, global_any, reject_anywhere
from dolfinx_netms.coupling.exchange import NonlinearExchange
from dolfinx_netms.coupling.interface import Interface
from dolfinx_netms.fem.intervals import OrderedSpace, interval_mesh
from dolfinx_netms.forms.fitting import fitted_flux
from dolfinx_netms.forms.measures import EdgeMeasure, NodeMeasure
from dolfinx_netms.forms.traces import Trace, mean_rows, scalar_parts
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.fields import EdgeField, edge_array, nodal_values
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.problems.models import Model, network_of


class NetworkSpace(OrderedSpace):
    """The space of one function on a domain's nodes or edges.

    Attributes:
        domain: The domain.
        trace: What its function follows, if that is a trace.
    """

    trace: Trace | None = None

    def __init__(self, domain: "Domain", shape: tuple[int, ...], *, on_edges: bool = False) -> None:
        super().__init__(domain.mesh, shape, on_cells=on_edges)
        self.domain = domain

    def own(self, array: Floats) -> Floats:
        """A view of a function's array, with a row for each of this rank's nodes or edges."""
        network = self.domain.network
        count = len(network.edges if self.on_cells else network.x)
        return array[: count * self.width].reshape(count, *self.value_shape)


@dataclass(frozen=True, eq=False)
class NodalCondition:
    """Fixed values of one unknown. Make it with :meth:`Domain.dirichletbc`."""

    value: Any
    nodes: Nodes
    function: fem.Function
    component: int | None


class Domain:
    """A network on which to write UFL forms. Making one, and all methods, are collective.

    Args:
        network: The network. Its conductances and capacities enter only where a form uses them.
            Or a reduced space of one, which its problems then take.

    Attributes:
        network: The network.
        mesh: A DOLFINx mesh with a cell for each edge, for ``Constant`` and ``SpatialCoordinate``.
        nodes: A scalar times this is its sum over all nodes.
        edges: Likewise over all edges but loops. There a nodal function is the mean of both ends.

    Example:
        >>> import ufl
        >>> chain = netms.Network([0, 1, 2], [[0, 1], [1, 2]], conductance=[1, 3], capacity=1)
        >>> domain = netms.Domain(chain)
        >>> u, w, d = domain.function("u"), domain.on_edges(chain.conductance), domain.difference
        >>> F = w * d(u) * d(ufl.TestFunction(u.function_space)) * domain.edges
        >>> ends = domain.dirichletbc([4.0, 0.0], [0, 2], u)
        >>> netms.FormProblem(F, u, bcs=[ends]).solve().gather()
        array([4., 1., 0.])
    """

    def __init__(self, network: Model) -> None:
        if not isinstance(network, Model):
            raise InputError(f"a Domain needs a Network, not {type(network).__name__}")
        #: What its problems are posed on.
        self.model = network
        self.network = network = network_of(network)
        comm = network.comm
        # DOLFINx reaches a vertex through a cell, so a node without one gets a loop.
        is_bare = np.ones(len(network.x) + network.index_map.num_ghosts, dtype=bool)
        is_bare[network.edges] = False
        bare = np.flatnonzero(is_bare).astype(np.int32)
        cells = np.vstack([network.edges, np.column_stack([bare, bare])])
        self.mesh = interval_mesh(comm, network.index_map, network.with_ghosts(network.x), cells)
        self.mesh.topology.create_connectivity(0, 1)

        summed = ufl.dx(self.mesh, degree=0)
        is_loop = cells[:, 0] == cells[:, 1]
        if global_any(comm, is_loop):
            tags = mesh.meshtags(self.mesh, 1, np.flatnonzero(~is_loop).astype(np.int32), 1)
            summed = ufl.dx(1, domain=self.mesh, subdomain_data=tags, degree=0)
        # These constants mark what we put into a form, so that it can be known again.
        self._one = fem.Constant(self.mesh, 1.0)
        self._to_ends = [fem.Constant(self.mesh, share) for share in (-0.5, 0.5)]
        self.nodes = NodeMeasure("vertex", self.mesh)
        self.edges = EdgeMeasure(summed, self._one * ufl.CellVolume(self.mesh))
        self._paired: dict[Domain, Indices] = {}

    def __repr__(self) -> str:
        return f"Domain({self.network!r})"

    def function(self, name: str = "f", shape: tuple[int, ...] = ()) -> fem.Function:
        """A function that is zero at each node, with a space of its own: an unknown, say."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if not all(isinstance(length, int | np.integer) and length > 0 for length in shape):
            raise InputError(f"the shape of {name} must be like () or (3,), not {shape}")
        return fem.Function(NetworkSpace(self, shape), name=name)

    def on_nodes(self, values: Any, name: str = "f") -> fem.Function:
        """A new function with some values at the nodes.

        Args:
            values: A number; an array with a row for each node, of the whole network or of this
                rank; a function f(x); a name in ``network.node_data``; or a label, for 1 on its
                nodes and 0 elsewhere.
            name: Its name.
        """
        network = self.network
        if isinstance(values, str):
            known = network.node_data
            values = known[values] if values in known else network.mask(values)
        if callable(values):
            values = nodal_values(network, values, f"the function {name}")
        return self._filled(values, name, on_edges=False)

    def on_edges(self, values: Any, name: str = "f") -> fem.Function:
        """The same on the edges: from a number, an array, or a name in ``network.edge_data``."""
        if isinstance(values, str):
            known = self.network.edge_data
            values = known[values] if values in known else edge_array(self.network, values, name)
        return self._filled(values, name, on_edges=True)

    def _filled(self, values: npt.ArrayLike, name: str, *, on_edges: bool) -> fem.Function:
        network = self.network
        item = "edge" if on_edges else "node"
        ids = network.edge_ids if on_edges else network.node_ids
        count = network.num_edges if on_edges else network.num_nodes
        with collective_errors(network.comm):
            given = real_array(f"the values of {name}", values)
            if given.ndim and len(given) not in (count, len(ids)):
                raise InputError(
                    f"the values of {name} have shape {given.shape}, but need a row for each of "
                    f"the {count} {item}s"
                )
        own = given[ids] if given.ndim and len(given) != len(ids) else given
        space = NetworkSpace(self, given.shape[1:], on_edges=on_edges)
        function = fem.Function(space, name=name)
        rows = space.own(function.x.array)
        rows[:] = own
        bad = ~np.isfinite(rows.reshape(len(ids), space.width)).all(axis=1)
        if on_edges:
            bad &= network.edges[:, 0] != network.edges[:, 1]
        reject_anywhere(
            network.comm,
            bad,
            ids,
            f"{item}s",
            lambda i: f"{name} is {rows[i]} at {item} {ids[i]}, but must be finite",
        )
        function.x.scatter_forward()
        return function

    def _nodal_terminals(self, expression: Expr) -> list[Expr]:
        found = [*extract_type(expression, ufl.SpatialCoordinate)]
        for each in extract_type(expression, ufl.classes.FormArgument):
            if each.ufl_function_space().ufl_domain() is not self.mesh.ufl_domain():
                raise InputError(
                    f"{each} is on another mesh or network, so it has no values at this one's "
                    "nodes; take its trace"
                )
            if each.ufl_element().embedded_superdegree:
                found.append(each)
        return found

    def _jump(self, terminal: Expr) -> Expr:
        along = ufl.Jacobian(self.mesh)
        if isinstance(terminal, ufl.SpatialCoordinate):
            return ufl.as_vector([along[axis, 0] for axis in range(3)])
        slopes = ufl.grad(terminal)
        jumps = np.empty(terminal.ufl_shape, dtype=object)
        for entry in np.ndindex(terminal.ufl_shape):
            jumps[entry] = sum(slopes[*entry, k] * (self._one * along[k, 0]) for k in range(3))
        return ufl.as_tensor(jumps.tolist())

    def ends(self, f: Any) -> tuple[Expr, Expr]:
        """On an edge: a function or an expression at its first node, and at its second."""
        f = ufl.as_ufl(f)
        terminals = self._nodal_terminals(f)
        first, second = (
            ufl.replace(f, {each: each + share * self._jump(each) for each in terminals})
            for share in self._to_ends
        )
        return first, second

    def difference(self, f: Any) -> Expr:
        """On an edge: a function or an expression at its second node, less that at its first."""
        f = ufl.as_ufl(f)
        terminals = self._nodal_terminals(f)
        whole = f.ufl_operands[0] if isinstance(f, ufl.classes.Indexed) else f
        if whole in terminals or (isinstance(f, ufl.classes.ListTensor) and _is_picked(f)):
            return ufl.replace(f, {each: self._jump(each) for each in terminals})
        first, second = self.ends(f)
        return second - first

    def fitted_flux(self, u: Any, conductance: Any, flow: Any) -> Expr:
        """What an edge carries from its first node to its second, by diffusion and a drift.

        This is the exponential fitting of Scharfetter and Gummel, as for a problem's ``flow``.

        Args:
            u: The concentration.
            conductance: The edge's diffusive conductance, which may be zero.
            flow: What drifts along the edge for each unit of concentration. For a potential φ in
                units of RT / zF, it is ``-conductance * difference(φ)``.
        """
        return fitted_flux(self.ends(u), self.difference(u), conductance, flow)

    def trace(
        self,
        p: Any,
        *,
        radius: EdgeField | None = None,
        nodes: Nodes | None = None,
        facets: npt.ArrayLike | None = None,
        max_distance: float | None = None,
    ) -> fem.Function:
        """A function at the nodes that follows one on a mesh; by default, its values there.

        A form with the trace's test function joins the equation of ``p``.

        Args:
            p: A function with Lagrange or DG entries, scalar or not; or a part of one, such as
                ``w.sub(1)`` or ``ufl.split(w)[1]``. For the domain of some :meth:`pairs`, a
                function on either of their networks.
            radius: Take the mean over each node's wall, as ``coupling.Exchange`` does.
            nodes: The nodes that see ``p``, if not all. At the others the trace is zero.
            facets: Take the mean over each node's share of these, as ``coupling.Interface`` does.
            max_distance: How far a node may be from the facets.
        """
        source, parts = scalar_parts(p)
        if isinstance(source.function_space, NetworkSpace):
            rows = self._paired_rows(p, source.function_space)
        else:
            coupling: Interface | NonlinearExchange
            if facets is None:
                coupling = NonlinearExchange(np.subtract, nodes=nodes, radius=radius)
            elif nodes is None or radius is not None:
                raise InputError("a trace on facets needs the nodes that meet them, and no radius")
            else:
                coupling = Interface(nodes, facets, max_distance=max_distance)
            network = self.network
            rows = mean_rows(network.comm, parts, lambda V: coupling.link(V, network).mean)
        function = self.function(f"trace of {source.name}", p.ufl_shape)
        function.function_space.trace = trace = Trace(function, source, rows)
        trace.refresh()
        return function

    def pairs(self, other: "Domain", pairs: npt.ArrayLike) -> "Domain":
        """The contacts between two networks, as a domain with one node for each.

        Its :meth:`trace` of a function on either network is the value at each pair's node there.

        Args:
            other: The other network's domain.
            pairs: A node of this network and one of the other in each row, the same on all ranks.
        """
        if not isinstance(other, Domain) or other is self:
            raise InputError("pairs join two domains; within one, make them edges of its network")
        with collective_errors(self.network.comm):
            listed = np.asarray(pairs)
            if listed.shape[1:] != (2,) or listed.dtype.kind not in "iu" or not len(listed):
                raise InputError(f"pairs must be node numbers of shape (n, 2), not {listed.shape}")
            reject_any(
                ((listed < 0) | (listed >= [self.network.num_nodes, other.network.num_nodes])).any(
                    1
                ),
                "pairs",
                lambda i: f"pair {i} is {listed[i].tolist()}, and there is no such node",
            )
        x = self.network.gather(self.network.x)[listed[:, 0]]
        contacts = Domain(Network(x, np.zeros((0, 2), int), 1.0, 1.0, comm=self.network.comm))
        contacts.network.has_coordinates = self.network.has_coordinates
        for side, nodes in zip((self, other), listed.T, strict=True):
            numbers = side.network.gather(np.arange(*side.network.index_map.local_range))
            contacts._paired[side] = numbers[nodes[contacts.network.node_ids]]
        return contacts

    def _paired_rows(self, p: Any, space: NetworkSpace) -> sparse.csr_array:
        is_whole = isinstance(p, fem.Function) and not (space.on_cells or space.trace)
        if space.domain not in self._paired or not is_whole:
            raise InputError(
                "a function on a network's nodes has a trace, as a whole, only on the domain that "
                "pairs makes for that network"
            )
        width = space.width
        columns = (self._paired[space.domain][:, None] * width + np.arange(width)).ravel()
        entries = (np.ones(len(columns)), columns, np.arange(len(columns) + 1))
        return sparse.csr_array(entries, (len(columns), space.domain.network.num_nodes * width))

    def dirichletbc(
        self, value: Any, nodes: Nodes, u: fem.Function, *, component: int | None = None
    ) -> NodalCondition:
        """Fix an unknown on some nodes.

        Args:
            value: As for :func:`dirichletbc`, or a ``Constant`` or a function on this domain. For
                a vector: one number, one vector, an array with a row for each node, or a function
                f(x) or f(x, t) with a row for each component.
            nodes: A label, a marker or node numbers.
            u: The unknown.
            component: The only entry of a vector to fix. The value is then a scalar's.
        """
        space = self._space_of(u)
        if space.on_cells or space.trace:
            raise InputError(f"{u.name} cannot be fixed: it is a trace, or on the edges")
        if component is not None and component not in range(space.width):
            raise InputError(f"{u.name} has shape {u.ufl_shape}, and no component {component}")
        self.network.mask(nodes)
        return NodalCondition(value, nodes, u, component)

    def _space_of(self, f: Any) -> NetworkSpace:
        space = getattr(f, "function_space", None)
        if not (isinstance(space, NetworkSpace) and space.domain is self):
            name = getattr(f, "name", type(f).__name__)
            raise InputError(f"{name} is not a function on this domain")
        return space

    def values(self, f: fem.Function) -> Floats:
        """A function's values at this rank's nodes or edges. Writing to them changes it."""
        space = self._space_of(f)
        if space.trace and space.trace.function is f:
            space.trace.refresh()
        return space.own(f.x.array)

    def gather(self, f: fem.Function, *, root: int | None = None) -> Any:
        """All its values, in the network's order, on every rank or on ``root`` alone."""
        network = self.network
        gather = network.gather_edges if self._space_of(f).on_cells else network.gather
        return gather(self.values(f), root=root)


def _is_picked(expression: Expr) -> bool:
    """Whether it only lists functions, or entries of them."""
    if isinstance(expression, ufl.classes.ListTensor):
        return all(map(_is_picked, expression.ufl_operands))
    whole = (
        expression.ufl_operands[0] if isinstance(expression, ufl.classes.Indexed) else expression
    )
    is_function = isinstance(whole, ufl.classes.FormArgument)
    return is_function and bool(whole.ufl_element().embedded_superdegree)
