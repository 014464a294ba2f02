"""PETSc TS, set up to take error-controlled ESDIRK steps with our linear solvers."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, require_count
from dolfinx_netms.base.petsc import Options, new_prefix, scoped_options
from dolfinx_netms.linalg.policy import without_dashes
from dolfinx_netms.stepping.adaptive.stages import ImplicitForm

#: PETSc shortens a rejected step by at least its safety factor, and at most its lower clip. With
#: both at a quarter, step sizes stay powers of two, and their factorisations can be used again.
_QUARTER = 0.25
_FIXED: Options = {
    "ts_adapt_type": "basic",
    "ts_adapt_safety": _QUARTER,
    "ts_adapt_clip": f"{_QUARTER},4",
    "ts_adapt_dt_max": 1e3,
    "snes_type": "ksponly",
    "ksp_type": "preonly",
}
_UNCHECKED = 1e300
#: Values between steps are off by up to several times the error that the methods estimate.
_MARGIN = 0.2


def read_options(options: Options | None) -> tuple[int, int]:
    """The order of the method and the limit on steps, from the user's options."""
    given = without_dashes(options)
    order, limit = str(given.pop("ts_arkimex_type", 4)), given.pop("ts_max_steps", 100_000)
    if given.get("ts_type") == "arkimex":
        del given["ts_type"]
    if given:
        raise InputError(
            f"integrate takes the PETSc options ts_arkimex_type and ts_max_steps, not "
            f"{sorted(given)}; options for the linear solver go to the problem"
        )
    if order not in ("3", "4"):
        raise InputError(f"ts_arkimex_type must be 3 or 4, not {order!r}")
    return int(order), require_count("ts_max_steps", int(limit) if str(limit).isdigit() else limit)


