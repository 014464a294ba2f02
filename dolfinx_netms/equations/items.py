"""The contract of a nonlinear sum over nodes, edges or cells, which a sample of them can stand for.

Each item reads a few numbers A y, gives a few numbers g(A y), and the rows get Bᵀ g.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.equations.blocks import Block
from dolfinx_netms.equations.unknowns import Unknown, Values


class Tap(NamedTuple):
    """A weighted sum of an unknown's values for each of some items, with global columns."""

    unknown: Unknown
    rows: sparse.csr_array

    @classmethod
    def of(cls, unknown: Unknown, *picks: tuple[float, Indices]) -> "Tap":
        """That of some weights, each with a value's global number for each item. Collective."""
        weights, numbers = zip(*picks, strict=True)
        count = len(numbers[0])
        entries = (
            np.tile(np.array(weights, dtype=float), count),
            np.transpose(numbers).ravel(),
            len(picks) * np.arange(count + 1),
        )
        return cls(
            unknown, sparse.csr_array(entries, (count, unknown.comm.allreduce(unknown.size)))
        )


class ItemLaw(Protocol):
    """g at some items. Its arguments go by number and item. Both methods are collective."""

    def __call__(self, arguments: Floats) -> Floats:
        """Its results, by number and item."""

    def slopes(self, arguments: Floats) -> Floats:
        """Their derivatives, by result, argument and item."""


class ItemSum(ABC):
    """A part of a nonlinear term. All methods are collective.

    Attributes:
        key: The same for sums on the same unknowns whose items have the same A and B.
        ids: A number for each of this rank's items, which does not depend on the ranks.
        is_stored: Whether it is a part of S, and not of F.
        locality: How well g is known to take any items, and not only all at once. The user's
            function is declared to by having data.
    """

    key: Hashable
    ids: Indices
    is_stored = False
    locality: Literal["sure", "declared", "unknown"] = "sure"

    @abstractmethod
    def reads(self, items: Indices) -> Sequence[Tap]:
        """A, for each argument."""

    @abstractmethod
    def tests(self, items: Indices) -> Sequence[Sequence[Tap]]:
        """B for each result, as a sum."""

    @abstractmethod
    def law(self, items: Indices) -> ItemLaw:
        """g, with its coefficients as they are now."""

    @abstractmethod
    def total(self, values: Values) -> Values:
        """Bᵀ g over all items."""

    @abstractmethod
    def derivative(self, values: Values) -> Sequence[Block]:
        """That of the total."""

    def gram(self, weights: Floats) -> Sequence[Block]:
        """Bᵀ diag(weights) B, if an item has one result and that is a block of the network's."""
        return ()

    def strengths(self, arguments: Callable[[], Floats]) -> Floats:
        """The size of each item's slopes, given a function for the arguments of all."""
        return np.abs(self.law(np.arange(len(self.ids))).slopes(arguments())).sum(axis=(0, 1))


def all_sums(listed: Iterable[Sequence[ItemSum] | None]) -> list[ItemSum] | None:
    """Those of several terms together, or None if any cannot be sampled."""
    parts = list(listed)
    return None if None in parts else [each for part in parts for each in part or ()]
