"""Nonlinear and coupled studies on reduced spaces, against our own best fine runs.

    uv pip install apxchol pymor
    python demos/benchmarks/reduced_speed.py --data FOLDER -o docs/snapshots.md

Run it on one rank and an idle machine. docs/snapshots.md gives the method.
"""

import io
import warnings
from functools import partial

import numpy as np

import dolfinx_netms as netms
from dolfinx_netms.norms import l2_error
from harness import hardware, publish_parts, say, table, timed
from peers import free_system, with_apxchol
from reduced_studies import STEPS, Oxygen, Uptake, michaelis_menten, mirrored, wavy

NETWORKS = ("berea", "cortex")
#: A fine run takes one Newton iteration in each step, whatever it is allowed, and gets six digits.
LOOSE = 5e-2
#: The pressure drop of the flow, in units of the drop in u.
PECLET = 30.0
RUNS = 30


def percent(share):
    return f"{100 * share:.2g} %"


def payback(offline, fine, reduced):
    return int(np.ceil(offline / (fine - reduced)))


def peer_seconds(network):
    file = io.BytesIO()
    arrays = {"throat.conns": network.edges, "throat.conductance": network.conductance}
    np.savez(file, **arrays, **{f"pore.{end}": network.mask(end) for end in ("inlet", "outlet")})
    file.seek(0)
    system = free_system(file)
    return min(with_apxchol(*system)[0] for _ in range(2))


def probe_column(name, data):
    study = Uptake(network := mirrored(name, data))
    *earlier, point = study.UNSEEN

    def set_up():
        basis = netms.ProbeBasis(dirichlet=["inlet"], time_scale=study.t_end)
        mesh = netms.create_coarse_mesh(network, 3)
        space = netms.multiscale_space(mesh, network, modes=16, basis=basis)
        study.solve(space, study.TRAINING[0])
        return space

    space, offline = timed(set_up)
    runs = [timed(study.solve, space, each, wavy) for each in (*earlier, point)]
    sampled, seconds = runs[-1][0], np.mean([taken for _, taken in runs])
    most = point[0] / study.t_end
    closure = netms.NonlinearReaction(
        lambda u: michaelis_menten(u, network.capacity, most, point[1])
    )
    whole, unsampled = timed(study.problem(space, closure, wavy).solve, STEPS)
    exact, fine = timed(study.solve, network, point, wavy, tol=LOOSE)
    return {
        "A sampled run, s": f"{seconds:.2f}",
        "… over P": f"{seconds / peer_seconds(network):.2f}",
        "… its error": percent(l2_error(network, sampled, exact)),
        "With all nodes, s": f"{unsampled:.0f}",
        "… its error ": percent(l2_error(network, whole, exact)),
        "A fine run, s": f"{fine:.1f}",
        "Offline, s": f"{offline:.0f}",
        "… paid back after, runs": payback(offline, fine, seconds),
    }


def by_columns(columns):
    """A table with a column for each named dictionary."""
    rows = [
        [row.strip(), *(each[row] for each in columns.values())]
        for row in next(iter(columns.values()))
    ]
    return table(["", *columns], rows)


def probes(data):
    return by_columns({name: probe_column(name, data) for name in NETWORKS})


def first_runs(study, space):
    """A study's first runs with their times: at its named points, and then at random ones."""
    low, high = np.log([np.min(study.TRAINING, axis=0), np.max(study.TRAINING, axis=0)])
    drawn = np.exp(np.random.default_rng(0).uniform(low, high, (RUNS - len(study.UNSEEN), 2)))
    named = [timed(study.solve, space, each) for each in study.UNSEEN]
    return named + [(None, timed(study.solve, space, each)[1]) for each in drawn]


def compared(space, offline, reduced, fine, errors):
    """A column, from the reduced runs and the fine ones with their times. These may be fewer."""
    ours, theirs = (np.mean([taken for _, taken in runs]) for runs in (reduced, fine))
    pairs = [(one, other) for (one, _), (other, _) in zip(reduced, fine, strict=False)]
    found = np.array([[error(*pair) for error in errors.values()] for pair in pairs])
    seen = [solution.indicator for solution, _ in pairs] / found.max(axis=1)
    column = {
        "Vectors": space.num_functions,
        "A fine run, s": f"{theirs:.1f}",
        "A reduced run, s": f"{ours:.3f}",
        "… times faster": f"{theirs / ours:.0f}",
        **{name: percent(error) for name, error in zip(errors, found.max(axis=0), strict=True)},
        "The indicator over the error": " to ".join(
            sorted({f"{s:.1f}" for s in (min(seen), max(seen))})
        ),
        "Offline, with the training runs, s": f"{offline:.0f}",
        "… paid back after, runs": payback(offline, theirs, ours),
    }
    say(column)
    return column


