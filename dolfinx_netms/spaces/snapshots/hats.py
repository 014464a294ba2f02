"""Global vectors, and a coarse mesh's hats times their leading shapes in each patch."""

from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.equations.blocks import GraphBlock
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.spaces.global_modes import Vectors
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.extension import fit_probes
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.system import CoarseSystem
from dolfinx_netms.spaces.snapshots.compression import Compression


class HatVectors:
    """A family of both kinds, the global ones first. Making it, and all methods, are collective.

    Args:
        cover: How the mesh covers the network.
        rows: The rows of the network's values.
        states: Their compression, whose vectors serve as the probes.
        modes: How many functions each patch gets at most.
    """

    def __init__(self, cover: Cover, rows: slice, states: Compression, modes: int) -> None:
        self.rows = rows
        self._nodes = Unknown.on_nodes(cover.network)
        self._comm = states.comm
        self._global = Vectors(states.comm, rows, states.vectors)
        self._count = len(states.vectors)
        weighted = states.vectors[states.uniform :].T * np.linalg.norm(states.relative, axis=1)
        probes = np.ascontiguousarray(cover.sort(weighted, ghosts=True).T, dtype=np.float32)
        ones = np.ones(len(weighted))
        bases = fit_probes(cover, probes, np.full(cover.num_patches, modes), ones)
        space = MultiscaleSpace(cover, tuple(bases), probes)
        self._local = CoarseSystem(space, ones > 0, 0 * ones)
        self.count = self._count + self._local.size

    @cached_property
    def gram(self) -> Floats:
        ones = np.ones(len(self._local.free))
        gram = self.galerkin(GraphBlock(self._nodes, diagonal=ones), ones > 0)
        assert gram is not None
        return gram

    def galerkin(self, block: GraphBlock, kept: Mask) -> Floats | None:
        if not block.is_symmetric:
            return None
        vectors = self._global.entries.T * kept[:, None]
        images = block.times_columns(vectors) * kept[:, None]
        diagonal = np.zeros(len(kept)) if block.diagonal is None else block.diagonal * kept
        own = self._local.project(block.conductance, diagonal, kept).toarray()
        across = self._local.restrict(images)
        within = np.vstack(self._comm.allgather(own))
        return np.block([[self._global.products(slice(None), images), across.T], [across, within]])

    def combine(self, weights: Floats) -> Floats:
        local = self._local.prolong(weights[self._count :])
        return self._global.combine(weights[: self._count]) + local

    def products(self, where: Indices | slice, values: Floats) -> Floats:
        nodes = np.arange(len(self._local.free))[where]
        local = self._local.restrict_at(nodes, values)
        return np.vstack([self._global.products(where, values), local])

    def at(self, where: Indices) -> Floats:
        wanted = np.zeros(len(self._local.free), dtype=bool)
        wanted[where] = True
        local = self._local.prolongation_rows(wanted)[where].toarray()
        return np.hstack([self._global.at(where), local])
