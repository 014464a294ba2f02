"""Pores that open into a fluid whose velocity is an unknown, as in Stokes' equations."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.blocks import SparseBlock, weighted
from dolfinx_netms.equations.term import Term
from dolfinx_netms.equations.unknowns import Values
from dolfinx_netms.terms.walls import gram


class FreeFlow(Term):
    """Each node gives the flux through its share of a face, and its pressure pushes on that share.

    Making the term is collective.

    Args:
        influx: Nodes by velocities: the rate into the continuum through each share.
        resistance: That of the gap between each node and the face.
        friction: The block of the friction along the face, if it has any.
        scale: The factor on the stress in the form's momentum equation.
    """

    is_coupling = True

    def __init__(
        self, influx: SparseBlock, resistance: Floats, friction: SparseBlock | None, scale: float
    ) -> None:
        self.influx = influx
        push = weighted(influx, np.full_like(resistance, -scale)).transposed()
        self.stiffness = [influx, push, gram(influx, scale * resistance)]
        if friction is not None:
            self.stiffness.append(SparseBlock(friction.test, friction.trial, scale * friction.rows))

    def transfer(self, values: Values, surplus: Values) -> Floats:
        return product(self.influx.matrix, values[self.influx.trial])
