"""The vectors of a response space, and the loads that they were made for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.spaces.modal import ModalSpace, diagonalised

#: A load lies outside if this share of it is not a mix of the inputs.
_OUTSIDE = 1e-6


@dataclass(frozen=True)
class GivenPattern:
    """One pattern of one of the user's loads.

    Attributes:
        load: The load's number.
        kind: ``"dirichlet"``, ``"source"`` or ``"initial"``.
        pattern: Its values.
    """

    load: int
    kind: str
    pattern: Pattern


@dataclass(frozen=True)
class KrylovVectors:
    """A basis V that is orthonormal in stiffness + pole × mass.

    Attributes:
        rows: Vᵀ at this rank's nodes.
        mass: Vᵀ C V.
        gram: Vᵀ V.
        pole: The pole.
        tail: The first of the last vectors, whose share in a solution shows its error.
    """

    rows: Floats
    mass: Floats
    gram: Floats
    pole: float
    tail: int


class InputSpan:
    """The rates by which some patterns drive the free nodes. All methods are collective.

    Rates are compared after dividing by the nodes' conductances, so that weak nodes count too.

    Attributes:
        rates: A column for each pattern.
        gram: Their inner products.
    """

    def __init__(self, equations: Equations, given: Sequence[GivenPattern], pole: float) -> None:
        self._network = equations.network
        weights = equations.nodal_weights(pole)
        self._weights = 1 / np.where(weights > 0, weights, np.inf)
        columns = [_rates(equations, each) * equations.free for each in given]
        self.rates = sparse.hstack([sparse.csc_array(each[:, None]) for each in columns], "csc")
        self._weighted = sparse.diags_array(self._weights) @ self.rates
        self.gram = global_sum(self._network.comm, (self._weighted.T @ self._weighted).toarray())

    def outside(self, load: Pattern) -> tuple[float, int]:
        """The share of a load that no mix of them gives, and the node where that is largest."""
        comm = self._network.comm
        weighted = self._weights * load.dense(len(self._weights))
        sizes = np.sqrt(np.where(self.gram.diagonal() > 0, self.gram.diagonal(), 1.0))
        overlaps = global_sum(comm, self._weighted.T @ weighted) / sizes
        mix = np.linalg.lstsq(self.gram / np.outer(sizes, sizes), overlaps)[0] / sizes
        rest = np.abs(weighted - self._weighted @ mix)
        worst = (-rest.max(), self._network.node_ids[rest.argmax()]) if len(rest) else (0.0, 0)
        share = global_norm(comm, rest) / (global_norm(comm, weighted) or 1.0)
        return share, int(min(comm.allgather(worst))[1])


def _rates(equations: Equations, given: GivenPattern) -> Floats:
    if given.kind == "dirichlet":
        return -equations.response(given.pattern).dense(equations.size)
    values = given.pattern.dense(equations.size)
    return values if given.kind == "source" else equations.storage(values)


class ResponseModes(ModalSpace):
    """The Galerkin space of some Krylov vectors. All methods are collective."""

    def __init__(self, equations: Equations, vectors: KrylovVectors, span: InputSpan) -> None:
        self._equations = equations
        self._comm = equations.network.comm
        self._vectors = vectors
        self._span = span
        self._combinations, masses, stiffnesses = diagonalised(vectors.mass, vectors.pole)
        super().__init__(masses, stiffnesses)
        last = slice(vectors.tail, None)
        self._gram = self._combinations.T @ vectors.gram @ self._combinations
        of_last = self._combinations[last]
        self._tail_gram = of_last.T @ vectors.gram[last, last] @ of_last

    def restrict(self, pattern: Pattern) -> Floats:
        local = self._vectors.rows[:, pattern.rows] @ pattern.values
        return self._combinations.T @ global_sum(self._comm, local)

    def prolong(self, x: Floats) -> Floats:
        return ((self._combinations @ x).T @ self._vectors.rows).T

    def warning_for(self, load: Pattern) -> str | None:
        share, node = self._span.outside(load)
        if share <= _OUTSIDE:
            return None
        return (
            f"a source or Dirichlet value lies outside the response space: {100 * share:.2g} % of "
            f"it is no mix of the space's loads (most at node {node}), so the solution can be far "
            "off; build the space with this load too"
        )

    def missed_of(self, initial: Floats) -> float:
        """The share of an initial state that is neither in the space nor among its loads."""
        equations = self._equations
        if self._span.outside(Pattern.of(equations.storage(initial)))[0] <= _OUTSIDE:
            return 0.0
        values = initial * equations.free
        x = np.linalg.lstsq(self._gram, self.restrict(Pattern(slice(0, len(values)), values)))[0]
        rest = values - self.prolong(x[:, None])[:, 0]
        return global_norm(self._comm, rest) / global_norm(self._comm, values)

    def sizes(self, x: Floats) -> Floats:
        """The norms of the values, and of their last vectors' share, for modes on the last axis."""
        squares = [np.sum(x @ gram * x, axis=-1) for gram in (self._gram, self._tail_gram)]
        return np.sqrt(np.abs(squares))
