"""What the nodes of a network see of a function that lives elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from ufl import classes

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import create_matrix, local_rows, product
from dolfinx_netms.fem.forms import num_own_entries, part_of, picking_matrix


@dataclass(frozen=True, eq=False)
class Trace:
    """A function on a network that follows another.

    Attributes:
        function: The function.
        source: The one that it follows, or a part of that which shares its array.
        rows: Π: this rank's entries of the function, by the global numbers of the source's array.
    """

    function: fem.Function
    source: fem.Function
    rows: sparse.csr_array

    @property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.function.function_space.domain.network.comm

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """Π for PETSc. Collective."""
        return create_matrix(self.comm, self.rows, num_own_entries(self.source.function_space))

    def follows(self, function: Any) -> bool:
        """Whether the source is a function, or a part of it. Collective."""
        if not isinstance(function, fem.Function):
            return False
        ours = self.source.x.array
        is_apart = len(ours) and not np.may_share_memory(ours, function.x.array)
        return not global_any(self.comm, is_apart)

    def refresh(self) -> None:
        """Take the source's present values. Collective."""
        own = self.source.x.array[: num_own_entries(self.source.function_space)]
        self.function.x.array[: self.rows.shape[0]] = product(self.matrix, own)
        self.function.x.scatter_forward()


def scalar_parts(given: Any) -> tuple[fem.Function, list[fem.FunctionSpace]]:
    """The function that something is a part of, and the space of each of that part's entries."""
    if isinstance(given, fem.Function):
        return given, _leaves(given.function_space)
    if isinstance(given, classes.ListTensor):
        functions, spaces = zip(*map(scalar_parts, given.ufl_operands), strict=True)
        if all(each is functions[0] for each in functions):
            return functions[0], [V for listed in spaces for V in listed]
    if isinstance(given, classes.Indexed) and not given.ufl_free_indices:
        function, indices = given.ufl_operands
        if isinstance(function, fem.Function):
            entry = np.ravel_multi_index([int(index) for index in indices], function.ufl_shape)
            return function, [_leaves(function.function_space)[entry]]
    raise InputError(
        "trace takes a Function, or a part of one from its sub method or from ufl.split, not "
        f"{type(given).__name__}; write an expression with the traces of its functions"
    )


def _leaves(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """A space for each entry of a value. One that is not scalar is refused when it is used."""
    if not V.num_sub_spaces:
        return [V] * int(np.prod(V.value_shape))
    return [leaf for k in range(V.num_sub_spaces) for leaf in _leaves(V.sub(k))]


def mean_rows(
    comm: MPI.Comm, parts: list[fem.FunctionSpace], mean: Callable[[fem.FunctionSpace], PETSc.Mat]
) -> sparse.csr_array:
    """Π for all entries of a value, node by node, given that of a scalar space. Collective."""
    blocks = []
    for part in parts:
        V, in_parent = part_of(part)
        matrix = mean(V)
        if V is not part:
            matrix = matrix.matMult(picking_matrix(comm, part, in_parent))
        blocks.append(local_rows(matrix))
    stacked = sparse.vstack(blocks, format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(parts), -1).T.ravel()]
