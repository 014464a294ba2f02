"""Nonlinear problems that are just large enough to be sampled."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from support import lattice, relative_error

GRAPH = lattice(75, 75, spread=0.7)
NODES = len(GRAPH.x)
DURATION = 1500.0
STEPS = 20
CORNERS = [(0.5, 0.1), (0.5, 1.0), (5.0, 0.1), (5.0, 1.0)]


@cache
def sheet():
    return GRAPH.network()


class Counting:
    """A function that notes how many items it is given."""

    def __init__(self, function):
        self.function = function
        self.sizes = []

    def __call__(self, *values, **data):
        self.sizes.append(len(values[0]))
        return self.function(*values, **data)

    def passes(self, whole):
        """How often it saw all of this rank's items."""
        return self.sizes.count(len(whole))


def saturating(u, most, half):
    return most * u / (half + abs(u))


def uptake(most=2.0, half=0.3, function=saturating):
    data = {"most": most / DURATION * GRAPH.capacity, "half": half}
    return netms.NonlinearReaction(function, data=data)


def filling(model, reaction, value=1.0, inlet="left", **terms):
    bcs = [netms.dirichletbc(value, inlet)]
    return netms.TransientProblem(model, bcs=bcs, reaction=reaction, dt=DURATION / STEPS, **terms)


def error(solution, reference):
    return relative_error(solution.gather(), reference.gather())


def function_error(function, reference):
    own = function.function_space.dofmap.index_map
    size = own.size_local * function.function_space.dofmap.index_map_bs
    parts = ((function.x.array - reference.x.array)[:size], reference.x.array[:size])
    apart, whole = (MPI.COMM_WORLD.allreduce(each @ each) for each in parts)
    return np.sqrt(apart / whole)


class Oxygen:
    """The sheet's nodes in a tissue that consumes what their walls let through."""

    def __init__(self, cells=56, cell_type="triangle", degree=1):
        self.mesh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType[cell_type])
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.wall = Counting(lambda u, p, beta: beta * (u * (1 + u) - p))

    def problem(self, model, inflow, consumption):
        p, v = fem.Function(self.V), ufl.TestFunction(self.V)
        most = fem.Constant(self.mesh, consumption)
        F = (0.05 * ufl.inner(ufl.grad(p), ufl.grad(v)) + most * p / (0.3 + abs(p)) * v) * ufl.dx
        F += 0.1 * p**2 * v * ufl.ds
        exchange = coupling.NonlinearExchange(self.wall, data={"beta": 1e-3 * GRAPH.capacity})
        bcs = [netms.dirichletbc(inflow, "left")]
        return coupling.NonlinearSteadyProblem(F, p, model, exchange, bcs=bcs, guess=inflow)
