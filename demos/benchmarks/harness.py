"""What the benchmarks share: timing, and writing tables into the manual."""

import argparse
import os
import platform
import sys
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx_netms as netms
from dolfinx_netms.base.files import replacing, require_writable

COMM = MPI.COMM_WORLD


def timed(work, *args, **options):
    """The result of a call, and the wall time of the slowest rank."""
    COMM.barrier()
    start = time.perf_counter()
    result = work(*args, **options)
    return result, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


def best_of(count, work, *args, **options):
    """The last result, and the least time."""
    seconds = []
    for _ in range(count):
        result = None
        result, taken = timed(work, *args, **options)
        seconds.append(taken)
    return result, min(seconds)


def say(*words):
    """Progress, on standard error."""
    if COMM.rank == 0:
        print(*words, file=sys.stderr, flush=True)


def hardware():
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()} ({os.cpu_count()} cores)"


def table(header, rows):
    """A Markdown table, as lines, with a blank one after it."""
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return [*(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows)), ""]


def surroundings(page, name):
    """The text of a page before and after the place for one benchmark's tables."""
    require_writable(page)
    begin, end = f"<!-- {name}: begin -->", f"<!-- {name}: end -->"
    text = page.read_text(encoding="utf-8") if page.exists() else f"{begin}{end}\n"
    before, _, rest = text.partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise netms.InputError(f"{page} has no place for the tables: add {begin} and {end}")
    return before + begin, end + after


def publish(lines, page, name):
    """Print the lines, or put them between the markers of a page."""
    if COMM.rank:
        return
    if page is None:
        print("\n".join(lines))
        return
    before, after = surroundings(page, name)
    with replacing(page) as temporary:
        temporary.write_text("\n".join([before, "", *lines, after]), encoding="utf-8")


def publish_parts(parts, description):
    """The command line of a benchmark whose named parts each make tables from the real networks."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=parts, help="by default all")
    parser.add_argument("--data", type=Path, required=True, help="the folder of real networks")
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    chosen = args.parts or list(parts)
    for name in chosen if args.output else ():
        surroundings(args.output, name)
    for name in chosen:
        publish(parts[name](args.data), args.output, name)


def save_csv(rows, path):
    """Write a data frame to a file, or print it."""
    if COMM.rank:
        return
    text = rows.to_csv(float_format="%.6g")
    if path is None:
        print(text)
        return
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
