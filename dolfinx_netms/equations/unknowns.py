"""The unknown fields of a problem, and their places in one vector."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.numbering import Numbering
from dolfinx_netms.base.parallel import global_range
from dolfinx_netms.linalg.sparse_matrix import VectorField
from dolfinx_netms.network.graph import Network


@dataclass(frozen=True, eq=False)
class Unknown:
    """A field that is solved for, on a network's nodes or in a DOLFINx space.

    Attributes:
        name: What a field split calls it.
        comm: The communicator.
        size: Its rows on this rank.
        constant: Its rows where the potential is 1 everywhere. A displacement's are zero.
        network: The network, if it has one value at each node.
        points: Gives the coordinates of its rows, if they are one scalar's values at points.
        components: The rows of each quantity with a unit of its own, if there are several.
        host: The network, if it has several values at each node.
        vector: Its shape as multigrid needs it, if it has one vector at each of some points.
        space: Its DOLFINx space, if it is on a mesh.
    """

    name: str
    comm: MPI.Comm
    size: int
    constant: Floats
    network: Network | None = None
    points: Callable[[], Floats] | None = None
    components: Sequence[Indices] | None = None
    host: Network | None = None
    vector: VectorField | None = None
    space: object = None

    @classmethod
    def on_nodes(
        cls, network: Network, name: str = "network", width: int | None = None
    ) -> "Unknown":
        """One value at each node, or a vector of some width."""
        size = len(network.x) * (width or 1)
        ones = np.broadcast_to(1.0, size)
        if width is None:
            return cls(name, network.comm, size, ones, network, lambda: network.x)
        vector = VectorField(width, lambda: network.x)
        return cls(name, network.comm, size, ones, host=network, vector=vector)

    def base_level(self, values: Floats) -> float:
        """The level nearest to zero within the range of some values. Collective.

        Taking it off first keeps the digits of small differences in a matrix's product.
        """
        counted = self.constant != 0
        return float(
            np.clip(0.0, *global_range(self.comm, values[counted] / self.constant[counted]))
        )


#: An array for each unknown.
Values = Mapping[Unknown, Floats]


class Unknowns:
    """Some unknowns, whose rows follow one another on each rank. Making them is collective.

    Attributes:
        size: The rows on this rank.
    """

    def __init__(self, *members: Unknown) -> None:
        self._members = members
        self.comm = members[0].comm
        self.numbering = Numbering(self.comm, [member.size for member in members])
        self.size = self.numbering.local_size

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def rows(self, unknown: Unknown) -> slice:
        """Where one of them is in a vector."""
        return self.numbering.rows(self._members.index(unknown))

    def split(self, y: Floats) -> Values:
        """Each one's share of a vector or block, as a view."""
        return {member: y[self.rows(member)] for member in self}

    def add(self, total: Floats, shares: Values, factor: float = 1.0) -> None:
        """Add a multiple of some unknowns' arrays to a vector."""
        for member, share in shares.items():
            total[self.rows(member)] += share if factor == 1 else factor * share

    @cached_property
    def constant(self) -> Floats:
        """The vector in which the potential is 1 everywhere."""
        constants = [member.constant for member in self]
        return constants[0] if len(constants) == 1 else np.concatenate(constants)
