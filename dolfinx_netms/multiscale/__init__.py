"""Paths that releases made known. Each module passes on names that live in the spaces."""
