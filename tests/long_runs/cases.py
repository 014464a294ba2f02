"""One small problem of each kind, a way to stop a run, and a reader of series that uses VTK."""

import logging
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from support import lattice

GRAPH = lattice(6, 5, spread=0.5)
LARGER = lattice(40, 30, spread=0.5)
RECORD = {"in <&>": netms.Rate("left"), "mean": netms.Average("right")}
WORLD = MPI.COMM_WORLD


def _ends(value=1.0):
    return [netms.dirichletbc(value, "left")]


def linear(comm=WORLD, graph=GRAPH, **options):
    options = {"bcs": _ends(), "source": lambda x, t: x[1] * np.cos(t), "dt": 0.5} | options
    return netms.TransientProblem(graph.network(comm=comm), **options)


def floating(comm=WORLD):
    graph = lattice(6, 5, keep=0.5)
    return linear(comm, graph, initial=lambda x: x[0])


def high_level(comm=WORLD):
    return linear(comm, bcs=_ends(1e6 + 1), source=1e4, initial=1e6, reaction=0.01)


def krylov(comm=WORLD):
    return linear(comm, LARGER, source=netms.Modulated(0.01, np.sin))


def flow(comm=WORLD):
    network = GRAPH.network(comm=comm)
    driven = netms.SteadyProblem(network, bcs=[*_ends(), netms.dirichletbc(0.0, "right")]).solve()
    return netms.TransientProblem(network, bcs=_ends(), flow=driven, dt=0.5)


def nonlinear(comm=WORLD):
    return linear(
        comm,
        reaction=netms.NonlinearReaction(lambda u: 0.1 * u**3),
        conductance=netms.NonlinearConductance(lambda a, b: 1 + a * a + b * b),
    )


def demand(comm=WORLD):
    well = netms.Demand("right", lambda t: 2 + np.sin(t), minimum=-0.7)
    return linear(comm, source=0.0, demands=[well])


def update(comm=WORLD):
    network = GRAPH.network(comm=comm)

    def clog(time):
        problem.space = network.with_conductance(GRAPH.conductance / (1 + time))

    problem = netms.TransientProblem(network, bcs=_ends(), dt=0.5, update=clog)
    return problem


def multiscale(comm=WORLD):
    network = LARGER.network(comm=comm)
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
    return netms.TransientProblem(space, bcs=_ends(lambda x, t: 1 + x[1] * np.sin(t)), dt=5.0)


def response(comm=WORLD):
    space = netms.response_space(GRAPH.network(comm=comm), [netms.Load(bcs=_ends())], time_scale=20)
    return netms.TransientProblem(space, bcs=_ends(), dt=0.5)


def snapshots(comm=WORLD):
    problem = nonlinear(comm)
    problem.space = netms.snapshot_space([problem.solve(9, save_at="steps")], tol=1e-7)
    return problem


def _square(comm, cells=4):
    return mesh.create_unit_square(comm, cells, cells)


def coupled(comm=WORLD, k=1.0, cells=4):
    V = fem.functionspace(square := _square(comm, cells), ("P", 2))
    k, s = fem.Constant(square, k), fem.Constant(square, 20.0)
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
    return netms.coupling.CoupledTransientProblem(
        a,
        None,
        GRAPH.network(comm=comm),
        netms.coupling.Exchange(0.3),
        mass=s * p * v * ufl.dx,
        bcs=_ends(),
        initial_p=lambda x: x[0] * x[1],
        dt=0.5,
    )


def mixed(comm=WORLD):
    """A flux whose dofs the partition turns round, and an unknown that holds the initial state."""
    cell = (square := _square(comm)).basix_cell()
    elements = [basix.ufl.element("RT", cell, 2), basix.ufl.element("DG", cell, 1)]
    W = fem.functionspace(square, basix.ufl.mixed_element(elements))
    w = fem.Function(W)
    (q, p), (r, v) = ufl.split(w), ufl.TestFunctions(W)
    return netms.coupling.NonlinearTransientProblem(
        (ufl.inner(q, r) - p * ufl.div(r) + ufl.div(q) * v) * ufl.dx,
        w,
        GRAPH.changed(x=0.13 + 0.71 * GRAPH.x * [1, 0.93]).network(comm=comm),
        netms.coupling.Exchange(0.3),
        storage=(9 * ufl.inner(q, r) + 20 * (p + p**3) * v) * ufl.dx,
        part=W.sub(1),
        bcs=_ends(),
        initial_p=w,
        dt=0.5,
    )


