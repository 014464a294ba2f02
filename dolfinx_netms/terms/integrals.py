"""A nonlinear form as sums over cells and over boundary facets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.equations.blocks import Block, SparseBlock
from dolfinx_netms.equations.items import ItemLaw, ItemSum, Tap
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.fem.excerpt import Excerpt, can_be_copied, cell_dofs
from dolfinx_netms.fem.forms import (
    assembled_rows,
    assembled_vector,
    compiled,
    global_dofs,
    is_nothing,
    without_parts,
)

_KINDS = ("cell", "exterior_facet")
#: More than any cell has facets.
_FACETS = 8
#: The last excerpt of each mesh for each kind of integral, which new forms can use too.
_excerpts = WeakKeyDictionary[ufl.Mesh, dict[str, tuple[Indices, Excerpt]]]()


def integral_sums(
    form: ufl.Form,
    test: Unknown,
    variables: Mapping[fem.Function, Unknown],
    show: Callable[[Values], None],
    *,
    is_stored: bool,
    refresh: Callable[[], None] = lambda: None,
) -> list[ItemSum] | None:
    """The sums of a residual form, or None if it cannot be taken cell by cell. Collective.

    Args:
        form: The form.
        test: The unknown whose equation it joins.
        variables: The unknown of each function that is one.
        show: Lets those functions hold some values.
        is_stored: Whether the form is a storage.
        refresh: Brings its coefficients up to date.
    """
    form = without_parts(form)
    spaces = [each.ufl_function_space() for each in (*form.arguments(), *form.coefficients())]
    if len(ufl.domain.extract_domains(form)) > 1 or not all(map(can_be_copied, spaces)):
        return None
    if any(each.integral_type() not in _KINDS for each in form.integrals()):
        return None
    return [
        IntegralSum(each, test, variables, show, refresh, is_stored) for each in _by_region(form)
    ]


def _by_region(form: ufl.Form) -> Iterator[ufl.Form]:
    regions: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        regions.setdefault((integral.integral_type(), integral.subdomain_id()), []).append(integral)
    return map(ufl.Form, regions.values())


def _entities(integral: ufl.Integral, whole: mesh.Mesh) -> Indices:
    """This rank's cells that an integral is over, each with the number of a facet or else zero."""
    topology = whole.topology
    kind = getattr(fem.IntegralType, integral.integral_type())
    on_cells = kind == fem.IntegralType.cell
    tags, ids = integral.subdomain_data(), integral.subdomain_id()
    if ids == "everywhere" and on_cells:
        found = [np.arange(topology.index_map(topology.dim).size_local)]
    elif ids == "everywhere":
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = mesh.exterior_facet_indices(topology)
        found = [fem.compute_integration_domains(kind, topology, facets)]
    else:
        listed = list(np.atleast_1d(ids))
        found = [e for k, e in fem.forms.get_integration_domains(kind, tags, listed) if k in listed]
    flat = np.concatenate([np.zeros(0, dtype=np.int32), *map(np.ravel, found)]).astype(np.int32)
    return np.column_stack([flat, 0 * flat]) if on_cells else flat.reshape(-1, 2)


def _derivatives(form: ufl.Form, variables: Sequence[fem.Function]) -> dict[fem.Function, ufl.Form]:
    found = {each: expand_derivatives(ufl.derivative(form, each)) for each in variables}
    return {each: derivative for each, derivative in found.items() if not is_nothing(derivative)}


class IntegralSum(ItemSum):
    """The integrals of a form over one region. An item reads its cell's dofs."""

    def __init__(
        self,
        form: ufl.Form,
        test: Unknown,
        variables: Mapping[fem.Function, Unknown],
        show: Callable[[Values], None],
        refresh: Callable[[], None],
        is_stored: bool,
    ) -> None:
        self._form = form
        self._test = test
        self._variables = {f: variables[f] for f in form.coefficients() if f in variables}
        self._show = show
        self._refresh = refresh
        self.is_stored = is_stored
        self._space = form.arguments()[0].ufl_function_space()
        integral = form.integrals()[0]
        self._kind = integral.integral_type()
        self._entities = _entities(integral, self._space.mesh)
        cells, facets = self._entities.T
        self.ids = self._space.mesh.topology.original_cell_index[cells] * _FACETS + facets
        region = (
            self._kind,
            integral.subdomain_id(),
            self._space.mesh.comm.allreduce(self.ids.sum()),
        )
        self.key = (test, *self._variables.values(), region, is_stored)
        self._last: tuple[Indices, ItemLaw] | None = None

    def _taps(self, V: fem.FunctionSpace, unknown: Unknown, items: Indices) -> list[Tap]:
        places = cell_dofs(V, self._entities[items, 0])
        return [Tap.of(unknown, (1.0, global_dofs(V, each))) for each in places]

    def reads(self, items: Indices) -> Sequence[Tap]:
        pairs = self._variables.items()
        return [tap for f, unknown in pairs for tap in self._taps(f.function_space, unknown, items)]

    def tests(self, items: Indices) -> Sequence[Sequence[Tap]]:
        return [[tap] for tap in self._taps(self._space, self._test, items)]

    def strengths(self, arguments: Callable[[], Floats]) -> Floats:
        return np.ones(len(self.ids))

    @cached_property
    def _whole(self) -> fem.Form:
        return compiled(self._form, "a form", None)

    def total(self, values: Values) -> Values:
        self._refresh()
        self._show(values)
        return {self._test: assembled_vector(self._whole)[: self._test.size].astype(np.float64)}

    def derivative(self, values: Values) -> Sequence[Block]:
        self._refresh()
        self._show(values)
        return [
            SparseBlock(self._test, self._variables[f], assembled_rows(compiled(a, "a form", None)))
            for f, a in _derivatives(self._form, list(self._variables)).items()
        ]

    def law(self, items: Indices) -> ItemLaw:
        if self._last is None or self._last[0] is not items:
            self._last = (items, _CellTensors(self._form, list(self._variables), self._copy(items)))
        law = self._last[1]
        assert isinstance(law, _CellTensors)
        self._refresh()
        law.follow()
        return law

    def _copy(self, items: Indices) -> tuple[Excerpt | None, Indices]:
        cells, facets = self._entities[items].T
        whole = self._space.mesh
        known = _excerpts.setdefault(whole.ufl_domain(), {})
        last = known.get(self._kind)
        if len(cells) and not (last and np.array_equal(last[0], cells)):
            known[self._kind] = (cells, Excerpt(whole, cells))
        return known[self._kind][1] if len(cells) else None, facets