class Stepper:
    """Steps over a run whose time is scaled to go from 0 to 1. All methods are collective.

    Args:
        form: The equations.
        start: The time at 0.
        end: The time at 1.
        state: The state at the start.
        slope: Its derivative in time.
        order: Which of Kennedy and Carpenter's L-stable methods to use.
        rtol: The relative tolerance.
        atol: The absolute one, or None for ``rtol`` times the largest size so far.
    """

    def __init__(
        self,
        form: ImplicitForm,
        start: float,
        end: float,
        state: Floats,
        slope: Floats,
        *,
        order: int,
        rtol: float,
        atol: float | None,
    ) -> None:
        self._form = form
        self._start = start
        self._end = end
        self._span = end - start
        self._rtol = rtol
        self._atol = atol
        self._largest = 0.0
        self._first_slope: Floats | None = slope * self._span
        self._failure: BaseException | None = None
        self._shift = 0.0
        self._stage = state
        self._stage_slope = slope
        self._before = self._after = (start, state, slope)

        comm = form.comm
        self._state = PETSc.Vec().createMPI((len(state), None), comm=comm)
        self._state.array_w[:] = state
        self._residual, self._tolerance = self._state.duplicate(), self._state.duplicate()
        self._tolerance.set(_UNCHECKED)
        # TS wants a Jacobian, but only our preconditioner, which is its inverse, is ever applied.
        self._jacobian = PETSc.Mat().createPython([self._state.sizes] * 2, _Unused(), comm=comm)
        self._jacobian.setUp()

        self._ts = ts = PETSc.TS().create(comm)
        ts.setOptionsPrefix(prefix := new_prefix())
        ts.setType(PETSc.TS.Type.ARKIMEX)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._evaluate, self._residual)
        ts.setIJacobian(self._note_shift, self._jacobian)
        ts.setSolution(self._state)
        ts.setMaxTime(2.0)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxStepRejections(-1)
        ts.setErrorIfStepFails(False)
        ts.setTolerances(rtol=0.0, atol=self._tolerance)
        ts.snes.ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ts.snes.ksp.pc.setPythonContext(self)
        with scoped_options(prefix, {**_FIXED, "ts_arkimex_type": order}):
            ts.setFromOptions()
            ts.setUp()

    def close(self) -> None:
        """Free the TS, whose callbacks would otherwise keep the factorisations alive."""
        self._ts.destroy()

    @property
    def position(self) -> float:
        """How much of the run is done."""
        return float(self._ts.getTime())

    def time(self, position: float) -> float:
        """The time at a position."""
        return self._end if position == 1 else self._start + position * self._span

    def step(self, size: float, least: float) -> tuple[float, float]:
        """Take one step: of ``size``, or of a quarter as often as it fails, down to ``least``.

        Returns:
            The step taken, and how many times longer it might have been.
        """
        ts, before = self._ts, self.position
        ts.setTimeStep(size)
        ts.setStepLimits(least, 1e3)
        ts.step()
        if self._failure is not None:
            raise self._failure
        if ts.getConvergedReason() < 0:
            raise ConvergenceError(f"PETSc TS could not step on from t = {self.time(before):g}")
        # The methods are stiffly accurate: their last stage is the end of the step.
        end = (self.time(self.position), self._stage, self._stage_slope)
        self._before, self._after = self._after, end
        taken, proposed = self.position - before, ts.getTimeStep()
        # A proposal that was raised to the limit says nothing of the error.
        return taken, proposed / (_QUARTER * taken) if proposed > least else 0.0

    @property
    def last_step(self) -> float:
        """The length of the last step."""
        return self._after[0] - self._before[0]

    def state(self, time: float | None = None) -> Floats:
        """The state now, or at a time within the last step."""
        (t0, y0, slope0), (t1, y1, slope1) = self._before, self._after
        if time is None or time == t1:
            return y1
        # Hermite's cubic, which on stiff nodes is ten times closer than PETSc's own interpolant.
        h, s = t1 - t0, (time - t0) / (t1 - t0)
        bend = (1 - 2 * s) * (y1 - y0) + h * ((s - 1) * slope0 + s * slope1)
        return (1 - s) * y0 + s * y1 + s * (s - 1) * bend

    @contextmanager
    def _holding_errors(self) -> Iterator[None]:
        """Stop the step and keep an error for later, rather than raise it through PETSc's C."""
        try:
            yield
        except BaseException as error:
            self._failure = error
            self._ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)

    def _evaluate(
        self, ts: PETSc.TS, position: float, state: PETSc.Vec, slope: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        # TS begins by solving F = 0 for the slope, which zero capacities leave open. Give it ours.
        if self._first_slope is not None:
            out.array_w[:] = slope.array_r - self._first_slope
            return
        out.zeroEntries()
        if self._failure is None:
            with self._holding_errors():
                self._stage, self._stage_slope = state.array_r.copy(), slope.array_r / self._span
                time = self.time(position)
                out.array_w[:] = self._form.residual(time, self._stage, self._stage_slope)

    def _note_shift(
        self,
        ts: PETSc.TS,
        position: float,
        y: PETSc.Vec,
        slope: PETSc.Vec,
        shift: float,
        *_: object,
    ) -> None:
        self._shift = shift / self._span

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        """Solve for a stage. PETSc calls this."""
        if self._first_slope is not None:
            out.array_w[:], self._first_slope = residual.array_r, None
            return
        out.zeroEntries()
        if self._failure is None:
            with self._holding_errors():
                correction = self._form.correction(self._shift, residual.array_r)
                self._stage -= correction
                self._stage_slope -= self._shift * correction
                self._set_tolerance(self._form.size(self._stage))
                out.array_w[:] = correction

    def _set_tolerance(self, size: float) -> None:
        if not np.isfinite(size):
            raise ConvergenceError(
                f"the solution overflowed after t = {self.time(self.position):g}; rescale the "
                "coefficients or loads"
            )
        # Rejected steps count too: they tell the scale of a load that sets in on a zero state.
        self._largest = max(self._largest, size)
        atol = self._rtol * self._largest if self._atol is None else self._atol
        # TS averages over all entries, the unchecked ones too.
        share = (self._form.sample_size / self._state.size) ** 0.5
        tolerance = max(_MARGIN * share * (atol + self._rtol * size), 1e-290)
        self._tolerance.array_w[self._form.sample] = tolerance


class _Unused:
    """A matrix that ignores what TS does to it."""

    def scale(self, matrix: PETSc.Mat, factor: float) -> None:
        pass

    def zeroRowsColumns(self, *_: object) -> None:
        pass
