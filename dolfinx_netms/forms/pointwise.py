"""Scalar UFL expressions, evaluated at many nodes or edges at once by NumPy."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dolfinx_netms.base.arrays import Floats, Mask

#: So many items at a time keep all intermediate arrays in the processor's cache.
_CHUNK = 16_384

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    # UFL puts these into some derivatives.
    classes.Real: np.real,
    classes.Conj: np.real,
}

#: Gives a symbol's values at a range of the items.
type Reader = Callable[[Expr, slice], Floats | float]


def is_number(expression: Expr) -> bool:
    """Whether it is a literal."""
    return isinstance(expression, classes.RealValue | classes.Zero)


def partial_derivative(expression: Expr, symbol: Expr) -> Expr:
    """The derivative by one scalar coefficient."""
    lists = (classes.ExprList(symbol), classes.ExprList(ufl.as_ufl(1.0)), classes.ExprMapping())
    return apply_derivatives(classes.CoefficientDerivative(expression, *lists))


def depends_on(expression: Expr, terminals: Collection[Expr]) -> bool:
    """Whether any of some terminals is in it."""
    return any(each in terminals for each in traverse_unique_terminals(expression))


def is_affine(expression: Expr, slopes: Iterable[Expr], variables: Collection[Expr]) -> bool:
    """Whether its slopes by some variables are constant, and it has no jump that they miss."""
    tests = [n for n in unique_post_traversal(expression) if isinstance(n, classes.Condition)]
    return not any(depends_on(each, variables) for each in (*slopes, *tests))


class Program:
    """Some expressions, whose common parts are worked out once."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        slots: dict[Expr, int] = {}
        self._steps: list[tuple[Expr, list[int]]] = []
        for expression in expressions:
            for node in unique_post_traversal(expression):
                if node not in slots:
                    slots[node] = len(slots)
                    self._steps.append((node, [slots[each] for each in node.ufl_operands]))
        self._results = [slots[expression] for expression in expressions]

    def __len__(self) -> int:
        return len(self._results)

    def __call__(self, read: Reader, count: int) -> list[Floats]:
        """Each expression at all items."""
        results = [np.empty(count) for _ in self._results]
        # Both branches of a conditional are evaluated, and the one not taken may be undefined.
        with np.errstate(all="ignore"):
            for first in range(0, count, _CHUNK):
                items = slice(first, min(first + _CHUNK, count))
                values: list[Any] = []
                for node, operands in self._steps:
                    if operands:
                        values.append(OPERATIONS[type(node)](*(values[k] for k in operands)))
                    else:
                        values.append(float(node) if is_number(node) else read(node, items))
                for result, slot in zip(results, self._results, strict=True):
                    result[items] = values[slot]
        return results


@dataclass(frozen=True)
class Summands:
    """Some expressions at some items, as functions of a few of their symbols.

    Attributes:
        values: The expressions.
        derivatives: Those that are not zero.
        places: The expression and the symbol of each of these.
        arguments: The symbols.
        given: The values of all others.
        counted: The items at which the expressions are not to be taken as zero.
    """

    values: Program
    derivatives: Program
    places: Sequence[tuple[int, int]]
    arguments: Sequence[Expr]
    given: Mapping[Expr, Floats | float]
    counted: Mask

    def _evaluated(self, program: Program, arguments: Floats) -> Floats:
        known = {**self.given, **dict(zip(self.arguments, arguments, strict=True))}

        def read(key: Expr, items: slice) -> Floats | float:
            value = known[key]
            return value[items] if isinstance(value, np.ndarray) else value

        return np.where(self.counted, program(read, len(self.counted)), 0.0)

    def __call__(self, arguments: Floats) -> Floats:
        return self._evaluated(self.values, arguments)

    def slopes(self, arguments: Floats) -> Floats:
        """The derivatives, by expression, symbol and item."""
        slopes = np.zeros((len(self.values), *arguments.shape))
        if self.places:
            slopes[*np.transpose(self.places)] = self._evaluated(self.derivatives, arguments)
        return slopes


def support(expression: Expr, variables: Collection[Expr], read: Reader, count: int) -> Mask:
    """The items at which an expression can be other than zero, for any values of some variables."""
    found: dict[Expr, Mask] = {}

    def of(node: Expr) -> Mask:
        if node not in found:
            found[node] = work_out(node)
        return found[node]

    def work_out(node: Expr) -> Mask:
        operands = node.ufl_operands
        if not depends_on(node, variables):
            return Program([node])(read, count)[0] != 0
        if isinstance(node, classes.Product):
            return of(operands[0]) & of(operands[1])
        if isinstance(node, classes.Sum | classes.Conditional):
            return of(operands[-2]) | of(operands[-1])
        if isinstance(node, classes.Division | classes.Abs):
            return of(operands[0])
        return np.ones(count, dtype=bool)

    return of(expression)
