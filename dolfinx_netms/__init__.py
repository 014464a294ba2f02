"""Multiscale solvers for ``C du/dt + L u = f`` on spatial networks, built on DOLFINx."""

from importlib.metadata import version

import dolfinx_netms.base.stack  # noqa: F401  (first, to load MPI before PETSc)
from dolfinx_netms import coupling, gallery, io, norms, openpnm, plot
from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning
from dolfinx_netms.blood.flow import blood_flow
from dolfinx_netms.equations.records import Average, Rate
from dolfinx_netms.forms.domain import Domain
from dolfinx_netms.forms.problem import FormProblem
from dolfinx_netms.forms.solution import FormSolution
from dolfinx_netms.io import read_network
from dolfinx_netms.io.stored.checkpoint import Checkpoint
from dolfinx_netms.linalg.preconditioner import ApproximateCholesky
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laws import blood_viscosity
from dolfinx_netms.petrophysics.permeability import permeability
from dolfinx_netms.petrophysics.properties import properties
from dolfinx_netms.problems.network import SteadyProblem, TransientProblem
from dolfinx_netms.problems.response import response_space
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.training import snapshot_space
from dolfinx_netms.spaces.multiscale.build import SpectralBasis, multiscale_space
from dolfinx_netms.spaces.multiscale.mesh import create_coarse_mesh
from dolfinx_netms.spaces.multiscale.probe import ProbeBasis
from dolfinx_netms.spaces.multiscale.space import Basis, MultiscaleSpace
from dolfinx_netms.spaces.multiscale.two_level import TwoLevelPreconditioner
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.systems.conditions import Load, Modulated, dirichletbc
from dolfinx_netms.terms.demand import Demand
from dolfinx_netms.terms.laws import NonlinearConductance, NonlinearReaction
from dolfinx_netms.upscaling import upscale

__version__ = version("dolfinx-netms")

__all__ = [
    "ApproximateCholesky",
    "Average",
    "Basis",
    "Checkpoint",
    "ConvergenceError",
    "Demand",
    "Domain",
    "FormProblem",
    "FormSolution",
    "InputError",
    "Load",
    "Modulated",
    "MultiscaleSpace",
    "Network",
    "NetworkWarning",
    "NonlinearConductance",
    "NonlinearReaction",
    "ProbeBasis",
    "Rate",
    "ResponseSpace",
    "SnapshotSpace",
    "Solution",
    "SpectralBasis",
    "SteadyProblem",
    "TransientProblem",
    "TwoLevelPreconditioner",
    "blood_flow",
    "blood_viscosity",
    "coupling",
    "create_coarse_mesh",
    "dirichletbc",
    "gallery",
    "io",
    "multiscale_space",
    "norms",
    "openpnm",
    "permeability",
    "plot",
    "properties",
    "read_network",
    "response_space",
    "snapshot_space",
    "upscale",
]
