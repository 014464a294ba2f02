"""An implicit, error-controlled integrator for OpenPNM's transient algorithms."""

import hashlib
import logging
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, reject_anywhere
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.openpnm.equations import (
    Diffusion,
    Equations,
    RightHandSide,
    as_diffusion,
    evaluate,
    read_equations,
)
from dolfinx_netms.openpnm.general import integrate_general
from dolfinx_netms.problems.network import TransientProblem
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.stepping.adaptive.control import Tolerances
from dolfinx_netms.stepping.times import TimeGrid, saved_times, time_grid
from dolfinx_netms.systems.conditions import dirichletbc

_log = logging.getLogger(__name__)


class Integrator:
    """Integrates a transient OpenPNM algorithm: ``alg.run(x0, tspan, integrator=Integrator(alg))``.

    Linear diffusion, with value and rate conditions and linear sinks, takes the steps of
    :meth:`TransientProblem.integrate`. All else, such as advection or a nonlinear source, goes to
    SciPy's BDF method with OpenPNM's matrix as the Jacobian. Each run reads the algorithm anew.

    Without a space each MPI rank works for itself, since each runs the whole OpenPNM script. With
    one, a run is collective over the space's ranks, and each of them gets the whole result.

    Args:
        algorithm: The algorithm that will run it, or a ``TransientMultiPhysics`` of several.
        space: A multiscale space of a network with the algorithm's conductances and volumes. It
            serves for linear diffusion only, and its own error is not controlled.
        rtol: The relative tolerance.
        atol: The absolute one. By default, ``rtol`` times the size of the solution.
        petsc_options: Options for the linear solver of linear diffusion.
    """

    def __init__(
        self,
        algorithm: Any,
        *,
        space: MultiscaleSpace | None = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        if not hasattr(algorithm, "_build_rhs"):
            raise InputError(
                f"Integrator needs a transient OpenPNM algorithm, not {type(algorithm).__name__}"
            )
        if not isinstance(space, MultiscaleSpace | None):
            raise InputError(f"space must be a MultiscaleSpace, not {type(space).__name__}")
        Tolerances(rtol, atol)
        self._algorithm, self._space, self._options = algorithm, space, petsc_options
        self._rtol, self._atol = rtol, atol

    def __repr__(self) -> str:
        model = "multiscale" if self._space else "fine"
        return f"Integrator({self._algorithm.name}, {model}, rtol={self._rtol:g})"

    @single_threaded
    def solve(
        self,
        rhs: RightHandSide,
        x0: npt.ArrayLike,
        tspan: Sequence[float],
        saveat: npt.ArrayLike | None = None,
    ) -> Any:
        """OpenPNM's ``TransientSolution`` at ``saveat``, or at every step. OpenPNM calls this."""
        from openpnm.algorithms._solution import TransientSolution

        algorithm = self._algorithm
        with collective_errors(self._space.network.comm if self._space else MPI.COMM_SELF):
            span = real_array("tspan", tspan)
            if span.shape != (2,):
                raise InputError(f"tspan must be a start and an end, not {tspan!r}")
            grid = time_grid(float(span[0]), float(span[1]), 1, None)
            asked = None if saveat is None else real_array("saveat", saveat).ravel()
            times = None
            if asked is not None:
                times = saved_times(np.append(asked, grid.end), grid.start, grid.end)
            equations = read_equations(algorithm, rhs, grid.start, np.array(real_array("x0", x0)))
            diffusion = as_diffusion(algorithm, equations)
            if self._space and isinstance(diffusion, str):
                raise InputError(
                    f"a multiscale space needs linear diffusion, but in {algorithm.name} "
                    f"{diffusion}; leave out the space"
                )
        if isinstance(diffusion, Diffusion):
            times, states = self._diffuse(equations, diffusion, grid, times)
        else:
            _log.info("%s is integrated by BDF, because %s", algorithm.name, diffusion)
            times, states = integrate_general(
                algorithm,
                rhs,
                equations,
                (grid.start, grid.end),
                times,
                rtol=self._rtol,
                atol=self._atol,
            )
        # The algorithm keeps the last state that it was asked about, and takes its rates from it.
        evaluate(algorithm, rhs, grid.end, states[-1])
        if asked is not None:
            times, states = asked, states[np.searchsorted((times[1:] + times[:-1]) / 2, asked)]
        return TransientSolution(times.copy(), states.T)

    def _diffuse(
        self, equations: Equations, diffusion: Diffusion, grid: TimeGrid, times: Floats | None
    ) -> tuple[Floats, Floats]:
        if self._space:
            network = self._space.network
            _require_one_problem(network.comm, equations, grid, times)
            _require_match(network, equations, diffusion)
        else:
            x, volume = self._algorithm.network["pore.coords"], equations.volume
            network = Network(x, diffusion.edges, diffusion.conductance, volume, comm=MPI.COMM_SELF)
        ids, fixed = network.node_ids, np.flatnonzero(equations.fixed)
        bcs = [dirichletbc(equations.initial[fixed], fixed)] if fixed.size else []
        problem = TransientProblem(
            self._space or network,
            bcs=bcs,
            source=diffusion.source[ids],
            reaction=diffusion.reaction[ids],
            initial=equations.initial[ids],
            petsc_options=self._options,
        )
        solution = problem.integrate(
            grid.end,
            t_start=grid.start,
            save_at="steps" if times is None else times,
            rtol=self._rtol,
            atol=self._atol,
        )
        return solution.times, network.gather(solution.states.T).T


def _require_one_problem(
    comm: MPI.Comm, equations: Equations, grid: TimeGrid, times: Floats | None
) -> None:
    """Ranks that share a space must not each have drawn their own random network or values."""
    span = np.append([grid.start, grid.end], [] if times is None else times)
    arrays = (equations.matrix.data, equations.load, equations.volume, equations.initial, span)
    digest = hashlib.sha256(np.concatenate(arrays).tobytes()).digest()
    if len(set(comm.allgather(digest))) > 1:
        raise InputError(
            "the ranks share a space, but run different OpenPNM problems; give NumPy the same "
            "random seed on each"
        )


def _require_match(network: Network, equations: Equations, diffusion: Diffusion) -> None:
    """Refuse a space whose network is not the algorithm's."""
    ids, size = network.node_ids, len(equations.volume)
    if network.num_nodes != size:
        raise InputError(f"the space has {network.num_nodes} nodes, but the algorithm {size} pores")
    trial, volume = np.random.default_rng(0).random(size), equations.volume[ids]
    gap = np.abs(outflow(network, trial[ids]) - (diffusion.laplacian @ trial)[ids])
    advice = "build it on netms.read_network(algorithm)"
    free = ~equations.fixed[ids]
    reject_anywhere(
        network.comm,
        gap > 1e-10 * network.degree,
        ids,
        "pores",
        lambda i: f"the space has other conductances than the algorithm at pore {ids[i]}; {advice}",
    )
    reject_anywhere(
        network.comm,
        free & (np.abs(network.capacity - volume) > 1e-10 * volume),
        ids,
        "pores",
        lambda i: (
            f"the space has the capacity {network.capacity[i]:g} at pore {ids[i]}, but the "
            f"algorithm the volume {volume[i]:g}; {advice}"
        ),
    )
