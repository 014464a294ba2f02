"""A sum over nodes or edges, rewritten as one scalar expression in the values that it reads."""

from typing import Any, Literal, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_netms.forms.domain import Domain, NetworkSpace
from dolfinx_netms.forms.pointwise import OPERATIONS, is_number

#: How a value is read: as it is, or on an edge from those at its ends.
type Place = Literal["own", "mean", "difference", "first", "second"]
#: The weights of the first end and of the second.
END_WEIGHTS = {"mean": (0.5, 0.5), "difference": (-1, 1), "first": (1, 0), "second": (0, 1)}


class Symbol(NamedTuple):
    """One entry of a function, a test function, a constant or the coordinates."""

    source: Any
    entry: int
    place: Place


class Rewriter:
    """Puts a scalar coefficient in the place of each value that a summand reads.

    Attributes:
        symbols: What each of those stands for.
    """

    def __init__(self, domain: Domain, *, on_edges: bool) -> None:
        self._domain = domain
        self._on_edges = on_edges
        element = basix.ufl.element("DG", "interval", 0)
        self._scalars = ufl.FunctionSpace(domain.mesh.ufl_domain(), element)
        self._x = ufl.SpatialCoordinate(domain.mesh)
        self._known: dict[Symbol, Expr] = {}
        self.symbols: dict[Expr, Symbol] = {}

    def __call__(self, integrand: Expr) -> Expr | None:
        """The summand, or None if it needs DOLFINx's assemblers. Derivatives must be expanded."""
        if self._is_along_edges(integrand):
            return None
        summand = self._summand(integrand)
        for node in unique_post_traversal(summand):
            if not (type(node) in OPERATIONS or is_number(node) or node in self.symbols):
                return None
        return summand

    def needs_lengths(self, integrand: Expr) -> bool:
        """Whether its value depends on where the nodes are."""
        return self._is_along_edges(integrand) or any(
            isinstance(node, classes.Grad | classes.GeometricQuantity)
            or (node in self.symbols and self.symbols[node].source == self._x)
            for node in unique_post_traversal(self._summand(integrand))
        )

    def _is_along_edges(self, integrand: Expr) -> bool:
        """Whether it is a true integral, and no sum."""
        length = self._domain.edges.length
        return self._on_edges and length not in set(unique_post_traversal(integrand))

    def _summand(self, integrand: Expr) -> Expr:
        scalar = expand_indices(strip_variables(remove_complex_nodes(integrand)))
        return map_expr_dag(self._rewritten, scalar, compress=False)

    def _symbol(self, source: Any, entry: int, place: Place) -> Expr:
        symbol = Symbol(source, entry, place)
        if symbol not in self._known:
            self._known[symbol] = ufl.Coefficient(self._scalars)
            self.symbols[self._known[symbol]] = symbol
        return self._known[symbol]

    def _place_of(self, terminal: Expr) -> Place | None:
        """How a terminal is read by itself, if it is one of ours."""
        if isinstance(terminal, fem.Constant):
            return "own"
        if isinstance(terminal, classes.FormArgument):
            space = terminal.ufl_function_space()
            if not (isinstance(space, NetworkSpace) and space.domain is self._domain):
                return None
            if space.on_cells:
                return "own"
        elif terminal != self._x:
            return None
        return "mean" if self._on_edges else "own"

    def _rewritten(self, node: Expr, *operands: Expr) -> Expr:
        """One node of the expression, given its rewritten operands."""
        if isinstance(node, classes.MultiIndex):
            return node
        if not operands:
            place = None if node.ufl_shape else self._place_of(node)
            return self._symbol(node, 0, place) if place else node
        if isinstance(node, classes.Grad):
            return node
        if isinstance(node, classes.Indexed):
            return self._entry(node)
        if self._on_edges and (known := self._on_edge(node, operands)) is not None:
            return known
        return node._ufl_expr_reconstruct_(*operands)

    def _entry(self, node: Expr) -> Expr:
        whole, indices = node.ufl_operands
        entry = int(np.ravel_multi_index([int(index) for index in indices], whole.ufl_shape))
        if isinstance(whole, classes.Jacobian) and self._on_edges:
            return self._symbol(self._x, entry, "difference")
        place = None if whole.ufl_operands else self._place_of(whole)
        return self._symbol(whole, entry, place) if place else node

    def _on_edge(self, node: Expr, operands: tuple[Expr, ...]) -> Expr | None:
        """The length, a difference or an end's value, if the domain wrote the node for one."""
        domain = self._domain
        if node == domain.edges.length:
            return ufl.as_ufl(1.0)
        if not isinstance(node, classes.Product | classes.Sum):
            return None
        for one, other in (operands, operands[::-1]):
            factors = [self.symbols.get(each) for each in other.ufl_operands]
            if not isinstance(other, classes.Product):
                continue
            is_marked = (
                isinstance(node, classes.Product) and Symbol(domain._one, 0, "own") in factors
            )
            whole = one.ufl_operands[0] if isinstance(one, classes.Indexed) else None
            if is_marked and isinstance(whole, classes.Grad):
                return self._difference(one)
            mean = self.symbols.get(one) if isinstance(node, classes.Sum) else None
            if mean and mean.place == "mean" and mean._replace(place="difference") in factors:
                return self._end(mean, factors)
        return None

    def _difference(self, slope: Expr) -> Expr | None:
        """The three axes' terms add up to the difference, so the first stands for all."""
        gradient, indices = slope.ufl_operands
        (source,) = gradient.ufl_operands
        *entry, axis = (int(index) for index in indices)
        if source.ufl_operands or self._place_of(source) != "mean":
            return None
        flat = int(np.ravel_multi_index(entry, source.ufl_shape)) if entry else 0
        return ufl.zero() if axis else self._symbol(source, flat, "difference")

    def _end(self, mean: Symbol, factors: list[Symbol | None]) -> Expr | None:
        """Read by itself, a small value keeps its digits beside a large one at the other end."""
        first, second = (Symbol(share, 0, "own") in factors for share in self._domain._to_ends)
        if not (first or second):
            return None
        return self._symbol(mean.source, mean.entry, "first" if first else "second")
