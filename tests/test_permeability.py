import numpy as np
import pytest

import dolfinx_netms as netms
from support import approx

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("viscosity", [1e-3, 0.7])
def test_a_uniform_block_gives_back_its_permeability(viscosity):
    block = np.full((5, 4, 3), 2e-13)
    network = netms.gallery.finite_volume(block, 0.2, [0.1, 0.3, 0.2], viscosity=viscosity)
    stiffer = network.with_capacity(1e-9)
    assert (stiffer.capacity == 1e-9).all()
    assert netms.permeability(stiffer).value == approx(2e-13, rel=1e-12, abs=0)
    assert netms.permeability(network, "top", "bottom").value == approx(2e-13, abs=1e-25)