class _CellTensors:
    """A form's kernels on an excerpt. Making them is collective."""

    def __init__(
        self, form: ufl.Form, variables: list[fem.Function], copy: tuple[Excerpt | None, Indices]
    ) -> None:
        self._excerpt, facets = excerpt, _ = copy
        V = form.arguments()[0].ufl_function_space()
        self._whole = V.mesh
        on_cells = form.integrals()[0].integral_type() == "cell"
        # All facets of an excerpt are exterior, so those that count must be marked.
        region = "everywhere" if on_cells else 1
        form = ufl.Form([each.reconstruct(subdomain_id=region) for each in form.integrals()])
        derivatives = _derivatives(form, variables)
        dtype = V.mesh.geometry.x.dtype
        options = {"scalar_type": dtype.type}
        forms = (form, *derivatives.values())
        kernels = [fem.compile_form(V.mesh.comm, each, dict(options)) for each in forms]
        self._count = len(cell_dofs(V, facets[:0]))
        if excerpt is None:
            return
        self._given = [each for each in form.coefficients() if each not in variables]
        self._copies = {
            each: fem.Function(excerpt.space_like(each.function_space), dtype=dtype)
            for each in form.coefficients()
        }
        marked = [(1, np.column_stack([excerpt.cells, facets]).astype(np.int32).ravel())]
        regions = {} if on_cells else {fem.IntegralType.exterior_facet: marked}

        def on_excerpt(kernel: Any) -> fem.Form:
            spaces = [
                excerpt.space_like(a.ufl_function_space()) for a in kernel.ufl_form.arguments()
            ]
            constants = {each: each for each in kernel.ufl_form.constants()}
            return fem.create_form(kernel, spaces, excerpt.mesh, regions, self._copies, constants)

        self._vector, *matrices = map(on_excerpt, kernels)
        self._rows = excerpt.places(V)
        self._columns = {each: excerpt.places(each.function_space) for each in variables}
        pairs = zip(derivatives, matrices, strict=True)
        self._matrices = {f: _CellMatrices(a, self._rows, self._columns[f]) for f, a in pairs}

    def follow(self) -> None:
        """Take the coefficients and the geometry as they are now."""
        if self._excerpt is not None:
            self._excerpt.follow_geometry(self._whole)
            for each in self._given:
                self._excerpt.copy_values(each, self._copies[each])

    def _hold(self, arguments: Floats) -> None:
        first = 0
        for function, places in self._columns.items():
            self._copies[function].x.array[places] = arguments[first : first + len(places)]
            first += len(places)

    def __call__(self, arguments: Floats) -> Floats:
        if self._excerpt is None:
            return np.zeros((self._count, 0))
        self._hold(arguments)
        return fem.assemble_vector(self._vector).array[self._rows].astype(np.float64)

    def slopes(self, arguments: Floats) -> Floats:
        slopes = np.zeros((self._count, *arguments.shape))
        if self._excerpt is None:
            return slopes
        self._hold(arguments)
        first = 0
        for function, places in self._columns.items():
            if function in self._matrices:
                slopes[:, first : first + len(places)] = self._matrices[function]()
            first += len(places)
        return slopes


class _CellMatrices:
    """Gives a bilinear form's matrix in each cell of an excerpt, by row, column and cell."""

    def __init__(self, form: fem.Form, rows: Indices, columns: Indices) -> None:
        self._form = form
        self._rows, self._columns = rows, columns
        test, trial = (V.dofmap.index_map_bs for V in form.function_spaces)
        self._matrix = fem.create_matrix(form) if test == trial else None
        if self._matrix is not None:
            self._matrix.data[:] = np.arange(len(self._matrix.data))
            self._places = self._picked(self._matrix.to_scipy()).round().astype(np.int64)

    def _picked(self, matrix: Any) -> Floats:
        """The matrix has a block for each cell, so one product gives a column of them all."""
        units = np.zeros((self._columns.size, len(self._columns)))
        units[self._columns, np.arange(len(self._columns))[:, None]] = 1.0
        return (matrix @ units)[self._rows].swapaxes(1, 2)

    def __call__(self) -> Floats:
        if self._matrix is None:
            return self._picked(assembled_rows(self._form))
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, self._form)
        return self._matrix.data[self._places]
