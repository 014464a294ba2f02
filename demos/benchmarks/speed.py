"""Multiscale against the fastest fine solver at the same accuracy, on an otherwise idle machine.

    python demos/benchmarks/speed.py million small 2d paper -o docs/performance.md

Every measurement is a process of its own, with one thread. See docs/performance.md for the method.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dolfinx_netms as netms
from baselines import DIRECT
from dolfinx_netms.network.generators.arrival import mean_arrival_time
from harness import hardware, publish, say, surroundings, table

ACCURACY = 5e-3
TOLERANCES = [float(f"{digit}e-{power}") for power in range(2, 14) for digit in (7, 5, 3, 2, 1)]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
#: A solver is stopped at this multiple of the best time so far, plus the time to start and read.
PATIENCE, START_SECONDS = 1.5, 6.0


@dataclass(frozen=True)
class Bench:
    """A network on disk, to measure solvers on."""

    folder: Path
    t_end: float
    nodes: int

    def measure(self, kind, ranks=1, limit=None, **options):
        """The figures of one measurement, or None if it passes its time limit."""
        request = {"kind": kind, "folder": str(self.folder), "t_end": self.t_end, **options}
        launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
        line = [
            *launcher,
            sys.executable,
            Path(__file__).with_name("measure.py"),
            json.dumps(request),
        ]
        try:
            done = subprocess.run(
                line,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD,
                timeout=limit or 3600,
                check=True,
            )
        except subprocess.TimeoutExpired:
            say(kind, options, f"stopped after {limit or 3600:.0f} s")
            return None
        values = json.loads(done.stdout)
        say(kind, options, f"on {ranks}:", {name: float(f"{v:.3g}") for name, v in values.items()})
        return values

    def loosest(self, solver, limit, start, accuracy):
        """An iterative solver at the loosest tolerance that reaches the accuracy."""
        passed, index, tried = None, TOLERANCES.index(start), set()
        while 0 <= index < len(TOLERANCES) and index not in tried:
            tried.add(index)
            rtol = TOLERANCES[index]
            if (values := self.measure("baseline", limit=limit, solver=solver, rtol=rtol)) is None:
                break
            if values["error"] > accuracy:
                # The error is about proportional to the tolerance, and five steps are a decade.
                index += 1 if passed else max(1, int(5 * np.log10(values["error"] / accuracy)))
            else:
                passed, index = values | {"rtol": rtol}, index - 1
        return passed

    def baselines(self, solvers, accuracy=ACCURACY):
        """Each solver's figures, or the time limit that it passed."""
        found, best = {}, None
        for solver, start in solvers.items():
            limit = best and PATIENCE * best + START_SECONDS
            if solver in DIRECT:
                values = self.measure("baseline", limit=limit, solver=solver)
            else:
                values = self.loosest(solver, limit, start, accuracy)
            found[solver] = values or limit
            if values:
                best = min(best or np.inf, whole(values))
        return found


@contextmanager
def bench(network, t_end, *, reference=True):
    with tempfile.TemporaryDirectory() as folder:
        netms.io.write_network(Path(folder) / "network.npz", network)
        made = Bench(Path(folder), t_end, network.num_nodes)
        if reference:
            made.measure("reference")
        yield made


def case_bench(name, scale, spe10=None, **options):
    case = netms.gallery.case(name, scale=scale, spe10=spe10)
    return bench(case.network, case.t_end, **options)


def whole(values):
    """Set-up and the first run."""
    return values["setup"] + values.get("first", values["run"])


def fastest(found, measure=whole):
    finished = {name: values for name, values in found.items() if isinstance(values, dict)}
    return min(finished.items(), key=lambda item: measure(item[1]))


def break_even(ours, found):
    """The fewest runs at which we beat every fine solver, each keeping its own set-up."""
    finished = [values for values in found.values() if isinstance(values, dict)]
    if any(values["run"] <= ours["run"] for values in finished):
        return "never"
    runs = [(whole(ours) - whole(v)) / (v["run"] - ours["run"]) for v in finished]
    return max(1, 1 + int(np.ceil(max(runs))))


