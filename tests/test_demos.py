"""The demos run with no data files, draw their pictures, and find what SciPy finds."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from support import Graph, approx, graph_of, lattice, reference_solve, relative_error, save_npz

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def run(shared_tmp_path, monkeypatch):
    def run_demo(name, *arguments):
        monkeypatch.chdir(shared_tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        found = runpy.run_path(str(DEMOS / f"demo_{name}.py"))
        MPI.COMM_WORLD.barrier()
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        return found

    return run_demo


def filled_from_the_top(case, steps):
    graph, top = graph_of(case.network), case.network.nodes("top")
    u = reference_solve(graph, top, 1.0, dt=case.t_end / steps, steps=steps)
    return u, (graph.laplacian @ u)[top].sum()


@pytest.mark.mpi
def test_multiscale(run):
    found = run("multiscale")
    exact, inflow = filled_from_the_top(found["case"], 50)
    assert found["error"] == approx(relative_error(found["u"], exact))
    assert found["probe_error"] == approx(relative_error(found["probed"].gather(), exact))
    assert 10 * found["probe_error"] < found["error"] < 0.05
    assert found["fine_inflow"] == approx(inflow)
    assert found["inflow"] == approx(inflow, rel=0.05)
    assert found["space"].num_functions < len(exact) / 10


@pytest.mark.mpi
def test_rock_from_the_generated_file(run):
    found = run("rock")
    with np.load("out/generated_rock.npz") as file:
        x, edges, radius = file["pore.coords"], file["throat.conns"], file["throat.radius"]
        volume, inlet, outlet = file["pore.volume"], file["pore.inlet"], file["pore.outlet"]
    length = np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1)
    graph = Graph(x, edges, np.pi * radius**4 / (8e-3 * length), volume)
    cluster = connected_components(graph.laplacian)[1]
    fixed = np.flatnonzero(inlet | outlet | ~np.isin(cluster, cluster[inlet | outlet]))
    rate = (graph.laplacian @ reference_solve(graph, fixed, inlet[fixed]))[inlet].sum()
    span, area = x[outlet, 0].mean() - x[inlet, 0].mean(), np.ptp(x[:, 1:], axis=0).prod()
    assert found["k"].millidarcy == approx(rate * 1e-3 * span / area / 9.869233e-16)

    # In seconds and with true storage, where the demo scales the time instead.
    storing = graph.changed(capacity=found["compressibility"] * volume)
    dt = found["compressibility"] * 0.6 * volume.sum() / rate / 80
    p = reference_solve(storing, fixed, 1e3 * inlet[fixed], dt=dt, steps=8)
    assert relative_error(found["pressures"][1], p) < 1e-6
    assert found["inflow"][8] / (graph.laplacian @ p)[inlet].sum() == approx(1)
    assert (
        0.98 < found["outflow"][-1] / (1e3 * rate) < 1 < found["inflow"][-1] / (1e3 * rate) < 1.02
    )


def test_rock_from_a_users_file(run, shared_tmp_path):
    # Nine tubes of four edges each, 1 mm long and 0.5 mm apart, with no inlet or outlet label.
    graph = lattice(5, 3, 3)
    graph = graph.changed(x=1e-3 * graph.x, conductance=1e-13 * graph.conductance)
    save_npz(shared_tmp_path / "tubes.npz", graph)
    found = run("rock", "tubes.npz")
    assert found["k"].value / (9e-13 / 4 * 1e-3 * 1e-3 / (9 * 0.5e-3**2)) == approx(1)
    assert not Path("out/generated_rock.npz").exists()


@pytest.mark.mpi
def test_tolerance(run):
    found = run("tolerance")
    exact, _ = filled_from_the_top(found["case"], 20)
    assert relative_error(found["fine"].gather(), exact) < 1e-9
    assert found["estimates"] == approx(found["errors"], rel=0.05)
    assert np.all(np.less(found["reached"], found["tolerances"]))
    assert relative_error(found["solution"].gather(), exact) < 1e-4 < min(found["errors"])


@pytest.mark.mpi
def test_many_runs(run):
    found = run("many_runs")
    graph, top = graph_of(found["network"]), found["network"].nodes("top")
    bottom = graph.x[:, 1] == graph.x[:, 1].min()
    assert len(found["solutions"]) == 16
    for number, step in [(1, 65), (12, 70)]:
        wave = 2 * np.pi / found["periods"][number]
        u = reference_solve(
            graph, top, lambda t, w=wave: np.sin(w * t), dt=found["t_end"] / 200, steps=step
        )
        mean = np.average(u[bottom], weights=graph.capacity[bottom])
        assert abs(mean) > 0.01
        assert found["solutions"][number].records["bottom"][step] == approx(mean, abs=1e-4)
    assert found["difference"] < 1e-4


@pytest.mark.mpi
def test_unstructured(run):
    found = run("unstructured")
    graph, errors = graph_of(found["network"]), found["errors"]
    well = found["in_well"](graph.x.T)
    fixed = np.flatnonzero(well | (graph.x[:, 0] == graph.x[:, 0].max()))
    exact = reference_solve(graph, fixed, well[fixed])
    assert errors["graded"] == approx(relative_error(found["solution"].gather(), exact))
    assert errors["graded"] < min(0.01, errors["uniform"] / 3)
    assert found["sizes"]["graded"] <= found["sizes"]["uniform"]
    assert found["rates"]["graded"] == approx((graph.laplacian @ exact)[well].sum(), rel=0.02)


@pytest.mark.mpi
def test_blocked_vessels(run):
    found = run("blocked_vessels")
    graph = graph_of(found["network"])
    ends = [found["inlet"], found["outlet"]]
    for edge in np.argsort(found["lost"])[[-1, -10, -300]]:
        blocked = graph.changed(
            conductance=graph.conductance * (np.arange(len(graph.edges)) != edge)
        )
        flow = (blocked.laplacian @ reference_solve(blocked, ends, [4000.0, 0.0]))[ends[0]]
        assert found["lost"][edge] == approx(1 - flow / found["flow"], rel=1e-6)
        assert 0 < found["extrapolated"][edge] < found["lost"][edge]


@pytest.mark.mpi
def test_fitting(run):
    found = run("fitting")
    assert np.exp(found["fit"].x) == approx(np.exp(found["truth"]), rel=0.1)


def test_breakthrough(run):
    found = run("breakthrough")
    for curve in found["curves"].values():
        assert (np.diff(curve) > -1e-12).all()
        assert 0.9 < curve[-1] < 1.001
    # The area above a curve is the volume that the tracer has reached, less what diffused in.
    assert 0.7 < np.trapezoid(1 - found["curves"][2], dx=3 / 120) < 1


def test_oxygen(run):
    found = run("oxygen")
    consumed = fem.assemble_scalar(fem.form(found["uptake"] * ufl.dx(degree=2)))
    assert found["solution"].transfer() == approx(consumed, rel=1e-8)
    venous = found["carried"][found["ends"]["vein"][0]]
    assert 6000 * (found["arterial"] - venous) == approx(consumed, rel=0.03)
    # The cells that carry the oxygen balance at every node, though they are spread unevenly.
    cells = found["share_of_cells"]
    leaving = np.bincount(found["edges"].ravel(), np.outer(cells, [1, -1]).ravel())
    assert np.sort(leaving) == approx([-1, *[0] * 47, 1], abs=1e-9)
    assert np.ptp(found["hematocrit"]) > 0.3


def test_roots(run):
    found = run("roots")
    uptake, asked = found["uptake"], found["demand"](found["t"])
    held = found["solution"].records["head"] < -14999.99
    assert 0 < held.sum() < len(held) / 2
    assert uptake[~held] == approx(asked[~held], abs=1e-7)
    assert (uptake[held] < asked[held]).all()
    stored = fem.form(found["storage"])
    after = fem.assemble_vector(stored).array.sum()
    found["head"].x.array[:] = -300
    assert fem.assemble_vector(stored).array.sum() - after == approx(uptake.sum() / 16, rel=0.01)


@pytest.mark.mpi
def test_uncertain_oxygen(run):
    found = run("uncertain_oxygen", 20, 10)
    assert found["shares"][found["checked"]] == approx(found["exact"], rel=0.05, abs=3e-3)
    assert found["exact"].max() > 0.1
    assert found["space"].num_runs == 1 + found["were_fine"].sum() < 12
