"""The offline stage: from a mesh and a network to a multiscale space."""

from dataclasses import dataclass, replace

from dolfinx.common import Timer
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.cover import Cover, locate_nodes
from dolfinx_netms.spaces.multiscale.functions import empty_basis, no_probes
from dolfinx_netms.spaces.multiscale.grid import gather_grid
from dolfinx_netms.spaces.multiscale.space import Basis, Modes, MultiscaleSpace
from dolfinx_netms.spaces.multiscale.spectral import local_solver


@dataclass(frozen=True)
class SpectralBasis:
    """The lowest modes of L φ = λ D φ in each patch. They suit any boundary and any load."""

    def add_to(self, space: MultiscaleSpace, modes: Indices) -> MultiscaleSpace:
        """The space with these modes. Collective."""
        extended = space.with_local_modes(local_solver(space.network), modes)
        return extended if space.num_functions else replace(extended, spectral_modes=modes)


@single_threaded
def multiscale_space(
    mesh: Mesh, network: Network, *, modes: Modes = 8, basis: Basis | None = None
) -> MultiscaleSpace:
    """Build a multiscale space, to be used for any number of problems. Collective.

    Args:
        mesh: Any first-order DOLFINx mesh that holds all nodes. Its P1 hat functions are the
            partition of unity, and each vertex has a patch.
        network: The network.
        modes: Modes per patch: one number, one for each patch in the order of
            :attr:`MultiscaleSpace.vertices`, or a function of those vertices.
        basis: The kind of modes; :class:`SpectralBasis` by default.

    Example:
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> mesh = netms.create_coarse_mesh(network, 2)
        >>> netms.multiscale_space(mesh, network, modes=4).num_functions
        36
    """
    if not isinstance(network, Network):
        raise InputError(f"the second argument must be a Network, not {type(network).__name__}")
    with Timer("netms: multiscale space"):
        grid = gather_grid(mesh)[0]
        cover = Cover(grid, network, locate_nodes(grid, network))
        bases = tuple(empty_basis(cover, patch) for patch in range(cover.num_patches))
        return MultiscaleSpace(cover, bases, no_probes(cover)).extend(
            basis or SpectralBasis(), modes
        )
