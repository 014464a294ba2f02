"""A path that release 0.1 made known."""

from dolfinx_netms.analysis.estimate import ErrorEstimate

__all__ = ["ErrorEstimate"]
