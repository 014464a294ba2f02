"""Nonlinear terms on a sample of their items, so that a reduced step does no work of full size."""
