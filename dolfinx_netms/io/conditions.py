"""The boundary conditions that came with a network."""

from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.network.graph import Network
from dolfinx_netms.systems.conditions import dirichletbc

PRESSURE_COLUMN = "boundary_pressure"
INFLOW_COLUMN = "boundary_inflow"


def boundary_conditions(network: Network) -> dict[str, Any]:
    """The conditions that came with a network, as a problem's ``bcs`` and ``source``. Collective.

    They are ``node_data["boundary_pressure"]``, which is NaN at free nodes, and
    ``node_data["boundary_inflow"]``. A file in Secomb's format has them.

    Example:
        >>> import numpy as np, dolfinx_netms as netms
        >>> data = {"boundary_pressure": [np.nan, 5.0], "boundary_inflow": [6.0, 0.0]}
        >>> vessel = netms.Network([0, 1], [[0, 1]], 2.0, 1.0, node_data=data)
        >>> conditions = netms.io.boundary_conditions(vessel)
        >>> print(netms.SteadyProblem(vessel, **conditions).solve().gather())
        [8. 5.]
    """
    data = network.node_data
    if not data.keys() >= {PRESSURE_COLUMN, INFLOW_COLUMN}:
        raise InputError("the network's source gave no boundary conditions")
    bcs = []
    if global_any(network.comm, ~np.isnan(data[PRESSURE_COLUMN])):
        pressure = network.gather(data[PRESSURE_COLUMN])
        bcs.append(dirichletbc(np.nan_to_num(pressure), ~np.isnan(pressure)))
    return {"bcs": bcs, "source": np.nan_to_num(network.gather(data[INFLOW_COLUMN]))}
