"""Solving the block system, by a factorisation or by a field split."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, scale_rows
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_max
from dolfinx_netms.base.petsc import (
    Options,
    combined,
    create_vector,
    diagonal_of,
    product,
    scaled,
    transposed,
)
from dolfinx_netms.coupling.continuum import Assembled
from dolfinx_netms.coupling.network_blocks import NetworkBlocks
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.unsymmetric import SWEPT_CHOLESKY

#: Up to this many dofs in a mesh of each dimension, the default is to factorise.
_DIRECT_DOFS = {1: np.inf, 2: 1_000_000, 3: 60_000}
_STRONG_GAIN = 4
#: A system that amplifies a smooth load's round-off to this share of it is singular.
_SINGULAR = 0.02
_ROUGH_RTOL = 1e-2
_BREAKDOWNS = (
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT,
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC,
    PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED,
)
_FREE_LEVEL = (
    "the coupled problem is singular: nothing fixes the level of the continuum, or of some part of "
    "it or of the network, firmly enough for its precision; give it a Dirichlet condition, or "
    "couple it to a part that has one"
)


class BlockSolver:
    """The choice, the scaling and the check of a solver for the block system. Collective.

    Args:
        nest: The matrix.
        blocks: The network's share of it.
        continuum: The continuum's.
        petsc_options: The user's options.
    """

    def __init__(
        self, nest: PETSc.Mat, blocks: NetworkBlocks, continuum: Assembled, petsc_options: Options
    ) -> None:
        self._comm = comm = blocks.network.comm
        matrix = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        diagonal = np.abs(diagonal_of(matrix))
        unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, global_max(comm, diagonal) or 1.0))
        symmetric = _is_symmetric(scaled(matrix, unit, unit))
        overrides = policy.checked_options(petsc_options)
        defaults = _defaults(blocks, continuum, overrides, symmetric=symmetric)

        self._scale = (
            unit if defaults["ksp_type"] == "preonly" else _pressure_scale(blocks, diagonal)
        )
        matrix.diagonalScale(factors := create_vector(comm, self._scale), factors)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        fields = dict(zip(("network", "continuum"), nest.getNestISs()[0], strict=True))
        self._solver = KspSolver(matrix, defaults, overrides, fields=fields)
        self.rtol = self._solver.rtol
        self._require_regular(blocks, diagonal, continuum.precision)

    @property
    def iterations(self) -> int:
        """The iterations so far."""
        return self._solver.iterations

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        """The unknowns for each column of a block."""
        solution = self._solver.solve(scale_rows(self._scale, rhs), rtol, in_series=in_series)
        return scale_rows(self._scale, solution)

    def _require_regular(self, blocks: NetworkBlocks, diagonal: Floats, precision: float) -> None:
        """Refuse a system with a free level, to which a solver would quietly give some value."""
        ksp = self._solver.ksp
        if self._comm.allreduce(ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
            raise ConvergenceError("the factorisation ran out of memory; try pc_type=fieldsplit")
        tied = ~blocks.side.closed.floating.members
        on_x = product(blocks.prolongation, blocks.side.closed.graph.degree * tied, transpose=True)
        try:
            z = self.solve(np.append(on_x, diagonal[len(on_x) :]), max(self.rtol, _ROUGH_RTOL))
        except ConvergenceError as error:
            if ksp.getConvergedReason() not in _BREAKDOWNS:
                raise
            advice = ". If a is indefinite, use pc_type=lu" if self.rtol else ""
            raise InputError(_FREE_LEVEL + advice) from error
        x, p = np.split(z, [len(on_x)])
        if not global_max(self._comm, np.append(blocks.prolong(x, p), p)) * precision < _SINGULAR:
            raise InputError(_FREE_LEVEL)
        self._solver.iterations = 0
        self._solver.forget_guess()


def _pressure_scale(blocks: NetworkBlocks, diagonal: Floats) -> Floats:
    """Factors that leave every unknown a pressure.

    The preconditioned residual then measures the error in both blocks alike, however far apart
    their coefficients are.
    """
    scale = np.ones(len(diagonal))
    if blocks.is_reduced:
        squares = blocks.prolongation.transposeMatMult(blocks.prolongation)
        coarse = np.flatnonzero(blocks.layout.is_coarse)
        scale[coarse] = 1 / np.sqrt(diagonal_of(squares)[coarse])
    return scale / np.sqrt(global_max(blocks.network.comm, scale**2 * diagonal) or 1.0)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    skew = combined(matrix, (-1.0, transposed(matrix)))
    return bool(skew.norm(PETSc.NormType.INFINITY) <= 1e-12)


def _defaults(
    blocks: NetworkBlocks, continuum: Assembled, overrides: Options, *, symmetric: bool
) -> dict[str, Any]:
    """Options for the kind of solver that the overrides name, or else for the faster kind."""
    network = blocks.network
    small_network = policy.is_worth_factorising(blocks.layout.nodal.matrix())
    if (direct := policy.asks_for_direct(overrides)) is None:
        # A split converges slowly where walls conduct better than edges, so factorise longer.
        tight = network.comm.allreduce(np.count_nonzero(blocks.side.beta > network.degree))
        limit = _DIRECT_DOFS[continuum.dim] * (
            _STRONG_GAIN if 10 * tight > network.num_nodes else 1
        )
        direct = small_network and continuum.stiffness.size[0] <= limit
        direct &= not any("fieldsplit" in name for name in overrides)
    if overrides.get("pc_type") == "cholesky" and not symmetric:
        raise InputError(
            "the flow or the form a is not symmetric, so pc_type must be lu, not cholesky"
        )
    factor = dict(policy.MUMPS)
    if direct:
        return factor | {"pc_type": "cholesky" if symmetric else "lu"}

    options = {**policy.CG, "ksp_rtol": 1e-12, "ksp_max_it": 2000}
    if not symmetric:
        options |= {"ksp_type": "gmres", "ksp_gmres_restart": 100}
    if overrides.get("pc_type", "fieldsplit") != "fieldsplit":
        return options
    options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "symmetric_multiplicative"}
    # One block's coefficients may be tiny beside the other's, and PETSc's thresholds are absolute.
    tiny = {f"{level}pc_factor_zeropivot": 1e-300 for level in ("", "mg_coarse_sub_")}
    multigrid = {"ksp_type": "preonly", "pc_type": "gamg"}
    sampled = {"ksp_type": "preonly", **policy.APPROXIMATE_CHOLESKY}
    if not blocks.side.closed.transport.is_symmetric:
        factor["pc_type"] = "lu"
        sampled = {"ksp_type": "preonly", **SWEPT_CHOLESKY}
    large_network = multigrid if blocks.is_reduced else sampled
    for name, own in (
        ("network", factor if small_network else large_network),
        ("continuum", multigrid),
    ):
        options |= {f"fieldsplit_{name}_{key}": value for key, value in (own | tiny).items()}
    return options
