"""Iterations, memory and messages on more ranks than a machine has cores to time.

    python demos/benchmarks/many_ranks.py -o docs/performance.md

The network grows with the ranks. It needs Linux and mpicc, and 8 GB for 16 ranks.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from harness import publish, surroundings
from large_networks import build
from speed import HERE, by_network, run

#: On this many ranks the network is the ``diluted`` of speed.py.
RANKS_FOR_DILUTED = 8
#: MPICH's ranks then sleep as they wait, and leave the cores to the others.
PATIENT = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
}


def compile_counter(folder):
    """A library that counts the messages of a process into which it is preloaded."""
    library = folder / "count_messages.so"
    source = HERE / "count_messages.c"
    subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
    return library


def count(ranks, scale, folder, counter):
    """The counts on some ranks, and under ``alone`` those of one rank for the same network."""
    path = folder / "network.npz"
    np.savez(path, **build("diluted", scale=scale * (ranks / RANKS_FOR_DILUTED) ** (1 / 3)))
    t_end = run([sys.executable, HERE / "measure.py", "time_scale", path, "1"])["t_end"]
    script = [sys.executable, HERE / "measure_ranks.py", path, str(t_end)]
    command = ["env", f"LD_PRELOAD={counter}", *script]
    shared = run([shutil.which("mpiexec"), "-n", str(ranks), *command], **PATIENT)
    return shared | {"alone": run(command)}


def tables(counts):
    def row(name, key, form="{:,.0f}", unit=1):
        return name, form, lambda found: found[key] / unit

    def megabytes(name, key, form="{:.1f}"):
        return row(f"{name}, MB", key, form, 1e6)

    def work(kind, iterations):
        key, memory = f"{kind}_iterations", f"{kind}_memory"
        return [
            row(iterations, key),
            ("… on one rank", "{:.0f}", lambda found: found["alone"][key]),
            megabytes("Memory", memory, "{:.0f}"),
            ("… over one rank's", "{:.0%}", lambda found: found[memory] / found["alone"][memory]),
            row("Messages", f"{kind}_messages"),
            megabytes("… their size", f"{kind}_sent"),
            row("Collective calls", f"{kind}_collectives"),
            megabytes("… their size", f"{kind}_shared", "{:.2f}"),
        ]

    parts = {
        "Steady solve": [
            row("Nodes", "nodes"),
            *work("fine", "Iterations"),
            row("Factor of a rank's own nodes, thousand entries", "own", unit=1e3),
            row("… of the nodes between ranks", "interface", unit=1e3),
            row("… the same, for all stages in turn", "stages", unit=1e3),
        ],
        "Probe space": [
            row("Coarse unknowns", "unknowns"),
            *work("probe", "Iterations for a probe"),
            megabytes("A rank's rows of the coarse stiffness", "coarse_rows"),
            megabytes("On every rank: the coarse mesh", "mesh", "{:.3f}"),
            megabytes("… the patches' combinations of probes", "combinations", "{:.2f}"),
            megabytes("… the banded coarse factor", "band"),
            row("Collective calls of a further run", "run_collectives"),
            megabytes("… their size", "run_shared"),
        ],
    }
    columns = {f"{ranks} ranks": found for ranks, found in counts.items()}
    return [line for title, rows in parts.items() for line in by_network(columns, rows, title)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the lattices' sides")
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    if args.output:
        surroundings(args.output, "ranks")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        counter = compile_counter(folder)
        counts = {ranks: count(ranks, args.scale, folder, counter) for ranks in args.ranks}
    publish(tables(counts), args.output, "ranks")


if __name__ == "__main__":
    main()
