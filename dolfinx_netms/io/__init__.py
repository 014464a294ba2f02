"""Reading and writing networks, and saved spaces."""

# A module of formats/ parses a source into ``Contents``, and interpretation/ makes a network of
# those. To add a format, write its module with a ``FORMAT``, and list it in formats/recognition.py.

from dolfinx_netms.io.conditions import boundary_conditions
from dolfinx_netms.io.mesh import NetworkMesh, to_mesh
from dolfinx_netms.io.reading import read_network
from dolfinx_netms.io.stored.basis_file import load_basis, save_basis
from dolfinx_netms.io.writing.network import write_network
from dolfinx_netms.io.writing.openpnm_objects import to_openpnm
from dolfinx_netms.io.writing.vtk import write_series

__all__ = [
    "NetworkMesh",
    "boundary_conditions",
    "load_basis",
    "read_network",
    "save_basis",
    "to_mesh",
    "to_openpnm",
    "write_network",
    "write_series",
]
