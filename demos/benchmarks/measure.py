"""One measurement of speed.py, in a process of its own: python measure.py KIND NETWORK.npz

It prints a JSON object.
"""

import json
import re
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_netms as netms
import measure_studies
from dolfinx_netms.network.generators.arrival import mean_arrival_time
from dolfinx_netms.norms import l2_error
from harness import COMM, best_of, timed
from measure_studies import ACROSS, STEPS


def own_gigabytes(entry):
    """What this rank holds (VmRSS), or has held (VmHWM)."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{entry}:\s*(\d+)", status)[1]) * 1024 / 1e9


def gigabytes(entry):
    """The most of any rank."""
    return max(COMM.allgather(own_gigabytes(entry)))


class Study:
    """A network that fills from its inlet, for about a third of the mean arrival time."""

    def __init__(self, network, t_end):
        self.network = network
        self.t_end = t_end
        corner, far = network.box[:, : network.dim, None]
        self.relative = lambda x: (x[: network.dim] - corner) / (far - corner)

    def wavy(self, x):
        """An inlet value that no probe has."""
        place = self.relative(x)
        return 1 + np.sin(5 * place[1]) * np.cos(3 * place[-1] + 1)

    def loads(self):
        """The inlet value and the source of each unseen load."""
        place = self.relative(self.network.x.T)
        rate = self.network.capacity / self.t_end
        return {
            "inlet": (self.wavy, 0.0),
            "smooth": (0.0, rate * np.exp(-np.sum((place - 0.6) ** 2, axis=0) / 0.04)),
            "ball": (0.0, rate * (np.sum((place - 0.4) ** 2, axis=0) < 0.01)),
        }

    def problem(self, space, value=None, source=0.0):
        bcs = [netms.dirichletbc(self.wavy if value is None else value, "inlet")]
        return netms.TransientProblem(space, bcs=bcs, source=source, dt=self.t_end / STEPS)

    def set_up(self, grid, modes, basis=None):
        mesh = netms.create_coarse_mesh(self.network, grid)
        problem = self.problem(netms.multiscale_space(mesh, self.network, modes=modes, basis=basis))
        problem.setup()
        return problem

    def set_up_probes(self, grid=None):
        basis = netms.ProbeBasis(dirichlet=["inlet"], time_scale=self.t_end)
        return self.set_up(grid or (4 if self.network.dim == 3 else 8), 16, basis)


def time_scale(study):
    return {"t_end": 0.35 * mean_arrival_time(study.network, "inlet")}


def steady(study):
    network = study.network
    solution, seconds = best_of(2, lambda: netms.SteadyProblem(network, bcs=ACROSS).solve())
    peak = gigabytes("VmHWM")
    tight = netms.SteadyProblem(network, bcs=ACROSS, petsc_options={"ksp_rtol": 1e-13}).solve()
    error = l2_error(network, solution, tight)
    return {"seconds": seconds, "iterations": solution.iterations, "error": error, "gb": peak}


def block(study):
    """Smooth sources to 1e-3, with the set-up kept: by the problem, and by its solver alone."""
    from dolfinx_netms.linalg.solver import LinearSolver
    from dolfinx_netms.network.laplacian import laplacian

    network = study.network
    free = ~network.mask("inlet")
    waves = np.random.default_rng(0).normal(0, 3 / np.ptp(network.box), (3, 16))
    sources = np.cos(network.x @ waves) * (free * network.capacity / study.t_end)[:, None]
    problem = netms.SteadyProblem(network, bcs=[netms.dirichletbc(0.0, "inlet")])
    loads = [netms.Load(source=column.copy()) for column in sources.T]
    (exact,) = problem.solve_many(loads[:1])
    _, one = best_of(3, problem.solve_many, loads[:1], tol=1e-3)
    solutions, many = best_of(3, problem.solve_many, loads, tol=1e-3)
    error = l2_error(network, solutions[0], exact)
    del problem, loads, solutions
    solver = LinearSolver(laplacian(network, free=free))
    _, solver_one = best_of(3, solver.solve, sources[:, 0].copy(), 1e-3)
    _, solver_many = best_of(3, solver.solve, sources, 1e-3)
    return {"one": one, "many": many, "error": error, "solver_ratio": solver_many / solver_one}


def steps(study):
    network = study.network
    exact = study.problem(network).solve(STEPS, tol=1e-11)
    found = {}
    for name, tol in (("loose", 1e-3), ("tight", 1e-8)):
        solution, found[name] = best_of(2, lambda t=tol: study.problem(network).solve(STEPS, tol=t))
        found[f"{name}_error"] = l2_error(network, solution, exact)
    return found


def uptake(study):
    """Michaelis–Menten uptake that would use up a value of 1 in about half the run."""
    network = study.network
    most = 2 * network.capacity / study.t_end
    law = netms.NonlinearReaction(lambda u: most * u / (0.2 + np.abs(u)))

    def solve(tol):
        problem = study.problem(network)
        problem.reaction = law
        return problem.solve(STEPS, tol=tol)

    exact, tight = timed(solve, None)
    found = {"tight": tight, "iterations": exact.iterations, "gb": gigabytes("VmHWM")}
    rough, found["loose"] = best_of(2, solve, 1e-3)
    return found | {"loose_error": l2_error(network, rough, exact)}


def offline(study):
    _, seconds = best_of(2, study.set_up_probes)
    return {"seconds": seconds, "gb": gigabytes("VmHWM")}


def sharing(study):
    """On two ranks: the work by one of them, by each for itself, and by both together.

    The three take turns, since the machine's own speed drifts by more than they differ.
    """
    with np.load(sys.argv[2]) as arrays:
        whole = Study(read(arrays, MPI.COMM_SELF), study.t_end)
    works = {
        "steady": lambda on: netms.SteadyProblem(on.network, bcs=ACROSS).solve(),
        "offline": Study.set_up_probes,
    }
    found = {}
    for kind, work in works.items():
        ways = {
            "alone": partial(timed_alone, work, whole),
            "copies": lambda work=work: timed(work, whole)[1],
            "together": lambda work=work: timed(work, study)[1],
        }
        rounds = [[way() for way in ways.values()] for _ in range(3)]
        found |= zip((f"{kind}_{name}" for name in ways), np.min(rounds, axis=0), strict=True)
    return found


def timed_alone(work, *args):
    """The time of a call on rank 0, while the other ranks sleep."""
    start = time.perf_counter()
    result = None if COMM.rank else work(*args)
    seconds = time.perf_counter() - start
    del result
    barrier = COMM.Ibarrier()
    while not barrier.Test():
        time.sleep(0.02)
    return COMM.bcast(seconds)


def online(study):
    network = study.network
    problem = study.set_up_probes()
    space = problem.space
    arrays = [
        space.probes,
        *(getattr(space.cover, name) for name in ("hats", "order", "place", "cell")),
    ]
    found = {"bytes": sum(array.nbytes for array in arrays) / network.num_nodes}
    fine = study.problem(network)
    for name, (value, source) in study.loads().items():
        fine.bcs = problem.bcs = [netms.dirichletbc(value, "inlet")]
        fine.source = problem.source = source
        exact = fine.solve(STEPS, tol=1e-6)
        solution = problem.solve(STEPS)
        found[name] = l2_error(network, solution, exact)
        if name == "inlet":
            found["run"] = np.median([timed(problem.solve, STEPS)[1] for _ in range(9)])
            estimate, seconds = best_of(2, lambda: problem.solve(STEPS).estimate_error())
            found["estimate"] = seconds - found["run"]
            found["honesty"] = estimate.relative / found[name]
            found["fine_run"] = _quickest_as_accurate(fine, exact, found[name])
    return found


def _quickest_as_accurate(problem, exact, error):
    """The time of a fine run, with its set-up kept, at the loosest tolerance that is as good."""
    for tol in (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5):
        solution, seconds = best_of(2, problem.solve, STEPS, tol=tol)
        if l2_error(problem.network, solution, exact) <= error:
            return seconds
    raise RuntimeError(f"no tolerance gave an error of {error:g}")


def spectral(study):
    grid = max(2, round((study.network.num_nodes / 277) ** (1 / 3)))
    problem, seconds = timed(study.set_up, grid, 8)
    _, run = best_of(2, problem.solve, STEPS)
    return {"seconds": seconds, "run": run, "grid": grid, "gb": gigabytes("VmHWM")}


def warm_up(kind):
    """Load, or compile, all kernels on a network that is just large enough to use them."""
    from large_networks import build

    study = Study(read(build("diluted", scale=0.48)), 1e3)
    if kind is spectral:
        netms.multiscale_space(netms.create_coarse_mesh(study.network, 8), study.network, modes=1)
        return
    study.set_up_probes().solve(STEPS).estimate_error()
    netms.SteadyProblem(study.network, bcs=ACROSS).solve_many([netms.Load()] * 3, tol=1e-3)
    study.network.with_conductance(0.0)
    netms.SteadyProblem(study.network, bcs=ACROSS).solve_many([netms.Load()] * 3)


def read(arrays, comm=COMM):
    given = [arrays[key] if comm.rank == 0 else None for key in KEYS]
    labels = {name: arrays[f"pore.{name}"] for name in ("inlet", "outlet")}
    return netms.Network(*given, labels=labels, comm=comm)


KEYS = ("pore.coords", "throat.conns", "throat.conductance", "pore.volume")


def main():
    kind = (vars(measure_studies) | globals())[sys.argv[1]]
    _, loading = timed(warm_up, kind)
    found = {"warm_up": loading}
    with np.load(sys.argv[2]) as arrays:
        study = Study(read(arrays), float(sys.argv[3]))
    # From here on, the peak is that of the work and not of reading the file.
    Path("/proc/self/clear_refs").write_text("5")
    found |= kind(study) | {"nodes": study.network.num_nodes}
    if COMM.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
