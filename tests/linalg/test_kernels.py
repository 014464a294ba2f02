"""The kernels under bounds checks, and their cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dolfinx_netms as netms

TWO_KINDS = """
import sys
import numpy as np
from dolfinx_netms.linalg.kernels import sweeps
for dtype in sys.argv[1:]:
    largest = np.zeros(2)
    sweeps.largest_entries(np.array([[1, -3], [2, 1]], dtype), largest)
    assert largest.tolist() == [2, 3]
stats = sweeps.largest_entries.stats
print(sum(stats.cache_misses.values()), stats.cache_path)
"""


def start(*words, **environment):
    command = [sys.executable, "-P", *map(str, words)]
    settings = os.environ | environment
    return subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True)


def finish(process):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == 0, output
    return output.split()


def test_properties_hold_with_bounds_checks_on_a_plain_processor(tmp_path):
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": tmp_path}
    properties = Path(__file__).with_name("kernel_properties.py")
    assert "passed" in finish(start("-m", "pytest", "-q", "-x", properties, **settings))


def test_processes_that_start_together_compile_each_kernel_once(tmp_path):
    orders = [("f4", "f8"), ("f8", "f4"), ("f8", "f4")]
    together = [start("-c", TWO_KINDS, *order, NUMBA_CACHE_DIR=tmp_path) for order in orders]
    assert sum(int(finish(process)[0]) for process in together) == 2
    assert finish(start("-c", TWO_KINDS, "f4", "f8", NUMBA_CACHE_DIR=tmp_path))[0] == "0"


def test_an_install_and_a_home_that_cannot_be_written_still_cache(tmp_path):
    package = tmp_path / "site" / "dolfinx_netms"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(netms.__file__).parent, package, ignore=ignored)
    # Permissions do not bind root, but nobody can make a folder where a file is.
    blocked = package / "linalg" / "kernels" / "__pycache__"
    blocked.touch()
    settings = {"PYTHONPATH": package.parent, "HOME": blocked, "XDG_CACHE_HOME": blocked}
    settings |= {"TMPDIR": tmp_path, "NUMBA_CACHE_DIR": ""}
    first, again = (finish(start("-c", TWO_KINDS, "f8", **settings)) for _ in range(2))
    assert (first[0], again[0]) == ("1", "0")
    assert Path(again[1]).is_relative_to(tmp_path / f"dolfinx-netms-kernels-{os.getuid()}")


def test_a_small_problem_loads_no_kernel():
    script = """
import sys
import dolfinx_netms as netms
from support import lattice
network = lattice(20, 20, 20, spread=1).network()
basis = netms.ProbeBasis(dirichlet=["top"])
space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, basis=basis)
netms.TransientProblem(space, bcs=[netms.dirichletbc(1.0, "top")], dt=1.0).solve(50, tol=1e-3)
print("dolfinx_netms.linalg.kernels" in sys.modules)
"""
    assert finish(start("-c", script, PYTHONPATH=Path(__file__).parents[1])) == ["False"]
