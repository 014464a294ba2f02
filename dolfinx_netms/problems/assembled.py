"""A linear problem's projected matrices and load, for a solver of the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.spaces.composite import CompositeSpace
from dolfinx_netms.systems.loads import Loads, total
from dolfinx_netms.systems.system import System
from dolfinx_netms.systems.workspace import Workspace


@dataclass(frozen=True)
class Assembled:
    """This rank's rows of Pᵀ A P and Pᵀ M P, the load, the lift, and the nodes' rows of P."""

    stiffness: sparse.csr_array
    mass: sparse.csr_array
    load: Floats
    lift: Floats
    prolongation: PETSc.Mat
    is_symmetric: bool


def assembled(
    equations: Equations, loads: Sequence[Loads], workspace: Workspace, time: float
) -> Assembled:
    """Those of one load at a time. Collective."""
    if not equations.is_linear:
        raise InputError("a nonlinear problem, or one with a demand, has no fixed matrices")
    system = System.of(equations, workspace)
    assert isinstance(system.space, CompositeSpace)
    assembler = system.space.assembler
    load = loads[0].at(time)
    return Assembled(
        assembler.regular(assembler.rows(equations.stiffness), assembler.held()),
        assembler.rows(equations.mass),
        system.forcing(load).load,
        total(load, equations.size, lifts=True),
        assembler.prolongation(equations.first),
        equations.stiffness.is_symmetric,
    )
