"""Our times against apxchol and hypre, on five networks of a million nodes and an idle machine.

    uv pip install apxchol
    python demos/benchmarks/speed.py --data FOLDER -o docs/performance.md

Every measurement is a process of its own, with one thread. docs/performance.md gives the method.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from harness import hardware, publish, say, surroundings, table
from large_networks import SLABS, build

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
#: Ten times the nodes of ``diluted``.
TENFOLD = 10 ** (1 / 3)


def run(command, **environment):
    """The JSON that a process prints."""
    done = subprocess.run(
        command,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_THREAD | environment,
        timeout=3600,
        check=True,
    )
    found = json.loads(done.stdout)
    say(*map(str, command[-3:]), {name: float(f"{value:.3g}") for name, value in found.items()})
    return found


@dataclass
class Bench:
    """One network on disk, and all that has been measured on it."""

    path: Path
    args: argparse.Namespace
    found: dict = field(default_factory=dict)

    def measure(self, kind, ranks=1, **environment):
        key = (kind, ranks, *environment)
        if key not in self.found:
            t_end = 1.0 if kind == "time_scale" else self.measure("time_scale")["t_end"]
            launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
            script = [sys.executable, HERE / "measure.py", kind, self.path, str(t_end)]
            self.found[key] = run([*launcher, *script], **environment)
        return self.found[key]

    def peer(self, name):
        if name not in self.found:
            python = self.args.hypre_python if name == "hypre" else sys.executable
            self.found[name] = run([python, HERE / "peers.py", name, self.path])
        return self.found[name]["seconds"]

    @property
    def p(self):
        """The better peer's time."""
        return min(self.peer("apxchol"), self.peer("hypre"))


def by_network(benches, rows, title=""):
    """A table with a column for each network, from a name, a format and a function for each row."""
    cells = [
        [name, *(form.format(of(bench)) for bench in benches.values())] for name, form, of in rows
    ]
    return table([title, *benches], cells)


def fine(benches):
    ratios = [bench.measure("steady")["seconds"] / bench.p for bench in benches.values()]
    rows = [
        ("Nodes", "{:,}", lambda b: b.measure("steady")["nodes"]),
        ("apxchol, s", "{:.2f}", lambda b: b.peer("apxchol")),
        ("hypre, s", "{:.2f}", lambda b: b.peer("hypre")),
        ("Our steady solve, s", "{:.2f}", lambda b: b.measure("steady")["seconds"]),
        ("… over P", "{:.2f}", lambda b: b.measure("steady")["seconds"] / b.p),
        ("… its iterations", "{:.0f}", lambda b: b.measure("steady")["iterations"]),
        ("… its L2 error", "{:.0e}", lambda b: b.measure("steady")["error"]),
        ("50 steps to 1e-3, over P", "{:.2f}", lambda b: b.measure("steps")["loose"] / b.p),
        ("… their L2 error", "{:.0e}", lambda b: b.measure("steps")["loose_error"]),
        ("50 steps to 1e-8, over P", "{:.2f}", lambda b: b.measure("steps")["tight"] / b.p),
        ("… their L2 error", "{:.0e}", lambda b: b.measure("steps")["tight_error"]),
        ("16 loads to 1e-3, over P", "{:.2f}", lambda b: b.measure("block")["many"] / b.p),
        (
            "… over one such load",
            "{:.1f}",
            lambda b: b.measure("block")["many"] / b.measure("block")["one"],
        ),
        ("… the same, in the solver alone", "{:.1f}", lambda b: b.measure("block")["solver_ratio"]),
    ]
    with tempfile.TemporaryDirectory() as empty:
        first = next(iter(benches.values()))
        compiling = first.measure("time_scale", NUMBA_CACHE_DIR=empty)["warm_up"]
    compiling -= first.measure("steady")["warm_up"]
    return [
        f"On {hardware()}.",
        "",
        *by_network(benches, rows),
        f"The geometric mean of the steady solve is {np.exp(np.log(ratios).mean()):.2f} P. "
        f"Compiling the kernels, which is done once and is not counted, takes {compiling:.0f} s.",
        "",
    ]


def probes(benches):
    def online(key):
        return lambda bench: bench.measure("online")[key]

    rows = [
        (
            "Space and coarse system, over P",
            "{:.2f}",
            lambda b: b.measure("offline")["seconds"] / b.p,
        ),
        ("Bytes a node", "{:.0f}", online("bytes")),
        ("A further run, s", "{:.3f}", online("run")),
        ("… times faster than P", "{:.0f}", lambda b: b.p / online("run")(b)),
        (
            "… times faster than a fine run as accurate",
            "{:.0f}",
            lambda b: online("fine_run")(b) / online("run")(b),
        ),
        ("Error for an unseen inlet", "{:.2%}", online("inlet")),
        ("… for a smooth source", "{:.2%}", online("smooth")),
        ("… for a source in a ball", "{:.0%}", online("ball")),
        ("An error estimate, over P", "{:.2f}", lambda b: online("estimate")(b) / b.p),
        ("… over the true error", "{:.3f}", online("honesty")),
    ]
    return by_network(benches, rows)


