"""Error-controlled time steps of higher order, through PETSc TS."""
