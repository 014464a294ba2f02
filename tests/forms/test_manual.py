"""The pages and demos on forms run as they are printed, and what they say is true."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import dolfinx_netms as netms
from support import approx


@pytest.fixture
def run_demo(shared_tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(shared_tmp_path)
        found = runpy.run_path(str(Path(__file__).parents[2] / "demos" / f"demo_{name}.py"))
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        return found

    return run


def test_guide(run_page):
    names = run_page("docs/forms.md")
    network = names["network"]
    law = netms.NonlinearReaction(lambda u: 0.01 * network.capacity * u / (0.5 + u))
    built_in = netms.SteadyProblem(network, bcs=[netms.dirichletbc(1.0, "top")], reaction=law)
    expected = built_in.solve()
    assert names["values"] == approx(expected.gather(), rel=1e-8)
    held, used, inflow = (names["solution"].records[k] for k in ("amount", "used", "inflow"))
    at_top = network.capacity[network.mask("top")].sum()
    assert np.diff(held[1:]) / 0.5 + used[2:] == approx(inflow[2:] + 0.01 * at_top / 1.5, 1e-7)
    # Scaling the conductances and the rate alike scales the uptake.
    scaled = names["by_edge"].x.array @ names["w"].x.array + 0.01 * names["by_rate"].value
    assert scaled == approx(expected.inflow("top"), rel=1e-7)


def test_tutorial(run_page):
    names = run_page("docs/tutorials/forms.md")
    assert names["entered"] == approx(names["run"].records["held"][-1], rel=1e-8)
    assert names["middles"][names["effect"].argmax(), 1] > 0.5


def test_electrode(run_demo):
    found = run_demo("electrode")
    assert found["entering"] == approx(found["taken"], rel=1e-9)
    assert (np.diff(found["entering"]) > 0).all()
    # Anions that stand still are in Boltzmann's equilibrium with the potential.
    c, phi = (found["domain"].gather(found[name]) for name in ("c", "phi"))
    assert c == approx(1000 * np.exp(phi / 0.02569), rel=1e-6)


def test_fibres(run_demo):
    found = run_demo("fibres")
    assert found["turns"].max() > 40
    before, after = np.abs(found["before"]), np.abs(found["after"])
    tension = found["stiffness"] * np.expm1(4 * (after / before - 1)) / 4
    net = np.zeros(len(found["x"]), dtype=complex)
    for ends, sign in zip(found["fibres"].T, (-1, 1), strict=True):
        np.add.at(net, ends, sign * tension * found["after"] / after)
    assert np.abs(net[found["number"][1:-1]]).max() < 1e-8
    assert net[found["number"][-1]].sum().real == approx(found["forces"][-1], rel=1e-8)


def test_leaky_walls(run_demo):
    assert run_demo("leaky_walls")["error"] < 0.1
