"""Reading and writing networks, one module for each format."""

from dolfinx_netms.io.basis_file import load_basis, save_basis
from dolfinx_netms.io.mesh import NetworkMesh, to_mesh
from dolfinx_netms.io.openpnm_objects import to_openpnm
from dolfinx_netms.io.reading import read_network
from dolfinx_netms.io.secomb import boundary_conditions
from dolfinx_netms.io.vtk_writer import write_series
from dolfinx_netms.io.writing import write_network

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
