"""Series, read back with VTK and compared with SciPy's steps or with states kept in memory."""

import tracemalloc
from xml.etree import ElementTree

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_netms as netms
from long_runs import cases
from long_runs.cases import GRAPH, WORLD, read_series, watching
from support import approx, reference_solve

pytest.importorskip("vtkmodules")


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_steps_are_scipys_and_in_the_users_order(shared_tmp_path):
    # A lone node, a loop, a repeated edge, and an edge of no length.
    graph = GRAPH.changed(
        x=[*GRAPH.x, [0.5, 2.0], GRAPH.x[7]],
        edges=[*GRAPH.edges, [3, 3], [1, 0], [31, 7]],
        conductance=[*GRAPH.conductance, 1, 2, 3],
        capacity=[*GRAPH.capacity, 1, 1],
    )
    network = graph.network(edge_data={"radius": graph.conductance**0.25})
    bcs = [netms.dirichletbc(1.0, "left")]
    problem = netms.TransientProblem(network, bcs=bcs, initial=0.25, dt=0.1)
    path = shared_tmp_path / "a: b & é.xdmf"
    solution = problem.solve(3, save_at="steps", output=path)
    times, steps = read_series(path)
    assert times == approx([0, 0.1, 0.2, 0.3], 1e-14)
    for number, (grid,) in enumerate(steps[1:], start=1):
        u = reference_solve(graph, np.arange(5), 1.0, dt=0.1, steps=number, u0=0.25)
        assert_allclose(grid["u"], u, rtol=1e-9)
        assert_allclose(grid["flux"], graph.conductance * (graph.incidence @ u), atol=1e-9)
        assert_array_equal(grid["x"][:, :2], graph.x)
        assert_array_equal(grid["cells"], graph.edges.ravel())
        assert_array_equal(grid["radius"], graph.conductance**0.25)
    assert solution.times == approx([0.3])
    assert_array_equal(solution.gather(), grid["u"])
    with pytest.raises(netms.InputError, match=r"went to .*\.xdmf"):
        solution.at(0.1)


@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, "solve") for kind in ("high_level", "krylov", "flow", "nonlinear", "update")]
    + [("multiscale", "solve"), ("response", "solve"), ("coupled", "solve")]
    + [("response", "integrate"), ("coupled", "integrate")],
)
def test_a_series_has_what_a_solution_would_keep(shared_tmp_path, kind, method):
    problem = getattr(cases, kind)()
    steps = 120 if kind == "krylov" else 8
    options = {"t_end": steps * problem.dt, "save_at": problem.dt * np.array([0, 1.2, 1.7, 2, 5])}
    options |= {"rtol": 1e-3} if method == "integrate" else {}
    kept = getattr(problem, method)(**options)
    getattr(problem, method)(**options, output=shared_tmp_path / "run.xdmf")
    times, steps = read_series(shared_tmp_path / "run.xdmf")
    assert_array_equal(times, kept.times)
    own = getattr(kept, "on_network", kept)
    for time, (grid, *others) in zip(times, steps, strict=True):
        assert_allclose(grid["u"], own.gather(time), rtol=1e-15, atol=1e-9)
        assert_allclose(grid["flux"], own.network.gather_edges(own.flux(time)), atol=1e-9)
        if kind == "coupled":
            transfer = own.network.gather(kept.nodal_transfer(time=time))
            assert_allclose(grid["transfer"], transfer, atol=1e-9)
            p = kept.p_at(time)
            pairs = WORLD.allgather((p.function_space.tabulate_dof_coordinates(), p.x.array))
            x, values = map(np.concatenate, zip(*pairs, strict=True))
            nearest = np.linalg.norm(others[0]["x"][:, None] - x, axis=2).argmin(axis=1)
            assert_allclose(others[0]["p"], values[nearest], atol=1e-9)


@pytest.mark.mpi
def test_forms_keep_their_names_and_shapes(shared_tmp_path):
    problem = cases.forms()
    kept = cases.forms().solve(2, save_at="steps")
    problem.solve(2, save_at="steps", output=shared_tmp_path / "run.xdmf")
    for time, (grid,) in zip(*read_series(shared_tmp_path / "run.xdmf"), strict=True):
        u, c, q = (kept.gather(f, time) for f in kept._fields.listed)
        assert_allclose(grid["a & <b> é"], u, atol=1e-12)
        assert_allclose(grid["c"], np.pad(c, ((0, 0), (0, 1))), atol=1e-12)
        assert_allclose(grid["q"], q, atol=1e-12)


