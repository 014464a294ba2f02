"""Choosing and setting up the solver of a fine system L + diag(d)."""

from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.petsc import LinearSolver, Options, cholesky_options
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian_matrix

#: A factorisation costs the cube of the separator, and multigrid the number of entries. Below this
#: ratio of the two, the factorisation wins a single solve.
_DIRECT_RATIO = 200
#: How many times more that may be if the factor is used for many steps.
_REUSE_GAIN = 25
#: With a separator this small a factorisation takes a moment, and it is the safer choice.
_ALWAYS_DIRECT = 700
#: A factor takes about this many bytes times the square of the separator.
_FACTOR_BYTES = 40

CG: Options = {
    "ksp_type": "cg",
    "ksp_atol": 1e-300,
    "ksp_max_it": 5000,
    # A guess may start far off along a nearly free mode, which CG then removes in one step.
    "ksp_divtol": 1e300,
}
MULTIGRID: Options = {
    "pc_type": "gamg",
}


def separator_size(network: Network, nodes: Mask) -> int:
    """About how many of the nodes must go to cut them in two across their length. Collective."""
    axis = np.argmax(network.frame.extent)
    along = network.frame.coordinates(network.x)[:, axis]
    total, count = global_sum(network.comm, [along[nodes].sum(), nodes.sum()])
    side = network.with_ghosts(np.where(nodes, np.where(along < total / max(count, 1), -1, 1), 0))
    edges = network.edges[network.conductance > 0]
    cut = edges[side[edges[:, 0]] * side[edges[:, 1]] < 0]
    return network.comm.allreduce(len(np.unique(cut[side[cut] < 0])))


def default_options(
    network: Network, free: Mask, overrides: Options, *, many_solves: bool
) -> dict[str, Any]:
    """Options for the kind of solver that the overrides name, or else for the faster kind."""
    separator, unknowns = separator_size(network, free), network.comm.allreduce(int(free.sum()))
    if "pc_type" in overrides:
        direct = overrides["pc_type"] in ("cholesky", "lu")
    elif "ksp_type" in overrides:
        direct = overrides["ksp_type"] == "preonly"
    else:
        entries = unknowns * (1 + 2 * network.num_edges / network.num_nodes)
        direct = separator**3 <= _DIRECT_RATIO * entries * (_REUSE_GAIN if many_solves else 1)
        direct |= "pc_factor_mat_solver_type" in overrides or separator <= _ALWAYS_DIRECT
    if direct:
        factor = _FACTOR_BYTES * separator**2 / network.comm.size
        advice = "use an iterative solver, such as pc_type=gamg"
        require_memory(network.comm, factor, f"a direct solve of {unknowns:,} unknowns", advice)
        return cholesky_options(mumps=network.comm.size > 1 or separator**2 > 4 * unknowns)
    multigrid = MULTIGRID if overrides.get("pc_type", "gamg") == "gamg" else {}
    return {**CG, **multigrid}


def fine_solver(
    network: Network,
    diagonal: Floats,
    free: Mask,
    *,
    kept: Mask | None = None,
    many_solves: bool = False,
    rtol: float = 1e-10,
    petsc_options: Options | None = None,
    preconditioner: object | None = None,
) -> LinearSolver:
    """A solver for L + diag(diagonal) on the free nodes. Collective.

    Args:
        network: The network.
        diagonal: What to add at each node.
        free: The unknown nodes; others get a diagonal row.
        kept: The nodes that vectors have entries for. By default all.
        many_solves: Whether the set-up will be used again and again.
        rtol: The tolerance, if the solver is iterative.
        petsc_options: The user's options.
        preconditioner: A context for a PETSc PC of type ``python``, to use with CG.
    """
    overrides = petsc_options or {}
    if preconditioner is None:
        unknown = free if kept is None else free & kept
        defaults = default_options(network, unknown, overrides, many_solves=many_solves)
    else:
        defaults = dict(CG)
    defaults["ksp_rtol"] = rtol
    matrix = laplacian_matrix(network, diagonal, free=free, kept=kept)
    return LinearSolver(
        matrix, defaults, overrides, preconditioner=preconditioner, recycle=many_solves
    )
