"""The final state of a run, as a file."""

from pathlib import Path

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike, require_writable
from dolfinx_netms.io.writing.network import SUFFIXES, write_network
from dolfinx_netms.io.writing.npz import write_arrays
from dolfinx_netms.network.graph import Network

VERSION = 1


def require_result_path(path: PathLike) -> None:
    """Refuse a path that :func:`write_result` could not write."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {path}: the suffix must be one of {', '.join(SUFFIXES)}")
    require_writable(path)


def write_result(path: PathLike, network: Network, u: Floats, flux: Floats | None) -> None:
    """Write nodal values and edge fluxes in the user's order. Collective.

    An npz holds ``u``, ``flux`` and ``format_version`` alone. Other formats hold the network too.
    """
    fluxes = {} if flux is None else {"flux": flux}
    if Path(path).suffix.lower() != ".npz":
        write_network(path, network, node_fields={"u": u}, edge_fields=fluxes)
        return
    write_arrays(path, network, {"u": u}, fluxes, {"format_version": VERSION})
