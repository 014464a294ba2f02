"""PETSc's SNES on a step, for users who give it options."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.petsc import Options, create_vector, new_prefix, scoped_options
from dolfinx_netms.linalg.policy import without_dashes
from dolfinx_netms.stepping.linearisation import Linearisation
from dolfinx_netms.stepping.step import Step

_DEFAULTS: Options = {"snes_divergence_tolerance": -1}
_TYPES = (
    "newtonls",
    "newtontr",
    "newtontrdc",
    "ksponly",
    "qn",
    "ngmres",
    "anderson",
    "nrichardson",
    "ncg",
)
#: These would have PETSc write the Jacobian's entries, or do without its preconditioner.
_OWN_JACOBIANS = ("snes_fd", "snes_mf", "snes_fd_color", "snes_fd_operator", "snes_test_jacobian")
_REASONS = {
    value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()
}


def snes_options(petsc_options: Options) -> dict[str, Any]:
    """Those of the user's options that ask something of SNES, checked."""
    options = {
        name: value
        for name, value in without_dashes(petsc_options).items()
        # Every failure is raised as our own error, after a step has been cut.
        if name.startswith("snes_") and name != "snes_error_if_not_converged"
    }
    if options.get("snes_type", _TYPES[0]) not in _TYPES:
        raise InputError(f"snes_type={options['snes_type']} is not supported: use one of {_TYPES}")
    if refused := [name for name in _OWN_JACOBIANS if options.get(name, False) is not False]:
        raise InputError(f"{refused[0]} is not supported, as the Jacobian is given; leave it out")
    return options


class Snes:
    """SNES's function, its matrix and its preconditioner. All methods are collective.

    Each equation is divided by the size of its terms, so that SNES sees them all.

    Args:
        step: A nonlinear step.
        options: The user's options for SNES.
        note: Is given the norm of each iterate's residual.
    """

    def __init__(self, step: Step, options: Options, note: Callable[[float], None]) -> None:
        self._step = step
        self._options = options
        self._note = note
        self._error: BaseException | None = None
        self._is_at_start = True

    def solve(self, x: Floats, y: Floats) -> tuple[Floats, str | None]:
        """The last unknowns, from some with their values; and why SNES failed, if it did."""
        comm = self._step.equations.network.comm
        self._jacobian = Linearisation.at(self._step, y)
        self._weights = self._jacobian.weights()
        unknowns, residual = (create_vector(comm, x) for _ in range(2))
        matrix = PETSc.Mat().createPython([unknowns.getSizes()] * 2, self, comm)
        snes = PETSc.SNES().create(comm)
        try:
            snes.setFunction(self._on_residual, residual)
            snes.setJacobian(self._on_jacobian, matrix)
            snes.setMonitor(lambda _, iteration, norm: self._note(norm))
            self._run(snes, unknowns)
            reason = snes.getConvergedReason()
            return np.array(unknowns.array_r), None if reason > 0 else _REASONS[reason]
        finally:
            for each in (snes, matrix, unknowns, residual):
                each.destroy()

    def _run(self, snes: PETSc.SNES, unknowns: PETSc.Vec) -> None:
        snes.setOptionsPrefix(prefix := new_prefix())
        snes.ksp.setType(PETSc.KSP.Type.PREONLY)
        snes.ksp.pc.setType(PETSc.PC.Type.PYTHON)
        snes.ksp.pc.setPythonContext(self)
        with scoped_options(prefix, {**_DEFAULTS, **self._options}) as database:
            try:
                snes.setFromOptions()
                snes.solve(None, unknowns)
            except PETSc.Error as error:
                if self._error is None:
                    message = f"PETSc refused the options {self._options}: {error}"
                    raise InputError(message) from error
            unused = sorted(name for name in self._options if not database.used(prefix + name))
        if self._error is not None:
            raise self._error
        if unused:
            warn(f"PETSc did not use the options {unused}")

    def _guarded(self, target: PETSc.Vec | None, work: Callable[[], Any]) -> None:
        """An error must not pass through PETSc. It is kept, and NaN ends the iteration."""
        result = np.nan
        if self._error is None:
            try:
                result = work()
            except BaseException as error:
                self._error = error
        if target is not None:
            target.array_w[:] = result

    def _on_residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        step = self._step
        self._guarded(residual, lambda: self._weights * step.residual(step.values(x.array_r)))

    def _on_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        def linearise() -> None:
            self._jacobian = Linearisation.at(self._step, self._step.values(x.array_r))

        if not self._is_at_start:
            self._guarded(None, linearise)
        self._is_at_start = False
        if matrix.getType() == PETSc.Mat.Type.MFFD:
            matrix.assemble()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The scaled Jacobian's product. PETSc calls this."""
        step = self._step
        y.array_w[:] = self._weights * step.restricted(
            self._jacobian.operator @ step.moved(x.array_r)
        )

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Its transpose's. PETSc calls this."""
        moved = self._step.moved(self._weights * x.array_r)
        y.array_w[:] = self._step.restricted(self._jacobian.operator.transposed() @ moved)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Its inverse's. PETSc calls this."""
        sizes = 1 / np.where(self._weights > 0, self._weights, np.inf)
        self._guarded(y, lambda: -self._jacobian.correction(sizes * x.array_r, 1e-7))
