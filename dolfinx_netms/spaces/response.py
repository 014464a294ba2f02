"""The response space, as users and problems see it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask, are_equal
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_sum, reject_anywhere
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Record, checked_record
from dolfinx_netms.equations.unknowns import Unknown, Unknowns
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.response_modes import (
    GivenPattern,
    InputSpan,
    KrylovVectors,
    ResponseModes,
)
from dolfinx_netms.terms.edges import Edges
from dolfinx_netms.terms.nodes import reaction_term, storage_term

if TYPE_CHECKING:
    from scipy.signal import StateSpace

#: A mode whose time constant is below this share of the pole's follows its load at once.
_INSTANT = 1e-11


def diffusion_equations(
    network: Network, reaction: Floats | None, fixed: Mask, *, steady: bool
) -> Equations:
    """The equations that a response space can be made for. Collective."""
    nodes = Unknown.on_nodes(network)
    terms = [storage_term(nodes), Edges(nodes), reaction_term(nodes, reaction)]
    return Equations(Unknowns(nodes), terms, fixed, steady=steady)


class ResponseSpace:
    """A few global vectors that hold a network's response to some load patterns.

    Make one with :func:`~dolfinx_netms.response_space`, and give it to a problem in the network's
    place. The problem must fix the same nodes, and have the same reaction.

    Attributes:
        network: The network.
        time_scale: The length of the runs that it was built for; None for steady problems.
        tol: The tolerance that it was built to.
        num_loads: The number of loads that it was given.
    """

    def __init__(
        self,
        equations: Equations,
        given: Sequence[GivenPattern],
        vectors: KrylovVectors,
        *,
        num_loads: int,
        time_scale: float | None,
        tol: float,
    ) -> None:
        self.network: Network = equations.network
        self.time_scale = time_scale
        self.tol = tol
        self.num_loads = num_loads
        self.equations = equations
        self.given = given
        self.vectors = vectors
        self.modes = ResponseModes(equations, vectors, InputSpan(equations, given, vectors.pole))
        self.reaction = equations.stiffness.on_graph(equations.first).diagonal
        # What problems on the space have worked out, for the next one.
        self.shared: list[Any] = []
        self._by_steadiness = {equations.steady: equations}

    def __repr__(self) -> str:
        runs = "steady" if self.time_scale is None else f"runs of {self.time_scale:g}"
        return (
            f"ResponseSpace({self.num_functions} functions for {self.network.num_nodes:,} nodes; "
            f"{self.num_loads} loads, {runs}, tol={self.tol:g})"
        )

    @property
    def num_functions(self) -> int:
        """The number of vectors."""
        return self.modes.size

    def equations_for(self, reaction: Floats | None, fixed: Mask, steady: bool) -> Equations:
        """The equations of a problem, which must be the space's own. Collective.

        :meta private:
        """
        own = self.equations
        same = np.array_equal(fixed, own.fixed) and are_equal(reaction, self.reaction)
        if global_any(self.network.comm, not same):
            self._require_same(reaction, fixed)
        if steady not in self._by_steadiness:
            other = Equations(own.unknowns, own.terms, own.fixed, steady=steady)
            self._by_steadiness[steady] = other
        return self._by_steadiness[steady]

    def _require_same(self, reaction: Floats | None, fixed: Mask) -> None:
        own = self.equations
        comm = self.network.comm
        ids = self.network.node_ids

        def describe(node: int) -> str:
            only = "the problem" if fixed[node] else "the space"
            return (
                "a problem must fix the same nodes as its response space, but only "
                f"{only} fixes node {ids[node]}"
            )

        reject_anywhere(comm, fixed != own.fixed, ids, "nodes", describe)
        ours, theirs = (0.0 if each is None else each for each in (self.reaction, reaction))
        if global_any(comm, ~np.isclose(theirs, ours, rtol=1e-7, atol=0)):
            raise InputError(
                "the problem's reaction is not its response space's; give both the same reaction"
            )

    @single_threaded
    def state_space(self, record: Record) -> "StateSpace":
        """The reduced model in continuous time, for ``scipy.signal``. Collective.

        Its inputs are the amplitudes of the space's loads, in their order. It starts from zero.

        Args:
            record: The outputs, in their order: named rates and averages.
        """
        from scipy.signal import StateSpace

        if self.time_scale is None:
            raise InputError("a state-space model needs a response space with a time_scale")
        if not checked_record(record):
            raise InputError("a state-space model needs at least one record as its output")
        equations = self.equations
        modes = self.modes
        weights = np.array(
            [quantity.weights(equations.transport()) for quantity in record.values()]
        )
        observed = np.array([modes.restrict(Pattern.of(each)) for each in weights])
        driven = np.zeros((self.num_functions, self.num_loads))
        direct = np.zeros((len(record), self.num_loads))
        for given in self.given:
            pattern = given.pattern
            if given.kind == "source":
                driven[:, given.load] += modes.restrict(pattern)
            elif given.kind == "dirichlet":
                driven[:, given.load] -= modes.restrict(equations.response(pattern))
                local = weights[:, pattern.rows] @ pattern.values
                direct[:, given.load] += global_sum(self.network.comm, local)
        masses = self.modes.masses
        stiffnesses = self.modes.stiffnesses
        slow = self.vectors.pole * masses > _INSTANT
        direct += observed[:, ~slow] / stiffnesses[~slow] @ driven[~slow]
        decay = np.diag(stiffnesses[slow] / masses[slow])
        return StateSpace(-decay, driven[slow] / masses[slow, None], observed[:, slow], direct)
