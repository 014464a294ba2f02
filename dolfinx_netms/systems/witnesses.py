"""The workspace of a snapshot space, and the adjoint solutions that show its errors.

For a load g of random signs, gᵀ e has the mean square ‖e‖². With Jᵀ z = g that is zᵀ r, where r is
the residual. So a few z, solved for once on the fine model, give the size of any later error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.hashing import random_signs
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.composite import CompositeSpace
from dolfinx_netms.spaces.snapshots.basis import SnapshotBasis, SnapshotModes, Witnesses
from dolfinx_netms.spaces.space import SolverSettings, Space
from dolfinx_netms.systems.workspace import Workspace

#: For each group of unknowns. They give a norm to about a quarter.
NUM_WITNESSES = 8
_RTOL = 1e-5
_KEPT = 2


class SnapshotWorkspace(Workspace):
    """That of all problems on a snapshot basis.

    Args:
        network: The network.
        basis: The basis; or a function for it, as a loaded space has none until it meets a problem.

    Attributes:
        fine_settings: The user's choices for the fine model's solver.
        row_keys: Gives a number for each row that does not depend on the ranks.
    """

    row_keys: Callable[[], Indices]

    def __init__(
        self, network: Network, basis: SnapshotBasis | Callable[..., SnapshotBasis]
    ) -> None:
        super().__init__(network)
        self.basis = basis
        self.fine_settings = SolverSettings()

    def _new_space(self, equations: Equations) -> Space:
        basis = self.basis if isinstance(self.basis, SnapshotBasis) else self.basis(equations)
        self.basis = basis
        basis.require_fit(equations, "the problem")
        shift = 0.0 if equations.steady or not basis.duration else 1 / basis.duration
        for known in basis.witnesses:
            is_apart = not (known.shift == shift and np.array_equal(known.fixed, equations.fixed))
            if not global_any(equations.unknowns.comm, is_apart):
                return SnapshotModes(equations, basis, known)
        with Timer("netms: witnesses"):
            vectors = _adjoint_solutions(
                equations, basis, shift, self.row_keys(), self.fine_settings
            )
        basis.witnesses[:] = [
            *basis.witnesses[1 - _KEPT :],
            Witnesses(vectors, equations.fixed, shift),
        ]
        return SnapshotModes(equations, basis, basis.witnesses[-1])


def _adjoint_solutions(
    equations: Equations, basis: SnapshotBasis, shift: float, ids: Indices, settings: SolverSettings
) -> Floats:
    with equations.keeping_shown():
        slopes = equations.slopes(basis.states[-1], shift)
    jacobian = equations.stiffness + shift * equations.mass + slopes
    fine = CompositeSpace(equations, {})
    matrix = fine.project(jacobian.transposed() + equations.regulariser(shift))
    solver = matrix.solver(replace(settings, preconditioner=None))
    vectors = np.empty((NUM_WITNESSES * len(basis.rows), equations.size))
    empty = iter(vectors)
    for stream, rows in enumerate(basis.rows):
        for signs in random_signs(ids[rows], NUM_WITNESSES, stream):
            load = fine.restrict(Pattern(rows, signs))
            next(empty)[:] = fine.prolong(solver.correct(load, _RTOL)[:, None])[:, 0]
    return vectors
