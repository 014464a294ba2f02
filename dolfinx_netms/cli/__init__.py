"""The ``dolfinx-netms`` command."""

from dolfinx_netms.cli.program import main

__all__ = ["main"]
