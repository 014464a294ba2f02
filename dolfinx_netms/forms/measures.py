"""Sums over a network's nodes and edges, as UFL integrals that DOLFINx can assemble too."""

from typing import Any

import ufl
from ufl.core.expr import Expr

from dolfinx_netms.base.errors import InputError


def _scalar(summand: Any, items: str) -> Expr:
    summand = ufl.as_ufl(summand)
    if summand.ufl_shape:
        raise InputError(
            f"a sum over {items} needs a scalar, but {str(summand)[:200]} has shape "
            f"{summand.ufl_shape}; use ufl.inner, with a test function of the same shape"
        )
    return summand


class NodeMeasure(ufl.Measure):
    """UFL's integral over vertices is a sum already."""

    def __rmul__(self, summand: Any) -> ufl.Form:
        return super().__rmul__(_scalar(summand, "nodes"))


class EdgeMeasure:
    """An integral at each cell's midpoint, divided by the cell's length, is a sum."""

    def __init__(self, measure: ufl.Measure, length: Expr) -> None:
        self._measure = measure
        self.length = length

    def __rmul__(self, summand: Any) -> ufl.Form:
        return _scalar(summand, "edges") / self.length * self._measure
