"""The linear solver: its choice of method, approximate Cholesky, and the PETSc side."""
