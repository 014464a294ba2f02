"""Check an installation: ``mpiexec -n 2 python3 check.py 2``.

It finds what pip cannot: a missing system library or C compiler, and another MPI's ``mpiexec``.
"""

import math
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import openpnm
import ufl
from dolfinx import fem, mesh

import dolfinx_netms

comm, expected = MPI.COMM_WORLD, int(sys.argv[1])
if comm.size != expected:
    sys.exit(f"{comm.size} of {expected} ranks are joined: is this mpiexec from mpi4py's own MPI?")

x = ufl.SpatialCoordinate(mesh.create_unit_square(comm, 4, 4))
integral = comm.allreduce(fem.assemble_scalar(fem.form(x[0] * x[1] * ufl.dx)))
if not math.isclose(integral, 0.25):
    sys.exit(f"the integral of xy over the unit square came out as {integral}, not 0.25")

if find_spec("vtkmodules"):
    with tempfile.TemporaryDirectory() as folder:
        pair = dolfinx_netms.Network([[0, 0], [1e-4, 0]], [[0, 1]], 2.0, 1.0, comm=MPI.COMM_SELF)
        dolfinx_netms.io.write_network(Path(folder) / "pair.vtp", pair)
        read = dolfinx_netms.read_network(Path(folder) / "pair.vtp", comm=MPI.COMM_SELF)
    if read.conductance.tolist() != [2.0]:
        sys.exit(f"a conductance of 2 came back from a VTK file as {read.conductance}")

if comm.rank == 0:
    print(
        f"dolfinx_netms {dolfinx_netms.__version__} with OpenPNM {openpnm.__version__}: "
        f"a UFL form was compiled and assembled. MPI ranks: {comm.size}."
    )
