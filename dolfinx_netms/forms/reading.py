"""The user's forms, checked and cut into pieces that each have one test function or none."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.fem.forms import is_nothing
from dolfinx_netms.forms.domain import NetworkSpace
from dolfinx_netms.forms.pieces import Integral, Piece
from dolfinx_netms.forms.sums import Sum
from dolfinx_netms.forms.symbols import Rewriter

#: Forms by what an error calls them.
type Named = dict[str, ufl.Form]


def named_forms(forms: Any, name: str) -> Named:
    """A form, or those of a list, without any that are empty."""
    is_list = isinstance(forms, list | tuple)
    named = {f"{name}[{k}]": f for k, f in enumerate(forms)} if is_list else {name: forms}
    named = {key: form for key, form in named.items() if not is_nothing(form)}
    for key, form in named.items():
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"{key} must be a UFL form, not {type(form).__name__}; multiply a scalar by "
                "domain.nodes, domain.edges or a measure such as ufl.dx"
            )
    return named


def terminals_of(forms: Named) -> list[Expr]:
    """All that some forms read, in an order that every rank shares."""
    integrands = (each.integrand() for form in forms.values() for each in form.integrals())
    return list(dict.fromkeys(t for each in integrands for t in traverse_unique_terminals(each)))


def tests_in(expression: Expr) -> list[ufl.Argument]:
    """Its test and trial functions."""
    return [t for t in traverse_unique_terminals(expression) if isinstance(t, ufl.Argument)]


def pieces_of(
    forms: Named,
    variables: Collection[fem.Function],
    entity_maps: Sequence[Any] | None,
    *,
    tested: bool,
) -> list[Piece]:
    """The pieces of some residuals if ``tested``, or else of some functionals. Collective."""
    pieces: list[Piece] = []
    for name, form in forms.items():
        # Integrals with one test function are compiled together.
        others: dict[Any, list[ufl.Integral]] = {}
        for test, integral in _by_test(form, name, tested):
            if piece := _sum(integral, name, variables):
                pieces.append(piece)
            else:
                others.setdefault((test, integral.ufl_domain()), []).append(integral)
        pieces += [Integral(ufl.Form(i), name, variables, entity_maps) for i in others.values()]
    return pieces


def _by_test(form: ufl.Form, name: str, tested: bool) -> Iterator[tuple[Any, ufl.Integral]]:
    for integral in form.integrals():
        integrand = expand_derivatives(integral.integrand())
        if isinstance(integrand, ufl.classes.Zero):
            continue
        tests = tests_in(integrand)
        if any(test.number() for test in tests):
            raise InputError(f"{name} has a trial function; write it with the unknown itself")
        if bool(tests) != tested:
            raise InputError(f"{name} has {'a term with no' if tested else 'a'} test function")
        if not tests:
            yield None, integral.reconstruct(integrand=integrand)
        for test in tests:
            rest = [each for each in tests if each is not test]
            own = _without(integrand, rest) if rest else integrand
            plain = {test: ufl.TestFunction(test.ufl_function_space())}
            own = own if test.part() is None else ufl.replace(own, plain)
            yield test, integral.reconstruct(integrand=own)


def _without(integrand: Expr, tests: list[ufl.Argument]) -> Expr:
    """The terms that have none of some test functions."""

    def rewritten(node: Expr, *operands: Expr) -> Expr:
        is_gradient = isinstance(node, ufl.classes.Grad)
        if node in tests or (is_gradient and isinstance(operands[0], ufl.classes.Zero)):
            return ufl.zero(*node.ufl_shape)
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(rewritten, integrand, compress=False)


def _sum(integral: ufl.Integral, name: str, variables: Collection[fem.Function]) -> Sum | None:
    """The integral as a sum over a domain's nodes or edges, if it is one of plain values."""
    terminals = traverse_unique_terminals(integral.integrand())
    functions = [each for each in terminals if isinstance(each, ufl.classes.FormArgument)]
    spaces = {each: each.ufl_function_space() for each in functions}
    ours = {each: V for each, V in spaces.items() if isinstance(V, NetworkSpace)}
    if not ours:
        return None
    if strangers := [f for f, V in spaces.items() if V.ufl_domain() is not integral.ufl_domain()]:
        stranger = "a test function" if tests_in(strangers[0]) else strangers[0].name
        raise InputError(
            f"{name} has {stranger} from another mesh or network than the one that it is summed "
            "over; write it on a network, with the domain's trace of what lies elsewhere"
        )
    kind = integral.integral_type()
    on_edges = [each for each, V in ours.items() if V.on_cells]
    if kind == "vertex" and on_edges:
        raise InputError(f"{name} is a sum over nodes, but {on_edges[0]} has its values on edges")
    is_whole = kind == "cell" or (kind == "vertex" and integral.subdomain_id() == "everywhere")
    has_edge_rows = variables and any(f in variables or tests_in(f) for f in on_edges)
    domain = next(iter(ours.values())).domain
    rewriter = Rewriter(domain, on_edges=kind == "cell")
    if not domain.network.has_coordinates and rewriter.needs_lengths(integral.integrand()):
        domain.network.require_coordinates(f"{name}, with a gradient, dx or a position in it,")
    if has_edge_rows or not is_whole:
        return None
    if (summand := rewriter(integral.integrand())) is None:
        return None
    return Sum(domain, summand, rewriter.symbols, name, variables, on_edges=kind == "cell")
