"""The contract of an operator, and sums of operators."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.network.graph import Network


@dataclass(frozen=True)
class Jacobian:
    """A linear operator on the network's fixed pattern of edges and nodes.

    An edge (i, j) carries ``conductance`` × (u_i − u_j), and ``drift`` × the value at its upstream
    end. A node loses ``diagonal`` × u_i besides. A term that is None is zero.

    Attributes:
        conductance: On every edge that touches one of this rank's nodes.
        drift: On the same edges, positive from i to j. Without it the matrix is symmetric.
        diagonal: At this rank's nodes.
    """

    conductance: Floats | None = None
    drift: Floats | None = None
    diagonal: Floats | None = None

    def __add__(self, other: "Jacobian") -> "Jacobian":
        return Jacobian(
            _total(self.conductance, other.conductance),
            _total(self.drift, other.drift),
            _total(self.diagonal, other.diagonal),
        )

    def edge_matrix(self, network: Network, edges: Indices) -> sparse.csr_array:
        """The terms of some touching edges, as a matrix over this rank's nodes and ghosts."""
        first, second = network.touching_edges[edges].T
        forward = np.zeros(len(edges)) if self.conductance is None else self.conductance[edges]
        backward = forward
        if self.drift is not None:
            backward = forward + np.maximum(-self.drift[edges], 0)
            forward = forward + np.maximum(self.drift[edges], 0)
        entries = np.concatenate([forward, -backward, -forward, backward])
        rows = np.concatenate([first, first, second, second])
        columns = np.concatenate([first, second, first, second])
        size = len(network.x) + network.index_map.num_ghosts
        return sparse.csr_array((entries, (rows, columns)), shape=(size, size))


def _total(one: Floats | None, other: Floats | None) -> Floats | None:
    if one is None or other is None:
        return other if one is None else one
    return one + other


class Operator(ABC):
    """A(u): the rate at which each node loses what it holds. All methods are collective.

    Attributes:
        exits: For each node, a flow that leaves the network there, and is not part of A.
    """

    network: Network
    exits: Floats | None = None
    is_linear = True
    is_symmetric = False

    @abstractmethod
    def residual(self, u: Floats) -> Floats:
        """A(u) at this rank's nodes."""

    @abstractmethod
    def flux(self, u: Floats) -> Floats:
        """What each of this rank's edges carries from its first node to its second."""

    @abstractmethod
    def jacobian(self, u: Floats | None = None) -> Jacobian:
        """The derivative at u, which a linear operator need not be given."""

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other)


class Sum(Operator):
    """Several operators on one network, added up."""

    def __init__(self, *terms: Operator) -> None:
        self._terms = terms
        self.network = terms[0].network
        self.is_linear = all(term.is_linear for term in terms)
        self.is_symmetric = all(term.is_symmetric for term in terms)

    def residual(self, u: Floats) -> Floats:
        return reduce(np.add, (term.residual(u) for term in self._terms))

    def flux(self, u: Floats) -> Floats:
        return reduce(np.add, (term.flux(u) for term in self._terms))

    def jacobian(self, u: Floats | None = None) -> Jacobian:
        return sum((term.jacobian(u) for term in self._terms), Jacobian())
