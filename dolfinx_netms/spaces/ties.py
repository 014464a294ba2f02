"""I + G: what some rows take from others, as at an interface or a demand."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.blocks import SparseBlock
from dolfinx_netms.equations.unknowns import Unknowns


@dataclass(frozen=True)
class Ties:
    """The blocks of G. All methods are collective, and work in place on a vector or a block."""

    unknowns: Unknowns
    traces: Sequence[SparseBlock]

    def follow(self, y: Floats, sign: float = 1.0) -> Floats:
        """Add, or take off, what the followers owe to the rows that lead."""
        values = self.unknowns.split(y)
        for trace in self.traces:
            values[trace.test][:] += sign * product(trace.matrix, values[trace.trial])
        return y

    def hand_over(self, rates: Floats) -> Floats:
        """Add the followers' rates to those of the rows that lead."""
        shares = self.unknowns.split(rates)
        for trace in self.traces:
            shares[trace.trial][:] += product(trace.matrix, shares[trace.test], transpose=True)
        return rates

    def lifted(self, fixed_values: Pattern) -> Pattern:
        """Some fixed values, with those that follow them."""
        if not self.traces:
            return fixed_values
        return Pattern.of(self.follow(fixed_values.dense(self.unknowns.size)))
