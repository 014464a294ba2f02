"""Keys for a variable's values, by which any number of ranks finds them again.

Checkpoints hold these keys, so the way they are computed must never change. DOLFINx numbers dofs
and cells anew for each partition, so on a mesh the keys come from where the cells are.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from dolfinx_netms.base.arrays import Floats, find_sorted
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.hashing import Keys, hashed, noise
from dolfinx_netms.base.parallel import global_any, global_max
from dolfinx_netms.base.routing import Route
from dolfinx_netms.long_runs.variables import Variable

#: Points are told apart to this share of the largest coordinate.
_RESOLUTION = 2.0**-36


class Rows:
    """A variable's rows as a table that is the same on any ranks, but for the order of its lines.

    Making one, and all methods, are collective.

    Attributes:
        keys: One for each of this rank's lines.
        width: The entries in a line.
    """

    def __init__(self, comm: MPI.Comm, variable: Variable, keys: Keys, width: int) -> None:
        self.comm = comm
        self.variable = variable
        self.keys = keys
        self.width = width

    def table(self, rows: Floats) -> Floats:
        """The lines of some values."""
        return rows[: len(self.keys) * self.width].reshape(-1, self.width)

    def rows(self, table: Floats) -> Floats:
        """The values of some lines."""
        return np.pad(table.ravel(), (0, self.variable.size - table.size))

    @cached_property
    def weights(self) -> Floats:
        """A random number from −1 to 1 for each entry of the table."""
        return 2 * noise(self.keys[:, None], np.arange(self.width)) - 1

    def probe(self, values: Floats) -> Floats:
        """Rough values that are the same function on any ranks, given some that are."""
        return self.rows(self.weights)

    def roughened(self, values: Floats) -> Floats:
        """The same, but nowhere larger than the given ones, and of their sign."""
        return values * np.abs(self.probe(values))

    def weighted_rates(self, rates: Floats, values: Floats) -> Floats:
        """Shares of a sum of rates that is the same on any ranks."""
        return self.weights * self.table(rates)

    def _meeting(self, keys: Keys) -> tuple[Route, Keys]:
        route = Route(self.comm, (hashed(keys) % np.uint64(self.comm.size)).astype(np.int64))
        return route, route.send(keys)

    def require_distinct(self) -> None:
        """Refuse keys that would not tell the lines apart."""
        keys = self._meeting(self.keys)[1]
        if global_any(self.comm, len(np.unique(keys)) < len(keys)):
            raise InputError(
                f"a checkpoint cannot hold {self.variable.name}: cells of its mesh lie on top of "
                "each other"
            )

    def fetched(self, keys: Keys, lines: Floats) -> Floats | None:
        """This rank's lines among those that any ranks have read; None if they have other keys."""
        offer, offered = self._meeting(keys)
        request, requested = self._meeting(self.keys)
        order = np.argsort(offered)
        is_found, places = find_sorted(offered[order], requested)
        if global_any(self.comm, len(offered) != len(requested) or not is_found.all()):
            return None
        return request.reply(offer.send(lines)[order[places]])


class _CellRows(Rows):
    """Each cell's dofs as the reference cell has them, where the partition may turn them round."""

    def __init__(
        self, comm: MPI.Comm, variable: Variable, V: fem.FunctionSpace, keys: Keys
    ) -> None:
        self._space = V
        block = V.dofmap.bs
        dofs = V.dofmap.list[: len(keys), :, None] * block + np.arange(block)
        super().__init__(comm, variable, keys, dofs.shape[1] * block)
        self._dofs = dofs.ravel()
        V.mesh.topology.create_entity_permutations()
        self._turns = V.mesh.topology.get_cell_permutation_info()[: len(keys)]

    def _turn(self, V: fem.FunctionSpace, table: Floats, *, back: bool) -> None:
        element = V.element
        if V.ufl_element().is_mixed:
            # DOLFINx transforms a mixed element only part by part.
            parts = [V.sub(number) for number in range(V.num_sub_spaces)]
            stops = np.cumsum([part.element.space_dimension for part in parts])[:-1]
            for part, own in zip(parts, np.split(table, stops, axis=1), strict=True):
                self._turn(part, own, back=back)
        elif element.needs_dof_transformations and len(table):
            entries = table.astype(element.dtype).ravel()
            turn = element.Tt_inv_apply if back else element.Tt_apply
            turn(entries, self._turns, V.ufl_element().block_size)
            table[:] = entries.reshape(table.shape)

    def _vector(self) -> la.Vector:
        return la.vector(self._space.dofmap.index_map, self._space.dofmap.index_map_bs)

    def table(self, rows: Floats) -> Floats:
        vector = self._vector()
        vector.array[: len(rows)] = rows
        vector.scatter_forward()
        table = vector.array[self._dofs].reshape(-1, self.width)
        self._turn(self._space, table, back=False)
        return table

    def rows(self, table: Floats) -> Floats:
        entries = table.copy()
        self._turn(self._space, entries, back=True)
        totals, counts = self._vector(), self._vector()
        for vector, added in ((totals, entries.ravel()), (counts, 1.0)):
            np.add.at(vector.array, self._dofs, added)
            vector.scatter_reverse(la.InsertMode.add)
        size = self.variable.size
        return totals.array[:size] / counts.array[:size]

    def probe(self, values: Floats) -> Floats:
        return values

    def roughened(self, values: Floats) -> Floats:
        return values

    def weighted_rates(self, rates: Floats, values: Floats) -> Floats:
        return rates * values


def rows_of(comm: MPI.Comm, variable: Variable) -> Rows:
    """The rows of a variable. Collective."""
    V = variable.space
    if variable.network or V is None:
        return Rows(comm, variable, variable.ids.astype(np.uint64), int(np.prod(variable.shape)))
    cells = _cell_keys(comm, V)
    if V.element.needs_dof_transformations:
        rows: Rows = _CellRows(comm, variable, V, cells)
    else:
        dofs = V.dofmap.list[: len(cells)]
        sums = la.vector(V.dofmap.index_map, 1, dtype=np.int64)
        np.add.at(sums.array.view(np.uint64), dofs, hashed(cells[:, None], range(dofs.shape[1])))
        sums.scatter_reverse(la.InsertMode.add)
        keys = sums.array[: V.dofmap.index_map.size_local].astype(np.uint64)
        rows = Rows(comm, variable, keys, V.dofmap.index_map_bs)
    rows.require_distinct()
    return rows


def _cell_keys(comm: MPI.Comm, V: fem.FunctionSpace) -> Keys:
    geometry, topology = V.mesh.geometry, V.mesh.topology
    unit = _RESOLUTION * (global_max(comm, geometry.x) or 1.0)
    points = hashed(*np.round(geometry.x.astype(np.float64) / unit).astype(np.int64).T)
    return hashed(*points[geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]].T)
