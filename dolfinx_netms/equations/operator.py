"""Linear operators on all unknowns, as sums of blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.equations.blocks import Block, GraphBlock
from dolfinx_netms.equations.unknowns import Unknown, Unknowns

Role = Literal["stiffness", "mass", "other"]


class Summand(NamedTuple):
    """A multiple of some blocks, which a space projects together and only once."""

    factor: float
    blocks: tuple[Block, ...]
    role: Role


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of blocks. All methods are collective."""

    unknowns: Unknowns
    summands: tuple[Summand, ...]

    @classmethod
    def of(cls, unknowns: Unknowns, blocks: Iterable[Block], role: Role = "other") -> "Operator":
        """The sum of some blocks."""
        listed = tuple(blocks)
        return cls(unknowns, (Summand(1.0, listed, role),) if listed else ())

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(self.unknowns, self.summands + other.summands) if other.summands else self

    def __rmul__(self, factor: float) -> "Operator":
        scaled = (each._replace(factor=factor * each.factor) for each in self.summands)
        return Operator(self.unknowns, tuple(scaled) if factor else ())

    def __iter__(self) -> Iterator[tuple[float, Block]]:
        return ((factor, block) for factor, blocks, _ in self.summands for block in blocks)

    @property
    def is_symmetric(self) -> bool:
        """Whether each of its blocks is."""
        return all(block.is_symmetric for _, block in self)

    @property
    def is_on_graph(self) -> bool:
        """Whether it has nothing but the edges and nodes of networks."""
        return all(block.on_graph is block for _, block in self)

    def on_graph(self, unknown: Unknown) -> GraphBlock:
        """All that it has on the edges and nodes of one unknown's network."""
        parts = [(factor, block.on_graph) for factor, block in self]
        own = [factor * part for factor, part in parts if part and part.unknown is unknown]
        return reduce(GraphBlock.__add__, own, GraphBlock(unknown))

    @cached_property
    def _merged(self) -> list[tuple[float, Block]]:
        """The same blocks, with one pass over each network."""
        graphs: dict[Unknown, GraphBlock] = {}
        others = []
        for factor, block in self:
            if (part := block.on_graph) is not None and part is block:
                earlier = graphs.get(part.unknown, GraphBlock(part.unknown))
                graphs[part.unknown] = earlier + factor * part
            else:
                others.append((factor, block))
        return [(1.0, block) for block in graphs.values()] + others

    def __matmul__(self, y: Floats) -> Floats:
        values = self.unknowns.split(y)
        if len(self._merged) == len(self.unknowns) == 1 and self._merged[0][0] == 1:
            (only,) = self._merged[0][1].times(values).values()
            return only
        total = np.zeros(len(y))
        for factor, block in self._merged:
            self.unknowns.add(total, block.times(values), factor)
        return total

    def sizes(self, y: Floats) -> Floats:
        """The sum of the magnitudes of the terms in each row of its product."""
        magnitudes = self.unknowns.split(np.abs(y))
        total = np.zeros(len(y))
        for factor, block in self._merged:
            self.unknowns.add(total, block.sizes(magnitudes), factor)
        return total

    def transposed(self) -> "Operator":
        """Its transpose."""
        summands = (
            each._replace(blocks=tuple(block.transposed() for block in each.blocks))
            for each in self.summands
        )
        return Operator(self.unknowns, tuple(summands))
