"""What is to be solved, and how well."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.inputs import Instant, Tape


@dataclass(frozen=True)
class Run:
    """Some loads over one time grid, on no space yet. It holds nothing but what was read.

    Attributes:
        grid: The times.
        tape: The inputs at each step.
        initial: The initial values with a column for each load, or None if all are zero.
            In a nonlinear steady run they are the guesses.
        datum: The constant that was taken off all values, so that small drops keep their digits.
        loads: Which of the tape's loads are meant.
        is_sampled: Whether a reduced space may sample its nonlinear terms.
    """

    grid: TimeGrid
    tape: Tape
    initial: Floats | None
    datum: float
    loads: Sequence[int]
    is_sampled: bool = False

    def instant(self, step: int) -> Instant:
        """The problem at the end of a step."""
        return self._own(self.tape.instant(step))

    @property
    def first(self) -> Instant:
        """That of the first step, without calling the user's code."""
        return self._own(self.tape.first)

    def _own(self, instant: Instant) -> Instant:
        return Instant(instant.equations, [instant.loads[load] for load in self.loads])

    def select(self, columns: slice) -> "Run":
        """The run of some of the loads."""
        initial = None if self.initial is None else self.initial[:, columns]
        return replace(self, initial=initial, loads=self.loads[columns])


@dataclass(frozen=True)
class Accuracy:
    """What must be accurate in a run. A stepper may take any short cut that leaves it so.

    Attributes:
        tol: The relative error allowed, or None for as little as the linear solver leaves.
        steps: The steps whose values are wanted.
        every_step: Quantities that are wanted at every step.
        with_values: Quantities that are wanted only where the values are.
    """

    tol: float | None
    steps: Sequence[int]
    every_step: Sequence[Quantity] = field(default_factory=tuple)
    with_values: Sequence[Quantity] = field(default_factory=tuple)
