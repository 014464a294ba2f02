"""What is to be solved, and how well."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.stepping.records import Quantity
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.inputs import Frame, Tape


@dataclass(frozen=True)
class Run:
    """Some loads over one time grid, on no space yet. It holds nothing but what was read.

    Attributes:
        grid: The times.
        tape: The inputs at each step.
        initial: The initial values with a column for each load, or None if all are zero.
        datum: The constant that was taken off all values, so that small drops keep their digits.
        loads: Which of the tape's loads are meant.
    """

    grid: TimeGrid
    tape: Tape
    initial: Floats | None
    datum: float
    loads: Sequence[int]

    def frame(self, step: int) -> Frame:
        """The problem at the end of a step."""
        return self._own(self.tape.frame(step))

    def live_frame(self, step: int) -> Frame:
        """The same for equations that read the user's objects while they are solved."""
        return self._own(self.tape.live_frame(step))

    def _own(self, frame: Frame) -> Frame:
        return Frame(frame.equations, [frame.loads[load] for load in self.loads])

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