def forms(comm=WORLD, name="a & <b> é", lags=True):
    """A scalar, a vector, a field on the edges, and a coefficient that lags behind an unknown."""
    domain = netms.Domain(GRAPH.network(comm=comm))
    u, c = domain.function(name), domain.function("c", (2,))
    q, lagging = domain.on_edges(0.0, "q"), domain.function()
    v, e, r = (ufl.TestFunction(f.function_space) for f in (u, c, q))
    d = domain.difference
    F = [
        (q + d(u)) * r * domain.edges,
        (-q * d(v) + ufl.inner(d(c), d(e))) * domain.edges,
        (lagging * u * v - u * e[0] - u * u * e[1]) * domain.nodes,
    ]

    def lag(time):
        lagging.x.array[:] = 0.1 * u.x.array

    return netms.FormProblem(
        F,
        [u, c, q],
        storage=(u * v + ufl.inner(c, e)) * domain.nodes,
        bcs=[domain.dirichletbc(1.0, "left", u)],
        dt=0.5,
        update=lag if lags else None,
    )


KINDS = [linear, floating, high_level, krylov, flow, nonlinear, demand, update, multiscale]
KINDS += [response, snapshots, coupled, mixed, forms]


def record_of(problem):
    if isinstance(problem, netms.FormProblem):
        u = problem._fields.listed[0]
        return {"total": u * u.function_space.domain.nodes}
    return RECORD


def summary(solution):
    """All that a solution gives, in a form that is the same on any ranks."""
    found = {"times": solution.times, "steps": solution.step_times, **solution.records}
    for row, time in enumerate(solution.times):
        if isinstance(solution, netms.FormSolution):
            for f in solution._fields.listed:
                found[f.name, row] = solution.gather(f, time)
            continue
        own = getattr(solution, "on_network", solution)
        found["u", row] = own.gather(time) - own.gather(time).min()
        found["flux", row] = own.network.gather_edges(own.flux(time))
        if row in own._history.balances:
            found["inflow", row] = np.array([own.inflow("left", time), own.balance(time).storage])
        if own is not solution:
            p = solution.p_at(time)
            x = ufl.SpatialCoordinate(p.function_space.mesh)
            moment = fem.assemble_scalar(fem.form(ufl.inner(p, p) * (1 + x[0]) * ufl.dx))
            found["p", row] = np.array(own.network.comm.allreduce(moment))
            found["transfer", row] = own.network.gather(solution.nodal_transfer(time=time))
    return found


def assert_same(found, expected, tol=1e-7):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        room = tol * np.abs(values).max(initial=0)
        np.testing.assert_allclose(found[name], values, rtol=0, atol=room, err_msg=str(name))


class Interrupted(Exception):
    pass


@contextmanager
def watching(act):
    """Calls a function with the number of each step that reports itself."""
    log = logging.getLogger("dolfinx_netms.progress")

    def see(record):
        if record.args[0] == "time steps":
            act(record.args[1])

    level = log.level
    log.setLevel(logging.DEBUG)
    log.addFilter(see)
    try:
        yield
    finally:
        log.removeFilter(see)
        log.setLevel(level)


@contextmanager
def stopping(at, count=1):
    """The run in the block ends in an error, the so-manieth time that it gets as far."""
    seen = []

    def stop(step):
        seen.append(step >= at)
        if sum(seen) >= count:
            raise Interrupted

    with pytest.raises(Interrupted), watching(stop):
        yield


def read_series(path):
    """The times, and for each of them the fields of each grid."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()) or ()

    def fields(grid):
        found = {"x": grid.GetPoints().GetData(), "cells": grid.GetCells().GetConnectivityArray()}
        for data in (grid.GetPointData(), grid.GetCellData()):
            arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
            found |= {array.GetName(): array for array in arrays}
        return {name: vtk_to_numpy(array).copy() for name, array in found.items()}

    steps = []
    for time in times:
        reader.UpdateTimeStep(time)
        whole = reader.GetOutputDataObject(0)
        is_several = whole.IsA("vtkMultiBlockDataSet")
        grids = map(whole.GetBlock, range(whole.GetNumberOfBlocks())) if is_several else [whole]
        steps.append([fields(grid) for grid in grids])
    return np.array(times), steps
