"""What a problem may be posed on."""

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.response import ResponseSpace

Reduced = MultiscaleSpace | ResponseSpace | SnapshotSpace
Model = Reduced | Network


def network_of(space: Model) -> Network:
    """The network of what a problem is posed on."""
    if not isinstance(space, Model):
        raise InputError(
            "a problem needs a Network or a MultiscaleSpace, or a ResponseSpace or a "
            f"SnapshotSpace, not {type(space).__name__}"
        )
    return space if isinstance(space, Network) else space.network


def require_sparse(space: Model) -> None:
    """Refuse to assemble a problem on a space of global vectors."""
    if isinstance(space, ResponseSpace):
        raise InputError("a response space gives its matrices by its method state_space")
    if isinstance(space, SnapshotSpace):
        raise InputError("a snapshot space has no sparse matrices; assemble on the network")