def solver_table(results):
    rows = []
    for name, values in results.items():
        if not isinstance(values, dict):
            rows.append([name, f"stopped at {values:.0f}", "", "", ""])
            continue
        name += f", rtol {values['rtol']:g}" if "rtol" in values else ""
        figures = (f"{values['setup']:.3g}", f"{values['run']:.3g}", f"{100 * values['error']:.2g}")
        rows.append([name, *figures, f"{values['gb']:.2f}"])
    return table(["Solver", "Set-up, s", "Each run, s", "L2 error, %", "Peak, GB"], rows)


def million(args):
    probe = {"basis": "probe", "grid": [4, 4, 5], "modes": 6}
    spectral = {"basis": "spectral", "grid": max(2, round(16 * args.scale)), "modes": 8}
    solvers = {"CG + GAMG": 1e-4, "CG + ICC": 5e-5, "CG + PyAMG": 1e-4, "MUMPS": 0, "Pardiso": 0}
    with case_bench("2b", 3.7 * args.scale) as large:
        found = large.baselines(solvers)
        one = large.measure("multiscale", unseen=True, **probe)
        two = large.measure("multiscale", ranks=2, **probe)
        rich = large.measure("multiscale", unseen=True, **probe | {"modes": 16})
        local = large.measure("multiscale", **spectral)
        local_two = large.measure("multiscale", ranks=2, **spectral)
        default = large.measure("fine")
        tight = large.baselines({"CG + GAMG": 1e-11, "MUMPS": 0}, accuracy=default["error"])
    # A tenth of the nodes in a tenth of the cells.
    with case_bench("2b", 1.72 * args.scale, reference=False) as tenth:
        small_probe = tenth.measure("multiscale", **probe | {"grid": 2})
        grid = [max(1, round(cells * args.scale)) for cells in (7, 7, 8)]
        small_local = tenth.measure("multiscale", **spectral | {"grid": grid})
        changed = tenth.measure("update", grid=10, modes=8)

    ours = {
        "Probe, 6 modes, grid 4×4×5": one,
        "… on two ranks": two,
        "Probe, 16 modes, grid 4×4×5": rich,
        f"Spectral, 8 modes, grid {spectral['grid']}³": local,
        "… on two ranks ": local_two,
        "`--method fine`": default,
    }
    as_tight = {f"As accurate as that: {name}": values for name, values in tight.items()}
    name, best = fastest(found)

    def both(ratio):
        """For the probe space, and for the spectral one."""
        return f"{ratio(one, two, small_probe):.3g}", f"{ratio(local, local_two, small_local):.3g}"

    def used(values):
        return values["gb"] - values["empty_gb"]

    ratios = [
        ["Offline, over the baseline", *both(lambda a, b, c: a["setup"] / whole(best))],
        ["Offline and first run, over the baseline", *both(lambda a, b, c: whole(a) / whole(best))],
        [
            "A further run: times faster than the baseline",
            *both(lambda a, b, c: whole(best) / a["run"]),
        ],
        ["… than the baseline with its set-up kept", *both(lambda a, b, c: best["run"] / a["run"])],
        ["Runs to break even", break_even(one, found), break_even(local, found)],
        ["Offline on two ranks: times faster", *both(lambda a, b, c: a["setup"] / b["setup"])],
        ["Peak memory of each of two ranks, over one's", *both(lambda a, b, c: b["gb"] / a["gb"])],
        [
            f"Offline time, over that for {tenth.nodes:,} nodes",
            *both(lambda a, b, c: a["setup"] / c["setup"]),
        ],
        ["Memory beyond the imports, likewise", *both(lambda a, b, c: used(a) / used(c))],
    ]
    others = [
        [
            "`--method fine`, over the best solver as accurate",
            f"{whole(default) / whole(fastest(tight)[1]):.2f}",
        ],
        [
            "Estimated error for a wavy inlet value: 6 and 16 probe modes, %",
            f"{100 * one['unseen']:.2g}, {100 * rich['unseen']:.2g}",
        ],
        ["One such estimate, s", f"{one['estimate_seconds']:.1f}"],
        ["A run that records only a rate, in a block of 20, s", f"{one['block']:.3f}"],
        ["Spectral offline time spent on the space, s", f"{local['space']:.1f}"],
        [
            f"Updating one cell of a 10³ grid on {tenth.nodes:,} nodes, over a rebuild",
            f"{changed['update'] / changed['rebuild']:.3f}",
        ],
        [
            "New coarse matrices and factors after that, over the same rebuild",
            f"{changed['operators'] / changed['rebuild']:.2f}",
        ],
    ]
    return [
        f"Case 2b with {large.nodes:,} nodes, on {hardware()}.",
        "",
        *solver_table(found | ours | as_tight),
        f"The baseline is {name}, with {whole(best):.3g} s for its set-up and one run.",
        "",
        *table(["Ratio", "Probe, 6 modes", "Spectral, 8 modes"], ratios),
        *table(["Measure", "Value"], others),
    ]


