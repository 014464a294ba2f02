"""Reading what a response space is to be built for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dolfinx import fem

from dolfinx_netms.analysis.response import krylov_vectors
from dolfinx_netms.base.errors import InputError, require_positive
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Quantity, Record, checked_record
from dolfinx_netms.network.fields import Field, is_zero
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.flow import Flow
from dolfinx_netms.problems.network import SteadyProblem, TransientProblem
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.spaces.response_inputs import GivenPattern, weights_of
from dolfinx_netms.spaces.response_terms import require_linear
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import Load, listed_loads
from dolfinx_netms.systems.loads import common_fixed


@single_threaded
def response_space(
    network: Network | Problem[Any],
    loads: Sequence[Load],
    *,
    records: Record | None = None,
    time_scale: float | None = None,
    tol: float = 1e-4,
    reaction: Field = 0.0,
    flow: Flow = None,
) -> ResponseSpace:
    """A small space for all values under some loads, and for some records under any. Collective.

    Each Dirichlet condition, source and initial state of each load counts as a pattern, and may get
    an amplitude of its own in a run. A run on another time scale is warned of. So is one with
    another pattern, once anything but the space's records is asked of it.

    Args:
        network: The network; or a linear problem, such as a coupled one, for its terms and its
            fixed nodes. Then ``Load()`` stands for all the problem's own loads.
        loads: The patterns. All loads that have ``bcs`` must fix the same nodes; the others hold
            those at zero. With ``records``, loads may be zero, and the list empty.
        records: Named rates and averages that must be right for any load.
        time_scale: The length of the longest run; None for steady problems.
        tol: The error allowed for any amplitude between −1 and 1, as a share of the response to a
            constant amplitude of 1. That is in L2 for the loads, and for the records under a load
            at any one node.
        reaction: The reaction of the problems to come.
        flow: Their flow.

    Example:
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> inlet = netms.Load(bcs=[netms.dirichletbc(1.0, "top")])
        >>> space = netms.response_space(network, [inlet], time_scale=100.0)
        >>> wave = netms.dirichletbc(netms.Modulated(1.0, lambda t: t / 100), "top")
        >>> solution = netms.TransientProblem(space, bcs=[wave], dt=2.0).solve(50)
        >>> solution.estimate_error().relative < 1e-4
        True
    """
    records = checked_record(records)
    if not all(isinstance(quantity, Quantity) for quantity in records.values()):
        raise InputError("the records of a response space must be a Rate or an Average each")
    is_empty = isinstance(loads, Sequence) and not loads
    loads = [] if records and is_empty else listed_loads(loads, "response_space")
    tol = require_positive("tol", tol)
    if time_scale is not None:
        time_scale = require_positive("time_scale", time_scale)
    if isinstance(network, Network):
        problem = _problem_on(network, loads, reaction, flow, steady=time_scale is None)
        # No load stands for those of a problem that the user never saw.
        loads = [replace(load, source=0.0) if load.source is None else load for load in loads]
    elif not isinstance(network, Problem):
        raise InputError(
            f"a response space needs a Network, or a linear problem, not {type(network).__name__}"
        )
    elif flow is not None or not is_zero(network.network, reaction):
        raise InputError("a problem brings its own reaction and flow; give response_space neither")
    else:
        problem = network

    equations, given = _read(problem, loads, steady=time_scale is None)
    weights = {name: weights_of(equations, quantity) for name, quantity in records.items()}
    vectors = krylov_vectors(equations, given, list(weights.values()), time_scale, tol)
    return ResponseSpace(
        equations,
        given,
        {name: Pattern.of(each) for name, each in weights.items()},
        vectors,
        num_loads=len(loads),
        time_scale=time_scale,
        tol=tol,
        continuum=continuum_of(problem),
    )


def _problem_on(
    network: Network, loads: Sequence[Load], reaction: Field, flow: Flow, *, steady: bool
) -> Problem[Any]:
    boundaries = {k: Boundary(network, load.bcs) for k, load in enumerate(loads) if load.bcs}
    if boundaries:
        common_fixed(network, boundaries)
    bcs = next((load.bcs for load in loads if load.bcs), ())
    kind = SteadyProblem if steady else TransientProblem
    return kind(network, bcs=bcs, reaction=reaction, flow=flow)


def equations_of(problem: Problem[Any], *, steady: bool) -> Equations:
    """A linear problem's equations, as a space for steady or other runs has them. Collective."""
    return _read(problem, [], steady=steady)[0]


def continuum_of(problem: Problem[Any]) -> fem.FunctionSpace | None:
    """The function space of a linear problem's continuum, if it has one."""
    return problem._variables()[-1].space


def _read(
    problem: Problem[Any], loads: Sequence[Load], *, steady: bool
) -> tuple[Equations, list[GivenPattern]]:
    """The equations, and the patterns that each load names."""
    is_own = [all(each is None for each in vars(load).values()) for load in loads]
    named = [
        load if own else Load(bcs=load.bcs or None, source=_or_zero(load.source))
        for load, own in zip(loads, is_own, strict=True)
    ]
    equations, (*read, nothing) = problem._read([*named, Load(source=0.0)])
    require_linear(equations.terms)
    if equations.steady != steady:
        equations = Equations(equations.unknowns, equations.terms, equations.fixed, steady=steady)
    # A continuum adds its own sources to every load, after the network's.
    added = sum(not part.is_lift for part in nothing.parts)

    given = []
    for number, (load, own, each) in enumerate(zip(loads, is_own, read, strict=True)):
        lifts = [part for part in each.parts if part.is_lift and (own or load.bcs)]
        sources = [part for part in each.parts if not part.is_lift]
        for part in lifts + (sources if own else sources[: len(sources) - added]):
            if not isinstance(part.pattern, Pattern):
                raise InputError(
                    f"load {number} has a function f(x, t), whose pattern is not fixed; give each "
                    "of its patterns as a load"
                )
            kind = "dirichlet" if part.is_lift else "source"
            given.append(GivenPattern(number, kind, part.pattern))
        state = getattr(problem, "initial", None) if own else load.initial
        if state is not None:
            values = problem._values_of(state, f"the initial state of load {number}", 0.0, None)
            if values is not None and global_any(equations.network.comm, values):
                given.append(GivenPattern(number, "initial", Pattern.of(values)))
    return equations, given


def _or_zero(source: Any) -> Any:
    return 0.0 if source is None else source
