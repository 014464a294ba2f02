"""The nonlinear studies that reduced models are measured on."""

from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from dolfinx_netms.network.generators.arrival import mean_arrival_time
from large_networks import berea, cortex, kaleidoscope

STEPS = 50
#: The tiles of a million nodes, and how near to a face a node joins its mirror image.
MIRRORS = {"berea": (berea, (6, 5, 6), 0.04), "cortex": (cortex, (5, 4, 4), 0.08)}


def mirrored(name, data, tiles=None):
    """A real network mirrored into a unit box, with an inlet and an outlet on its sides."""
    sample, million, reach = MIRRORS[name]
    tiles = tiles or million
    arrays = kaleidoscope(sample(data), tiles, reach, np.random.default_rng(1))
    x = arrays.x / tiles
    slab = reach / tiles[0] * (1 if name == "berea" else 2)
    labels = {"inlet": x[:, 0] < slab, "outlet": x[:, 0] > 1 - slab}
    conductance = arrays.conductance / np.median(arrays.conductance)
    capacity = arrays.capacity / arrays.capacity.mean()
    return netms.Network(x, arrays.edges, conductance, capacity, labels=labels)


def flow_across(network, drop):
    bcs = [netms.dirichletbc(drop, "inlet"), netms.dirichletbc(0.0, "outlet")]
    return netms.SteadyProblem(network, bcs=bcs).solve()


def michaelis_menten(u, volume, most, half):
    return most * volume * u / (half + np.abs(u))


def wavy(x, waves=5.0):
    return 1 + np.sin(waves * x[1]) * np.cos(3 * x[2] + 1)


class Uptake:
    """A solute fills a network and is taken up. Its two parameters each range over a decade."""

    TRAINING = ((0.5, 0.1), (0.5, 1.0), (5.0, 0.1), (5.0, 1.0))
    #: The first is the hardest.
    UNSEEN = ((4.0, 0.15), (2.0, 0.3), (0.8, 0.6))

    def __init__(self, network, peclet=0.0):
        self.network = network
        self.t_end = 0.35 * mean_arrival_time(network, "inlet")
        self.flow = flow_across(network, peclet) if peclet else None
        if self.flow:
            volume = network.comm.allreduce(network.capacity.sum())
            self.t_end = min(self.t_end, volume / self.flow.rate("inlet"))

    def law(self, most, half):
        data = {"volume": self.network.capacity, "most": most / self.t_end, "half": half}
        return netms.NonlinearReaction(michaelis_menten, data=data)

    def problem(self, model, law, value=1.0, inlet="inlet"):
        bcs = [netms.dirichletbc(value, inlet)]
        dt = self.t_end / STEPS
        return netms.TransientProblem(model, bcs=bcs, reaction=law, flow=self.flow, dt=dt)

    def solve(self, model, point, value=1.0, inlet="inlet", **options):
        """A new problem and its run."""
        return self.problem(model, self.law(*point), value, inlet).solve(STEPS, **options)


def pressure_of(content):
    """Hill's curve turned round, in mmHg. It goes on straight where blood is nearly empty."""
    bound = np.clip(content, 0.02, 0.98)
    return 26 * (bound / (1 - bound)) ** (1 / 2.7) + 150 * (content - bound)


class Oxygen:
    """Blood brings oxygen to a cube of tissue. The parameters are its flow and the consumption."""

    TRAINING = tuple(product((0.7, 1.0, 1.4), (0.7, 1.0, 1.3)))
    UNSEEN = ((1.15, 1.15), (0.8, 1.2), (0.85, 0.85))
    ARTERIAL = 0.9
    #: At the usual parameters the tissue takes this share of the oxygen, and the walls 10 mmHg.
    EXTRACTED = 0.25
    USUAL = 3e3

    def __init__(self, network, cells):
        self.network = network
        flow = flow_across(network, 1.0)
        rate = self.USUAL / (self.EXTRACTED * self.ARTERIAL)
        self.flow = rate / flow.rate("inlet") * flow.flux(conservative=True)
        # A little diffusion along the vessels reaches those in which nothing flows.
        self.vessels = network.with_conductance(
            1e-3 * np.mean(np.abs(network.gather_edges(self.flow)))
        )
        self.wall = np.full(len(network.x), self.USUAL / 10 / network.num_nodes)
        self.cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
        self.p = fem.Function(fem.functionspace(self.cube, ("Lagrange", 1)))
        self.consumption = fem.Constant(self.cube, self.USUAL)
        p, v = self.p, ufl.TestFunction(self.p.function_space)
        uptake = self.consumption * p / (3 + abs(p))
        F = (3 * ufl.inner(ufl.grad(p), ufl.grad(v)) + uptake * v) * ufl.dx(degree=2)
        exchange = coupling.NonlinearExchange(
            lambda u, p, wall: wall * (pressure_of(u) - p), data={"wall": self.wall}
        )
        bcs = [netms.dirichletbc(self.ARTERIAL, "inlet")]
        self.problem = coupling.NonlinearSteadyProblem(F, p, self.vessels, exchange, bcs=bcs)

    def solve(self, model, point, guess=None, **options):
        """The one problem with other parameters, from a solution or else from uniform values."""
        inflow, consumption = point
        problem = self.problem
        problem.space, problem.flow, problem.guess = model, inflow * self.flow, guess or 0.7
        self.consumption.value = consumption * self.USUAL
        self.p.x.array[:] = 25.0
        return problem.solve(**options)
