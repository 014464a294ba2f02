"""Keeping the projection of some blocks for as long as they live."""

from collections.abc import Callable
from weakref import WeakKeyDictionary, ref

from dolfinx_netms.equations.blocks import Block


class BlockMemo[T]:
    """Linear terms are thus projected once, and a Jacobian's blocks are not kept."""

    def __init__(self) -> None:
        self._results = WeakKeyDictionary[Block, tuple[list[ref[Block]], T]]()

    def get(self, blocks: tuple[Block, ...], work: Callable[[tuple[Block, ...]], T]) -> T:
        """The result for some blocks, which ``work`` gives if it is not known."""
        references = [ref(block) for block in blocks]
        known = self._results.get(blocks[0])
        if known is None or known[0] != references:
            known = self._results[blocks[0]] = (references, work(blocks))
        return known[1]
