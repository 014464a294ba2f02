"""Seeded networks: their topologies, their coefficients, and the paper's nine cases."""
