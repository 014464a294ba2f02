"""Reading and writing networks, one module for each format."""

from dolfinx_netms.io.reading import read_network
from dolfinx_netms.io.writing import write_network

__all__ = ["read_network", "write_network"]
