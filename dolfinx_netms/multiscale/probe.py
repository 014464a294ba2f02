"""The probe basis: local shapes of the whole network's response to smooth random data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, scale_rows
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.fields import Field, nonnegative_values
from dolfinx_netms.network.graph import Nodes
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.network.linear import fine_solver


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbeBasis:
    """Modes fitted to global solves."""

    dirichlet: Sequence[Nodes] = ()
    time_scale: float | None = None
    reaction: Field = 0.0
    seed: int = 0

    def add_to(self, space: MultiscaleSpace, modes: Indices) -> MultiscaleSpace:
        network = space.network
        fixed = np.zeros(len(network.x), dtype=bool)
        for nodes in self.dirichlet:
            fixed |= network.mask(nodes)
        free = ~fixed & (network.cluster == 0)
        diagonal = nonnegative_values(network, self.reaction, "the reaction")
        diagonal += network.capacity / self.time_scale if self.time_scale else 1e-9 * network.degree
        solver = fine_solver(network, diagonal, free, many_solves=True)
        rng = np.random.default_rng(self.seed)
        cover = space.cover
        def smooth():
            z = np.zeros(len(cover.cell))
            z[cover.order] = (rng.standard_normal(cover.num_patches)[cover.grid.cells[cover.cell[cover.order]]].T * cover.hats).sum(axis=0)
            return z[:len(free)]
        loads = [diagonal * smooth() for _ in range(16)] + [-outflow(network, fixed * smooth()) for _ in range(6)]
        fields = solver.solve(np.array(loads).T * free[:, None])
        fields /= np.sqrt(global_sum(network.comm, (fields**2).sum(axis=0))) + 1e-300
        return space.with_fields(fields, modes, weight=(network.degree + diagonal) * free)
