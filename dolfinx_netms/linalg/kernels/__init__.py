"""Loops compiled by Numba. Import them only where a problem is large enough to need them."""
