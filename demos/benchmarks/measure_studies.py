"""The measurements of speed.py for changing conductances, single edges and known inputs."""

import warnings
from functools import partial

import numpy as np

import dolfinx_netms as netms
from dolfinx_netms.norms import l2_error
from harness import best_of, timed

STEPS = 50
ACROSS = [netms.dirichletbc(1.0, "inlet"), netms.dirichletbc(0.0, "outlet")]
INFLOW = {"in": netms.Rate("inlet")}
RECORD = INFLOW | {"out": netms.Average("outlet")}
EDGES = 256
RESPONSE_TOL = 1e-3


def changes(study):
    """A solve after a change, with the making of the changed network counted."""
    network = study.network
    rng = np.random.default_rng(0)
    factors = {
        "drifted": rng.lognormal(0, 0.05, network.num_edges),
        "closed": rng.random(network.num_edges) > 0.1,
    }
    found = {}
    warnings.filterwarnings("ignore", ".*floating nodes")
    for name, factor in factors.items():
        conductance = factor * network.conductance
        seconds = []
        for _ in range(2):
            problem = netms.SteadyProblem(network, bcs=ACROSS)
            problem.solve()
            solution, taken = timed(_solve_with, problem, conductance)
            seconds.append(taken)
        fresh = netms.SteadyProblem(problem.space, bcs=ACROSS).solve()
        found[name] = min(seconds)
        found[f"{name}_error"] = l2_error(network, solution, fresh)
    return found


def _solve_with(problem, conductance):
    problem.space = problem.network.with_conductance(conductance)
    return problem.solve()


def edges(study):
    """Random edges closed in turn, with all set-up counted. A few are checked by fresh solves."""
    network = study.network
    chosen = np.random.default_rng(0).choice(network.num_edges, EDGES, replace=False)
    problem = netms.SteadyProblem(network, bcs=ACROSS)
    varied, seconds = timed(problem.vary_edges, chosen, INFLOW, tol=1e-3)
    change = varied.changes["in"]
    # A fresh solve's own error hides the smallest changes.
    checked = np.argsort(-np.abs(change))[[0, 5, 20, 60]]
    tight = {"bcs": ACROSS, "petsc_options": {"ksp_rtol": 1e-14}}
    base = netms.SteadyProblem(network, **tight).solve().rate("inlet")
    errors = []
    for k in checked:
        closed = network.with_conductance(network.conductance * (network.edge_ids != chosen[k]))
        exact = netms.SteadyProblem(closed, **tight).solve().rate("inlet") - base
        errors.append(abs(change[k] / exact - 1))
    _, fresh = best_of(2, lambda: netms.SteadyProblem(network, bcs=ACROSS).solve())
    return {"seconds": seconds, "gain": EDGES * fresh / seconds, "error": max(errors)}


class Inputs:
    """Four inlet patterns and four compact sources, of which one is a single node."""

    def __init__(self, study):
        network = study.network
        self.t_end = study.t_end
        place = study.relative(network.x.T)
        self.inlets = [
            np.ones(network.num_nodes),
            study.wavy(network.x.T),
            1.0 * (place[1] < 0.3),
            place[-1] ** 2,
        ]
        self.inlets = [pattern[network.mask("inlet")] for pattern in self.inlets]
        self.sources = []
        for centre, share in ((0.2, 1e-2), (0.4, 3e-3), (0.6, 3e-4), (0.8, 0)):
            distance = np.sum((place - centre) ** 2, axis=0)
            nearest = distance <= np.quantile(distance, share)
            # Each would fill a twentieth of the network in a run.
            rate = 0.05 * network.capacity.sum() / study.t_end
            self.sources.append(nearest * rate / nearest.sum())

    def loads(self):
        loads = [netms.Load(bcs=[netms.dirichletbc(inlet, "inlet")]) for inlet in self.inlets]
        return loads + [netms.Load(source=source) for source in self.sources]

    def amplitude(self, rng):
        """A wave of up to six periods in a run, and a jump."""
        periods, phase, start = rng.uniform([0.5, 0, 0], [6, 2 * np.pi, self.t_end])
        return lambda t: np.sin(2 * np.pi * periods * t / self.t_end + phase) + (t > start)

    def problem(self, space, seed):
        """All four sources and one of the inlets, each with an amplitude of its own."""
        rng = np.random.default_rng(seed)
        inlet = netms.Modulated(self.inlets[seed % 4], self.amplitude(rng))
        return netms.TransientProblem(
            space,
            bcs=[netms.dirichletbc(inlet, "inlet")],
            source=[netms.Modulated(source, self.amplitude(rng)) for source in self.sources],
            dt=self.t_end / STEPS,
        )


def response(study):
    network = study.network
    inputs = Inputs(study)
    space, built = timed(
        netms.response_space, network, inputs.loads(), time_scale=study.t_end, tol=RESPONSE_TOL
    )

    def run(posed_on, seed, **options):
        return inputs.problem(posed_on, seed).solve(STEPS, record=RECORD, **options)

    seconds = [timed(run, space, seed, save_at=[])[1] for seed in range(40)]
    in_values = in_records = 0.0
    for seed in (1, 2):
        exact = run(network, seed, tol=1e-5)
        reduced = run(space, seed)
        in_values = max(in_values, l2_error(network, reduced, exact))
        in_records = max(in_records, record_error(reduced.records, exact.records))
    return {
        "built": built,
        "vectors": space.num_functions,
        "run": np.median(seconds),
        "error": in_values,
        "record_error": in_records,
        "fine_run": _quickest_fine_run(inputs.problem(network, 2), exact),
    }


def record_error(records, exact):
    return max(np.abs(records[k] - exact[k]).max() / np.abs(exact[k]).max() for k in exact)


def _quickest_fine_run(problem, exact):
    """With its set-up kept, at the loosest tolerance that gives the records to 1e-3."""
    for tol in (0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4):
        run = partial(problem.solve, STEPS, record=RECORD, save_at=[], tol=tol)
        if record_error(run().records, exact.records) <= 1e-3:
            return timed(run)[1]
    raise RuntimeError("no tolerance gave the records to 1e-3")
