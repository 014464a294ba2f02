"""Values at nodes, from numbers, arrays, functions and DOLFINx functions."""

import inspect
from collections.abc import Callable
from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.fem import Constant, Function, FunctionSpace
from ufl.core.expr import Expr

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any, reject_anywhere
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.fem.evaluate import (
    Evaluation,
    distance_to_mesh,
    evaluate_basis,
    evaluate_function,
    require_scalar_space,
)
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network

#: Values at nodes: one number; an array over all nodes in the user's order, or over this rank's;
#: a function f(x) or f(x, t) of x with shape (3, n); or a scalar DOLFINx ``Function``, whose mesh
#: must hold the nodes that need a value.
Field = npt.ArrayLike | Callable[..., npt.ArrayLike]
#: Values on edges: one number, an array over all edges in the user's order or over this rank's, or
#: a name in ``network.edge_data``.
EdgeField = str | npt.ArrayLike
Selection = Mask | Indices | None


def depends_on_time(field: Field) -> bool:
    """Whether a field is a function with a second argument: one without a default, or named t."""
    if not callable(field) or isinstance(field, Expr):
        return False
    try:
        parameters = list(inspect.signature(field).parameters.values())
    except (TypeError, ValueError):
        return False
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(named) > 1 and (named[1].default is named[1].empty or named[1].name == "t")


def nodal_values(
    network: Network, field: Field, name: str, *, time: float = 0.0, where: Selection = None
) -> Floats:
    """A field's finite values at this rank's nodes, or at those in ``where``. Collective.

    Args:
        network: The network.
        field: The field.
        name: What to call it in an error.
        time: For a function f(x, t).
        where: A mask over this rank's nodes, or the positions of some.
    """
    nodes = slice(None) if where is None else where
    ids = network.node_ids[nodes]
    if isinstance(field, Constant):
        field = field.value
    elif isinstance(field, Expr) and not isinstance(field, Function):
        raise InputError(f"{name} is a UFL expression; interpolate it into a Function first")
    if isinstance(field, Function):
        rows = basis_at_nodes(field.function_space, network, where, f"the mesh of {name}").rows
        given = evaluate_function(field, rows, network.comm)
    else:
        with collective_errors(network.comm):
            given = _plain_values(network, field, name, time, nodes)
    values = np.broadcast_to(given, ids.shape).copy()
    when = f" at t = {time:g}" if depends_on_time(field) else ""
    reject_anywhere(
        network.comm,
        ~np.isfinite(values),
        ids,
        "nodes",
        lambda i: f"{name} is {values[i]} at node {ids[i]}{when}, but must be finite",
    )
    return values


def nodal_pattern(network: Network, field: Field, name: str, *, time: float = 0.0) -> Pattern:
    """The same as a pattern. An array that is mostly zero is read in one pass. Collective."""
    nodes = None
    if isinstance(field, np.ndarray) and field.shape == (len(network.x),) and field.dtype == float:
        nodes = np.flatnonzero(field != 0)
    if global_any(network.comm, nodes is None or 4 * len(nodes) > len(network.x)):
        return Pattern.of(nodal_values(network, field, name, time=time))
    assert nodes is not None
    return Pattern(nodes, nodal_values(network, field, name, where=nodes))


def _plain_values(
    network: Network, field: Field, name: str, time: float, nodes: Mask | Indices | slice
) -> Floats:
    if not callable(field):
        given = real_array(name, field)
        return own_rows(network, given, name, ndim=1)[nodes] if given.ndim else given
    x = network.x[nodes].T
    given = real_array(name, field(x, time) if depends_on_time(field) else field(x))
    if given.shape not in ((), x.shape[1:]):
        raise InputError(
            f"{name} must return one number or shape {x.shape[1:]} for x of shape "
            f"{x.shape}, not shape {given.shape}; a function of time is f(x, t)"
        )
    return given


