"""What a snapshot space knows at one time: a compression for each group of unknowns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import batched
from typing import overload

import numpy as np
from scipy import linalg

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.spaces.global_modes import Family, GlobalSpace, Vectors
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.snapshots.compression import Compression
from dolfinx_netms.spaces.snapshots.hats import HatVectors

#: So many states are compressed at a time.
BATCH = 16
#: While more states are to come, the tolerance is this much finer.
_UNFINISHED = 0.3
#: So many states, evenly spaced, show how the laws bend between those that span the space.
_SPACED_STATES = 32


@dataclass(frozen=True)
class Witnesses:
    """Adjoint solutions for random loads, whose products with a residual show the error's size.

    Attributes:
        vectors: Those of each group in turn, as rows.
        fixed: The rows that were fixed.
        shift: The factor on the storage.
    """

    vectors: Floats
    fixed: Mask
    shift: float


@dataclass(frozen=True, eq=False)
class SnapshotBasis:
    """It never changes, but for the witnesses that it gathers. All methods are collective.

    Attributes:
        sizes: This rank's rows of each unknown.
        groups: How many unknowns each group has.
        scales: The usual size of each quantity, by which they are weighed within a group.
        compressions: Those of the groups.
        on_nodes: Which of them are of one value at each node of the network.
        duration: That of the longest run so far, or zero if all were steady.
        cover: How a coarse mesh covers the network, if its hats are to multiply the vectors.
        modes: How many functions each of its patches gets.
        witnesses: Those of the last few kinds of problem.
    """

    sizes: Sequence[int]
    groups: Sequence[int]
    scales: Sequence[float]
    compressions: Sequence[Compression]
    on_nodes: Sequence[bool]
    duration: float = 0.0
    cover: Cover | None = None
    modes: int = 0
    witnesses: list[Witnesses] = field(default_factory=list)

    @classmethod
    def empty(
        cls, equations: Equations, groups: Sequence[int], scales: Sequence[float]
    ) -> "SnapshotBasis":
        """That of no state."""
        unknowns = list(equations.unknowns)
        comm = equations.unknowns.comm
        weights = np.ones(equations.size)
        for (rows, _), scale in zip(equations.quantities, scales, strict=True):
            weights[rows] = 1 / scale
        sizes = [each.size for each in unknowns]
        compressions, on_nodes = [], []
        for first, count, rows in _ranges(sizes, groups):
            has_units = count > 1 or unknowns[first].components is not None
            own = weights[rows] if has_units else None
            compressions.append(Compression.empty(comm, equations.unknowns.constant[rows], own))
            network = unknowns[first].network
            is_ours = network is not None and network.has_graph_of(equations.network)
            on_nodes.append(count == 1 and is_ours)
        return cls(sizes, groups, scales, compressions, on_nodes)

    @classmethod
    def like(cls, equations: Equations, y: Floats) -> "SnapshotBasis":
        """The same for states like one. Each unknown gets vectors of its own, where it may."""
        comm = equations.unknowns.comm
        local = [(np.sum(y[rows] ** 2), len(y[rows])) for rows, _ in equations.quantities]
        scales = [
            (square / count) ** 0.5 if square else 1.0 for square, count in global_sum(comm, local)
        ]
        unknowns = list(equations.unknowns)
        groups = [1] * len(unknowns)
        if len(unknowns) > 1 and _has_multiplier(equations, y):
            # No velocity that was seen would feel Stokes' pressure, so they must move together.
            on_networks = sum(each.network is not None for each in unknowns)
            apart = on_networks if len(unknowns) > on_networks + 1 else 0
            groups = [1] * apart + [len(unknowns) - apart]
        return cls.empty(equations, groups, scales)

    @cached_property
    def rows(self) -> list[slice]:
        """Those of each group."""
        return [rows for _, _, rows in _ranges(self.sizes, self.groups)]

    def require_fit(self, equations: Equations, name: str) -> None:
        """Refuse something whose unknowns are not ours."""
        comm = equations.unknowns.comm
        theirs = [each.size for each in equations.unknowns]
        if global_any(comm, theirs != list(self.sizes)):
            given, known = (global_sum(comm, each).tolist() for each in (theirs, self.sizes))
            shared = ", shared otherwise among the ranks" if given == known else ""
            raise InputError(
                f"{name} has unknowns of {given} values, but the snapshots have {known}{shared}; "
                "both need the same network, meshes and function spaces"
            )

    def with_states(self, states: Iterable[Floats], tol: float) -> "SnapshotBasis":
        """With some more, at a tolerance that leaves room for others."""
        compressions = list(self.compressions)
        compact = [len(each.vectors) for each in compressions]
        for batch in batched(states, BATCH):
            for number, rows in enumerate(self.rows):
                block = np.array([y[rows] for y in batch])
                _fill_undetermined(compressions[number], block)
                grown = compressions[number].with_states(block, tol)
                if len(grown.vectors) > 1.5 * compact[number] + BATCH:
                    grown = grown.truncated(_UNFINISHED * tol)
                    compact[number] = len(grown.vectors)
                compressions[number] = grown
        return replace(self, compressions=compressions)

    def truncated(self, tol: float) -> "SnapshotBasis":
        """With the fewest vectors that give every state to a tolerance."""
        return replace(self, compressions=[each.truncated(tol) for each in self.compressions])

    @cached_property
    def families(self) -> list[Family]:
        """The vectors of each group."""
        return [
            HatVectors(self.cover, rows, each, self.modes)
            if self.cover and on_nodes
            else Vectors(each.comm, rows, each.vectors)
            for rows, each, on_nodes in zip(
                self.rows, self.compressions, self.on_nodes, strict=True
            )
        ]

    @property
    def num_functions(self) -> int:
        """The vectors of all groups."""
        return sum(family.count for family in self.families)

    @cached_property
    def states(self) -> Sequence[Floats]:
        """Some of the states, which span all."""
        relative = np.vstack([each.relative for each in self.compressions])
        count = relative.shape[1]
        spanning = linalg.qr(relative, mode="r", pivoting=True)[1] if len(relative) else [0]
        spaced = np.linspace(0, count - 1, _SPACED_STATES).astype(int)
        return _States(
            self.compressions, np.union1d(spanning[: len(relative) + 1], spaced).tolist()
        )


def _has_multiplier(equations: Equations, y: Floats) -> bool:
    """Whether some unknown is not in its own equation."""
    with equations.keeping_shown():
        jacobian = equations.stiffness + equations.mass + equations.slopes(y, 1.0)
    blocks = [block for _, block in jacobian]
    own = {block.on_graph.unknown for block in blocks if block.on_graph}
    own |= {part.test for block in blocks for part in block.off_graph() if part.test is part.trial}
    return len(own) < len(equations.unknowns)


def _ranges(sizes: Sequence[int], groups: Sequence[int]) -> list[tuple[int, int, slice]]:
    """Each group's first unknown, its number of them, and its rows."""
    firsts = np.cumsum([0, *groups]).tolist()
    return [
        (first, count, slice(sum(sizes[:first]), sum(sizes[: first + count])))
        for first, count in zip(firsts, groups, strict=False)
    ]


