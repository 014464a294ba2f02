"""Relative errors between two solutions of a network."""

from dolfinx_netms.analysis.norms import cell_average_error, cell_averages, energy_error, l2_error

__all__ = ["cell_average_error", "cell_averages", "energy_error", "l2_error"]
