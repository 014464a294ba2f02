"""A run that is stopped and called again gives what it would have given in one go."""

import json
import shutil
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from long_runs import cases
from long_runs.cases import GRAPH, RECORD, WORLD, assert_same, stopping, summary, watching
from support import approx, reference_solve

FIXTURES = Path(__file__).parents[1] / "fixtures"


def on_first_rank(work):
    """A run that has one rank, where the next has all."""
    if WORLD.rank == 0:
        work(MPI.COMM_SELF)
    WORLD.barrier()


@pytest.mark.mpi
@pytest.mark.parametrize("kind", cases.KINDS)
def test_equal_steps_go_on_with_other_ranks(shared_tmp_path, kind):
    checkpoint = netms.Checkpoint(shared_tmp_path / "run.npz", every=2)
    steps = 120 if kind is cases.krylov else 9

    def solve(problem, **options):
        times = problem.dt * np.array([0, 1.5, 3, 4, 4.5, 5, 8])
        return problem.solve(steps, save_at=times, record=cases.record_of(problem), **options)

    def begin(comm):
        problem = kind(comm)
        with stopping(at=5):
            solve(problem, checkpoint=checkpoint)

    def go_on(comm):
        problem, taken = kind(comm), []
        with watching(taken.append):
            assert_same(summary(solve(problem, checkpoint=checkpoint)), expected)
        return taken

    def repeat(comm):
        # A finished run takes no step; or one, to judge a reduced space by.
        is_reduced = kind in (cases.multiscale, cases.response, cases.snapshots)
        assert go_on(comm) == [steps] * is_reduced

    expected = summary(solve(kind()))
    on_first_rank(begin)
    assert go_on(WORLD)[0] == (4 if kind in (cases.krylov, cases.response) else 5)
    on_first_rank(repeat)


@pytest.mark.parametrize(
    "kind", ["linear", "multiscale", pytest.param("coupled", marks=pytest.mark.mpi), "forms"]
)
def test_integrate_goes_on_within_its_tolerance(shared_tmp_path, kind):
    checkpoint = netms.Checkpoint(shared_tmp_path / "run.npz", every=7)

    def integrate(comm=WORLD, **options):
        problem = cases.forms(comm, lags=False) if kind == "forms" else getattr(cases, kind)(comm)
        record = cases.record_of(problem)
        return problem.integrate(2.0, rtol=1e-3, save_at=[0, 0.1, 1.5], record=record, **options)

    def begin(comm):
        with stopping(at=400):
            integrate(comm, checkpoint=checkpoint)

    expected = summary(integrate())
    on_first_rank(begin)
    taken = []
    with watching(taken.append):
        assert_same(summary(integrate(checkpoint=checkpoint)), expected, 1e-4)
    assert taken[0] > 20
    with watching(pytest.fail):
        assert_same(summary(integrate(checkpoint=checkpoint)), expected, 1e-4)


@pytest.mark.parametrize("kind", [cases.linear, cases.nonlinear, cases.update])
def test_many_loads_go_on(shared_tmp_path, kind):
    loads = [netms.Load(source=0.1 * k, initial=k) for k in range(3)]
    options = {"save_at": "steps", "record": RECORD}
    expected = kind().solve_many(loads, 5, **options)
    options["checkpoint"] = netms.Checkpoint(shared_tmp_path / "run.npz", every=2)
    with stopping(at=3, count=4 if kind is cases.nonlinear else 1):
        kind().solve_many(loads, 5, **options)
    for found, each in zip(kind().solve_many(loads, 5, **options), expected, strict=True):
        assert_same(summary(found), summary(each))


@pytest.mark.parametrize("kind", [cases.mixed, cases.forms])
def test_the_same_problem_goes_on_though_its_unknowns_held_the_start(shared_tmp_path, kind):
    problem, checkpoint = kind(), netms.Checkpoint(shared_tmp_path / "run.npz", every=2)
    with stopping(at=3):
        problem.solve(4, checkpoint=checkpoint)
    assert_same(summary(problem.solve(4, checkpoint=checkpoint)), summary(kind().solve(4)))


def test_a_tolerance_and_an_estimate_hold_after_a_stop(shared_tmp_path):
    options = {"tol": 0.02, "checkpoint": netms.Checkpoint(shared_tmp_path / "run.npz", every=2)}
    cases.multiscale().solve(4, **options)
    problem = cases.multiscale()
    solution = problem.solve(6, **options)
    problem.space = problem.network
    fine = problem.solve(6).gather()
    error = np.linalg.norm(solution.gather() - fine) / np.linalg.norm(fine)
    assert error < 0.02
    assert solution.estimate_error().relative == approx(error, 0.3)


def test_a_snapshot_space_remembers_an_error_before_the_stop(shared_tmp_path):
    problem = cases.snapshots()
    problem.source = lambda x, t: x[1] * np.cos(t) + 5.0 * (t < 1) * (x[0] == 1) * (x[1] == 0)
    checkpoint = netms.Checkpoint(shared_tmp_path / "run.npz")
    with stopping(at=25):
        problem.solve(30, record=RECORD, checkpoint=checkpoint)
    found = []
    for each in (checkpoint, checkpoint, netms.Checkpoint(shared_tmp_path / "whole.npz")):
        with pytest.warns(netms.NetworkWarning, match="left what its snapshot space knows"):
            found.append(problem.solve(30, record=RECORD, checkpoint=each).indicator)
    assert found[:2] == approx([found[2]] * 2, 0.05)


