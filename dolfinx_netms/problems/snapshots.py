"""The snapshot space, as users and problems see it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.long_runs.rows import rows_of
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.spaces.snapshots.basis import SnapshotBasis
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.guard import WARNING_LEVEL
from dolfinx_netms.systems.witnesses import SnapshotWorkspace

#: The witnesses serve runs up to this many times longer than those that they were made for.
_LONGER = 2.0


class PackedBasis(Protocol):
    """The basis of a space that was loaded, until a problem shows where its rows belong."""

    @property
    def num_functions(self) -> int:
        """The number of vectors."""

    def unpacked(self, equations: Equations, variables: Sequence[Variable]) -> SnapshotBasis:
        """The basis for that problem. Collective."""


class SnapshotSpace:
    """A few vectors that hold the states of some fine runs.

    Make one with :func:`~dolfinx_netms.snapshot_space`, and give it to a problem in the network's
    place. It grows, in place, whenever a solve with ``tol`` has to make a fine run.

    Attributes:
        network: The network.
        tol: The error allowed in the states that it was made from.
        num_runs: The fine runs that it has seen.
    """

    def __init__(
        self,
        network: Network,
        basis: SnapshotBasis | PackedBasis,
        variables: Sequence[Variable],
        *,
        tol: float,
        num_runs: int,
    ) -> None:
        self.network = network
        self.tol = tol
        self.num_runs = num_runs
        self.basis = basis
        self.variables = variables
        #: The parts that problems on the space have made, for the next one.
        self.reuse = Reuse()
        #: The largest true error so far over the indicator: of the field, and of each record.
        self.understatements: dict[str, float] = {}
        self._workspace: SnapshotWorkspace | None = None

    def __repr__(self) -> str:
        return (
            f"SnapshotSpace({self.num_functions:,} functions for {self.network.num_nodes:,} nodes; "
            f"{self.num_runs} runs, tol={self.tol:g})"
        )

    @property
    def num_functions(self) -> int:
        """The number of vectors, of all unknowns together."""
        return self.basis.num_functions

    @property
    def warning_level(self) -> float:
        """The indicator above which a run warns: 1 %, or ten times ``tol`` if that is more."""
        return max(WARNING_LEVEL, 10 * self.tol)

    def workspace(self, variables: Sequence[Variable], fine: SolverSettings) -> SnapshotWorkspace:
        """That of all problems on it, for one with some variables and a fine solver.

        :meta private:
        """

        def unpacked(equations: Equations) -> SnapshotBasis:
            if not isinstance(self.basis, SnapshotBasis):
                self.basis, self.variables = self.basis.unpacked(equations, variables), variables
            return self.basis

        basis = self.basis if isinstance(self.basis, SnapshotBasis) else unpacked
        workspace = self._workspace = self._workspace or SnapshotWorkspace(self.network, basis)
        workspace.basis = basis
        workspace.row_keys = partial(_row_keys, self.network, variables)
        workspace.fine_settings = fine
        return workspace

    def learn(self, basis: SnapshotBasis, duration: float, tol: float) -> None:
        """Take a basis that has the states of another run too. Collective.

        :meta private:
        """
        self.tol = min(self.tol, tol)
        self.basis = basis.truncated(self.tol)
        if duration > _LONGER * basis.duration:
            self.basis = replace(self.basis, duration=duration)
        self.num_runs += 1
        self._workspace = None


def with_datum(equations: Equations, states: Iterable[Floats], datum: float) -> Iterable[Floats]:
    """The values of some states that had a datum taken off."""
    return (y + datum * equations.unknowns.constant for y in states) if datum else states


def _row_keys(network: Network, variables: Sequence[Variable]) -> Indices:
    """Where the partition may turn dofs round, they have only their places on this rank."""
    draws = [rows_of(network.comm, each).probe(np.linspace(0, 1, each.size)) for each in variables]
    return ((1 + np.concatenate(draws)) * 2.0**52).astype(np.int64)
