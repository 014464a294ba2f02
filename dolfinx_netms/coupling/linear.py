"""Solving the block system, by a factorisation or by a field split."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_max
from dolfinx_netms.base.petsc import Options, create_vector
from dolfinx_netms.coupling.algebra import combined, diagonal_of, scaled, transposed
from dolfinx_netms.coupling.system import Blocks
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.network.laplacian import laplacian

#: Up to this many dofs in a mesh of each dimension, the default is to factorise.
_DIRECT_DOFS = {1: np.inf, 2: 1_000_000, 3: 60_000}
_STRONG_GAIN = 4
#: A system that amplifies a smooth load by more than this is singular but for round-off.
_SINGULAR = 1e14
_ROUGH_RTOL = 1e-2
_BREAKDOWNS = (
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT,
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC,
    PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED,
)
_FREE_LEVEL = (
    "the coupled problem is singular: nothing fixes the level of the continuum, or of some part of "
    "it or of the network, firmly enough for double precision; give it a Dirichlet condition, or "
    "couple it to a part that has one"
)

Pair = tuple[Floats, Floats]


class BlockSolver:
    """A KSP for the block system that is set up once and raises when it fails. Collective.

    Args:
        blocks: The system.
        dim: The dimension of the mesh.
        petsc_options: The user's options.
    """

    def __init__(self, blocks: Blocks, dim: int, petsc_options: Options) -> None:
        self.blocks = blocks
        self._comm = comm = blocks.operators.network.comm
        PETSc.garbage_cleanup(comm)
        self._split = blocks.operators.layout.local_size
        matrix = blocks.nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        self._diagonal = np.abs(diagonal_of(matrix))
        unit = 1 / np.sqrt(np.where(self._diagonal > 0, self._diagonal, self._largest()))
        symmetric = _is_symmetric(scaled(matrix, unit, unit))
        overrides = policy.checked_options(petsc_options)
        defaults = _defaults(blocks, dim, overrides, symmetric=symmetric)

        self._scale = unit if defaults["ksp_type"] == "preonly" else self._pressure_scale()
        matrix.diagonalScale(factors := create_vector(comm, self._scale), factors)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        fields = dict(zip(("network", "continuum"), blocks.nest.getNestISs()[0], strict=True))
        self._solver = KspSolver(matrix, defaults, overrides, fields=fields)
        self.is_direct = self._solver.is_direct
        self.rtol = self._solver.rtol
        self._require_regular()

    @property
    def iterations(self) -> int:
        """The iterations so far."""
        return self._solver.iterations

    def solve(self, loads: Pair, guess: Pair | None = None, rtol: float | None = None) -> Pair:
        """The unknowns x and p for the loads of both blocks."""
        start = None if guess is None else np.concatenate(guess) / self._scale
        rhs = self._scale * np.concatenate(loads)
        solution = self._scale * self._solver.solve_from(start, rhs, rtol)
        return solution[: self._split], solution[self._split :]

    def solve_roughly(self, loads: Pair) -> Pair:
        """The same, where two digits are enough."""
        return self.solve(loads, rtol=max(self.rtol, _ROUGH_RTOL))

    def _largest(self) -> float:
        return global_max(self._comm, self._diagonal) or 1.0

    def _pressure_scale(self) -> Floats:
        """Factors that leave every unknown a pressure.

        The preconditioned residual then measures the error in both blocks alike, however far apart
        their coefficients are.
        """
        operators, scale = self.blocks.operators, np.ones(len(self._diagonal))
        if operators.model.num_coarse:
            squares = operators.prolongation.transposeMatMult(operators.prolongation)
            coarse = np.flatnonzero(operators.is_coarse)
            scale[coarse] = 1 / np.sqrt(diagonal_of(squares)[coarse])
        return scale / np.sqrt(global_max(self._comm, scale**2 * self._diagonal) or 1.0)

    def _require_regular(self) -> None:
        """Refuse a system with a free level, to which a solver would quietly give some value."""
        operators, comm = self.blocks.operators, self._comm
        if comm.allreduce(
            self._solver.ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        ):
            raise ConvergenceError("the factorisation ran out of memory; try pc_type=fieldsplit")
        on_x = operators.restrict(operators.network.degree * operators.tied)[0]
        try:
            x, p = self.solve_roughly((on_x, self._diagonal[self._split :]))
        except ConvergenceError as error:
            if self._solver.ksp.getConvergedReason() not in _BREAKDOWNS:
                raise
            advice = "" if self.is_direct else ". If a is indefinite, use pc_type=lu"
            raise InputError(_FREE_LEVEL + advice) from error
        if not global_max(comm, np.append(operators.prolong(x, p), p)) < _SINGULAR:
            raise InputError(_FREE_LEVEL)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    skew = combined(matrix, (-1.0, transposed(matrix)))
    return bool(skew.norm(PETSc.NormType.INFINITY) <= 1e-12)


def _defaults(blocks: Blocks, dim: int, overrides: Options, *, symmetric: bool) -> dict[str, Any]:
    """Options for the kind of solver that the overrides name, or else for the faster kind."""
    operators, model = blocks.operators, blocks.operators.model
    small_network = policy.is_worth_factorising(
        laplacian(model.network, free=model.free, kept=model.nodal)
    )
    if (direct := policy.asks_for_direct(overrides)) is None:
        # A split converges slowly where walls conduct better than edges, so factorise longer.
        tight = sum(link.conductance for link in operators.links) > model.network.degree
        strong = 10 * model.network.comm.allreduce(int(tight.sum())) > model.network.num_nodes
        limit = _DIRECT_DOFS[dim] * (_STRONG_GAIN if strong else 1)
        direct = small_network and blocks.stiffness.size[0] <= limit
        direct &= not any("fieldsplit" in name for name in overrides)
    if overrides.get("pc_type") == "cholesky" and not symmetric:
        raise InputError("the form a is not symmetric, so pc_type must be lu, not cholesky")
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
    for name, own in (
        ("network", factor if small_network else multigrid),
        ("continuum", multigrid),
    ):
        options |= {f"fieldsplit_{name}_{key}": value for key, value in (own | tiny).items()}
    return options
