"""Whether a problem has the terms that its response space was built for."""

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask, are_equal
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, reject_anywhere
from dolfinx_netms.equations.blocks import DOUBLE, Block, GraphBlock
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknowns
from dolfinx_netms.network.graph import Network
from dolfinx_netms.terms.edges import Edges

#: What the user calls each part. A coupling comes before the flow, which it alters.
NAMES = ("reaction", "coupling", "flow", "form a", "mass form")
#: A flow that was solved for again, or a form on another partition, differs by less than this.
_SAME = 1e-7


def require_linear(terms: Sequence[Term]) -> None:
    """Refuse laws, demands and nonlinear forms."""
    if any(isinstance(term, NonlinearTerm) for term in terms):
        raise InputError("a response space serves only a linear problem, with no demand")


def named_blocks(terms: Sequence[Term]) -> dict[str, list[Block]]:
    """The blocks of each part. The capacities are left out, as they are the network's."""
    named: dict[str, list[Block]] = {name: [] for name in NAMES}
    for term in terms:
        if term.is_coupling:
            named["coupling"] += [*term.stiffness, *(tie.trace for tie in term.ties)]
        elif isinstance(term, Edges):
            named["flow"] += term.stiffness
        else:
            for block in term.stiffness:
                named["reaction" if block.on_graph else "form a"].append(block)
            named["mass form"] += [block for block in term.mass if not block.on_graph]
    return named


def new_probe(unknowns: Unknowns) -> Floats:
    """Values so rough that no change of a term leaves its product with them the same."""
    return np.random.default_rng(unknowns.comm.rank).uniform(-1.0, 1.0, unknowns.size)


def products(unknowns: Unknowns, terms: Sequence[Term], probe: Floats) -> dict[str, Floats]:
    """Each part times a probe. Collective."""
    return {name: Operator.of(unknowns, each) @ probe for name, each in named_blocks(terms).items()}


def require_products(
    unknowns: Unknowns,
    terms: Sequence[Term],
    probe: Floats,
    expected: Mapping[str, Floats],
    *,
    steady: bool,
) -> None:
    """Refuse, by name, the first part whose product with a probe is another. Collective."""
    for name, blocks in named_blocks(terms).items():
        if steady and name == "mass form":
            continue
        operator = Operator.of(unknowns, blocks)
        share = max(_SAME, 100 * max((block.precision for block in blocks), default=DOUBLE))
        allowed = share * operator.sizes(np.ones(len(probe)))
        if global_any(unknowns.comm, np.abs(operator @ probe - expected[name]) > allowed):
            raise InputError(
                f"the problem's {name} is not its response space's; give both the same {name}"
            )


def have_same_arrays(ours: Sequence[Term], theirs: Sequence[Term]) -> bool:
    """Whether this rank can see at a glance that two lists of terms on a network are alike."""

    def arrays(block: Block) -> list[Floats | None]:
        assert isinstance(block, GraphBlock)
        return [block.conductance, block.drift, block.diagonal]

    one, other = (
        [[each for block in blocks for each in arrays(block)] for blocks in named.values()]
        for named in map(named_blocks, (ours, theirs))
    )
    pairs = zip(one, other, strict=True)
    return all(len(a) == len(b) and all(map(are_equal, a, b)) for a, b in pairs)


def require_same_rows(own: Equations, unknowns: Unknowns, fixed: Mask) -> None:
    """Refuse other unknowns than some equations', or other fixed rows. Collective."""
    if len(unknowns) > len(own.unknowns):
        raise InputError(
            "the problem has a coupling, but its response space is for the network alone; give "
            "response_space the coupled problem in the network's place"
        )
    if len(unknowns) < len(own.unknowns):
        raise InputError("the response space is for a coupled problem, and this has no coupling")
    if global_any(unknowns.comm, unknowns.size != own.size):
        raise InputError("the problem's function space is not its response space's")
    require_same_fixed(own.network, own.fixed, fixed)


def require_same_fixed(network: Network, ours: Mask, theirs: Mask) -> None:
    """Refuse a problem that fixes other rows than the space does. Collective."""
    ids = network.node_ids
    differs = ours != theirs

    def describe(node: int) -> str:
        only = "the problem" if theirs[node] else "the space"
        return (
            "a problem must fix the same nodes as its response space, but only "
            f"{only} fixes node {ids[node]}"
        )

    reject_anywhere(network.comm, differs[: len(ids)], ids, "nodes", describe)
    if global_any(network.comm, differs[len(ids) :]):
        raise InputError("a problem must fix the same dofs of the continuum as its response space")