def small(args):
    with case_bench("1b", args.scale) as lattice:
        runs = [
            (
                lattice.measure("baseline", solver="MUMPS"),
                lattice.measure("multiscale", basis="spectral", grid=5, modes=8),
            )
            for _ in range(3)
        ]
    mumps, ours = (min(column, key=whole) for column in zip(*runs, strict=True))
    return [
        *solver_table({"MUMPS": mumps, "spectral, 8 modes, grid 5³": ours}),
        f"On {lattice.nodes:,} nodes, the offline stage takes {ours['setup'] / whole(mumps):.1f} "
        f"times a whole MUMPS run, and the online stage is {whole(mumps) / ours['first']:.1f} "
        "times faster than that run (each the best of three).",
        "",
    ]


def contest(name, case, solvers, **probe):
    with case as ready:
        found, ours = ready.baselines(solvers), ready.measure("multiscale", basis="probe", **probe)
    solver, best = fastest(found)
    again = fastest(found, lambda values: values["run"])[1]["run"]
    times = (whole(best), again, ours["setup"], ours["run"])
    sizes = (
        f"{ready.nodes:,}",
        f"{'×'.join(map(str, np.ravel(probe['grid'])))}; {probe['modes']}",
        solver,
    )
    return [
        name,
        *sizes,
        *(f"{t:.3g}" for t in times),
        f"{100 * ours['error']:.2g}",
        break_even(ours, found),
    ]


def contest_table(rows):
    fine = ["Best fine solver", "Its first run, s", "Best further fine run, s"]
    ours = ["Offline, s", "Each run, s", "L2 error, %", "Runs to break even"]
    return table(["Case", "Nodes", "Grid; probe modes", *fine, *ours], rows)


def plane(args):
    solvers = {"PETSc Cholesky": 0, "Pardiso": 0, "MUMPS": 0, "CG + GAMG": 1e-4}
    return contest_table(
        [contest("2a", case_bench("2a", 4.9 * args.scale), solvers, grid=8, modes=6)]
    )


def spe10(args):
    network = netms.gallery.spe10(args.spe10)
    case = bench(network, mean_arrival_time(network, "top") / 3)
    solvers = {"CG + GAMG": 1e-4, "CG + ICC": 1e-5, "Pardiso": 0}
    return contest_table([contest("SPE10", case, solvers, grid=[3, 6, 3], modes=8)])


def paper(args):
    solvers = {"MUMPS": 0, "PETSc Cholesky": 0, "CG + GAMG": 1e-4, "CG + ICC": 5e-5}
    cases = {name: case_bench(name, args.scale, args.spe10) for name in ("1a", "2b", "3c")}
    return contest_table([contest(n, c, solvers, grid=4, modes=6) for n, c in cases.items()])


PARTS = {"million": million, "small": small, "2d": plane, "spe10": spe10, "paper": paper}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the nodes per side")
    parser.add_argument("--spe10", help="the SPE10 data, which the part spe10 needs")
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    if "spe10" in args.parts and not args.spe10:
        parser.error("the part spe10 needs --spe10")
    for part in args.parts if args.output else ():
        surroundings(args.output, part)
    for part in args.parts:
        publish(PARTS[part](args), args.output, part)


if __name__ == "__main__":
    main()
