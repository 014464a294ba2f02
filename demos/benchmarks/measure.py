"""One measurement of speed.py, in a process of its own so that its peak memory means something.

It takes a JSON object as its argument and prints one.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np

import baselines
import dolfinx_netms as netms
from dolfinx_netms.solvers.norms import l2_error
from harness import COMM, timed

STEPS = 50


def wavy(x):
    """An inlet value that no probe has."""
    return 1 + np.sin(5 * x[0] / x[0].max() + 1) / 2


def peak_gb():
    """The most that any rank has held. getrusage would count the parent process too."""
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return max(COMM.allgather(int(kilobytes))) * 1024 / 1e9


def problem_on(space, t_end, value=1.0):
    return netms.TransientProblem(space, bcs=[netms.dirichletbc(value, "top")], dt=t_end / STEPS)


def reference(network, t_end, folder):
    """The fine solution, far tighter than any solver that is compared with it."""
    problem = netms.TransientProblem(
        network,
        bcs=[netms.dirichletbc(1.0, "top")],
        dt=t_end / STEPS,
        petsc_options={"ksp_rtol": 1e-12},
    )
    u = problem.solve(STEPS).u
    np.save(folder / "reference.npy", u)
    return u, {}


def baseline(network, t_end, folder, solver, rtol=None):
    run, setup = timed(baselines.set_up, solver, network, t_end / STEPS, rtol)
    u, seconds = timed(run, STEPS)
    return u, {"setup": setup, "run": seconds}


def fine(network, t_end, folder):
    problem = problem_on(network, t_end)
    _, setup = timed(problem.setup)
    solution, seconds = timed(problem.solve, STEPS)
    return solution.u, {"setup": setup, "run": seconds}


def multiscale(network, t_end, folder, basis, grid, modes, unseen=False):
    def build():
        probes = netms.ProbeBasis(dirichlet=["top"], time_scale=t_end) if basis == "probe" else None
        mesh = netms.create_coarse_mesh(network, grid)
        return netms.multiscale_space(mesh, network, modes=modes, basis=probes)

    space, building = timed(build)
    problem = problem_on(space, t_end)
    _, projecting = timed(problem.setup)
    solution, first = timed(problem.solve, STEPS)
    further = []
    for value in (2.0, 3.0, 4.0, 5.0, 6.0):
        problem.bcs = [netms.dirichletbc(value, "top")]
        further.append(timed(problem.solve, STEPS)[1])
    values = {
        "space": building,
        "setup": building + projecting,
        "first": first,
        "run": float(np.median(further)),
        "unknowns": problem.num_coarse_dofs,
        "gb": peak_gb(),
    }
    if unseen:
        other = problem_on(space, t_end, wavy).solve(STEPS)
        estimate, values["estimate_seconds"] = timed(other.estimate_error)
        values["unseen"] = estimate.relative
        loads = [netms.Load(bcs=[netms.dirichletbc(k + 1.0, "top")]) for k in range(20)]
        lean = {"save_at": [], "record": {"in": netms.Rate("top")}}
        values["block"] = timed(problem.solve_many, loads, STEPS, **lean)[1] / len(loads)
    return solution.u, values


def update(network, t_end, folder, grid, modes):
    """Clog the throats in one inner cell of the grid."""
    mesh = netms.create_coarse_mesh(network, grid)
    space = netms.multiscale_space(mesh, network, modes=modes)
    inside = (np.floor(network.x * grid) == grid // 2).all(axis=1)[network.edges].all(axis=1)
    clogged, copying = timed(
        network.with_conductance, network.conductance / np.where(inside, 100, 1)
    )
    updated, seconds = timed(space.update, clogged)
    _, rebuilding = timed(netms.multiscale_space, mesh, clogged, modes=modes)
    _, projecting = timed(problem_on(updated, t_end).setup)
    return None, {"update": copying + seconds, "rebuild": rebuilding, "operators": projecting}


def main():
    request = json.loads(sys.argv[1])
    folder, t_end = Path(request.pop("folder")), request.pop("t_end")
    work = globals()[request.pop("kind")]
    empty = peak_gb()
    network = netms.read_network(folder / "network.npz")
    u, values = work(network, t_end, folder, **request)
    values = {"gb": peak_gb(), "empty_gb": empty} | values
    if u is not None and (folder / "reference.npy").exists():
        values["error"] = l2_error(network, u, np.load(folder / "reference.npy"))
    if COMM.rank == 0:
        print(json.dumps(values))


if __name__ == "__main__":
    main()
