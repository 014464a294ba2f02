"""Ready-made networks: the paper's cases, pore networks, finite-volume grids and SPE10."""

from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy.typing as npt

from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.stack import load_openpnm
from dolfinx_netms.network.finite_volume import Permeability, finite_volume_data
from dolfinx_netms.network.generators.arrival import mean_arrival_time
from dolfinx_netms.network.generators.cases import (
    RECIPES,
    PoreRecipe,
    case_data,
    pore_network_data,
)
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.spe10 import spe10_data

__all__ = ["CASES", "Case", "case", "finite_volume", "pore_network", "spe10"]

#: The names that :func:`case` takes.
CASES = tuple(RECIPES)


@dataclass(frozen=True)
class Case:
    """A test problem: u starts at 0, and is held at 1 on the label ``top``.

    Attributes:
        name: The paper's name for it.
        network: The network. Its ``notes`` say what was guessed or stood in for.
        t_end: A third of the mean arrival time, when the front is well inside the domain.
        steps: The number of time steps.
    """

    name: str
    network: Network
    t_end: float
    steps: int = 50

    @property
    def dt(self) -> float:
        """The time step."""
        return self.t_end / self.steps


def case(
    name: str,
    *,
    scale: float = 1.0,
    seed: int = 0,
    spe10: PathLike | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """One of the paper's nine test cases, in the unit square or cube. Collective.

    Args:
        name: 1 (regular lattice), 2 (diluted lattice) or 3 (Delaunay), followed by a (2D), b (3D)
            or c (3D with high-contrast inclusions).
        scale: The factor on the paper's number of nodes per side.
        seed: The seed of everything random.
        spe10: The SPE10 data for 1a and 1b, as :func:`spe10` takes it. Without it a log-normal
            field stands in.
        comm: The communicator.
    """
    if isinstance(RECIPES.get(name), PoreRecipe):
        load_openpnm()
    network = Network.from_root(lambda: case_data(name, scale, seed, spe10), comm)
    # Two digits are easy to type, and do not depend on the number of ranks.
    return Case(name, network, float(f"{mean_arrival_time(network, 'top') / 3:.2g}"))


def pore_network(
    topology: str,
    side: int,
    *,
    dim: int = 3,
    diameters: str = "random",
    viscosity: float = 1.0,
    seed: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Network:
    """Spheres and Hagen-Poiseuille throats in the unit square or cube. Collective.

    Args:
        topology: ``regular``, ``diluted`` or ``delaunay``.
        side: Nodes per side: there are ``side**dim`` before any is removed.
        dim: 2 or 3.
        diameters: ``random``, or ``inclusions`` of diameter 10 among pores of diameter 1.
        viscosity: The fluid's viscosity.
        seed: The seed of everything random.
        comm: The communicator.
    """
    load_openpnm()
    recipe = PoreRecipe(dim, side, topology, diameters, viscosity)
    return Network.from_root(lambda: pore_network_data(recipe, seed), comm)


def finite_volume(
    permeability: Permeability,
    porosity: npt.ArrayLike,
    spacing: npt.ArrayLike = 1.0,
    *,
    viscosity: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Network:
    """The two-point finite-volume scheme of a grid, with harmonic means. Collective.

    The arrays are read on rank 0 and indexed [x], [x, y] or [x, y, z]. Nodes are the cells'
    centres in C order, so ``u.reshape(shape)`` is a field on the grid. A missing axis has size 1.

    Args:
        permeability: A value per cell, or a tuple ``(kx, ky, kz)``. Zero seals a cell.
        porosity: A value per cell, or one number. Capacity is porosity times volume.
        spacing: The cells' size: one number, or an entry per axis, which is a number or the width
            of each layer of cells.
        viscosity: The fluid's viscosity.
        comm: The communicator.
    """
    return Network.from_root(
        lambda: finite_volume_data(permeability, porosity, spacing, viscosity=viscosity), comm
    )


def spe10(
    path: PathLike,
    *,
    layers: int | Iterable[int] | None = None,
    viscosity: float = 1e-3,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Network:
    """The finite-volume network of SPE10 model 2, in SI units. Collective.

    Where the files have no porosity it is derived from permeability, and ``notes`` says so.

    Args:
        path: The official ``spe_perm.dat``, an npz of layers, or their folder. ``spe_phi.dat`` and
            further ``spe10_*.npz`` files are looked for beside it.
        layers: One layer, which gives a 2D network, or consecutive ones. They count from 1 at the
            top. By default all 85.
        viscosity: The fluid's viscosity in Pa s.
        comm: The communicator.
    """
    return Network.from_root(lambda: spe10_data(path, layers, viscosity), comm)
