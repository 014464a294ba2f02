"""The continuum's dofs on this rank, with its Dirichlet conditions and initial values."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any
from dolfinx_netms.fem.evaluate import dofs_of_one, num_owned_dofs

#: Values in the continuum: a number, a function of x with shape (3, n), or a DOLFINx function.
type ContinuumField = float | Callable[[Floats], Floats] | fem.Function


class Dofs:
    """This rank's own dofs of one or more spaces, one after another. All methods are collective.

    Args:
        spaces: The spaces.
        comm: The communicator.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], comm: MPI.Comm) -> None:
        self.spaces = spaces
        self._comm = comm
        self.sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        self.size = sum(self.sizes)
        self.global_size = sum(
            V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in spaces
        )

    def split(self, values: Floats) -> list[Floats]:
        """Each space's share."""
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def _zeros(self) -> list[np.ndarray]:
        """An array for each space, with its ghosts."""
        arrays = []
        for V in self.spaces:
            blocks = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
            arrays.append(np.zeros(blocks * V.dofmap.index_map_bs, V.mesh.geometry.x.dtype))
        return arrays

    def joined(self, arrays: Sequence[np.ndarray]) -> Floats:
        """The own entries of an array for each space."""
        own = [array[:size] for array, size in zip(arrays, self.sizes, strict=True)]
        return np.concatenate(own, dtype=np.float64)

    def _space_of(self, number: int, bc: fem.DirichletBC) -> int:
        index_map = bc.function_space.dofmap.index_map
        found = [k for k, V in enumerate(self.spaces) if V.dofmap.index_map is index_map]
        if len(found) > 1:
            # A condition keeps only the C++ side of its space.
            found = [k for k in found if self.spaces[k]._cpp_object.contains(bc.function_space)]
        if len(found) != 1:
            raise InputError(
                f"DOLFINx Dirichlet condition {number} is not on the function space of a, or on "
                "just one of the unknowns' spaces"
            )
        return found[0]

    def fixed(self, conditions: Sequence[Sequence[fem.DirichletBC]]) -> Mask:
        """The dofs that each load's conditions fix, which must be the same for all."""
        marks = []
        for bcs in conditions:
            arrays = self._zeros()
            for number, bc in enumerate(bcs):
                arrays[self._space_of(number, bc)][bc.dof_indices()[0]] = 1
            marks.append(self.joined(arrays) > 0)
        if global_any(self._comm, marks != marks[0]):
            raise InputError("all loads must fix the same dofs of the continuum")
        return marks[0]

    def lift(self, bcs: Sequence[fem.DirichletBC]) -> Floats:
        """The Dirichlet values as they are now, and zero at other dofs."""
        arrays = self._zeros()
        for number, bc in enumerate(bcs):
            bc.set(arrays[self._space_of(number, bc)])
        return self.finite(arrays, "a Dirichlet value of the continuum")

    def values(self, fields: Any, name: str) -> Floats:
        """The dofs of a field, or of one for each space."""
        listed = fields if isinstance(fields, list | tuple) else [fields] * len(self.spaces)
        if len(listed) != len(self.spaces):
            raise InputError(f"{name} has {len(listed)} fields for {len(self.spaces)} unknowns")
        pairs = zip(self.spaces, listed, strict=True)
        return self.finite([self._interpolated(V, field, name) for V, field in pairs], name)

    def _interpolated(self, V: fem.FunctionSpace, field: ContinuumField, name: str) -> np.ndarray:
        function = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
        field = float(field.value) if isinstance(field, fem.Constant) else field
        with collective_errors(self._comm):
            if isinstance(field, Real):
                function.x.array[:] = field
                if not V.num_sub_spaces and not V.value_shape and field:
                    function.x.array[: num_owned_dofs(V)] *= dofs_of_one(V)
            elif not callable(field):
                raise InputError(f"{name} must be a number or a function, not {field!r}")
            elif isinstance(field, fem.Function) and field.function_space == V:
                function.x.array[:] = field.x.array
            elif isinstance(field, fem.Function) and field.function_space.mesh is not V.mesh:
                raise InputError(f"{name} is a function on another mesh than that of a")
            else:
                function.interpolate(field)
        return np.array(function.x.array)

    def finite(self, arrays: Sequence[np.ndarray], name: str) -> Floats:
        """The own entries of an array for each space, which must be finite."""
        values = self.joined(arrays)
        if global_any(self._comm, ~np.isfinite(values)):
            raise InputError(f"{name} is not finite everywhere")
        return values
