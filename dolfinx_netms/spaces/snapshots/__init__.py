"""Spaces from the states of a few fine runs."""
