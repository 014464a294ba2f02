"""The laws against textbook solutions for ducts."""

import numpy as np
import pytest

from dolfinx_netms.network import laws
from support import approx


def test_a_tube_follows_poiseuille():
    assert laws.hagen_poiseuille(np.array([2.0]), 4.0, 0.5) == approx(np.pi)


def test_diffusion_follows_fick():
    assert laws.diffusion(np.array([6.0]), 4.0, 2.0) == approx(3.0)


@pytest.mark.parametrize(
    ("inscribed", "area", "perimeter", "exact"),
    [
        pytest.param(1.0, np.pi, 2 * np.pi, np.pi / 8, id="circle"),
        pytest.param(0.5, 1.0, 4.0, 0.035144, id="square"),
        pytest.param(np.sqrt(3) / 6, np.sqrt(3) / 4, 3.0, np.sqrt(3) / 320, id="triangle"),
    ],
)
def test_the_shape_factor_gives_the_exact_flow_in_regular_ducts(inscribed, area, perimeter, exact):
    # Just below, so that round-off cannot lift the triangle into the squares' range.
    shape = np.array([area / perimeter**2 * (1 - 1e-12)])
    found = laws.duct_area(np.array([inscribed]), shape)
    assert found == approx(area)
    assert laws.shape_factor(found, shape, 1.0, 1.0) == approx(exact, rel=1e-4)
