"""The coarse grid, its patches, the local bases and the Galerkin products."""
