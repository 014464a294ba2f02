"""Steady and transient problems that are written as UFL forms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError, InputError, warn
from dolfinx_netms.base.parallel import global_any, global_range
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Record
from dolfinx_netms.fem.forms import Snapshot
from dolfinx_netms.forms.conditions import Conditions
from dolfinx_netms.forms.domain import NetworkSpace
from dolfinx_netms.forms.fields import Fields, is_nodal
from dolfinx_netms.forms.functionals import (
    FormFunctional,
    explicit_gradient,
    gradient_through_lift,
    like,
    require_control,
    weighted_residuals,
)
from dolfinx_netms.forms.solution import FormSolution
from dolfinx_netms.forms.terms import FormTerms
from dolfinx_netms.forms.undetermined import undetermined_rows
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.problems.base import Start
from dolfinx_netms.problems.models import Model
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.problems.steady import Steady
from dolfinx_netms.problems.transient import Transient
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.spaces.space import SolverSettings
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.observers import Watch
from dolfinx_netms.stepping.steady import response_to
from dolfinx_netms.systems.conditions import Load
from dolfinx_netms.systems.inputs import Inputs
from dolfinx_netms.systems.loads import Loads, PatternInTime
from dolfinx_netms.systems.system import State, System

type Forms = ufl.Form | Sequence[ufl.Form | None]


class FormProblem(Transient[FormSolution], Steady[FormSolution]):
    """``d storage/dt + F = 0`` for unknowns on networks and meshes. All methods are collective.

    Newton's method solves for all unknowns together, with the exact Jacobian. The unknowns hold
    the guess or the initial state, and then the result. Coefficients are read at each solve.

    Args:
        F: A residual form, or a list of them in any order. A term's test function says whose
            equation it joins.
        unknowns: A function or a list of them, from a :class:`Domain` or in any DOLFINx space.
            Each needs a space of its own, and one must be on a network.
        bcs: Conditions from :meth:`Domain.dirichletbc`, and from DOLFINx's ``dirichletbc``.
        storage: What is stored, as forms like ``F``. Without any, the problem is steady.
        dt: The length of a step.
        update: A function of time, called before each step, which may change coefficients.
        petsc_options: Options for the linear solver, and ``snes_`` ones for PETSc's SNES. A field
            split calls each unknown by its name.
        space: A snapshot space, which reduces all unknowns; or a multiscale space, for the scalars
            on its network. By default that of the domain, if it was given one. It may be assigned.
        entity_maps: As for ``dolfinx.fem.form``, if a form has both a submesh and its parent.
    """

    def __init__(
        self,
        F: Forms,
        unknowns: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[Any] = (),
        storage: Forms | None = None,
        dt: float | None = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
        space: Model | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._fields = fields = Fields(unknowns)
        self._forms = FormTerms(fields, F, storage, entity_maps)
        self._steady = not self._forms.stored
        if self._steady and (dt is not None or update is not None):
            raise InputError("dt and update are for a problem in time; give its storage too")
        self.space = fields.model if space is None else space
        self.bcs = bcs
        self.dt = dt
        self.initial: FormSolution | None = None
        self._set_update(update)
        self._entity_maps = entity_maps
        self._settings = SolverSettings(dict(petsc_options or {}))
        self._reuse = Reuse()
        self._undetermined = np.zeros(fields.unknowns.size, dtype=bool)
        self._solved: tuple[FormSolution, Snapshot, Floats] | None = None
        Conditions(fields, bcs)

    def __repr__(self) -> str:
        names = ", ".join(f.name for f in self._fields.listed)
        size = self._fields.unknowns.numbering.size
        return f"FormProblem({names}; {size:,} dofs, {'steady' if self._steady else 'in time'})"

    def solve(
        self,
        steps: int | None = None,
        *,
        record: Mapping[str, Forms] | None = None,
        tol: float | None = None,
        **times: Any,
    ) -> FormSolution:
        """Find the steady state, or take equal backward Euler steps.

        A run begins at the values that the unknowns hold. If those are still the last run's
        result, so does its clock; otherwise that starts at 0.

        Args:
            steps: How many, in a problem with storage.
            record: Named functionals to keep at every step, in ``FormSolution.records``.
            tol: The relative error allowed, instead of ten digits.
            times: ``t_end``, ``t_start``, ``save_at``, ``output`` and ``checkpoint``, as for
                :meth:`TransientProblem.solve`.
        """
        if self._steady and (steps is not None or times):
            raise InputError("the problem has no storage, so it is steady and takes no steps")
        with self._running(record) as records:
            if self._steady:
                return Steady.solve(self, record=records, tol=tol)
            return Transient.solve(self, steps, record=records, tol=tol, **times)

    def integrate(
        self, t_end: float, *, record: Mapping[str, Forms] | None = None, **options: Any
    ) -> FormSolution:
        """Take steps that meet a tolerance, as :meth:`TransientProblem.integrate` does."""
        if self._steady:
            raise InputError("the problem has no storage, so it is steady and takes no steps")
        with self._running(record) as records:
            return Transient.integrate(self, t_end, record=records, **options)

    def setup(self, *steps: int) -> None:
        """Build the operators now, and factorise if the forms are linear."""
        Steady.setup(self) if self._steady else Transient.setup(self, *steps)

    def solve_many(self, *loads: Any, **options: Any) -> list[FormSolution]:
        """Forms have no loads apart from their coefficients.

        :meta private:
        """
        raise InputError("for another load, change a coefficient of the forms and solve again")

    def evaluate(self, J: Forms) -> float:
        """A functional, or the sum of a list, at the values that the functions hold."""
        held = self._fields.held()
        try:
            return FormFunctional(self._fields, J, "J", self._entity_maps)(held)
        finally:
            self._fields.hold(held)

    @single_threaded
    def gradient(self, J: Forms, control: Any) -> Any:
        """The derivative of a functional of the steady state, by one solve with the transpose.

        The problem is solved first, unless nothing has changed since it last was.

        Args:
            J: The functional, or a list to add up. It may depend on the control itself.
            control: A ``Function`` or ``Constant`` that is in the forms, or is a Dirichlet value.
                Or a list of them, which costs no further solve.

        Returns:
            A new object like the control, with the derivative by each of its entries.
        """
        if not self._steady:
            raise InputError("only a steady problem has a gradient, and this one has storage")
        if isinstance(self.space, SnapshotSpace):
            raise InputError("a snapshot space holds no adjoint solution, so it has no gradient")
        fields, maps = self._fields, self._entity_maps
        controls = list(control) if isinstance(control, list | tuple) else [control]
        for each in controls:
            require_control(fields, each)
        functional = FormFunctional(fields, J, "J", maps)
        solution = self._current_solution()
        held = fields.held()
        try:
            is_defined = np.isfinite(functional(held))
            fields.hold(y := np.nan_to_num(solution._run._history.values[0]))
            weights, by_lift = self._adjoint(
                solution, y, functional.slope() if is_defined else 0 * y
            )
            forms = functional.forms | weighted_residuals(fields, self._forms.forms, -weights)
            gradients = []
            for each in controls:
                own = explicit_gradient(fields, forms, each, maps)
                own += gradient_through_lift(fields, each, self._lift, by_lift)
                gradients.append(like(each, own if is_defined else np.nan * own))
        finally:
            fields.hold(held)
        return gradients if isinstance(control, list | tuple) else gradients[0]

    def _lift(self) -> Floats:
        return Conditions(self._fields, self.bcs).lift()

    def _current_solution(self) -> FormSolution:
        comm = self._fields.comm
        self._fields.hold(self._fields.held())
        if self._solved is not None:
            solution, inputs, lift = self._solved
            if not (inputs.is_stale(comm) or global_any(comm, lift != self._conditions_now())):
                return solution
        return self.solve()

    def _conditions_now(self) -> Floats:
        conditions = Conditions(self._fields, self.bcs)
        return np.array([conditions.fixed, conditions.lift()])

    def _adjoint(self, solution: FormSolution, y: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """The weight of each equation, and the functional's derivative by each fixed value."""
        adjoint = solution._run._history.equations[0].adjoint(y)
        levelled = adjoint.floating.split_functionals(slope[:, None])[0][:, 0]
        weights = response_to(System.of(adjoint, self._workspace), Pattern.of(levelled))
        return weights, (slope - adjoint.stiffness @ weights) * adjoint.fixed

    @contextmanager
    def _running(self, record: Mapping[str, Forms] | None) -> Iterator[Any]:
        """Gives a run's records. If it fails at once, the unknowns get their values back."""
        fields = self._fields
        if not isinstance(record, Mapping | None):
            raise InputError("record must be a dictionary from names to UFL functionals")
        records = {
            name: FormFunctional(fields, J, f"the record {name!r}", self._entity_maps)
            for name, J in (record or {}).items()
        }
        for each in records.values():
            each.undetermined = self._undetermined
        held = fields.held()
        if self.initial and global_any(fields.comm, held != self._reached):
            self.initial = None
        try:
            yield records
        except ConvergenceError as error:
            if error.solution is None or len(error.solution.step_times) == 1:
                self._explain(held)
            raise

    def _explain(self, held: Floats) -> None:
        """Raise a better error if a form has no value where the run began."""
        fields = self._fields
        conditions = Conditions(fields, self.bcs)
        try:
            fields.hold(np.where(conditions.fixed, conditions.lift(), np.nan_to_num(held)))
            for piece in self._forms.flux + self._forms.stored:
                piece.require_finite()
        finally:
            fields.hold(held)

    def _values_of(self, state: Any, name: str, time: float, usual: Floats | None) -> Floats:
        fields = self._fields
        held = fields.held()
        for function, unknown in fields.unknown_of.items():
            own = held[fields.unknowns.rows(unknown)]
            if self._steady:
                # A cluster that floated in the last solve needs a guess like the others.
                own[np.isnan(own)] = np.mean(global_range(fields.comm, own[~np.isnan(own)]))
            if global_any(fields.comm, ~np.isfinite(own)):
                raise InputError(f"{function.name} holds {name}, and is not finite everywhere")
        return held

    def _start(
        self, loads: Sequence[Load], time: float, end: float, initial: Floats | None
    ) -> Start:
        # Unknowns in different units share no level that could be taken off.
        inputs = Inputs(partial(self._read, loads), self._update)
        return Start(inputs, inputs.at(time), initial)

    def _read(self, loads: Sequence[Load], datum: float = 0.0) -> tuple[Equations, list[Loads]]:
        fields = self._fields
        if isinstance(self.space, ResponseSpace) or not self.network.has_graph_of(fields.network):
            raise InputError(
                "the space of forms must be a snapshot or a multiscale space of the network of "
                "their first unknown"
            )
        terms, source = self._forms.read()
        conditions = Conditions(fields, self.bcs)
        parts = [PatternInTime(Pattern.of(source), is_lift=False)]
        if self._steady:
            self._undetermined[:] = undetermined_rows(fields, self._forms, conditions.fixed)
        if global_any(fields.comm, self._undetermined):
            guess = self._values_of(None, "the guess", 0.0, None)
            parts.append(PatternInTime(Pattern.of(guess * self._undetermined), is_lift=True))
        make = partial(Equations, fields.unknowns, steady=self._steady)
        fixed = conditions.fixed | self._undetermined
        return self._reused("forms", make, terms, fixed), [conditions.loads(*parts)]

    def _variables(self) -> list[Variable]:
        spaces = [(f.name, f.function_space) for f in self._fields.unknown_of]
        return [
            Variable(name, V.domain.network, V, V.on_cells)
            if isinstance(V, NetworkSpace)
            else Variable(name, space=V)
            for name, V in spaces
        ]

    def _watches(self, initial: Floats | None, loads: int, record: Record) -> Sequence[Watch]:
        return [_Display(self._fields, each_step=self._update is not None)]

    def _result(self, solution: Solution, values: Floats) -> FormSolution:
        fields = self._fields
        if global_any(fields.comm, self._undetermined):
            values = np.where(self._undetermined, np.nan, values)
            _warn_of(fields, self._undetermined)
        result = FormSolution(solution, fields, values)
        if len(values):
            fields.hold(values[-1])
        if self._steady:
            inputs = Snapshot([*self._forms.inputs, *fields.listed])
            inputs.take()
            self._solved = (result, inputs, self._conditions_now())
        else:
            self.initial = result
            self._reached = fields.held()
        return result


