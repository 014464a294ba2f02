"""Laws, choices of column, and units."""

import numpy as np
import pytest

from dolfinx_netms import InputError
from dolfinx_netms.io import read_network
from support import graph_of

pytestmark = pytest.mark.mpi

CORNER = {"pore.coords": [[0, 0], [3, 4], [3, 6]], "throat.conns": [[0, 1], [2, 1]]}
RADIUS, DISTANCE = np.array([0.1, 0.2]), np.array([5.0, 2.0])
TUBES = np.pi * RADIUS**4 / (8e-3 * DISTANCE)


def arrays(**throats):
    return CORNER | {f"throat.{name}": values for name, values in throats.items()}


@pytest.mark.parametrize(
    ("source", "options", "expected", "said"),
    [
        (arrays(conductance=[3, 4], radius=RADIUS), {}, [3, 4], "'conductance'"),
        (arrays(hydraulic_conductance=[[3, 3], [4, 4]]), {}, [3, 4], "'hydraulic_conductance'"),
        (arrays(), {}, [1, 1], "1 everywhere"),
        (arrays(diameter=2 * RADIUS), {}, TUBES, "hagen-poiseuille law, viscosity 0.001"),
        (arrays(radius=RADIUS, length=2 * DISTANCE), {}, TUBES / 2, "length from 'length'"),
        (arrays(radius=RADIUS), {"length_unit": "um"}, TUBES * 1e-18, "length unit: 1e-06 m"),
        (arrays(radius=RADIUS, shape_factor=[0.25 / np.pi] * 2), {}, TUBES, "shape-factor law"),
        (
            arrays(conductance=[3, 4], radius=RADIUS),
            {"law": "diffusion", "diffusivity": 2.0},
            2 * np.pi * RADIUS**2 / DISTANCE,
            "diffusion law, diffusivity 2",
        ),
        (
            arrays(a=RADIUS, b=DISTANCE / 2),
            {"columns": {"radius": "throat.a", "length": "b"}, "length_unit": 2.0},
            TUBES * 16,
            "radius from 'a'",
        ),
        (
            arrays(diameter=[9, 9]) | {"pore.diameter": [0.1, 0.3, 0.5]},
            {"columns": {"diameter": "pore.diameter"}},
            TUBES,
            "at the two ends",
        ),
        (arrays(), {"columns": {"radius": RADIUS}}, TUBES, "the given array"),
        (arrays(conductance=[3, 4], kind=[0, 1]), {"only": {"kind": 1}}, [0, 4], "is not 1"),
    ],
)
def test_the_conductance_and_its_note(source, options, expected, said):
    network = read_network(source, **options)
    np.testing.assert_allclose(graph_of(network).conductance, expected, rtol=1e-13)
    assert said in " ".join(network.notes)


def test_tubes_share_their_volume_and_keep_their_geometry():
    network = read_network(arrays(diameter=2 * RADIUS))
    first, second = np.pi * RADIUS**2 * DISTANCE / 2
    np.testing.assert_allclose(graph_of(network).capacity, [first, first + second, second])
    np.testing.assert_allclose(network.gather_edges(network.edge_data["radius"]), RADIUS)
    np.testing.assert_allclose(network.gather_edges(network.edge_data["length"]), DISTANCE)


def test_a_loop_needs_no_length():
    source = arrays(radius=RADIUS) | {"throat.conns": [[0, 1], [1, 1]]}
    np.testing.assert_allclose(graph_of(read_network(source)).conductance, [TUBES[0], 0])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (
            arrays(radius=RADIUS) | {"pore.coords": [[0, 0], [3, 4], [3, 4]]},
            {},
            r"edge 1 \(nodes 2 and 1\) has length 0, from the distance",
        ),
        (arrays(radius=[0.1, -0.2]), {}, r"edge 1 .* has radius -0.2.*\(1 of 2 edges\)"),
        (arrays(conductance=[[1, 2], [3, 3]]), {}, "edge 0: 'conductance' is not symmetric"),
        (arrays(conductance=[1, 2, 3]), {}, "3 values for 2 edges"),
        (
            arrays(a_conductance=[1, 2], b_conductance=[1, 2]),
            {},
            "'a_conductance', 'b_conductance'",
        ),
        (
            arrays(inner_radius=RADIUS, outer_diameter=RADIUS),
            {},
            "'inner_radius', 'outer_diameter'",
        ),
        (arrays() | {"pore.volume": [1, 2, 3]}, {}, "throat.conductance"),
        (arrays(conductance=[1, 2]) | {"pore.volume": np.eye(3)}, {}, "not one capacity per node"),
        (arrays(weight=DISTANCE), {}, "the candidates are 'weight'"),
        (
            arrays(radius=RADIUS),
            {"law": "shape-factor"},
            "shape_factor, which the shape-factor law",
        ),
        (arrays(radius=RADIUS), {"columns": {"radius": "rr"}}, "no column 'rr'.*'radius'"),
        (arrays(), {"law": "ohm"}, "the laws are: hagen-poiseuille"),
        (arrays(), {"length_unit": "furlong"}, "give one of m, cm"),
        (arrays(), {"viscosity": 0}, "the viscosity must be"),
        (arrays(), {"columns": {"colour": "red"}}, "the roles are"),
        (arrays(), {"edges": "edges.csv"}, "only for a table of nodes"),
        (arrays(), {"coordinates": np.eye(3)}, "only for a matrix or a graph"),
        (3.5, {}, "cannot read a network from a float"),
    ],
)
def test_what_is_wrong_or_open_is_named(source, options, message):
    with pytest.raises(InputError, match=message):
        read_network(source, **options)
