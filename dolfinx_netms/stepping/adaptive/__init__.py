"""Error-controlled time steps of higher order."""
