"""Flows that were solved elsewhere."""

import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms


@pytest.fixture
def stokes():
    pn = op.network.Cubic([6, 5, 4])
    phase = op.phase.Phase(network=pn)
    phase["throat.hydraulic_conductance"] = np.random.default_rng(0).lognormal(0, 1, pn.Nt)
    algorithm = op.algorithms.StokesFlow(network=pn, phase=phase)
    algorithm.set_value_BC(pn.pores("right"), 10.0)
    algorithm.set_value_BC(pn.pores("left"), 0.0)
    yield algorithm
    op.Workspace().clear()


def solved(stokes):
    stokes.run(solver=op.solvers.ScipySpsolve())
    return stokes.network, stokes.project[stokes.settings.phase]


@pytest.mark.mpi
def test_an_algorithm_or_its_phase_is_the_flow_that_we_would_solve(stokes):
    pn, phase = solved(stokes)
    phase["pore.pressure"] = stokes.x
    turned = np.where(np.arange(pn.Nt)[:, None] % 2, pn.conns, pn.conns[:, ::-1])
    pores = netms.Network(pn.coords, turned, phase["throat.hydraulic_conductance"], 1.0)
    pressures = [netms.dirichletbc(10.0, "right"), netms.dirichletbc(0.0, "left")]
    bcs = [netms.dirichletbc(1.0, "right")]
    ours, *theirs = (
        netms.SteadyProblem(pores, bcs=bcs, reaction=0.3, flow=flow).solve().gather()
        for flow in (netms.SteadyProblem(pores, bcs=pressures).solve(), stokes, phase)
    )
    assert_allclose(theirs, [ours, ours], rtol=1e-9)


@pytest.mark.mpi
def test_rates_without_signs_are_warned_of(stokes):
    pn, phase = solved(stokes)
    pores = netms.Network(pn.coords, pn.conns, 1.0, 1.0)
    with pytest.warns(netms.NetworkWarning, match="does not balance at .* inner nodes"):
        netms.SteadyProblem(pores, flow=stokes.rate(throats=pn.Ts, mode="single"))
    signed = -phase["throat.hydraulic_conductance"] * np.diff(stokes.x[pn.conns])[:, 0]
    rounded = [float(f"{rate:.4g}") for rate in signed]
    bcs = [netms.dirichletbc(1.0, "right")]
    assert_allclose(netms.SteadyProblem(pores, bcs=bcs, flow=rounded).solve().u, 1, rtol=2e-3)


def test_what_is_no_solved_flow_is_refused(stokes):
    pn, phase = stokes.network, stokes.project[stokes.settings.phase]
    pores = netms.Network(pn.coords, pn.conns, 1.0, 1.0)
    for flow, message in (
        (stokes, "has been run|no solved pressures"),
        (phase, "no solved pressures"),
        (pn, "lacks"),
        (op.algorithms.FickianDiffusion(network=pn, phase=phase), "not for a pressure"),
    ):
        with pytest.raises(netms.InputError, match=message):
            netms.SteadyProblem(pores, flow=flow)
    solved(stokes)
    for edges, message in ((pn.conns[1:], "286 throats"), (pn.conns[::-1], "throat 0 of")):
        with pytest.raises(netms.InputError, match=message):
            netms.SteadyProblem(netms.Network(pn.coords, edges, 1.0, 1.0), flow=stokes)
