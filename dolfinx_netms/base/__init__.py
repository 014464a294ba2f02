"""What every layer uses: errors, MPI and PETSc helpers, files, resources."""
