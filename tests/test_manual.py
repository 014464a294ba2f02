"""The Python examples of the README and the manual run as they are printed."""

import pytest

from dolfinx_netms.norms import l2_error
from support import approx

pytestmark = pytest.mark.mpi


def test_readme(run_page):
    names = run_page("README.md")
    network, netms = names["network"], names["netms"]
    fine = netms.TransientProblem(network, bcs=names["bcs"], dt=names["problem"].dt).solve(50)
    assert l2_error(network, names["solution"], fine) < 1e-3


def test_solving(run_page):
    names = run_page("docs/solving.md")
    assert names["steady"].gather() == approx([1, 1 / 3, 0, 1 / 3])
    assert names["loose"].gather()[2] == approx(names["np"].sin(5.0))
    assert names["runs"][0].records["inflow"].shape == (51,)


def test_bases(run_page):
    names = run_page("docs/bases.md")
    assert names["by_budget"].num_functions == 150
    assert names["stacked"].modes.max() == names["probed"].modes.max() == 8


def test_accuracy(run_page):
    names = run_page("docs/accuracy.md")
    assert names["better"].estimate_error().relative < 1e-3 < names["estimate"].relative
    assert names["exact"].iterations <= 30


def test_changes(run_page):
    names = run_page("docs/changes.md")
    network, solution = names["problem"].network, names["solution"]
    assert l2_error(network, names["reduced"], solution) < 1e-4
    assert names["blocked"].changes["flow"].max() <= 0
    # A rate between fixed values grows in proportion to all conductances together.
    total = network.comm.allreduce(names["derivatives"] @ network.conductance)
    assert total == approx(solution.rate("left"))


def test_response(run_page):
    names = run_page("docs/response.md")
    assert names["solution"].estimate_error().relative < 1e-4
    assert (names["model"].inputs, names["model"].outputs) == (2, 2)
    assert max(names["drawn"].estimate_error().records.values()) < 1e-4
    assert names["both"].estimate_error().continuum < 1e-4


def test_snapshots(run_page):
    names = run_page("docs/snapshots.md")
    exact = names["solve"](names["network"], names["most"], 0.1)
    assert l2_error(names["network"], names["solution"], exact) < 3e-3
    assert 1 < names["space"].num_runs < 6


def test_transport(run_page):
    names = run_page("docs/transport.md")
    assert 0.9 < names["curve"][-1] < 1 + 1e-9


def test_nonlinear(run_page):
    names = run_page("docs/nonlinear.md")
    assert names["drawn"] < 1e3
    assert names["solution"].transfer() > 0


def test_plotting(run_page, shared_tmp_path):
    run_page("docs/plotting.md")
    for name in ("solutions.png", "error.png"):
        assert (shared_tmp_path / name).read_bytes().startswith(b"\x89PNG")
