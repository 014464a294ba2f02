"""``dolfinx-netms solve``, called in this process on however many ranks it has."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dolfinx_netms.cli import main
from support import lattice, reference_solve, relative_error, save_npz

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
    assert np.load("u.npz")["u"].max() / 133.3 == pytest.approx(101.231, abs=1e-3)
    assert "cannot take the file's conditions" in solve("--method upscaled", file=path)[2]