def _fill_undetermined(compression: Compression, block: Floats) -> None:
    """A floating cluster gets the mean, which adds nothing to the variation."""
    if global_any(compression.comm, missing := np.isnan(block)):
        local = [np.nansum(block, axis=1), np.sum(~missing, axis=1)]
        sums, counts = global_sum(compression.comm, local)
        np.copyto(block, (sums / np.maximum(counts, 1))[:, None], where=missing)


class _States(Sequence[Floats]):
    """They are rebuilt when they are asked for."""

    def __init__(self, compressions: Sequence[Compression], numbers: Sequence[int]) -> None:
        self._compressions = compressions
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Floats: ...
    @overload
    def __getitem__(self, index: slice) -> "_States": ...
    def __getitem__(self, index: int | slice) -> "Floats | _States":
        if isinstance(index, slice):
            return _States(self._compressions, self._numbers[index])
        number = self._numbers[index]
        return np.concatenate([c.coefficients[:, number] @ c.vectors for c in self._compressions])


class SnapshotModes(GlobalSpace):
    """The space of a basis for some equations. Making one is collective.

    Attributes:
        basis: The basis.
        shift: The factor on the storage that the witnesses were made with.
    """

    may_be_sampled = True

    def __init__(self, equations: Equations, basis: SnapshotBasis, witnesses: Witnesses) -> None:
        tests = Vectors(equations.unknowns.comm, slice(0, equations.size), witnesses.vectors)
        super().__init__(equations, basis.families, tests)
        self.basis = basis
        self.shift = witnesses.shift
        self.states = basis.states
        self._steady = equations.steady
        level = self.nearest(equations.unknowns.constant)
        self._levels = [level[p] / (np.linalg.norm(level[p]) or 1.0) for p in self.parts[:-1]]

    def means_and_variations(self, x: Floats) -> Floats:
        """For each group, the signed norm of some values' uniform part; and that of the rest."""
        pairs = [(x[part], level) for part, level in zip(self.parts, self._levels, strict=False)]
        means = [own @ level for own, level in pairs]
        rests = (own - mean * level for (own, level), mean in zip(pairs, means, strict=True))
        return np.array([means, [np.sqrt(rest @ rest) for rest in rests]])

    def serves(self, equations: Equations) -> bool:
        return equations.steady == self._steady and super().serves(equations)