def test_a_krylov_space_that_is_walked_step_by_step(shared_tmp_path, monkeypatch):
    monkeypatch.setattr("dolfinx_netms.stepping.modal._MOST_NUMBERS", 0)
    problem = cases.linear(source=0.0, dt=0.005)
    checkpoint = netms.Checkpoint(shared_tmp_path / "run.npz", every=1)
    with stopping(at=2000):
        problem.solve(2048, checkpoint=checkpoint)
    taken = []
    with watching(taken.append):
        found = problem.solve(2048, checkpoint=checkpoint).gather()
    assert taken[0] == 2048 - 63
    exact = reference_solve(GRAPH, np.arange(5), 1.0, dt=0.005, steps=2048)
    assert_allclose(found, exact, rtol=1e-8)


def test_many_saved_states_are_written_once(shared_tmp_path):
    options = {"save_at": "steps", "checkpoint": netms.Checkpoint(shared_tmp_path / "run", 70)}
    with stopping(at=220):
        cases.linear().solve(230, **options)
    (part,) = (shared_tmp_path / "run_states").iterdir()
    assert (shared_tmp_path / "run").stat().st_size < part.stat().st_size / 4
    found, expected = (
        cases.linear().solve(230, **options),
        cases.linear().solve(230, save_at="steps"),
    )
    assert_allclose(found.states, expected.states, atol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["solve", "integrate"])
@pytest.mark.parametrize("kind", [cases.coupled, cases.response])
def test_a_series_goes_on_with_each_step_once(shared_tmp_path, kind, method):
    pytest.importorskip("vtkmodules")
    options = {"t_end": 4.0, "save_at": np.arange(0, 4, 0.3)}
    options |= {"save_at": "steps", "rtol": 1e-2} if method == "integrate" else {}
    getattr(kind(), method)(**options, output=shared_tmp_path / "whole.xdmf")
    options["output"] = path = shared_tmp_path / "run.xdmf"
    options["checkpoint"] = netms.Checkpoint(shared_tmp_path / "run.npz", every=3)

    def begin(comm):
        with stopping(at=5 if method == "solve" else 200):
            getattr(kind(comm), method)(**options)

    on_first_rank(begin)
    getattr(kind(), method)(**options)
    (times, steps), (all_times, all_steps) = map(cases.read_series, (path, path.with_stem("whole")))
    assert times == approx(all_times, 1e-12)
    assert path.read_text().count("<Time ") == len(times)
    for step, expected in zip(steps, all_steps, strict=True):
        assert_same(step[0], expected[0], 1e-7 if method == "solve" else 1e-4)
        assert_allclose(
            np.sort(step[-1].get("p", [])), np.sort(expected[-1].get("p", [])), atol=1e-4
        )


def test_a_series_that_is_not_the_checkpoints_own(shared_tmp_path):
    checkpoint, path = netms.Checkpoint(shared_tmp_path / "run.npz"), shared_tmp_path / "run.xdmf"
    problem = cases.linear()
    problem.solve(2, output=path, checkpoint=checkpoint)
    with pytest.raises(netms.InputError, match="lacks the state at t = 0,"):
        problem.solve(4, save_at="steps", output=path, checkpoint=checkpoint)
    problem.solve(2, save_at="steps", output=path)
    with pytest.raises(netms.InputError, match="output of another run"):
        problem.solve(4, save_at="steps", output=path, checkpoint=checkpoint)
    with pytest.warns(netms.NetworkWarning, match="will lack the states up to t = 1"):
        problem.solve(4, save_at="steps", output=path.with_stem("new"), checkpoint=checkpoint)


def _one_changed(array):
    return np.where(np.arange(len(array)) == 11, 1.001 * array.T, array.T).T


def _law(factor):
    return cases.linear(reaction=netms.NonlinearReaction(lambda u: factor * u**3))


def _well(rate=1.0, minimum=-9.0):
    return cases.linear(demands=[netms.Demand("right", rate, minimum=minimum)])