def is_zero(network: Network, field: object) -> bool:
    """Whether a field is the plain number 0 on every rank, and so need not be read. Collective."""
    return not global_any(network.comm, not (isinstance(field, Real) and field == 0))


def basis_at_nodes(
    V: FunctionSpace, network: Network, where: Selection = None, mesh_name: str = "the mesh"
) -> Evaluation:
    """A space's basis at this rank's nodes, or at those in ``where``. Collective.

    Any of them outside the mesh is an error.
    """
    network.require_coordinates(f"placing the nodes in {mesh_name}")
    require_scalar_space(V, network.comm)
    nodes = slice(None) if where is None else where
    ids, x = network.node_ids[nodes], network.x[nodes]
    points = network.frame.seen_from(x, V.mesh.geometry.dim)
    evaluation = evaluate_basis(V, points)
    lost = np.flatnonzero(~evaluation.inside)
    report = [(int(ids[i]), x[i].tolist(), points[i], len(lost)) for i in lost[:1]]
    if reports := network.comm.allreduce(report):
        node, place, point, _ = min(reports)
        raise InputError(
            f"node {node} at {place} lies outside {mesh_name}, at a distance of "
            f"{distance_to_mesh(V.mesh, point):.3g} (nodes outside: {sum(r[3] for r in reports)})"
        )
    return evaluation


def nonnegative_values(network: Network, field: Field, name: str) -> Floats:
    """The values of a coefficient, which may not be negative or depend on time. Collective."""
    if depends_on_time(field):
        raise InputError(f"{name} may depend on position, but not on time")
    values = nodal_values(network, field, name)
    ids = network.node_ids
    if isinstance(field, Function):
        # Where a function vanishes, evaluating it leaves round-off of either sign.
        largest = network.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
        round_off = 64 * np.finfo(field.x.array.dtype).eps * largest
        values[(values < 0) & (values >= -round_off)] = 0.0
    reject_anywhere(
        network.comm,
        values < 0,
        ids,
        "nodes",
        lambda i: f"{name} is {values[i]:g} at node {ids[i]}, but must not be negative",
    )
    return values


def nodal_block(network: Network, columns: npt.ArrayLike, name: str) -> Floats:
    """This rank's rows of an array with one finite field in each column. Collective."""
    with collective_errors(network.comm):
        block = own_rows(network, real_array(name, columns), name, ndim=2)
    ids, bad = network.node_ids, ~np.isfinite(block).all(axis=1)
    reject_anywhere(network.comm, bad, ids, "nodes", lambda i: f"{name} are not finite at {ids[i]}")
    return block


def edge_array(network: Network, field: EdgeField, name: str) -> Floats:
    """A field's values at this rank's edges, which need not be finite. Collective."""
    ids = network.edge_ids
    with collective_errors(network.comm):
        if isinstance(field, str):
            if field not in network.edge_data:
                known = ", ".join(network.edge_data) or "none"
                raise InputError(
                    f"{name} is to come from the edge data {field!r}, but the network has: {known}"
                )
            field = network.edge_data[field]
        given = real_array(name, field)
        if given.shape == (network.num_edges,):
            return given[ids]
        if given.shape not in ((), ids.shape):
            raise InputError(
                f"{name} must be one number, or one for each of the {network.num_edges} edges, "
                f"not of shape {given.shape}"
            )
        return np.broadcast_to(given, ids.shape)


def own_rows(network: Network, array: Floats, name: str, ndim: int) -> Floats:
    """This rank's rows of an array over its own nodes, or over all in the user's order."""
    if array.ndim == ndim and len(array) == len(network.x):
        return array
    if array.ndim == ndim and len(array) == network.num_nodes:
        return array[network.node_ids]
    share = f", or for each of the {len(network.x)} on this rank" if network.comm.size > 1 else ""
    raise InputError(
        f"{name} has shape {array.shape}, but must be {ndim}D with a row for each of the "
        f"{network.num_nodes} nodes{share}"
    )
