"""The uptake study in pyMOR: POD of the states, and discrete empirical interpolation of the law."""

import numpy as np
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.basic import InstationaryRBReductor
from pymor.solvers.newton import NewtonSolver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse

from dolfinx_netms.network.laplacian import laplacian_rows
from reduced_studies import STEPS, michaelis_menten

set_log_levels({"pymor": "ERROR"})


class Saturating(Operator):
    """The uptake at some nodes, for each unit of their volume."""

    linear = False

    def __init__(self, size):
        self.size = size
        self.source = self.range = NumpyVectorSpace(size)
        self.parameters_own = {"law": 2}

    def apply(self, U, mu=None):
        return self.range.make_array(michaelis_menten(U.to_numpy(), 1.0, *mu["law"]))

    def jacobian(self, U, mu=None):
        most, half = mu["law"]
        slopes = most * half / (half + np.abs(U.to_numpy().ravel())) ** 2
        return NumpyMatrixOperator(np.diag(slopes))

    def restricted(self, dofs):
        return Saturating(len(dofs)), np.asarray(dofs)


class EmpiricalInterpolation:
    """A reduced model of the free nodes, from the solutions at a study's training points."""

    def __init__(self, study, runs, size, points):
        network = study.network
        self.study = study
        self.free = free = ~network.mask("inlet")
        space = NumpyVectorSpace(np.count_nonzero(free))
        laplacian = laplacian_rows(network)[free]
        mass = NumpyMatrixOperator(sparse.diags(network.capacity[free], format="csc"))
        states = [run.states[1:, free].T for run in runs]
        laws = [
            michaelis_menten(u, 1.0, *self.law(p))
            for u, p in zip(states, study.TRAINING, strict=True)
        ]
        basis = pod(space.make_array(np.hstack(states)), modes=size)[0]
        dofs, collateral, _ = deim(space.make_array(np.hstack(laws)), modes=points)
        self.points = len(dofs)
        # The rate for each unit of volume is smooth, and so is interpolated better than the rate.
        uptake = EmpiricalInterpolatedOperator(Saturating(space.dim), dofs, collateral, False)
        model = InstationaryModel(
            study.t_end,
            space.zeros(),
            NumpyMatrixOperator(sparse.csc_matrix(laplacian[:, free])) + mass @ uptake,
            space.make_array(-laplacian @ (1.0 * ~free)),
            mass,
            ImplicitEulerTimeStepper(STEPS, solver=NewtonSolver(rtol=1e-5)),
            num_values=2,
        )
        self.reductor = InstationaryRBReductor(model, basis)
        self.reduced = self.reductor.reduce()

    def law(self, point):
        return point[0] / self.study.t_end, point[1]

    def solve(self, point):
        """The last state at all nodes."""
        u = np.ones(len(self.free))
        last = self.reduced.solve({"law": self.law(point)})[-1]
        u[self.free] = self.reductor.reconstruct(last).to_numpy().ravel()
        return u