@pytest.mark.mpi
def test_parts_of_a_mixed_space_on_a_mesh_that_moves(shared_tmp_path):
    square = mesh.create_unit_square(WORLD, 3, 3)
    cell = square.basix_cell()
    parts = [basix.ufl.element("RT", cell, 1), basix.ufl.element("P", cell, 1, shape=(2, 2))]
    w = fem.Function(fem.functionspace(square, basix.ufl.mixed_element(parts)), name="w")
    w.sub(0).interpolate(lambda x: (x[0] + 1, x[1] + 2))
    w.sub(1).interpolate(lambda x: np.arange(4)[:, None] * x[0])
    domain = netms.Domain(GRAPH.network())
    u = domain.function("w_0")
    stored = [
        u * ufl.TestFunction(u.function_space) * domain.nodes,
        ufl.inner(w, ufl.TestFunction(w.function_space)) * ufl.dx,
    ]

    def move(time):
        square.geometry.x[:, 1] += time == 2

    problem = netms.FormProblem(stored, [u, w], storage=stored, dt=1.0, update=move)
    problem.solve(2, save_at="steps", output=shared_tmp_path / "run.xdmf")
    for time, (_, grid) in zip(*read_series(shared_tmp_path / "run.xdmf"), strict=True):
        assert grid["x"][:, 1].min() == (time == 2)
        centres = grid["x"][grid["cells"].reshape(-1, 3)].mean(axis=1) - [0, time == 2, 0]
        assert_allclose(grid["w_0"], (centres + np.array([1, 2, 0])) / 2**time, atol=1e-9)
        assert_allclose(grid["w_1_1_0"], 2 * grid["x"][:, 0] / 2**time, atol=1e-9)


def test_each_load_has_a_series_and_a_new_run_replaces_it(shared_tmp_path):
    loads = [netms.Load(source=0.0), netms.Load(source=1.0)]
    for steps in (4, 2):
        path = shared_tmp_path / "run.xdmf"
        cases.linear().solve_many(loads, steps, save_at="steps", output=path)
    for source in (0, 1):
        times, steps = read_series(shared_tmp_path / f"run_{source}.xdmf")
        u = reference_solve(GRAPH, np.arange(5), 1.0, source=source, dt=0.5, steps=2)
        assert len(times) == 3
        assert_allclose(steps[-1][0]["u"], u, rtol=1e-9)
        assert len(list((shared_tmp_path / f"run_{source}_steps").iterdir())) == 4


def test_a_tolerance_is_met_at_times_that_were_not_checked(shared_tmp_path):
    problem = cases.multiscale()
    problem.solve(60, save_at="steps", tol=0.02, output=shared_tmp_path / "run.xdmf")
    problem.space = problem.network
    fine = problem.solve(60, save_at="steps")
    for time, (grid,) in zip(*read_series(shared_tmp_path / "run.xdmf"), strict=True):
        u = fine.gather(time)
        assert np.linalg.norm(grid["u"] - u) <= 0.02 * np.linalg.norm(u)


def test_the_index_is_whole_after_each_step_and_memory_stays_flat(shared_tmp_path):
    path, used = shared_tmp_path / "run.xdmf", []

    def look(step):
        assert len(ElementTree.parse(path).findall(".//Time")) == step + 1
        used.append(tracemalloc.get_traced_memory()[0])
        WORLD.barrier()

    problem = cases.linear(graph=cases.LARGER, update=lambda time: None)
    tracemalloc.start()
    try:
        with watching(look):
            problem.solve(60, save_at="steps", output=path)
    finally:
        tracemalloc.stop()
    state = 8 * len(problem.network.x)
    assert min(used[-10:]) - min(used[10:20]) < 10 * state


def test_the_manual(run_page):
    solution = run_page("docs/long_runs.md")["solution"]
    times, steps = read_series("run.xdmf")
    assert_array_equal(times, solution.step_times)
    assert_array_equal(steps[-1][0]["u"], solution.gather())


@pytest.mark.mpi
def test_bad_outputs_are_refused_and_an_older_series_stays(shared_tmp_path):
    path = shared_tmp_path / "run.xdmf"
    problem = cases.linear()
    problem.solve(2, save_at="steps", output=path)
    for options, fault in [
        ({"output": shared_tmp_path / "run.vtu"}, "suffix .xdmf"),
        ({"output": shared_tmp_path / "no" / "run.xdmf"}, "there is no folder"),
        ({"output": True}, "must be the path"),
        ({"output": path, "save_at": []}, "nothing to write"),
        ({"output": path, "record": {"a": netms.Rate("nowhere")}}, "'nowhere' is unknown"),
        ({"output": path, "checkpoint": netms.Checkpoint(path)}, "cannot both be"),
        ({"checkpoint": "run.npz"}, "must be a netms.Checkpoint"),
    ]:
        with pytest.raises(netms.InputError, match=fault):
            problem.solve(3, **{"save_at": "steps"} | options)
    with pytest.raises(netms.InputError, match="cannot be written in XML"):
        cases.forms(name="\x07").solve(1, output=path)
    assert len(read_series(path)[1]) == 3