def _pulsed(early):
    return cases.linear(source=netms.Modulated(1.0, lambda t: early if t < 0.7 else 1.0))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("other", "options", "fault"),
    [
        ({"graph": cases.LARGER}, {}, "network: the network's size was 30 nodes"),
        ({"graph": GRAPH.changed(x=_one_changed(GRAPH.x))}, {}, "network: the coordinates differ"),
        ({"graph": GRAPH.changed(edges=GRAPH.edges[::-1])}, {}, "network: the edges differ"),
        (
            {"graph": GRAPH.changed(conductance=_one_changed(GRAPH.conductance))},
            {},
            "network: the conductances differ",
        ),
        (
            {"graph": GRAPH.changed(capacity=_one_changed(GRAPH.capacity))},
            {},
            "network: the capacities differ",
        ),
        ({"bcs": [netms.dirichletbc(1.001, "left")]}, {}, "problem: the Dirichlet values differ"),
        ({"bcs": [netms.dirichletbc(1.0, "top")]}, {}, "the Dirichlet nodes and"),
        ({"source": lambda x, t: x[0]}, {}, "the sources differ"),
        ({"reaction": 1e-9}, {}, "the reactions differ"),
        ({"flow": np.full(len(GRAPH.edges), 0.1)}, {}, "the flows"),
        ({"initial": 0.1}, {}, "the initial values differ"),
        ({"dt": 0.25}, {}, r"dt was 0.5, and is now 0.25"),
        ({}, {"t_start": 1.0}, "t_start was 0.0"),
        ({}, {"tol": 0.1}, "tol was None"),
        ({}, {"steps": 2}, "has reached t = 1.5, and this run ends at 1"),
        ({}, {"save_at": [0.5]}, "kept no state at t = 0.5"),
        ({}, {"record": {}}, "list of records was 'in <&>'"),
        ({}, {"record": RECORD | {"mean": netms.Average("top")}}, "nodes of the record 'mean'"),
    ],
)
def test_another_run_is_refused_by_what_differs(shared_tmp_path, other, options, fault):
    path = shared_tmp_path / "run.npz"
    usual = {"steps": 3, "record": RECORD, "checkpoint": netms.Checkpoint(path)}
    cases.linear().solve(**usual)
    before = path.read_bytes()
    with pytest.raises(netms.InputError, match=rf"run\.npz is the checkpoint of another .*{fault}"):
        cases.linear(**other).solve(**usual | options)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("make", "other", "fault"),
    [
        (lambda: _law(1.0), lambda: _law(1.001), "nonlinear laws differ"),
        (_well, lambda: _well(rate=1.001), "demands differ"),
        (_well, lambda: _well(minimum=-8.0), "demands differ"),
        (lambda: _pulsed(2.0), lambda: _pulsed(3.0), "amplitudes of the loads so far differ"),
        (cases.coupled, lambda: cases.coupled(k=1.001), "forms differ"),
        (cases.coupled, lambda: cases.coupled(cases.WORLD, cells=3), "81 dofs on a mesh"),
        (cases.response, cases.linear, "the space was ResponseSpace"),
    ],
)
def test_another_problem_is_refused(shared_tmp_path, make, other, fault):
    checkpoint = netms.Checkpoint(shared_tmp_path / "run.npz")
    make().solve(2, checkpoint=checkpoint)
    with pytest.raises(netms.InputError, match=fault):
        other().solve(2, checkpoint=checkpoint)


def test_an_update_with_a_memory_of_its_own_is_refused(shared_tmp_path):
    def solve(steps):
        source = np.ones(len(GRAPH.x))
        problem = cases.linear(source=source, update=lambda time: np.multiply(source, 0.9, source))
        problem.solve(steps, checkpoint=netms.Checkpoint(shared_tmp_path / "run.npz"))

    solve(4)
    with pytest.raises(netms.InputError, match=r"sources differ at t = 2 \(update must"):
        solve(6)


def test_files_that_are_no_checkpoints_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    problem = cases.linear(MPI.COMM_SELF)
    problem.solve(2, checkpoint=netms.Checkpoint(path))
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"version": 99}))
    values = whole.index(b"values_0.npy") + 300
    for contents, fault in [
        (path.read_bytes(), "format version 99"),
        (whole[:-100], "not a checkpoint"),
        (whole[:values] + b"damage" + whole[values + 6 :], "cannot read values_0"),
        ((FIXTURES / "basis_v2.npz").read_bytes(), "not a checkpoint"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(netms.InputError, match=fault):
            problem.solve(2, checkpoint=netms.Checkpoint(path))
        assert path.read_bytes() == contents
    with pytest.raises(netms.InputError, match="every must be a whole number"):
        netms.Checkpoint(path, every=0)
    with pytest.raises(netms.InputError, match="there is no folder"):
        problem.solve(2, checkpoint=netms.Checkpoint(tmp_path / "no" / "run.npz"))


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [pytest.param("linear", marks=pytest.mark.three_ranks), "mixed"])
def test_version_1_goes_on(shared_tmp_path, kind):
    """The fixtures were written on two ranks, by this call with three steps."""
    path = shared_tmp_path / "run.npz"
    on_first_rank(lambda _: shutil.copy(FIXTURES / f"checkpoint_v1_{kind}.npz", path))
    options = {"save_at": [0.5], "record": RECORD}
    taken = []
    with watching(taken.append):
        found = getattr(cases, kind)().solve(5, **options, checkpoint=netms.Checkpoint(path))
    assert taken == [4, 5]
    assert_same(summary(found), summary(getattr(cases, kind)().solve(5, **options)))
    if kind == "linear":
        source = lambda t: GRAPH.x[:, 1] * np.cos(t)  # noqa: E731
        exact = reference_solve(GRAPH, np.arange(5), 1.0, source=source, dt=0.5, steps=5)
        assert_allclose(found.gather(), exact, rtol=1e-9)
