"""RSML as its specification and the programs that write it have it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dolfinx_netms import InputError, NetworkWarning
from dolfinx_netms.io import read_network

TAP = [(0, 0), (0, 20), (0, 30), (0, 80)]
THIN = "<properties><diameter>0.4</diameter></properties>"


def root(points, inside="", name=""):
    line = "".join(f'<point x="{x}" y="{y}"/>' for x, y in points)
    return f'<root id="{name}"><geometry><polyline>{line}</polyline></geometry>{inside}</root>'


@pytest.fixture
def read(save):
    def read(plant, unit="mm", resolution=1, more="", **options):
        about = (
            f"<metadata><unit>{unit}</unit><resolution>{resolution}</resolution>{more}</metadata>"
        )
        text = f"<rsml>{about}<scene><plant>{plant}</plant><plant/></scene></rsml>"
        return read_network(save({"a.rsml": text}), **options)

    return read


def lateral(start, number):
    stated = f'<properties><parent-node value="{number}"/></properties>'
    return root([start, (start[0] + 7, start[1])], stated)


@pytest.mark.parametrize("numbers", [(1, 3), (2, 4), (17, 17)])
@pytest.mark.parametrize("aside", [0, 1])
def test_parent_node_counts_from_0_or_from_1_or_is_the_parent_s_id(read, numbers, aside):
    laterals = lateral((aside, 20), numbers[0]) + lateral((aside, 80), numbers[1])
    network = read(root(TAP, laterals, name=17))
    assert_allclose(network.edge_data["length"].sum(), 1e-3 * (80 + 2 * (7 + aside)))
    assert np.bincount(network.edges.ravel())[:4].tolist() == [1, 3, 2, 2]


def test_a_parent_node_that_fits_nothing(read):
    with pytest.raises(InputError, match="parent-node is 9, of 4 points"):
        read(root(TAP, lateral((1, 20), 9)))
    with pytest.warns(NetworkWarning, match="1 laterals start far from"):
        read(root(TAP, lateral((1, 80), 0)))


def test_empty_roots_stand_for_nothing(read):
    hollow = f"<root><geometry><polyline/></geometry>{root([(5, 30)])}</root>"
    network = read("<root/>" + root(TAP, f"<root><properties/></root>{hollow}"))
    assert network.edges.tolist() == [[0, 1], [1, 2], [2, 3], [2, 4]]
    assert network.nodes("collar").tolist() == [0]
    with pytest.raises(InputError, match="no root with points"):
        read("<root/>")


def function(attributes, values, positions=()):
    places = [f' position="{s}"' for s in positions] or [""] * len(values)
    samples = "".join(f"<sample{s}>{v}</sample>" for s, v in zip(places, values, strict=True))
    return f'<functions><function name="diameter" {attributes}>{samples}</function></functions>'


@pytest.mark.parametrize(
    "diameters",
    [
        function("", [9, 7, 6, 1, 5]),
        function('domain="uniform"', [9, 1]),
        function('domain="uniform" origin="tip"', [1, 3, 5, 7, 9]),
        function('domain="length"', [1, 9, 8], [80, 0, 10]),
        function('domain="length" origin="tip"', [1, 8], [0, 70]),
    ],
)
def test_each_domain_of_a_function(read, diameters):
    assert_allclose(read(root(TAP, diameters)).edge_data["diameter"], [7e-3, 6e-3, 1e-3])


def test_missing_diameters_are_filled_with_a_warning(read):
    with pytest.warns(NetworkWarning, match="2 roots lack a diameter"):
        network = read(root(TAP, function("", [3, 2, 1]) + root([(5, 30)])))
    assert_allclose(network.edge_data["diameter"], [2e-3, 1e-3, 1e-3, 2e-3])


def test_bare_roots_conduct_by_their_length(read):
    assert_allclose(read(root(TAP)).conductance, [1 / 0.02, 1 / 0.01, 1 / 0.05])


@pytest.mark.parametrize(("inside", "default"), [(THIN, ""), ("", "<default>0.4</default>")])
def test_a_diameter_s_definition_gives_its_unit_and_default(read, inside, default):
    definition = f"<property-definition><label>diameter</label><unit>cm</unit>{default}"
    more = f"<property-definitions>{definition}</property-definition></property-definitions>"
    assert_allclose(read(root(TAP, inside), "inch", 300, more).edge_data["diameter"], 4e-3)


@pytest.mark.parametrize(
    ("unit", "resolution", "start", "pixel"),
    [
        ("m", 2e-4, -400, 2e-4),
        ("mm", "0,05", 0, 5e-5),
        ("um", 50, 0, 5e-5),
        ("um", 0.02, 0, 5e-5),
        ("cm", 200, 0, 5e-5),
        ("cm", 200, -1, 5e-5),
        ("inch", 508, -400, 5e-5),
        ("pixel", "508 dpi", 0, 5e-5),
        ("cm", 37.95, -400, 1e-2),
    ],
)
def test_the_resolution_is_a_count_or_a_size(read, unit, resolution, start, pixel):
    network = read(root([(0, start), (0, start + 600)]), unit, resolution)
    assert_allclose(network.edge_data["length"], 600 * pixel)


@pytest.mark.parametrize(
    ("unit", "resolution", "message"),
    [
        ("mm", "fine", "resolution 'fine' is not understood"),
        ("mm", 0.5, "If there are that many to the unit"),
        ("pixel", 1, "'pixel' has no known size"),
        ("", 1, "span 80 m"),
    ],
)
@pytest.mark.filterwarnings("always::dolfinx_netms.NetworkWarning")
def test_a_doubtful_scale_is_pointed_out(read, unit, resolution, message):
    with pytest.warns(NetworkWarning, match=message):
        read(root(TAP), unit, resolution)
