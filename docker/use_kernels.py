"""Solve problems that are large enough to call every kernel, so that Numba compiles them.

With ``--expect-compiled``, fail if any was not in the cache already.
"""

import importlib
import pkgutil
import sys
from typing import Any

from mpi4py import MPI

from numba.extending import is_jitted

import dolfinx_netms as netms
from dolfinx_netms.linalg import kernels

#: Nodes along a side. Each of two ranks gets more edges than the largest threshold for a kernel.
SIDE = 58
ACROSS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]


def solve_fine(network: netms.Network) -> None:
    steady = netms.SteadyProblem(network, bcs=ACROSS)
    flow = steady.solve()
    # Blocks of loads are in single precision or in double, by their tolerance.
    steady.solve_many([netms.Load()] * 3, tol=1e-3)
    steady.solve_many([netms.Load()] * 3)
    residence = network.comm.allreduce(network.capacity.sum()) / flow.rate("left")
    transient = netms.TransientProblem(network, bcs=ACROSS, dt=0.01 * residence)
    transient.solve(2)
    transient.solve(20, tol=1e-2)
    pores = network.with_conductance(1e-3 * network.conductance)
    netms.TransientProblem(pores, bcs=ACROSS[:1], flow=flow, dt=0.01 * residence).solve(1)


def solve_with_closed_edges(network: netms.Network) -> None:
    """Closing edges may cut a network apart, so its clusters are looked for anew."""
    is_open = network.edge_ids % 100 > 0
    netms.SteadyProblem(network.with_conductance(is_open * network.conductance), bcs=ACROSS).solve()


def solve_blood(network: netms.Network) -> None:
    """Blood needs its kernels at any size."""
    vessels = network.with_conductance(1.0)
    vessels.edge_data["radius"] = 3e-6 + 1e-6 * (network.edge_ids % 3)
    netms.blood_flow(vessels, bcs=ACROSS, tol=1e-2)


def solve_reduced(network: netms.Network, cells: int, **basis: object) -> None:
    space = netms.multiscale_space(netms.create_coarse_mesh(network, cells), network, **basis)
    netms.SteadyProblem(space, bcs=ACROSS).solve().estimate_error()
    netms.TransientProblem(space, bcs=ACROSS, dt=1.0).solve(2).estimate_error()


def all_kernels() -> dict[str, Any]:
    modules = pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")
    return {
        f"{each.__module__}.{each.__name__}": each
        for module in modules
        for each in vars(importlib.import_module(module.name)).values()
        # Subroutines have no cache of their own.
        if is_jitted(each) and each.stats.cache_path
    }


rock = netms.gallery.pore_network("regular", SIDE)
solve_fine(rock)
solve_with_closed_edges(rock)
solve_blood(netms.gallery.pore_network("regular", 6))
for fixed in (["left"], ["left", "right"]):
    solve_reduced(rock, 3, basis=netms.ProbeBasis(dirichlet=fixed))
solve_reduced(netms.gallery.pore_network("regular", 330, dim=2), 12, modes=2)

found = all_kernels()
unused = [name for name, each in found.items() if not each.signatures]
compiled = [name for name, each in found.items() if each.stats.cache_misses]
if MPI.COMM_WORLD.rank == 0:
    print(f"Of {len(found)} kernels, {len(compiled)} were compiled. Never called: {unused}")
if compiled and "--expect-compiled" in sys.argv:
    sys.exit(f"these kernels were not found in the cache: {', '.join(compiled)}")
