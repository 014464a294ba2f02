"""A sample's properties against formulas, OpenPNM's own algorithms and published values."""

import doctest
import json

from mpi4py import MPI

import numpy as np
import openpnm as op
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms.cli import main
from support import approx, graph_of, lattice

pytestmark = pytest.mark.mpi

RADIUS = 1e-5
SPACING = 1e-4
PERMEABILITY = np.pi * RADIUS**4 / (8 * SPACING**2)
FORMATION_FACTOR = SPACING**2 / (np.pi * RADIUS**2)


@pytest.fixture(autouse=True)
def clear_workspace():
    yield
    op.Workspace().clear()


def tubes(*shape, periodic=(), jitter=0.0):
    index = np.arange(np.prod(shape)).reshape(shape)
    wraps = [
        np.column_stack([index.take(-1, axis).ravel(), index.take(0, axis).ravel()])
        for axis in periodic
    ]
    edges = np.concatenate([lattice(*shape).edges, *wraps])
    x = np.indices(shape).reshape(3, -1).T + 0.5
    x += jitter * np.random.default_rng(0).uniform(-1, 1, x.shape)
    return {"coords": SPACING * x, "edges": edges, "radius": np.full(len(edges), RADIUS)}


@pytest.mark.parametrize(
    ("shape", "periodic", "options"),
    [
        ((2, 2, 2), (), {}),
        ((3, 7, 4), (), {"diffusivity": 3e-9}),
        ((4, 3, 5), (), {"viscosity": np.linspace(1e-3, 2e-3, 133)}),
        ((3, 3, 3), (0, 1, 2), {}),
        ((6, 5, 4), (1,), {}),
    ],
)
def test_a_cubic_lattice_of_tubes_at_any_size(shape, periodic, options):
    source = tubes(*shape, periodic=periodic)
    network = netms.read_network(source, **options)
    result = netms.properties(network)
    assert_allclose(result.permeability, PERMEABILITY)
    assert_allclose(result.formation_factor, FORMATION_FACTOR)
    assert_allclose(result.tortuosity, len(source["edges"]) / np.prod(shape))
    assert_allclose(netms.permeability(network, "back").value, PERMEABILITY)
    assert sum("periodic" in note for note in result.notes) == len(periodic)


def test_a_single_layer_has_the_thickness_that_openpnm_gives_it():
    source = tubes(4, 5, 1)
    result = netms.properties(netms.read_network(source))
    assert_allclose(result.permeability, [PERMEABILITY, PERMEABILITY, np.nan])
    flat = netms.read_network(source | {"coords": source["coords"][:, :2]})
    with pytest.raises(netms.InputError, match="--size"):
        netms.properties(flat)
    thick = netms.properties(flat, size=SPACING * np.array([4, 5, 2]))
    assert_allclose(thick.permeability, result.permeability / 2)


def test_the_sample_of_a_rough_or_padded_lattice_and_of_a_cloud():
    def size(source):
        return netms.properties(netms.read_network(source)).size / SPACING

    assert_allclose(size(tubes(6, 6, 6, jitter=0.1)), 6, rtol=0.01)
    padded = op.network.Cubic([3, 4, 3], spacing=SPACING)
    padded.add_boundary_pores(["left", "right", "top"], spacing=SPACING)
    padded["throat.radius"] = RADIUS
    assert_allclose(size(padded), [3, 4, 3])
    cloud = tubes(6, 6, 6, jitter=0.5)
    assert_allclose(size(cloud), np.ptp(cloud["coords"], axis=0) / SPACING)


def test_porespy_s_boundary_pores_lie_outside_the_image(shared_tmp_path):
    # An image of 20 voxels along x, padded with 3 at each end, in units of a voxel.
    x = np.array([[1, 0, 0], [8, 5, 9], [17, 4, 3], [24, 10, 10]])
    source = {
        "param.voxel_size": 1.0,
        "pore.coords": x,
        "pore.volume": [50, 300, 100, 50],
        "pore.boundary": np.array([True, False, False, True]),
        "pore.xmin": x[:, 0] == 1,
        "pore.xmax": x[:, 0] == 24,
        "throat.conns": [[0, 1], [1, 2], [2, 3]],
        "throat.diameter": [4, 4, 4],
    }
    netms.io.write_network(shared_tmp_path / "a.vtp", netms.read_network(source, length_unit="um"))
    result = netms.properties(netms.read_network(shared_tmp_path / "a.vtp"))
    assert_allclose(result.size, [20e-6, 10e-6, 10e-6])
    assert_allclose(result.porosity, 0.2)


def test_an_edge_from_inlet_to_outlet_is_pointed_out():
    ring = {"coords": np.arange(8.0), "edges": [[k, (k + 1) % 8] for k in range(8)]}
    network = netms.read_network(ring, columns={"conductance": 1e-12}, viscosity=1e-3)
    with pytest.warns(netms.NetworkWarning, match="1 edges join the inlet straight to the outlet"):
        netms.permeability(network, area=1.0)


