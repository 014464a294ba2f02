"""The space's functions at the sampled items, stored for quick products."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, group_by
from dolfinx_netms.spaces.space import Entries

#: So many items with the same functions make a dense block that pays.
_LEAST_BLOCK = 12


@dataclass(frozen=True)
class _Block:
    """Some items, the functions that they see, and those functions' rows of A P and of B P."""

    items: Indices | slice
    functions: Indices | slice
    reads: Entries
    tests: Entries

    def jacobian(self, slopes: Floats) -> Entries:
        own = slopes[:, :, self.items]
        results, arguments, count = own.shape
        if isinstance(self.reads, np.ndarray):
            reads = self.reads.reshape(arguments, count, self.reads.shape[1])
            changes = np.einsum("rai,aif->rif", own, reads)
            return self.tests.T @ changes.reshape(results * count, self.reads.shape[1])
        diagonals = [[sparse.diags_array(each) for each in row] for row in own]
        return self.tests.T @ (sparse.block_array(diagonals, format="csr") @ self.reads)


class Stencils:
    """x ↦ A P x and g ↦ (B P)ᵀ g on this rank's items. Nothing here communicates.

    Args:
        reads: A P, argument by argument.
        tests: B P, result by result.
        shape: The numbers of results, of arguments and of items.
    """

    def __init__(self, reads: Entries, tests: Entries, shape: tuple[int, int, int]) -> None:
        self._shape = shape
        self._size = reads.shape[1]
        self._is_dense = isinstance(reads, np.ndarray)
        if self._is_dense:
            self._blocks = [_Block(slice(None), slice(None), reads, tests)]
        else:
            self._blocks = list(_blocks(reads, tests, shape[2]))

    def with_tests(self, tests: Floats) -> "Stencils":
        """The same dense stencils with another B P."""
        return Stencils(self._blocks[0].reads, tests, self._shape)

    def arguments(self, x: Floats) -> Floats:
        """A P x, by argument and item."""
        if self._is_dense:
            return (self._blocks[0].reads @ x).reshape(self._shape[1:])
        arguments = np.empty(self._shape[1:])
        for block in self._blocks:
            own = block.reads @ x[block.functions]
            arguments[:, block.items] = own.reshape(len(arguments), -1)
        return arguments

    def rates(self, results: Floats) -> Floats:
        """(B P)ᵀ g."""
        if self._is_dense:
            return results.ravel() @ self._blocks[0].tests
        rates = np.zeros(self._size)
        for block in self._blocks:
            rates[block.functions] += results[:, block.items].ravel() @ block.tests
        return rates

    def jacobian(self, slopes: Floats, *, dense: bool) -> Entries:
        """(B P)ᵀ times the slopes, times A P."""
        if self._is_dense:
            return self._blocks[0].jacobian(slopes)
        shape = (self._size, self._size)
        total = np.zeros(shape) if dense else None
        pieces = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for block in self._blocks:
            own = block.jacobian(slopes)
            numbers = np.arange(self._size)[block.functions]
            if total is not None and isinstance(own, np.ndarray):
                total[np.ix_(numbers, numbers)] += own
            else:
                own = sparse.coo_array(own)
                pieces.append((own.data, numbers[own.row], numbers[own.col]))
        entries, *places = map(np.concatenate, zip(*pieces, strict=True))
        rest = sparse.csr_array((entries, tuple(places)), shape)
        return rest if total is None else total + rest


def _blocks(reads: sparse.csr_array, tests: sparse.csr_array, count: int) -> Iterator[_Block]:
    """Dense blocks of the items that see the same functions, and a sparse one of the rest."""
    if not count:
        return
    both = sparse.vstack([reads, tests], format="coo")
    seen = sparse.csr_array(
        (np.ones(both.nnz), (both.row % count, both.col)), (count, both.shape[1])
    )
    seen.data[:] = 1.0
    marks = seen @ np.random.default_rng(0).random(both.shape[1])
    _, kinds, sizes = np.unique(marks, return_inverse=True, return_counts=True)
    order, start = group_by(kinds, len(sizes))

    def rows(matrix: sparse.csr_array, items: Indices) -> sparse.csr_array:
        return matrix[(items + np.arange(0, matrix.shape[0], count)[:, None]).ravel()]

    for kind in np.flatnonzero(sizes >= _LEAST_BLOCK):
        items = order[start[kind] : start[kind + 1]]
        functions = np.unique(seen[items].indices)
        own = (rows(each, items)[:, functions].toarray() for each in (reads, tests))
        own_reads, own_tests = own
        # A node is tested as it is read, and one copy takes half the time to stream.
        is_same = np.array_equal(own_reads, own_tests)
        yield _Block(items, functions, own_reads, own_reads if is_same else own_tests)
    if len(rest := np.flatnonzero(sizes[kinds] < _LEAST_BLOCK)):
        yield _Block(rest, slice(None), rows(reads, rest), rows(tests, rest))
