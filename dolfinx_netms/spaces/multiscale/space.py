"""The multiscale space, and the protocol of its bases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError, require_count, warn
from dolfinx_netms.base.parallel import collective_errors, global_sum
from dolfinx_netms.base.resources import require_memory, single_threaded
from dolfinx_netms.network.fields import nodal_block
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale import adaptive, extension, update
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.extension import LocalSolver
from dolfinx_netms.spaces.multiscale.functions import Functions, PatchBasis, Probes, no_probes
from dolfinx_netms.spaces.multiscale.galerkin import coarse_system_bytes
from dolfinx_netms.spaces.multiscale.patches import Patch, PatchCutter, join_fragments

#: A number of modes: one for all patches, one for each, or a function of the patches' vertices x
#: with shape (3, n).
Modes = int | npt.ArrayLike | Callable[[Floats], npt.ArrayLike]
#: On so few nodes even a space that holds everything is soon built.
_QUICK_NODES = 10_000


class Basis(Protocol):
    """A kind of basis. To write your own, use one of the space's two ``with_`` methods."""

    def add_to(self, space: "MultiscaleSpace", modes: Indices) -> "MultiscaleSpace":
        """The space with up to ``modes[i]`` more modes in patch i. Collective."""


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleSpace:
    """Hat functions times local modes, on the largest cluster of a network.

    Make one with :func:`~dolfinx_netms.multiscale_space`. It does not depend on boundary values or
    loads, and never changes: its methods return new spaces, which share what they can.
    Nodes outside the largest cluster are not reduced; problems solve for them exactly.
    """

    cover: Cover
    bases: tuple[PatchBasis, ...]
    #: The global fields that factored functions are made of.
    probes: Probes
    #: The modes asked of each patch, if the space is purely spectral and so can be updated.
    spectral_modes: Indices | None = None

    def __repr__(self) -> str:
        counts = self.counts[self.cover.sizes > 0]
        return (
            f"MultiscaleSpace({self.num_functions:,} functions for {self.network.num_nodes:,} "
            f"nodes; {len(counts):,} patches of {counts.min()} to {counts.max()} functions; "
            f"{len(self.cover.grid.cells):,} {self.cover.grid.cell_type} cells)"
        )

    @property
    def network(self) -> Network:
        """The network."""
        return self.cover.network

    @property
    def vertices(self) -> Floats:
        """The coarse vertex of each patch, sorted by z, then y, then x. Shape (patches, 3)."""
        return self.cover.grid.vertices

    @property
    def modes(self) -> Indices:
        """The number of modes in each patch."""
        return np.array([basis.modes for basis in self.bases])

    @property
    def counts(self) -> Indices:
        """The number of functions in each patch, counting independent modes and the indicator."""
        return self.functions.counts.copy()

    @property
    def num_functions(self) -> int:
        """The number of functions in all patches."""
        return int(self.counts.sum())

    @property
    def eigenvalues(self) -> list[Floats]:
        """For each patch, the eigenvalues of its spectral modes and of the first one left out."""
        return [basis.eigenvalues for basis in self.bases]

    @cached_property
    def functions(self) -> Functions:
        """The rows of R.

        :meta private:
        """
        return Functions(self.cover, self.bases, self.probes)

    @property
    def is_general(self) -> bool:
        """Whether it has no modes that were made for one load, which alone reach many digits.

        :meta private:
        """
        return self.spectral_modes is not None or self.functions.are_factored

    @cached_property
    def recent_systems(self) -> dict[Any, Any]:
        """Coarse systems that problems on this space share.

        :meta private:
        """
        return {}

    def patch(self, index: int) -> Patch:
        """The subnetwork of one patch, on every rank. Collective."""
        if not 0 <= index < len(self.bases):
            raise InputError(f"there is no patch {index}: they are 0 to {len(self.bases) - 1}")
        fragment = PatchCutter(self.cover).fragment(index)
        return join_fragments(index, self.network.comm.allgather(fragment))[0]

    @single_threaded
    def extend(self, basis: Basis, modes: Modes) -> "MultiscaleSpace":
        """This space with more modes of some kind on top. Collective."""
        if isinstance(basis, type) or not hasattr(basis, "add_to"):
            raise InputError(
                f"basis must be an object such as SpectralBasis() or ProbeBasis(...), not {basis!r}"
            )
        counts = self._per_patch(modes, least=0 if self.num_functions else 1)
        cover = self.cover
        functions = np.minimum(counts + 1, cover.sizes) + self.counts
        columns = np.array([basis.rows.shape[1] for basis in self.bases], dtype=float)
        factored = getattr(basis, "is_factored", False) and not self.num_functions
        stored = 0.0 if factored else 8 * (columns @ functions + 2 * np.sum(functions**2.0))
        require_memory(
            self.network.comm,
            stored + coarse_system_bytes(cover, functions) / self.network.comm.size,
            f"a space of {functions.sum():,} functions, with its coarse system,",
            "use fewer modes, a coarser grid or more machines",
        )
        covered = cover.cell_sizes.sum()
        if functions.sum() >= covered > _QUICK_NODES:
            warn(
                f"up to {functions.sum():,} functions for {covered:,} nodes reduce nothing, and "
                "take long to build; use fewer modes, a coarser grid or the fine model"
            )
        return basis.add_to(self, counts)

    @single_threaded
    def with_local_modes(self, solve: LocalSolver, modes: Modes) -> "MultiscaleSpace":
        """This space with modes that are computed patch by patch. Collective.

        Args:
            solve: Called on one rank with a patch and its number of modes. It returns an array
                with one mode in each row, which is then multiplied by the hat.
            modes: How many to ask for.
        """
        counts = self._per_patch(modes, least=0)
        return self._with(extension.add_local_modes(self.functions, solve, counts))

    @single_threaded
    def with_fields(
        self, fields: npt.ArrayLike, modes: Modes, *, weight: Floats | None = None
    ) -> "MultiscaleSpace":
        """This space with the modes that best fit some global fields in each patch. Collective.

        A patch with no function yet takes the constant as its first mode.

        Args:
            fields: One field in each column, with a row for each node or each of this rank's.
            modes: How many to add at most.
            weight: The weights, at this rank's nodes, of the norm that measures the fit. By
                default, the nodes' total conductances.
        """
        block, counts = nodal_block(self.network, fields, "the fields"), self._per_patch(modes, 0)
        return self._with(extension.add_fields(self.functions, block, counts, weight))

    def truncate(
        self,
        modes: Modes | None = None,
        *,
        threshold: float | None = None,
        budget: int | None = None,
    ) -> "MultiscaleSpace":
        """A smaller space, with nothing solved again. Give one of the three arguments.

        Args:
            modes: How many modes to keep, at most.
            threshold: Keep the spectral modes whose eigenvalue is below this.
            budget: Keep this many functions in all: the spectral modes of lowest eigenvalue.
        """
        if sum(choice is not None for choice in (modes, threshold, budget)) != 1:
            raise InputError("truncate takes exactly one of modes, threshold and budget")
        if modes is not None:
            counts = self._per_patch(modes, least=1)
        elif self.spectral_modes is None:
            raise InputError("a threshold or a budget needs a space of spectral modes alone")
        elif threshold is not None:
            counts = adaptive.modes_below(self.bases, threshold)
        else:
            counts = adaptive.modes_within(self.bases, require_count("the budget", budget))
        bases = tuple(b.truncated(int(m)) for b, m in zip(self.bases, counts, strict=True))
        asked = None if self.spectral_modes is None else np.minimum(self.spectral_modes, counts)
        return replace(self, bases=bases, spectral_modes=asked)

    @single_threaded
    def with_network(self, network: Network) -> "MultiscaleSpace":
        """The same functions on this network after its coefficients changed. Collective.

        Nothing is solved, and it works for any basis. The space grows less accurate as the network
        changes: a solution's estimate says by how much, and ``tol`` repairs it. Nodes that have
        joined the largest cluster get one more function in each patch.

        Args:
            network: The same nodes and edges, as from :meth:`Network.with_conductance`.
        """
        moved = update.moved_functions(self.functions, network)
        space = MultiscaleSpace(moved.cover, tuple(moved.bases), moved.probes)
        joined = (network.cluster == 0) & (self.network.cluster > 0)
        touched = np.zeros(len(self.bases), dtype=np.int64)
        touched[self.cover.grid.cells[self.cover.cell[np.flatnonzero(joined)]]] = 1
        touched = np.minimum(global_sum(network.comm, touched), 1)
        return space.with_fields(joined[:, None], touched) if touched.any() else space

    @single_threaded
    def update(self, network: Network) -> "MultiscaleSpace":
        """The spectral space of this network after its conductances changed. Collective.

        The result equals a rebuild, but only patches with a changed edge are solved again.

        Args:
            network: The same nodes and edges, as from :meth:`Network.with_conductance`.
        """
        if self.spectral_modes is None:
            raise InputError(
                "only a space of spectral modes alone can be updated: other modes depend on the "
                "whole network, so keep them as they are by with_network, or build the space again"
            )
        cover, bases = update.update_spectral(self.cover, self.bases, self.spectral_modes, network)
        return replace(self, cover=cover, bases=tuple(bases), probes=no_probes(cover))

    def _with(self, changed: Mapping[int, PatchBasis]) -> "MultiscaleSpace":
        bases = tuple(changed.get(patch, old) for patch, old in enumerate(self.bases))
        return replace(self, bases=bases, spectral_modes=None)

    def _per_patch(self, modes: Modes, least: int) -> Indices:
        with collective_errors(self.network.comm):
            given = np.asarray(modes(self.vertices.T) if callable(modes) else modes)
            if given.dtype.kind not in "iu" or given.shape not in ((), (len(self.bases),)):
                found = repr(modes) if given.ndim == 0 else f"{given.dtype} of shape {given.shape}"
                raise InputError(
                    f"modes must be a whole number, or one for each of the {len(self.bases)} "
                    f"patches, not {found}"
                )
            counts = np.broadcast_to(given, len(self.bases)).astype(np.int64)
            if (short := (counts < least) & (self.cover.sizes > 0)).any():
                patch = int(np.argmax(short))
                raise InputError(
                    f"modes must be at least {least}, but patch {patch} has {counts[patch]}"
                )
        return counts
