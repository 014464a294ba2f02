"""A network joined to a continuum problem that is written in UFL."""

from dolfinx_netms.coupling.blocks import BlockSystem
from dolfinx_netms.coupling.exchange import Exchange, NonlinearExchange
from dolfinx_netms.coupling.interface import Interface
from dolfinx_netms.coupling.nonlinear_problem import (
    NonlinearSteadyProblem,
    NonlinearTransientProblem,
)
from dolfinx_netms.coupling.problem import CoupledSteadyProblem, CoupledTransientProblem
from dolfinx_netms.coupling.solution import CoupledSolution
from dolfinx_netms.coupling.transfer import average, density, interpolation_matrix
from dolfinx_netms.coupling.wall import wall_conductance

__all__ = [
    "BlockSystem",
    "CoupledSolution",
    "CoupledSteadyProblem",
    "CoupledTransientProblem",
    "Exchange",
    "Interface",
    "NonlinearExchange",
    "NonlinearSteadyProblem",
    "NonlinearTransientProblem",
    "average",
    "density",
    "interpolation_matrix",
    "wall_conductance",
]
