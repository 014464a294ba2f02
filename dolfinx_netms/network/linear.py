"""Choosing and setting up the solver of a fine system L + diag(d)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Mask
from dolfinx_netms.base.ksp import asks_for_direct, cholesky_options
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.network.graph import Network

#: A factorisation costs the cube of the separator, and multigrid the number of entries. Below this
#: ratio of the two, the factorisation wins a single solve.
_DIRECT_RATIO = 200
#: How many times more that may be if the factor is used for many steps.
_REUSE_GAIN = 60
#: With a separator this small a factorisation takes a moment, and it is the safer choice.
_ALWAYS_DIRECT = 700
#: A factor takes about this many bytes times the square of the separator.
_FACTOR_BYTES = 80
#: Multigrid stalls where neighbouring conductances differ by many orders of magnitude. After this
#: many iterations a factorisation takes over, if there is room for one.
_PATIENCE = 300
#: Each rank factorises a system this small for itself: MUMPS would spend its time on messages.
_REDUNDANT_ROWS = 5000

CG: Options = {
    "ksp_type": "cg",
    "ksp_atol": 1e-300,
    "ksp_max_it": 5000,
    # A guess may start far off along a nearly free mode, which CG then removes in one step.
    "ksp_divtol": 1e300,
}
# Ignoring weak edges on the finest level saves many iterations. On coarser ones it makes the set-up
# many times slower.
MULTIGRID: Options = {"pc_type": "gamg", "pc_gamg_threshold": 0.05, "pc_gamg_threshold_scale": 0}


@dataclass(frozen=True)
class _Shape:
    """What the cost of solving for some nodes depends on."""

    network: Network
    unknowns: int
    separator: int

    @property
    def factor_bytes(self) -> float:
        return _FACTOR_BYTES * self.separator**2

    def favours_direct(self, *, many_solves: bool) -> bool:
        entries = self.unknowns * (1 + 2 * self.network.num_edges / self.network.num_nodes)
        allowed = _DIRECT_RATIO * entries * (_REUSE_GAIN if many_solves else 1)
        return self.separator <= _ALWAYS_DIRECT or self.separator**3 <= allowed

    def direct_options(self) -> dict[str, Any]:
        comm, advice = self.network.comm, "use an iterative solver, such as pc_type=gamg"
        what = f"a direct solve of {self.unknowns:,} unknowns"
        require_memory(comm, self.factor_bytes / comm.size, what, advice)
        thin = self.separator**2 <= (4 if self.network.dim < 3 else 1) * self.unknowns
        return cholesky_options(mumps=comm.size > 1 or not thin)

    def options(self, overrides: Options, *, many_solves: bool) -> dict[str, Any]:
        direct = asks_for_direct(overrides)
        if self.favours_direct(many_solves=many_solves) if direct is None else direct:
            return self.direct_options()
        return {**CG, **(MULTIGRID if overrides.get("pc_type", "gamg") == "gamg" else {})}


def _shape(network: Network, nodes: Mask) -> _Shape:
    """The separator is the nodes on one side of a cut across the middle of the longest axis."""
    comm, frame = network.comm, network.frame
    unknowns = comm.allreduce(int(nodes.sum()))
    along = frame.coordinates(network.x)[:, np.argmax(frame.extent)]
    middle = global_sum(comm, along[nodes].sum()) / max(unknowns, 1)
    side = network.with_ghosts(np.where(along < middle, -1, 1).astype(np.int8) * nodes)
    first, second = network.edges.T
    cut = network.edges[(side[first] * side[second] < 0) & (network.conductance > 0)]
    return _Shape(network, unknowns, comm.allreduce(len(np.unique(cut[side[cut] < 0]))))


def default_options(
    network: Network, free: Mask, overrides: Options, *, many_solves: bool
) -> dict[str, Any]:
    """Options for the kind of solver that the overrides name, or else the faster. Collective."""
    return _shape(network, free).options(overrides, many_solves=many_solves)
