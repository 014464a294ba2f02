"""Paths that release 0.1 made known. Each module passes on names that live elsewhere."""
