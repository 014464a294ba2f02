"""Moving nodal and edge values between the user's order and the ranks' own parts."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.common import IndexMap

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any, on_root, unlimited
from dolfinx_netms.network.data import real_array

#: Values are broadcast this many at a time, so that no other rank holds them all.
_CHUNK = 2**20


def gathered(comm: MPI.Comm, values: npt.NDArray[Any], ids: Indices, root: int | None) -> Any:
    """The rows of all ranks in the order of their numbers, on one rank or on all. Collective."""
    with collective_errors(comm):
        if values.shape[:1] != ids.shape:
            raise InputError(f"rank {comm.rank} has {len(ids)} items, not shape {values.shape}")
    if comm.size == 1:
        return values.copy()
    large = unlimited(comm)
    pieces = large.allgather((ids, values)) if root is None else large.gather((ids, values), root)
    if pieces is None:
        return None
    rows = np.concatenate([piece[1] for piece in pieces])
    whole = np.empty_like(rows)
    whole[np.concatenate([piece[0] for piece in pieces])] = rows
    return whole


def own_values(
    comm: MPI.Comm, values: npt.ArrayLike | None, ids: Indices, name: str, item: str
) -> Floats:
    """A copy of this rank's share of rank 0's values, or of those it was given itself. Collective.

    Args:
        comm: The communicator.
        values: On rank 0, one number or all in the user's order. Or each rank's own.
        ids: The user's numbers of this rank's items, ascending.
        name: What the values are.
        item: ``node`` or ``edge``.
    """
    count = comm.allreduce(len(ids))
    given = on_root(comm, lambda: real_array(f"the {name}", values))
    shape = comm.bcast(None if given is None else given.shape)
    if shape == ():
        return np.full(len(ids), comm.bcast(given))
    if shape == (count,) and comm.size > 1:
        return _broadcast_share(comm, given, ids, count)
    with collective_errors(comm):
        own = np.zeros(()) if values is None else real_array(f"the {name}", values)
    if global_any(comm, own.shape != ids.shape):
        or_own = f", or one for each of every rank's own {item}s" if comm.size > 1 else ""
        raise InputError(
            f"the {name} must be one number or one per {item} ({count}){or_own}, "
            f"not of shape {shape}"
        )
    return own.copy()


def _broadcast_share(comm: MPI.Comm, whole: Floats | None, ids: Indices, count: int) -> Floats:
    own = np.empty(len(ids))
    for first in range(0, count, _CHUNK):
        stop = min(first + _CHUNK, count)
        chunk = np.empty(stop - first) if whole is None else whole[first:stop].copy()
        comm.Bcast(chunk)
        span = slice(*np.searchsorted(ids, [first, stop]))
        own[span] = chunk[ids[span] - first]
    return own


def on_touching_edges(
    comm: MPI.Comm, index_map: IndexMap, touching: Indices, values: Floats
) -> Floats:
    """Values on this rank's own edges, then on the others that touch its nodes. Collective."""
    if comm.size == 1:
        return values
    own, foreign = np.split(touching, [len(values)])
    nodes = index_map.size_local
    leaving = np.flatnonzero(own[:, 1] >= nodes)
    targets = index_map.owners[own[leaving, 1] - nodes]
    sent = [values[leaving[targets == rank]] for rank in range(comm.size)]
    # Both ends list the edges between two ranks in the user's order.
    by_source = np.argsort(index_map.owners[foreign[:, 0] - nodes], kind="stable")
    received = np.empty(len(foreign))
    received[by_source] = np.concatenate(unlimited(comm).alltoall(sent))
    return np.concatenate([values, received])
