"""No guess without evidence, no option dropped, and no sound file called damaged."""

import pickle
import re

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network

pytestmark = pytest.mark.mpi

CHORDS = np.array([10.0, 20, 40, 15, 30, 60])
CHAIN = {"coords": np.append(0, np.cumsum(CHORDS)), "edges": [[k, k + 1] for k in range(6)]}
MICRONS = {"length_unit": "um"}


def chain(**columns):
    return CHAIN | {name: np.broadcast_to(values, 6) for name, values in columns.items()}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (chain(radius=2), {}, "4 m wide, as lengths were taken as metres.*--length-unit"),
        (chain(radius=2e-6), MICRONS, "less than an atom"),
        (chain(radius=2) | {"coords": 1e-6 * CHAIN["coords"]}, {}, "in one unit"),
        (chain(radius=2, length=1e3 * CHORDS), MICRONS, "1e.03 times as long"),
        (chain(radius=2, weight=1.3 * CHORDS), MICRONS, "--column length=weight"),
        (chain(radius=2, length=CHORDS / 2, total_length=CHORDS), MICRONS, "length=total_length"),
        (chain(radius=2, tortuosity=1.4), MICRONS, "taken to be straight"),
        (chain(radius=2, kx=3), MICRONS, "made from the radius, without 'kx'"),
        (chain(radius=2, Hd=0.4), MICRONS, "--viscosity in-vivo"),
        (chain(**{"conductance (nl/min/mmHg)": 2}), {}, "its unit is not converted"),
        (chain(weight=CHORDS * [5, 9, 4, 7, 3, 1.5]), {}, "could be the length"),
        (CHAIN | {"Distance": np.ones(7)}, {}, "--column radius=Distance"),
        (chain(radius=2), MICRONS | {"law": "diffusion", "viscosity": 1}, "viscosity is not used"),
        (chain(radius=2), MICRONS | {"viscosity": 1, "diffusivity": 1}, "diffusivity is not used"),
        (chain(thermal_conductance=2), {"viscosity": 1}, "conductances are thermal"),
        (chain(conductance=2), {"diffusivity": 1}, "the diffusivity changes nothing"),
        (chain(radius=2), MICRONS | {"columns": {"area": 3}}, "the area is not used"),
        (chain(n=2) | {"no": np.arange(7)}, {"columns": {"id": "no", "conductance": 1}}, "the id"),
        (chain(radius=2e-3) | {"unit": "pixel"}, {}, "'pixel' has no known size"),
        (chain(radius=2) | {"unit": "um"}, {"length_unit": "mm"}, "the source's unit is 1e-06 m"),
    ],
)
def test_every_rank_is_warned(source, options, message):
    with pytest.warns(NetworkWarning, match=message):
        network = read_network(source, **options)
    assert any(re.search(message, note) for note in network.notes)


@pytest.mark.filterwarnings("error::dolfinx_netms.NetworkWarning")
def test_wide_pipes_are_believed_once_the_unit_is_said():
    network = read_network(chain(radius=0.2), length_unit="m")
    with pytest.warns(NetworkWarning, match="more than gravel has"):
        netms.permeability(network, area=1.0)


@pytest.mark.parametrize(
    ("weight", "options"),
    [
        (CHORDS * [1.1, 2.4, 2.8, 1.0, 3.5, 2.2], {}),
        (CHORDS * [1.1, 1.2, 1.0, 1.0, 1.3, 1.1], MICRONS),
        (CHORDS * [1.1, 1.2, 1.0, 1.0, 1.3, 1.1] / 7, {}),
    ],
)
def test_a_length_is_not_taken_for_a_conductance(weight, options):
    with pytest.raises(InputError, match="the candidates are 'weight'"):
        read_network(chain(weight=weight), **options)


@pytest.mark.parametrize("name", ["min_radius", "RadiusStd", "diameter_max", "radius_SD"])
def test_a_statistic_is_neither_taken_nor_offered_as_the_radius(name):
    with pytest.raises(InputError) as refusal:
        read_network(chain(**{name: 2}))
    assert f"={name}" not in str(refusal.value)
    with pytest.raises(InputError, match="radius=inner_radius"):
        read_network(chain(**{name: 2}, inner_radius=2, outer_radius=3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "diffusion", "physics": "hydraulic"}, "gives no hydraulic conductances"),
        ({"physics": "thermal"}, "thermal conductance"),
        ({"viscosity": "thick"}, "a number, a column or in-vivo"),
        ({"viscosity": [1, 1, 0, 1, 1, 1]}, "edge 2 .* has viscosity 0"),
        ({"viscosity": [1, 2]}, r"shape \(2,\) for 6 edges"),
        ({"viscosity": "in-vivo"}, "no hematocrit"),
        ({"viscosity": 1, "columns": {"hematocrit": 0.4}}, "only for the viscosity 'in-vivo'"),
        ({"columns": {"hematocrit": 45}}, "a fraction from 0 to below 1"),
        ({"throat_volume": False}, "no volume of their own"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        read_network(chain(radius=2), **MICRONS, **options)


@pytest.mark.parametrize(
    ("name", "content", "looks_like"),
    [
        ("a.pnm", pickle.dumps({}), "OpenPNM project, which is a pickle.*project_to_vtk"),
        ("a.bin", np.arange(999, dtype="<i4").tobytes(), "a binary file"),
        ("a.raw", np.linspace(0, 1, 999).tobytes(), "a binary file"),
        ("a.tif", b"II*\0" + bytes(99), "an image"),
        ("a.gexf", '<?xml version="1.0"?>\n<gexf><graph/></gexf>', "a GEXF graph"),
        ("a.gml", "graph [\n node [\n id 0\n x 1\n ]\n]\n", "a GML graph"),
        ("a.net", '*Vertices 2\n1 "a" 0 0\n2 "b" 1 0\n*Edges\n1 2\n', "a Pajek graph"),
        ("a.xml", "<!-- a cell -->\n<neuroml>\n<x/></neuroml>", "XML file of the kind <neuroml>"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nl 1 2\n", "a Wavefront OBJ file"),
        ("a.poly", "2 3 0 0\n1 0 0 0\n2 1 0 0\n1 0\n1 1 2\n", "not recognised.*fails at line 4"),
        ("a.msh", '(0 "a mesh of Fluent")\n(2 3)\n', "does not start as a .msh file"),
    ],
)
def test_a_foreign_file_is_named_and_not_called_damaged(save, name, content, looks_like):
    with pytest.raises(InputError, match=looks_like) as refusal:
        read_network(save({name: content}))
    message = str(refusal.value).rpartition(name)[2]
    assert not re.search("damaged|cut short|utf-16", message)
    assert name == "a.pnm" or "We read npz, Statoil" in message


def test_a_nul_in_a_table_is_placed(save):
    files = {"nodes.csv": "id,x,note\n0,0,a\n1,1,b\0\n2,2,c\n", "edges.csv": "i,j\n0,1\n"}
    with pytest.raises(InputError, match="line 3: remove the NUL"):
        read_network(save(files))