def spectral(benches):
    bench = benches["diluted"]
    found = bench.measure("spectral")
    return [
        f"On `diluted`, 8 spectral modes on a grid of 16³ take {found['seconds'] / bench.p:.0f} P "
        f"to build, with a peak of {found['gb']:.1f} GB. A run then takes "
        f"{found['run'] / bench.p:.2f} P.",
        "",
    ]


def scaling(benches):
    def gain(kind, way, copies=1):
        def of(bench):
            found = bench.measure("sharing", 2)
            return copies * found[f"{kind}_alone"] / found[f"{kind}_{way}"]

        return of

    rows = []
    for name, kind in (("Steady solve", "steady"), ("Probe space", "offline")):
        rows += [
            (f"{name}: times faster", "{:.2f}", gain(kind, "together")),
            ("… two copies side by side", "{:.2f}", gain(kind, "copies", 2)),
        ]
    return by_network(benches, rows)


def tenfold(benches):
    small = benches["diluted"]
    large = Bench(small.path.with_name("tenfold.npz"), small.args)
    np.savez(large.path, **build("diluted", scale=TENFOLD * small.args.scale))
    rows = []
    for name, kind in (("Steady solve", "steady"), ("Probe space", "offline")):
        values = large.measure(kind)
        ratio = values["seconds"] / small.measure(kind)["seconds"]
        rows.append([name, f"{values['seconds']:.1f}", f"{ratio:.1f}", f"{values['gb']:.1f}"])
    return table([f"{values['nodes']:,} nodes", "Seconds", "Over `diluted`", "Peak, GB"], rows)


def changes(benches):
    def changed(key):
        return lambda bench: bench.measure("changes")[key] / bench.p

    rows = [
        ("A solve after all conductances drifted by 5 %, over P", "{:.2f}", changed("drifted")),
        ("… after 10 % of the edges closed, over P", "{:.2f}", changed("closed")),
        ("256 edges closed in turn, s", "{:.1f}", lambda b: b.measure("edges")["seconds"]),
        ("… times faster than 256 fresh solves", "{:.0f}", lambda b: b.measure("edges")["gain"]),
        ("… the error of a change", "{:.0e}", lambda b: b.measure("edges")["error"]),
    ]
    return by_network(benches, rows)


def response(benches):
    def found(key):
        return lambda bench: bench.measure("response")[key]

    rows = [
        ("Building, over P", "{:.1f}", lambda b: found("built")(b) / b.p),
        ("Vectors", "{:.0f}", found("vectors")),
        ("Error in values", "{:.0e}", found("error")),
        ("Error in records", "{:.0e}", found("record_error")),
        ("A run, ms", "{:.1f}", lambda b: 1e3 * found("run")(b)),
        (
            "… times faster than a fine run",
            "{:,.0f}",
            lambda b: found("fine_run")(b) / found("run")(b),
        ),
    ]
    return by_network(benches, rows)


def nonlinear(benches):
    def found(key):
        return lambda bench: bench.measure("uptake")[key]

    rows = [
        ("P, s", "{:.2f}", lambda b: b.p),
        ("50 steps to 1e-10, over P", "{:.1f}", lambda b: found("tight")(b) / b.p),
        ("… Newton's iterations in a step", "{:.1f}", found("iterations")),
        (
            "… peak memory over a steady solve's",
            "{:.2f}",
            lambda b: found("gb")(b) / b.measure("steady")["gb"],
        ),
        ("50 steps with `tol=1e-3`, over P", "{:.1f}", lambda b: found("loose")(b) / b.p),
        ("… their L2 error", "{:.0e}", found("loose_error")),
    ]
    real = {name: bench for name, bench in benches.items() if name in ("berea", "cortex")}
    return [f"On {hardware()}.", "", *by_network(real or benches, rows)]


PARTS = {
    part.__name__: part
    for part in (fine, nonlinear, probes, changes, response, spectral, scaling, tenfold)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default all")
    parser.add_argument("--data", type=Path, help="the real networks; without, only the lattices")
    parser.add_argument("--hypre-python", default=sys.executable, help="one whose PETSc has hypre")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the lattices' sides")
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    parts = args.parts or list(PARTS)
    for part in parts if args.output else ():
        surroundings(args.output, part)
    with tempfile.TemporaryDirectory() as folder:
        benches = {}
        for name in SLABS if args.data else ("diluted", "plane"):
            benches[name] = Bench(Path(folder) / f"{name}.npz", args)
            np.savez(benches[name].path, **build(name, args.data, args.scale))
        for part in parts:
            publish(PARTS[part](benches), args.output, part)


if __name__ == "__main__":
    main()