def uptake_column(name, data, peclet):
    study = Uptake(network := mirrored(name, data), peclet)
    runs = (study.solve(network, each, save_at="steps", tol=LOOSE) for each in study.TRAINING)
    space, offline = timed(netms.snapshot_space, runs)
    reduced = first_runs(study, space)
    fine = [timed(study.solve, network, study.UNSEEN[0], tol=LOOSE)]
    return compared(space, offline, reduced, fine, {"Its error": partial(l2_error, network)})


def uptake(data):
    columns = {
        name + ", flow" * bool(peclet): uptake_column(name, data, peclet)
        for name, peclet in (("berea", 0.0), ("cortex", 0.0), ("cortex", PECLET))
    }
    return [f"On one core of {hardware()}.", "", *by_columns(columns)]


def oxygen(data):
    study = Oxygen(mirrored("cortex", data, (2, 2, 2)), 40)
    # Neither model is timed while it finds the nodes in the mesh, or compiles.
    runs = {study.TRAINING[4]: study.solve(study.vessels, study.TRAINING[4], tol=1e-1)}

    def from_nearest(point, tol):
        nearest = min(runs, key=lambda each: np.linalg.norm(np.log(np.divide(each, point))))
        return study.solve(study.vessels, point, runs[nearest], tol=tol)

    def train():
        for point in study.TRAINING:
            runs[point] = from_nearest(point, 1e-4)
        return netms.snapshot_space(runs.values())

    space, offline = timed(train)
    reduced = first_runs(study, space)
    seconds = [timed(from_nearest, each, 1e-2)[1] for each in study.UNSEEN]
    fine = list(zip((from_nearest(each, 1e-5) for each in study.UNSEEN), seconds, strict=True))
    errors = {
        "Largest error in the vessels": lambda a, b: l2_error(study.network, a.u, b.u),
        "… in the tissue": lambda a, b: (
            np.linalg.norm(a.p.x.array - b.p.x.array) / np.linalg.norm(b.p.x.array)
        ),
    }
    return by_columns({"cortex": compared(space, offline, reduced, fine, errors)})


def hats_rows(name, data):
    network = mirrored(name, data, (2, 2, 2))
    study = Uptake(network)
    point = study.UNSEEN[1]
    inlet = network.mask("inlet")
    patterns = [1.0, partial(wavy, waves=2.0), partial(wavy, waves=8.0)]
    pairs = zip(study.TRAINING, (*patterns, 1.0), strict=True)
    runs = [study.solve(network, *each, save_at="steps", tol=LOOSE) for each in pairs]
    unseen = {
        "parameters": (study.UNSEEN[0], 1.0, "inlet"),
        "pattern": (point, wavy, "inlet"),
        "half": (point, 1.0, inlet & (network.x[:, 1] < 0.5)),
        "side": (point, 1.0, "outlet"),
    }
    exact = {key: study.solve(network, *each, tol=LOOSE) for key, each in unseen.items()}
    for kind, mesh in (("global", None), ("hats", netms.create_coarse_mesh(network, 3))):
        space = netms.snapshot_space(runs, mesh=mesh)
        with warnings.catch_warnings(action="ignore", category=netms.NetworkWarning):
            errors = [
                l2_error(network, study.solve(space, *unseen[key]), exact[key]) for key in unseen
            ]
        yield [
            f"{name}, {kind}",
            space.num_functions,
            *map(percent, errors),
        ]


def hats(data):
    header = ["", "Vectors", "Other parameters", "Another pattern"]
    header += ["Half the inlet", "The far side"]
    return table(header, [row for name in NETWORKS for row in hats_rows(name, data)])


def pymor(data):
    from reduced_pymor import EmpiricalInterpolation

    study = Uptake(network := mirrored("berea", data, (3, 3, 3)))
    runs = [study.solve(network, each, save_at="steps", tol=LOOSE) for each in study.TRAINING]
    exact = [study.solve(network, each, tol=LOOSE) for each in study.UNSEEN]

    def row(name, size, building, solve):
        found = [timed(solve, each) for each in study.UNSEEN]
        error = max(l2_error(network, u, fine) for (u, _), fine in zip(found, exact, strict=True))
        return [
            name,
            size,
            f"{building:.1f}",
            f"{np.mean([s for _, s in found]):.3f}",
            percent(error),
        ]

    space, building = timed(netms.snapshot_space, runs)
    size = space.num_functions
    rows = [row("Ours", size, building, lambda point: study.solve(space, point).u)]
    for points in (size, 2 * size, 4 * size):
        theirs, building = timed(EmpiricalInterpolation, study, runs, size, points)
        rows.append(row(f"pyMOR, {theirs.points} points", size, building, theirs.solve))
    return [
        f"{network.num_nodes:,} nodes of `berea`, and the same four training runs for all.",
        "",
        *table(["", "Vectors", "Building, s", "A run, s", "Largest error"], rows),
    ]


if __name__ == "__main__":
    # A run that warns has no place in a table of successes.
    warnings.simplefilter("error", netms.NetworkWarning)
    publish_parts({each.__name__: each for each in (probes, uptake, oxygen, hats, pymor)}, __doc__)
