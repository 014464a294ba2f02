"""A path that release 0.1 made known."""

from dolfinx_netms.analysis.norms import cell_average_error, cell_averages, energy_error, l2_error

__all__ = ["cell_average_error", "cell_averages", "energy_error", "l2_error"]