@pytest.mark.filterwarnings("ignore:the throats hold")
def test_it_agrees_with_openpnm_s_algorithms():
    np.random.seed(0)  # noqa: NPY002  (OpenPNM draws from the global generator)
    shape = np.array([5, 4, 3])
    pn = op.network.Demo(shape, spacing=SPACING)
    air = op.phase.Phase(network=pn)
    air["pore.viscosity"] = 1.8e-5
    air["pore.diffusivity"] = 2.1e-5
    physics = op.models.physics
    air.add_model("throat.hydraulic_conductance", physics.hydraulic_conductance.generic_hydraulic)
    air.add_model("throat.diffusive_conductance", physics.diffusive_conductance.generic_diffusive)

    def conductivity(kind, axis):
        alg = kind(network=pn, phase=air)
        alg.set_value_BC(pn.pores(f"{'xyz'[axis]}min"), 1.0)
        alg.set_value_BC(pn.pores(f"{'xyz'[axis]}max"), 0.0)
        alg.run(solver=op.solvers.ScipySpsolve())
        rate = alg.rate(pn.pores(f"{'xyz'[axis]}min"))[0]
        return rate * (shape[axis] - 1) / (np.delete(shape, axis).prod() * SPACING)

    flow = np.array([conductivity(op.algorithms.StokesFlow, axis) for axis in range(3)])
    diffusion = np.array([conductivity(op.algorithms.FickianDiffusion, axis) for axis in range(3)])
    porosity = (pn["pore.volume"].sum() + pn["throat.volume"].sum()) / (60 * SPACING**3)
    for source, wanted in ((air, "hydraulic"), (air, "diffusive"), (dict(pn), None)):
        result = netms.properties(netms.read_network(source, physics=wanted))
        assert_allclose(result.porosity, porosity)
        assert_allclose(result.permeability, flow * air["pore.viscosity"][0])
        assert_allclose(result.tortuosity, porosity * air["pore.diffusivity"][0] / diffusion)


def test_what_the_source_cannot_give_is_missing_with_a_warning():
    source = tubes(3, 3, 3)
    source["hydraulic_conductance"] = 1e-15 + 0 * source.pop("radius")
    with pytest.warns(netms.NetworkWarning, match="there is no (porosity|formation factor)"):
        result = netms.properties(netms.read_network(source, viscosity=2e-3))
    assert_allclose(result.permeability, 1e-15 * 2e-3 / SPACING)
    assert np.isnan([result.porosity, *result.formation_factor, *result.tortuosity]).all()


def test_a_blocked_axis_and_an_impossible_porosity():
    source = tubes(3, 3, 3) | {"volume": np.full(27, 2 * SPACING**3)}
    source["radius"][-18:] = 0
    with pytest.warns(netms.NetworkWarning) as caught:
        result = netms.properties(netms.read_network(source))
    assert_allclose(result.formation_factor, [FORMATION_FACTOR, FORMATION_FACTOR, np.inf])
    said = " ".join(str(warning.message) for warning in caught)
    assert "along z" in said and "the porosity is 2, above 1" in said


def test_another_viscosity_changes_the_rate_and_not_the_permeability():
    network = netms.read_network(tubes(3, 3, 3))
    with pytest.warns(netms.NetworkWarning, match="the rate is scaled to 0.004"):
        result = netms.permeability(network, viscosity=4e-3)
    assert_allclose(
        [result.value, result.rate], [PERMEABILITY, netms.permeability(network).rate / 4]
    )


def test_new_conductances_replace_all_that_the_source_knew_of_flow():
    network = netms.read_network(tubes(3, 3, 3), law="diffusion")
    changed = network.with_conductance(np.full_like(graph_of(network).conductance, 1e-15))
    assert_allclose(netms.permeability(changed, viscosity=1e-3).value, 1e-18 / SPACING)


def test_berea_on_the_command_line_and_after_conversion(data_folder, shared_tmp_path, capsys):
    path = data_folder / "statoil_Berea" / "Berea_node1.dat"
    netms.io.write_network(shared_tmp_path / "berea.npz", netms.read_network(path))
    for file in (path, shared_tmp_path / "berea.npz"):
        assert main(["properties", str(file), "--json"]) == 0
        values = json.loads(MPI.COMM_WORLD.bcast(capsys.readouterr().out))
        assert values["faces"][0] == ["inlet", "outlet"]
        assert values["porosity"] == approx(0.196, abs=5e-4)
        assert values["permeability_mD"][0] == approx(1111, abs=1)
        assert values["formation_factor"][0] == approx(14.86, rel=0.025)


def test_the_report_of_a_file_with_two_physics(shared_tmp_path, capsys):
    source = tubes(3, 3, 3)
    for physics, value in (("hydraulic", 1e-15), ("diffusive", 2e-15)):
        source[f"{physics}_conductance"] = np.full(54, value)
    source |= {"viscosity": np.full(54, 1e-3), "diffusivity": np.full(54, 1e-9)}
    path = shared_tmp_path / "net.npz"
    if MPI.COMM_WORLD.rank == 0:
        np.savez(path, **source)
    assert main(["properties", str(path)]) == 0
    lines = MPI.COMM_WORLD.bcast(capsys.readouterr().out).splitlines()
    assert lines[2].split()[2:] == ["10.132"] * 3
    assert lines[3].split()[2:] == ["50"] * 3
    assert any(line.startswith("tortuosity: tau = F x porosity") for line in lines)
    assert main(["properties", str(path), "--only", "a=1", "--only", "a=2"]) == 2
    assert "gives a twice" in MPI.COMM_WORLD.bcast(capsys.readouterr().err)


@pytest.mark.parametrize(
    "function",
    [netms.properties, netms.read_network, netms.blood_viscosity, netms.io.boundary_conditions],
)
def test_the_example_in_the_docstring(function):
    (example,) = doctest.DocTestFinder().find(function, globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
