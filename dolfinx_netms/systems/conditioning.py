"""Finding out whether a solver has lost a weak link, by a problem whose solution is known.

An assembled row rounds a weak edge away beside a strong one, and what hangs on such edges alone
then gets any value. No residual shows that. A constant does: blocks multiply it without round-off,
and the solver must give it back.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_any, global_max, global_range
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.linalg.contract import BreakdownError, Solver
from dolfinx_netms.spaces.space import Space

#: A defect below these is lost in the error of a factor, an iteration, or a reduced space.
_HARMLESS_IF_DIRECT = 1e-8
_HARMLESS_IF_ITERATIVE = 1e-6
_HARMLESS_IF_REDUCED = 1e-4
#: Beyond this, corrections would not converge.
_HOPELESS = 0.3
#: No link is weak where the conductances, or a node's and its ground, are closer than this.
_HARMLESS_CONTRAST = 1e7


class SingularError(InputError, ConvergenceError):
    """A system in which the level of some part is free, or as good as free."""

    @classmethod
    def somewhere(cls, place: str = "some part") -> "SingularError":
        """The error for a part that is described."""
        return cls(
            f"the system is singular: nothing fixes the level of {place}, or it is tied too weakly "
            "for double precision; give it a Dirichlet condition, or join it more firmly to a "
            "part that has one"
        )


def measured_defect(
    equations: Equations, space: Space, solver: Solver, jacobian: Operator
) -> float:
    """The solver's largest error in a solution of 1, or zero if that is harmless. Collective."""
    comm = equations.network.comm
    constant = equations.unknowns.constant
    if equations.is_linear and equations.is_one_graph and _has_little_contrast(equations, jacobian):
        return 0.0
    precision = max((block.precision for _, block in jacobian), default=0.0)
    harmless = max(
        _HARMLESS_IF_REDUCED if space.is_reduced else _HARMLESS_IF_DIRECT,
        solver.rtol and max(_HARMLESS_IF_ITERATIVE, min(1e5 * solver.rtol, 0.99)),
        1e4 * precision,
    )
    sizes = jacobian.sizes(constant)
    try:
        rough = solver.rough_inverse(space.restrict(Pattern.of(sizes)))
        if rough is not None:
            amplification = global_max(comm, constant * space.prolong(rough[:, None])[:, 0])
            if 10 * precision * amplification < harmless:
                return 0.0
        is_given = equations.fixed | equations.floating.pinned | ((sizes == 0) & ~equations.held)
        given = space.lifted(Pattern.of(constant * is_given)).dense(equations.size)
        rates = jacobian @ constant - jacobian @ given
        x = solver.solve(space.restrict(Pattern.of(rates)))
    except BreakdownError as error:
        if solver.rtol:
            raise SingularError(f"{error}; or else {SingularError.somewhere()}") from error
        raise SingularError.somewhere() from error
    errors = space.prolong(x[:, None])[:, 0] + given - constant
    equations.floating.level(errors, np.zeros(equations.floating.count))
    errors = np.nan_to_num(np.abs(errors) * (constant != 0) * solver.error_weights, nan=np.inf)
    defect = global_max(comm, errors) / global_max(comm, constant)
    if defect > max(_HOPELESS, harmless):
        raise SingularError.somewhere(_worst_place(equations, errors))
    return defect if defect > harmless else 0.0


def _has_little_contrast(equations: Equations, jacobian: Operator) -> bool:
    comm = equations.network.comm
    block = jacobian.on_graph(equations.first)
    degree = equations.graph.degree
    if block.diagonal is not None:
        is_loose = (degree > _HARMLESS_CONTRAST * block.diagonal) & equations.free
        if not global_any(comm, is_loose):
            return True
    weights = np.append(
        equations.graph.conductance, [] if block.diagonal is None else block.diagonal
    )
    least = global_range(comm, weights[weights > 0])[0]
    return global_max(comm, degree) <= _HARMLESS_CONTRAST * least


def _worst_place(equations: Equations, errors: Floats) -> str:
    comm = equations.network.comm
    worst = global_max(comm, errors)
    for unknown, own in equations.unknowns.split(errors).items():
        if network := unknown.network or unknown.host:
            width = unknown.vector.width if unknown.vector else 1
            lost = network.node_ids[np.flatnonzero(own >= 0.9 * worst) // width]
            if global_any(comm, len(lost)):
                return f"the part around node {global_range(comm, lost)[0]:.0f}"
    return "the continuum, or of some part of it"
