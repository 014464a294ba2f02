"""The contract of a piece of a form, and the pieces that DOLFINx assembles."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.equations.blocks import DOUBLE
from dolfinx_netms.fem.forms import (
    assembled_rows,
    assembled_vector,
    compiled,
    inputs_of,
    is_nothing,
    num_own_entries,
)
from dolfinx_netms.forms.pointwise import is_affine


class NotFiniteError(InputError, ConvergenceError):
    """A form that has no value at some place."""


@dataclass(frozen=True)
class Slope:
    """A piece's derivative by one function. A part that is None is zero.

    Attributes:
        function: The function.
        rows: This rank's rows, with global columns.
        conductance: As in a graph's block, if the function is the scalar that the piece tests.
        drift: Likewise.
        diagonal: Likewise.
    """

    function: fem.Function
    rows: sparse.csr_array | None = None
    conductance: Floats | None = None
    drift: Floats | None = None
    diagonal: Floats | None = None


class Piece(ABC):
    """Some of a form, with one test function or none. All methods are collective.

    They read the values that the user's functions hold.

    Attributes:
        name: The form that it is from.
        space: That of its test function.
        variables: The unknowns, and the traces of unknowns, that it reads.
        inputs: All else that its value depends on.
        is_affine: Whether it is, in its variables.
        is_homogeneous: Whether it is known to vanish where they do.
        precision: The round-off of its results.
    """

    name: str
    space: Any
    variables: list[fem.Function]
    inputs: list[Any]
    is_affine: bool
    is_homogeneous = False
    precision = DOUBLE

    @abstractmethod
    def scalar(self) -> float:
        """Its value, if it has no test function."""

    @abstractmethod
    def vector(self) -> Floats:
        """Its value for each of this rank's own test functions."""

    @abstractmethod
    def slopes(self) -> list[Slope]:
        """The derivatives of that by its variables."""

    @abstractmethod
    def require_finite(self) -> None:
        """Raise an error that says where it has no value, if there is such a place."""

    def reach(self) -> tuple[Mask | None, Mask]:
        """On a network: the touching edges that it may carry along, and the nodes it may feed."""
        return None, np.ones(len(self.space.domain.network.x), dtype=bool)


class Integral(Piece):
    """One integral, on any mesh. Making one is collective.

    Attributes:
        form: Its form.
    """

    def __init__(
        self,
        form: ufl.Form,
        name: str,
        variables: Collection[fem.Function],
        entity_maps: Sequence[Any] | None,
    ) -> None:
        self.name = name
        self._entity_maps = entity_maps
        self.space = form.arguments()[0].ufl_function_space() if form.arguments() else None
        # FFCx refuses a constant that was made for a mesh of another dimension.
        mesh = form.integrals()[0].ufl_domain()
        strangers = [each for each in form.constants() if each.ufl_domain() is not mesh]
        self._copies = {each: fem.Constant(mesh, each.value.copy()) for each in strangers}
        given, form = form, ufl.replace(form, self._copies) if strangers else form
        self.form = form
        self._form = compiled(form, name, entity_maps)
        self._comm = self._form.mesh.comm
        self.precision = float(np.finfo(self._form.dtype).eps)
        self.variables = [each for each in form.coefficients() if each in variables]
        varying = set(map(id, self.variables))
        self.inputs = [each for each in inputs_of(given, self._form) if id(each) not in varying]
        derivatives = {f: expand_derivatives(ufl.derivative(form, f)) for f in self.variables}
        self._derivatives = {f: each for f, each in derivatives.items() if not is_nothing(each)}
        slopes = [i.integrand() for each in self._derivatives.values() for i in each.integrals()]
        self.is_affine = all(is_affine(i.integrand(), slopes, variables) for i in form.integrals())

    @cached_property
    def _compiled_derivatives(self) -> dict[fem.Function, fem.Form]:
        derivatives = self._derivatives.items()
        return {f: compiled(form, self.name, self._entity_maps) for f, form in derivatives}

    def copy_constants(self) -> None:
        """Bring the form's own copies of other meshes' constants up to date."""
        for constant, copy in self._copies.items():
            copy.value = constant.value

    def scalar(self) -> float:
        self.copy_constants()
        return float(self._comm.allreduce(fem.assemble_scalar(self._form)))

    def vector(self) -> Floats:
        self.copy_constants()
        return assembled_vector(self._form)[: num_own_entries(self.space)].astype(np.float64)

    def slopes(self) -> list[Slope]:
        self.copy_constants()
        return [Slope(f, assembled_rows(form)) for f, form in self._compiled_derivatives.items()]

    def require_finite(self) -> None:
        if global_any(self._comm, ~np.isfinite(self.vector())):
            raise NotFiniteError(
                f"{self.name} is not finite; check its coefficients, and the guess"
            )
