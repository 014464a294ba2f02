"""``dolfinx-netms solve``, called in this process on however many ranks it has."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dolfinx_netms.cli import main
from support import Graph, approx, lattice, reference_solve, relative_error, save_npz

pytestmark = pytest.mark.mpi

GRAPH = lattice(16, 16, spread=1.5)
INLET, OUTLET = np.arange(16), np.arange(240, 256)
STEADY = "--dirichlet inlet=1 --dirichlet outlet=-1e-1 --source -1e-3 --grid 2"


@pytest.fixture
def solve(shared_tmp_path, capsys, monkeypatch):
    """Runs the command in a folder with ``net.npz``; gives rank 0's status, output and errors."""
    monkeypatch.chdir(shared_tmp_path)
    save_npz("net.npz", GRAPH, inlet=INLET, outlet=OUTLET)

    def solve(options, file="net.npz"):
        status, (out, err) = main(["solve", file, *options.split()]), capsys.readouterr()
        results = MPI.COMM_WORLD.allgather((status, out, err))
        assert all(result == (status, "", "") for result in results[1:])
        return results[0]

    return solve


def report(result):
    assert result[0] == 0, result[2]
    return json.loads(result[1])


@pytest.mark.parametrize("when", ["", "--t-end 40 --steps 8 --initial 0.5"])
@pytest.mark.parametrize(
    ("method", "limit"),
    [
        ("fine", 1e-10),
        ("iterative --tol 1e-10", 1e-8),
        ("multiscale", 0.1),
        ("multiscale --basis probe --modes 12", 0.005),
        ("multiscale --modes 2 --tol 1e-4", 1e-4),
        ("multiscale --budget 60", 0.15),
        ("upscaled", 0.7),
    ],
)
def test_methods_against_scipy(solve, method, limit, when):
    values = report(solve(f"{STEADY} {when} --method {method} --compare --json -o u.npz"))
    time = {"dt": 5.0, "steps": 8, "u0": 0.5} if when else {}
    fixed, source = [*INLET, *OUTLET], -1e-3 * GRAPH.capacity
    exact = reference_solve(GRAPH, fixed, [1] * 16 + [-0.1] * 16, source=source, **time)
    u = np.load("u.npz")["u"]
    assert relative_error(u, exact) < limit
    assert_allclose(values["errors"]["l2"], relative_error(u, exact), atol=1e-12)
    assert min(values["seconds"]["offline"], values["seconds"]["online"]) > 0
    assert (values["coarse_dofs"] > 0) == (method != "fine")
    assert ("iterations" in values) == method.startswith("iterative")
    if method != "upscaled":
        assert_allclose(values["rates"]["inlet"], (GRAPH.laplacian @ u)[INLET].sum(), rtol=1e-9)
    if method.startswith("multiscale"):
        assert_allclose(values["error_estimate"], values["errors"]["l2"], rtol=0.1)
        off = abs((GRAPH.laplacian @ (u - exact))[INLET].sum())
        assert_allclose(values["rate_error_estimates"]["inlet"], off, rtol=0.2, atol=1e-5)


def test_large_estimate_warns_and_can_be_turned_off(solve):
    status, out, err = solve(f"{STEADY} --modes 1")
    assert status == 0
    assert "estimated L2 error" in out
    assert err.count("warning: the estimated error is") == 1
    assert "warning" not in solve(f"{STEADY} --tol 1e-2")[2]
    values = report(solve(f"{STEADY} --modes 1 --no-estimate --json"))
    assert "error_estimate" not in values and "estimate" not in values["seconds"]


def test_upscaling_says_that_nothing_checks_it(solve):
    status, out, err = solve(f"{STEADY} --method upscaled")
    assert (status, err) == (0, "")
    assert "upscaling has no error estimate" in out


def test_probes_on_top_of_spectral_modes(solve):
    options = f"{STEADY} --basis probe --modes 4 --compare --json"
    alone, stacked = report(solve(options)), report(solve(f"{options} --spectral-modes 3"))
    assert (alone["coarse_dofs"], stacked["coarse_dofs"]) == (9 * 4, 9 * 7)
    assert stacked["errors"]["l2"] < 0.01


def test_saved_basis_keeps_its_enrichment(solve):
    first = report(solve(f"{STEADY} --modes 2 --tol 1e-3 --save-basis basis.npz --json"))
    again = report(solve(f"{STEADY} --load-basis basis.npz --compare --json"))
    assert again["coarse_dofs"] == first["coarse_dofs"]
    assert again["errors"]["l2"] < 1e-3


