"""One count of many_ranks.py, which starts it: python measure_ranks.py NETWORK.npz T_END

It prints a JSON object. Each figure is that of the rank where it is largest.
"""

import ctypes
import gc
import json
import logging
import math
import sys
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np

import dolfinx_netms as netms
from dolfinx_netms.linalg.banded import bandwidth
from dolfinx_netms.linalg.factor import ApproximateFactor
from dolfinx_netms.network.laplacian import laplacian
from harness import COMM
from measure import Study, own_gigabytes, read
from measure_studies import ACROSS, STEPS

#: The fields of ``tally`` in count_messages.c.
TALLY = ("messages", "sent", "collectives", "shared", "largest")
#: As in speed.py, whose grid of 4³ lies over 1.13 million nodes.
NODES_PER_CELL = 17_700
PROCESS = ctypes.CDLL(None)


def tally():
    """The counters of count_messages.c. They can be written."""
    return np.ctypeslib.as_array((ctypes.c_longlong * len(TALLY)).in_dll(PROCESS, "tally"))


def counted(name, work):
    """The result of a call, with its messages and how far it raised the memory."""
    # The first call loads the kernels.
    work()
    gc.collect()
    PROCESS.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = own_gigabytes("VmRSS")
    tally()[:] = 0
    result = work()
    found = dict(zip(TALLY, tally().tolist(), strict=True))
    found["memory"] = 1e9 * (own_gigabytes("VmHWM") - before)
    return result, {f"{name}_{key}": value for key, value in found.items()}


def fine(network):
    solution, found = counted("fine", lambda: netms.SteadyProblem(network, bcs=ACROSS).solve())
    free = ~(network.mask("inlet") | network.mask("outlet"))
    own, interface = ApproximateFactor(laplacian(network, free=free)).entries
    # Each stage waits for its busiest host. The hosts are the upper half of those still idle.
    held = COMM.allgather(interface)
    idle = [COMM.size >> stage for stage in range(COMM.size.bit_length())]
    found["stages"] = sum(max(held[ranks // 2 : ranks]) for ranks in idle)
    return found | {"fine_iterations": solution.iterations, "own": own, "interface": interface}


def probes(study):
    grid = [1, 1, 1]
    while math.prod(grid) < 0.95 * study.network.num_nodes / NODES_PER_CELL:
        grid[np.argmin(grid)] += 1
    log = logging.getLogger("dolfinx_netms.probes")
    log.setLevel(logging.DEBUG)
    log.addHandler(handler := BufferingHandler(100))
    problem, found = counted("probe", lambda: study.set_up_probes(grid))
    count, iterations = handler.buffer[-1].args
    found |= counted("run", lambda: problem.solve(STEPS))[1]
    space = problem.space
    rows = space.recent_systems["last"].stiffness.rows
    return found | {
        "probe_iterations": iterations / count,
        "unknowns": problem.num_coarse_dofs,
        "mesh": space.cover.grid.vertices.nbytes + space.cover.grid.cells.nbytes,
        "combinations": sum(basis.combinations.nbytes for basis in space.bases),
        "coarse_rows": rows.data.nbytes + rows.indices.nbytes,
        "band": 8 * rows.shape[1] * (bandwidth(COMM, rows) + 1),
    }


def main():
    # A waiting rank naps for a microsecond at a time. Longer naps leave more to the others.
    Path("/proc/self/timerslack_ns").write_text("500000")
    with np.load(sys.argv[1]) as arrays:
        study = Study(read(arrays), float(sys.argv[2]))
    found = fine(study.network) | probes(study) | {"nodes": study.network.num_nodes}
    everyones = COMM.gather(found)
    if COMM.rank == 0:
        print(json.dumps({key: max(each[key] for each in everyones) for key in found}))


if __name__ == "__main__":
    main()
