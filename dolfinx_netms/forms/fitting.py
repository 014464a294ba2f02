"""The exponential fitting of ``terms.edges``, in UFL, so that its drift may be an unknown."""

from typing import Any

import ufl
from ufl.core.expr import Expr

#: Below this Péclet number a series has all digits, and beyond that one the exponential is lost.
_SERIES = 0.05
_ALL_UPWIND = 700.0


def fitted_flux(ends: tuple[Expr, Expr], rise: Expr, conductance: Any, flow: Any) -> Expr:
    """What an edge carries, given the values at its ends and their difference."""
    conductance, flow = ufl.as_ufl(conductance), ufl.as_ufl(flow)
    first, second = ends
    upstream = ufl.conditional(ufl.gt(flow, 0), first, second)
    if isinstance(conductance, ufl.classes.Zero):
        return flow * upstream
    speed = abs(flow)
    is_capped = ufl.ge(speed, _ALL_UPWIND * conductance)
    peclet = ufl.conditional(is_capped, _ALL_UPWIND, speed / conductance)
    decay = ufl.exp(-peclet)
    upwind = flow * upstream - speed * decay / (1 - decay) * rise
    # This form is smooth where the flow changes its sign, as Newton's method needs.
    square = peclet * peclet
    spreading = 1 + square * (1 / 12 - square * (1 / 720 - square / 30240))
    central = flow * (first + second) / 2 - conductance * spreading * rise
    return ufl.conditional(ufl.lt(peclet, _SERIES), central, upwind)
