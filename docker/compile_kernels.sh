#!/bin/sh
# Compiles the kernels into the installed package, for any processor with AVX2. Others ignore that
# code, and compile their own when they need it.
set -eu

use="$(dirname "$0")/use_kernels.py"
# The code is also run, so a machine without AVX2 can only compile for itself.
portable=$(python3 -c '
from dolfinx_netms.linalg.kernels.processors import PORTABLE, runs_portable_code
from llvmlite.binding import get_host_cpu_features
print(PORTABLE if runs_portable_code(get_host_cpu_features().flatten()) else "")')
(
    [ -z "$portable" ] || export NUMBA_CPU_NAME="$portable" NUMBA_CPU_FEATURES=""
    # One rank and several call different variants.
    python3 "$use"
    timeout 1200 mpiexec -n 2 python3 "$use"
)
python3 "$use" --expect-compiled
