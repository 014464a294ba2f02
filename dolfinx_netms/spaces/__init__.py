"""Where a solution is sought: all values, a multiscale space, or a few global vectors."""
