"""What every kind of coupling comes down to."""

from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Mask


@dataclass(frozen=True)
class Link:
    """A coupling of this rank's nodes to one function space.

    Attributes:
        mean: Π, nodes by dofs: the value of p that each coupled node sees.
        conductance: β, where a node passes β (u − Π p) to the continuum.
        matched: The nodes at which u = Π p instead.
    """

    mean: PETSc.Mat
    conductance: Floats
    matched: Mask
