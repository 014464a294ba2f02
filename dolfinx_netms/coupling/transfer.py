"""Values from a finite element space to the nodes, and back."""

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.petsc import create_matrix, product
from dolfinx_netms.fem.evaluate import num_owned_dofs, require_scalar_space
from dolfinx_netms.network.fields import Field, basis_at_nodes, nodal_values, nonnegative_values
from dolfinx_netms.network.graph import Network


def interpolation_matrix(V: fem.FunctionSpace, network: Network) -> PETSc.Mat:
    """The matrix, nodes by dofs, that evaluates functions of a space at the nodes. Collective.

    Each rank has the rows of its own nodes, in the order of ``network.x``. The transpose turns
    nodal rates into a load vector with the same sum.

    Args:
        V: A scalar Lagrange or DG space, on any mesh that holds all nodes.
        network: The network.
    """
    if not isinstance(network, Network):
        raise InputError(f"the second argument must be a Network, not {type(network).__name__}")
    return create_matrix(network.comm, basis_at_nodes(V, network).rows, num_owned_dofs(V))


def average(
    V: fem.FunctionSpace,
    network: Network,
    values: Field,
    *,
    weight: Field | None = None,
    empty: float = np.nan,
) -> fem.Function:
    """The local means of a nodal field, such as pressure, as a function. Collective.

    Each dof is the mean over the nodes that its basis function reaches, weighted by that function
    and by ``weight``. The result stays within the field's range, and the weighted sum of its values
    at the nodes is that of the field.

    Args:
        V: A scalar space of degree 0 or 1.
        network: The network.
        values: The field. Nodes with NaN, as in a floating cluster, are left out.
        weight: The nodes' weights; by default their capacities.
        empty: The value of a dof that reaches no node with weight.
    """
    matrix = _nonnegative_interpolation(V, network)
    weights = nonnegative_values(network, network.capacity if weight is None else weight, "weight")
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        weights *= nodal_values(network, 1.0 - np.isnan(values), "the field")
        values = np.where(np.isnan(values), 0.0, values)
    sums = product(matrix, weights * nodal_values(network, values, "the field"), transpose=True)
    totals = product(matrix, weights, transpose=True)
    means = np.divide(sums, totals, out=np.full(len(sums), float(empty)), where=totals > 0)
    return function_of(V, means)


def density(V: fem.FunctionSpace, network: Network, amounts: Field) -> fem.Function:
    """Nodal amounts, such as volumes or rates, per unit volume of the mesh. Collective.

    The integral of the function is the sum of the amounts.

    Args:
        V: A scalar space of degree 0 or 1.
        network: The network.
        amounts: The amount at each node.
    """
    matrix = _nonnegative_interpolation(V, network)
    sums = product(matrix, nodal_values(network, amounts, "the amounts"), transpose=True)
    volumes = fem.assemble_vector(
        fem.form(ufl.TestFunction(V) * ufl.dx, dtype=V.mesh.geometry.x.dtype)
    )
    volumes.scatter_reverse(la.InsertMode.add)
    return function_of(V, sums / volumes.array[: len(sums)])


def function_of(V: fem.FunctionSpace, owned: np.ndarray, name: str = "f") -> fem.Function:
    """The function with these values at each rank's own dofs. Collective."""
    function = fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def _nonnegative_interpolation(V: fem.FunctionSpace, network: Network) -> PETSc.Mat:
    require_scalar_space(V, network.comm)
    element = V.element.basix_element
    corners = element.tabulate(0, V.ufl_element().reference_geometry.astype(element.dtype))
    if element.degree > 1 or corners.min() < -1e-6 or abs(corners.sum(axis=2) - 1).max() > 1e-5:
        raise InputError(
            "averaging needs basis functions that are nowhere negative and add up to 1: use "
            f"Lagrange or DG of degree 0 or 1, not {V.ufl_element()}, and interpolate the result "
            "if need be"
        )
    return interpolation_matrix(V, network)
