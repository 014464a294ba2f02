"""A step whose nonlinear terms are sampled. Newton's method sees its points as the values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.contract import BreakdownError, Solver
from dolfinx_netms.spaces.space import Entries
from dolfinx_netms.stepping.linearisation import Linearisation, NoConvergence
from dolfinx_netms.stepping.step import Step
from dolfinx_netms.systems.sampling.sample import Sample
from dolfinx_netms.systems.system import State


@dataclass(frozen=True, eq=False)
class SampledStep(Step):
    """A step of one load. All methods are collective.

    Attributes:
        sample: The system's.
    """

    sample: Sample

    @classmethod
    def of(cls, step: Step, sample: Sample) -> "SampledStep":
        """A step on its system's sample."""
        return cls(step.system, step.instant, step.time, step.dt, step.stored, step.levels, sample)

    @property
    def quantities(self) -> list[tuple[Indices | slice, Indices | slice]]:
        return [(places, places) for places in self.sample.quantities]

    @cached_property
    def _lifted(self) -> tuple[Floats, list[Floats | float]]:
        return self.sample.lifted(self.instant.loads[0])

    @cached_property
    def _given(self) -> Floats:
        return self.sample.space.whole(self.right_hand_side()[:, 0])

    def values(self, x: Floats) -> Floats:
        return self._lifted[0] + self.moved(x)

    def moved(self, change: Floats) -> Floats:
        return self.sample.moved(self.sample.space.whole(change))

    def residual(self, y: Floats, *, unfed: bool = False) -> Floats:
        space = self.sample.space
        residual = self.sample.rates(y, 1.0, self.shift) - self._given
        residual += self.system.exact_entries(self.shift) @ y[: space.size]
        residual += self.sample.of_lift(self._lifted[1], 1.0, self.shift)
        return residual[space.own]

    def nonlinear_rates(self, x: Floats, flux: float, stored: float) -> Floats:
        """The projection of multiples of the nonlinear parts of F and S."""
        point = self.values(x)
        space = self.sample.space
        rates = self.sample.rates(point, flux, stored)
        for factor, entries in self.sample.tangents(flux, stored):
            rates += factor * (entries @ point[: space.size])
        return (rates + self.sample.of_lift(self._lifted[1], flux, stored))[space.own]

    def end(self, x: Floats) -> State:
        """The state at its end."""
        stored = None if self.equations.stores_linearly else self.nonlinear_rates(x, 0.0, 1.0)
        return replace(self.state(x[:, None]), nonlinear_storage=stored)


class SampledLinearisation(Linearisation):
    """Its Jacobian, which is a projected matrix from the start."""

    def __init__(self, step: SampledStep, entries: Entries, solver: Solver) -> None:
        super().__init__(step, step.system.operator(step.shift), solver)
        self.entries = entries
        self._space = step.sample.space

    @classmethod
    def at(cls, step: Step, y: Floats) -> "SampledLinearisation":
        assert isinstance(step, SampledStep)
        system = step.system
        exact = system.exact_entries(step.shift)
        dense = step.sample.space.is_small
        entries = exact + step.sample.jacobian(y, step.shift, dense=dense)
        if not np.isfinite(entries.data if sparse.issparse(entries) else entries).all():
            raise NoConvergence("the Jacobian is not finite")
        try:
            solver = step.sample.space.solver_of(entries, system.workspace.settings)
        except BreakdownError as error:
            raise NoConvergence(f"on the reduced space, {error}") from error
        step.sample.keep(step.shift, (entries, solver))
        return cls(step, entries, solver)

    @classmethod
    def kept(cls, step: SampledStep) -> "SampledLinearisation | None":
        """The last that any run on the same sample had for such a step."""
        found = step.sample.kept(step.shift)
        return cls(step, *found) if found else None

    def defect(self) -> float:
        return 0.0

    def image(self, step: Step, moved: Floats) -> Floats:
        space = self._space
        return (self.entries @ moved[: space.size])[space.own]

    def noise(self, step: Step, y: Floats) -> Floats:
        space = self._space
        terms = (abs(self.entries) @ np.abs(y[: space.size]))[space.own]
        return terms + np.abs(step.right_hand_side()[:, 0])

    def potential_is_noise(self, y: Floats) -> bool:
        return False
