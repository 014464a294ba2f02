"""Where a solution is sought: all nodal values, or a multiscale space with operators on it."""