class _Display:
    """Lets the unknowns hold each state, which ``update`` may read. A linear step would not."""

    def __init__(self, fields: Fields, *, each_step: bool) -> None:
        self._fields = fields
        self._each_step = each_step
        self._waiting: State | None = None

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        self._waiting = advance.state
        if self._each_step:
            self.warn_if_exceeded()

    def observe_path(self, loads: slice, path: Path) -> None:
        self._waiting = path.state(path.run.grid.steps)

    def warn_if_exceeded(self) -> None:
        """It has no limit, but shows the last state."""
        if self._waiting is not None:
            self._fields.hold(self._waiting.values()[:, 0])
        self._waiting = None


def _warn_of(fields: Fields, undetermined: Mask) -> None:
    found: dict[Any, Mask] = {}
    for function, unknown in fields.unknown_of.items():
        if is_nodal(function):
            space = function.function_space
            own = undetermined[fields.unknowns.rows(unknown)].reshape(-1, space.width).any(axis=1)
            found[space.domain] = found.get(space.domain, False) | own
    for domain, nodes in found.items():
        if ids := fields.comm.allreduce(domain.network.node_ids[nodes].tolist()):
            warn(
                f"{len(ids)} floating nodes have no path to a Dirichlet node, so their steady "
                f"value is NaN (the first is node {min(ids)})"
            )