def test_conservative_rates_and_other_outputs(solve, shared_tmp_path):
    values = report(solve(f"{STEADY} --modes 2 --conservative -o u.vtp --plot u.png --json"))
    assert_allclose(sum(values["rates"].values()), 1e-3 * GRAPH.capacity[16:240].sum())
    assert (shared_tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    assert b"flux" in (shared_tmp_path / "u.vtp").read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dirichlet inlt=1", "'inlt' is unknown; the labels are: inlet, outlet"),
        ("--dirichlet inlet", "expected LABEL=NUMBER"),
        ("--dirichlet inlet=nan", "expected LABEL=NUMBER"),
        ("--dirichlet inlet=1 --dirichlet left=2", "node 0 is given two different"),
        ("--source 1", "node 0 has a net source"),
        ("--steps 5", "--steps needs --t-end"),
        ("--t-end -1", "--t-end: expected a positive number"),
        ("--modes 0", "--modes: expected a whole number"),
        ("--grid 2,x", "--grid: expected"),
        ("--grid 99999999", "GB of memory"),
        ("--grid 100", "10,000 cells for 256 nodes, so it reduces nothing"),
        ("--reaction -1", "must not be negative"),
        ("--load-basis net.npz", "not a saved space"),
        ("--method fine --save-basis b", "no basis to save"),
        ("-o gone/u.npz", "there is no folder gone"),
        ("-o u.xyz", "the suffix must be"),
        ("-o net.npz", "would overwrite the network"),
        ("--frobnicate", "unrecognized arguments"),
    ],
)
def test_bad_input_is_one_message_and_status_2(solve, options, message):
    status, out, err = solve(f"{options} --json")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_unmet_tolerance_is_status_1(solve):
    status, out, err = solve(f"{STEADY} --tol 1e-19")
    assert (status, out) == (1, "")
    assert "was not met" in err


@pytest.mark.parametrize("method", ["fine", "multiscale --tol 1e-7"])
def test_a_file_s_own_conditions_serve_without_dirichlet(solve, data_folder, method):
    path = str(data_folder / "secomb_mesentery" / "mesentery546.dat")
    report(solve(f"--method {method} -o u.npz --json", file=path))
    assert np.load("u.npz")["u"].max() / 133.3 == approx(101.231, abs=1e-3)
    assert "cannot take the file's conditions" in solve("--method upscaled", file=path)[2]


def tree():
    """Long branches that cross each other in space, which no few modes describe."""
    rng = np.random.default_rng(3)
    parents = np.where(np.arange(1, 1200) % 15, np.arange(1199), rng.integers(1 + np.arange(1199)))
    steps = np.repeat(rng.normal(size=(80, 3)), 15, axis=0)
    x = np.zeros((1200, 3))
    for node, parent in enumerate(parents, start=1):
        x[node] = x[parent] + steps[node]
    edges = np.column_stack([parents, np.arange(1, 1200)])
    return Graph(x, edges, np.repeat(rng.lognormal(0, 2, 80), 15)[1:], np.ones(1200))


@pytest.mark.parametrize("when", ["", "--t-end 3000"])
@pytest.mark.parametrize("graph", [tree(), lattice(40, 40, spread=3)], ids=["tree", "rough"])
def test_with_no_options_values_and_rates_are_within_one_per_cent(solve, graph, when):
    along = np.argsort(graph.x[:, 0])
    inlet, outlet = along[:40], along[-40:]
    save_npz("hard.npz", graph, inlet=inlet, outlet=outlet)
    problem = f"--dirichlet inlet=1 --dirichlet outlet=0 {when} --json"
    values = report(solve(f"{problem} -o u.npz", "hard.npz"))
    time = {"dt": 60.0, "steps": 50} if when else {}
    exact = reference_solve(graph, [*inlet, *outlet], [1] * 40 + [0] * 40, **time)
    assert relative_error(np.load("u.npz")["u"], exact) < 0.01
    rates = [(graph.laplacian @ exact)[nodes].sum() for nodes in (inlet, outlet)]
    assert_allclose(list(values["rates"].values()), rates, rtol=0.01, atol=1e-6 * rates[0])

    spectral = report(solve(f"{problem} --method multiscale", "hard.npz"))
    assert values["method"] == "multiscale" and values.keys() == spectral.keys()
    assert 0 < values["coarse_dofs"] < len(graph.x) / 2
    assert abs(spectral["rates"]["inlet"] / rates[0] - 1) > 0.05


def test_tol_applies_to_the_fine_method(solve):
    save_npz("large.npz", lattice(30, 30, 30, spread=1))
    problem = "--dirichlet left=1 --dirichlet right=0 --t-end 300 --method fine --json"
    full = report(solve(problem, "large.npz"))
    status, out, err = solve(f"{problem} --tol 1e-3 --compare", "large.npz")
    loose = report((status, out, err))
    assert "warning" not in err
    assert loose["errors"]["l2"] < 1e-3
    assert_allclose(list(loose["rates"].values()), list(full["rates"].values()), rtol=1e-3)
    assert loose["iterations"] < 0.6 * full["iterations"]
